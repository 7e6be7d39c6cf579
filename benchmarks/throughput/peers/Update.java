import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.StreamReadFeature;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.Arrays;
import org.apache.kafka.common.serialization.Deserializer;
import org.msgpack.core.MessagePack;
import org.msgpack.core.MessageUnpacker;
import org.msgpack.core.buffer.ArrayBufferInput;

/** An update, and streaming decoders that take its fields by name, in any order. */
class Update {
    long row, col;
    double value;

    static class FromJson implements Deserializer<Update> {
        private final JsonFactory json =
                JsonFactory.builder().enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER).build();

        @Override
        public Update deserialize(String topic, byte[] data) {
            var update = new Update();
            try (var parser = json.createParser(data)) {
                parser.nextToken();
                for (String field; (field = parser.nextFieldName()) != null; ) {
                    parser.nextToken();
                    switch (field) {
                        case "row" -> update.row = parser.getLongValue();
                        case "col" -> update.col = parser.getLongValue();
                        case "value" -> update.value = parser.getDoubleValue();
                        default -> parser.skipChildren();
                    }
                }
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            return update;
        }
    }

    /** It keeps one unpacker, and makes no strings of field names. Both would cost dearly. */
    static class FromMsgpack implements Deserializer<Update> {
        private static final byte[] ROW = "row".getBytes(), COL = "col".getBytes();
        private static final byte[] VALUE = "value".getBytes();
        private final ArrayBufferInput input = new ArrayBufferInput(new byte[0]);
        private final MessageUnpacker unpacker = MessagePack.newDefaultUnpacker(input);
        private final byte[] name = new byte[256];

        @Override
        public Update deserialize(String topic, byte[] data) {
            var update = new Update();
            try {
                input.reset(data);
                unpacker.reset(input);
                for (int fields = unpacker.unpackMapHeader(); fields > 0; fields--) {
                    int length = unpacker.unpackRawStringHeader();
                    unpacker.readPayload(name, 0, length);
                    if (is(ROW, length)) update.row = unpacker.unpackLong();
                    else if (is(COL, length)) update.col = unpacker.unpackLong();
                    else if (is(VALUE, length)) update.value = unpacker.unpackDouble();
                    else unpacker.skipValue();
                }
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            return update;
        }

        private boolean is(byte[] field, int length) {
            return Arrays.equals(name, 0, length, field, 0, field.length);
        }
    }
}
