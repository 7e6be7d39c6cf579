import java.util.UUID;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorSupplier;
import org.apache.kafka.streams.processor.api.Record;

/**
 * Kafka Streams, with a thread for each core.
 *
 * <p>Each task keeps its sketch in memory. With no state store and no changelog, it does less than
 * sketchd does, and would not survive a crash.
 */
public class Streams {
    public static void main(String[] args) throws Exception {
        Reading.serve(Streams::read);
    }

    static void read(Reading reading) throws InterruptedException {
        var settings = reading.consumerSettings();
        settings.put("application.id", "bench-streams-" + UUID.randomUUID());
        settings.put("num.stream.threads", Math.min(Reading.THREADS, reading.partitions));
        settings.put("buffered.records.per.partition", 100_000);
        settings.put("max.task.idle.ms", -1); // Order across partitions is of no use to a sum.
        settings.put("heartbeat.interval.ms", 100);

        var raw = new ByteArrayDeserializer();
        ProcessorSupplier<byte[], byte[], Void, Void> sketches = () -> new Sketching(reading);
        var topology = new Topology()
                .addSource("in", raw, raw, reading.topic)
                .addProcessor("sketch", sketches, "in");
        try (var streams = new KafkaStreams(topology, settings)) {
            streams.setUncaughtExceptionHandler(error -> {
                Reading.fail(error);
                return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
            });
            streams.start();
            reading.over.await();
        }
    }

    static class Sketching extends ContextualProcessor<byte[], byte[], Void, Void> {
        private final Task task;

        Sketching(Reading reading) {
            task = reading.newTask();
        }

        @Override
        public void process(Record<byte[], byte[]> record) {
            var origin = context().recordMetadata().orElseThrow();
            task.process(origin.partition(), origin.offset(), record.value());
        }
    }
}
