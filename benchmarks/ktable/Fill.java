import java.io.BufferedInputStream;
import java.io.DataInputStream;
import java.io.IOException;
import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Sends each (id, shop, amount) of big-endian integers on standard input as JSON, keyed by id. */
public class Fill {
    public static void main(String[] args) throws IOException {
        String address = args[0], topic = args[1];
        Map<String, Object> settings =
                Map.of("bootstrap.servers", address, "linger.ms", 100, "batch.size", 1 << 16);
        var input = new DataInputStream(new BufferedInputStream(System.in));
        var text = new StringSerializer();
        try (var producer = new KafkaProducer<>(settings, text, text)) {
            for (long left = Long.parseLong(args[2]); left > 0; left--) {
                int id = input.readInt(), shop = input.readInt(), amount = input.readInt();
                var value = "{\"id\":" + id + ",\"shop\":" + shop + ",\"amount\":" + amount + "}";
                producer.send(new ProducerRecord<>(topic, Integer.toString(id), value));
            }
        }
    }
}
