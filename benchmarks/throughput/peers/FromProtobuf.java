import com.google.protobuf.CodedInputStream;
import java.io.IOException;

/** Flows, read as protoc's code for a message of three fields would, but with no object made. */
class FromProtobuf implements Task.Decoder {
    /** The magic byte, the schema's id, and the index of the file's first message. */
    private static final int PREFIX = 6;
    private static final int SRC_ADDR = 6 << 3 | 2, DST_ADDR = 7 << 3 | 2, BYTES = 19 << 3;

    private final Sketch sketch;

    FromProtobuf(Sketch sketch) {
        this.sketch = sketch;
    }

    @Override
    public void decode(byte[] value) throws IOException {
        var input = CodedInputStream.newInstance(value, PREFIX, value.length - PREFIX);
        long source = 0, destination = 0, bytes = 0;
        for (int tag; (tag = input.readTag()) != 0; ) {
            switch (tag) {
                case SRC_ADDR -> source = id(input, value);
                case DST_ADDR -> destination = id(input, value);
                case BYTES -> bytes = input.readUInt64();
                default -> input.skipField(tag);
            }
        }
        sketch.add(source, destination, bytes);
    }

    private static long id(CodedInputStream input, byte[] value) throws IOException {
        int length = input.readRawVarint32(), from = PREFIX + input.getTotalBytesRead();
        input.skipRawBytes(length);
        return Sketch.id(value, from, length);
    }
}
