import java.io.IOException;
import java.util.Arrays;
import org.msgpack.core.MessagePack;
import org.msgpack.core.MessageUnpacker;
import org.msgpack.core.buffer.ArrayBufferInput;

/** Ratings. It keeps one unpacker, and makes no strings of field names. Both would cost dearly. */
class FromMsgpack implements Task.Decoder {
    private static final byte[] ROW = "row".getBytes(), COL = "col".getBytes();
    private static final byte[] VALUE = "value".getBytes();

    private final Sketch sketch;
    private final ArrayBufferInput input = new ArrayBufferInput(new byte[0]);
    private final MessageUnpacker unpacker = MessagePack.newDefaultUnpacker(input);
    private final byte[] name = new byte[256];

    FromMsgpack(Sketch sketch) {
        this.sketch = sketch;
    }

    @Override
    public void decode(byte[] message) throws IOException {
        long row = 0, col = 0;
        double value = 0;
        input.reset(message);
        unpacker.reset(input);
        for (int fields = unpacker.unpackMapHeader(); fields > 0; fields--) {
            int length = unpacker.unpackRawStringHeader();
            unpacker.readPayload(name, 0, length);
            if (is(ROW, length)) row = unpacker.unpackLong();
            else if (is(COL, length)) col = unpacker.unpackLong();
            else if (is(VALUE, length)) value = unpacker.unpackDouble();
            else unpacker.skipValue();
        }
        sketch.add(row, col, value);
    }

    private boolean is(byte[] field, int length) {
        return Arrays.equals(field, 0, field.length, name, 0, length);
    }
}
