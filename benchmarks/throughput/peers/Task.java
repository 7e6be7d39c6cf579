import java.io.IOException;
import java.io.UncheckedIOException;

/** What one thread of Flink or of Kafka Streams does with each message. */
class Task {
    interface Decoder {
        /** Adds a message's updates to the sketch. */
        void decode(byte[] value) throws IOException;
    }

    /** Progress is reported after this many messages. */
    private static final int STEP = 10_000;

    final Sketch sketch;
    final long[] positions;
    long unreported;
    private final Reading reading;
    private final Decoder decoder;
    private final long end;

    Task(Reading reading) {
        this.reading = reading;
        sketch = new Sketch(reading.rowSeed, reading.colSeed);
        positions = new long[reading.partitions];
        end = reading.total / reading.partitions;
        decoder = switch (reading.format) {
            case "json" -> new FromJson(sketch).of(reading.pool);
            case "msgpack" -> new FromMsgpack(sketch);
            case "avro" -> new FromAvro(sketch, reading.registry).of(reading.pool);
            case "protobuf" -> new FromProtobuf(sketch);
            default -> throw new IllegalArgumentException(reading.format);
        };
    }

    void process(int partition, long offset, byte[] value) {
        try {
            if (value != null) decoder.decode(value);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        positions[partition] = offset + 1;
        if (++unreported == STEP || offset + 1 == end) {
            reading.advance(unreported);
            unreported = 0;
        }
    }
}
