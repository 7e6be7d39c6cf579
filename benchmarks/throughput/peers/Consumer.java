import java.time.Duration;
import java.util.Map;
import java.util.stream.IntStream;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteBufferDeserializer;

/** Kafka's own consumer. It counts records, and neither copies nor decodes them. */
public class Consumer {
    public static void main(String[] args) throws Exception {
        Reading.serve(Consumer::read);
    }

    static Map<String, Object> read(Reading reading) {
        var raw = new ByteBufferDeserializer();
        var partitions = IntStream.range(0, reading.positions.length)
                .mapToObj(p -> new TopicPartition(reading.topic, p))
                .toList();
        try (var consumer = new KafkaConsumer<>(reading.consumerSettings(), raw, raw)) {
            consumer.assign(partitions);
            while (reading.over.getCount() > 0) {
                reading.advance(consumer.poll(Duration.ofSeconds(1)).count());
            }
            partitions.forEach(p -> reading.positions[p.partition()] = consumer.position(p));
        }
        return Map.of();
    }
}
