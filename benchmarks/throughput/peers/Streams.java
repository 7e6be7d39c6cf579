import java.util.Map;
import java.util.Properties;
import java.util.UUID;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.Deserializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorSupplier;
import org.apache.kafka.streams.processor.api.Record;

/**
 * The sketch of `residual` in Kafka Streams, on as many threads as the argument says.
 *
 * <p>Each task keeps its sketch in memory. With no state store and no changelog, it does less than
 * sketchd does, and would not survive a crash.
 */
public class Streams {
    static final int SIZE = 100, HALF = 50;

    public static void main(String[] args) throws Exception {
        Reading.serve(reading -> read(reading, Integer.parseInt(args[0])));
    }

    static Map<String, Object> read(Reading reading, int threads) throws InterruptedException {
        var settings = new Properties();
        settings.putAll(reading.consumerSettings());
        settings.put("application.id", "bench-streams-" + UUID.randomUUID());
        settings.put("num.stream.threads", threads);
        settings.put("buffered.records.per.partition", 100_000);
        settings.put("max.task.idle.ms", -1); // Order across partitions is of no use to a sum.
        settings.put("heartbeat.interval.ms", 100);

        var total = new double[SIZE * SIZE];
        ProcessorSupplier<byte[], Update, Void, Void> sketches = () -> new Sketch(reading, total);
        var topology = new Topology()
                .addSource("in", new ByteArrayDeserializer(), decoder(reading.format), reading.topic)
                .addProcessor("sketch", sketches, "in");
        try (var streams = new KafkaStreams(topology, settings)) {
            streams.setUncaughtExceptionHandler(error -> {
                error.printStackTrace();
                Runtime.getRuntime().halt(1);
                return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
            });
            streams.start();
            reading.over.await();
        }
        return Map.of("core", total);
    }

    /** A topology's threads share its deserializer, so each needs a decoder of its own inside. */
    static Deserializer<Update> decoder(String format) {
        var decoders = ThreadLocal.<Deserializer<Update>>withInitial(
                format.equals("json") ? Update.FromJson::new : Update.FromMsgpack::new);
        return (topic, data) -> decoders.get().deserialize(topic, data);
    }

    static class Sketch extends ContextualProcessor<byte[], Update, Void, Void> {
        private final Reading reading;
        private final double[] total, core = new double[SIZE * SIZE];
        private long position, unreported;

        Sketch(Reading reading, double[] total) {
            this.reading = reading;
            this.total = total;
        }

        @Override
        public void process(Record<byte[], Update> record) {
            var update = record.value();
            long rowBits = hash(reading.rowSeed, update.row);
            long colBits = hash(reading.colSeed, update.col);
            for (int i = 0; i < 2; i++) {
                for (int j = 0; j < 2; j++) {
                    long sign = 1 - 2 * ((rowBits >>> 32 * i ^ colBits >>> 32 * j) & 1);
                    core[bucket(rowBits, i) * SIZE + bucket(colBits, j)] += sign * update.value;
                }
            }
            position = context().recordMetadata().orElseThrow().offset() + 1;
            if (++unreported == Reading.STEP || position == reading.partitionSize()) {
                reading.advance(unreported);
                unreported = 0;
            }
        }

        @Override
        public void close() {
            synchronized (reading) {
                reading.advance(unreported);
                int partition = context().taskId().partition();
                reading.positions[partition] = Math.max(position, reading.positions[partition]);
                for (int cell = 0; cell < core.length; cell++) total[cell] += core[cell];
            }
        }
    }

    static long hash(long seed, long key) {
        long z = seed + key * 0x9E3779B97F4A7C15L;
        z = (z ^ z >>> 30) * 0xBF58476D1CE4E5B9L;
        z = (z ^ z >>> 27) * 0x94D049BB133111EBL;
        return z ^ z >>> 31;
    }

    static int bucket(long bits, int half) {
        return half * HALF + (int) (((bits >>> 32 * half & 0xFFFFFFFFL) >>> 1) * HALF >>> 31);
    }
}
