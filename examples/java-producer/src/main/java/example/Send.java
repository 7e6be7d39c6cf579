package example;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.ArrayList;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** Sends lines of "row,col,value", with integer keys, from standard input to a topic. */
public final class Send {
  private static final int BLOCK_UPDATES = 10_000;

  public static void main(String[] args) throws Exception {
    if (args.length != 4 || !List.of("json", "msgpack").contains(args[2])) {
      System.err.println("usage: Send SERVERS TOPIC json|msgpack none|gzip|snappy|lz4|zstd");
      System.exit(2);
    }
    Map<String, Object> settings = Map.of("bootstrap.servers", args[0], "compression.type", args[3]);
    var lines = new BufferedReader(new InputStreamReader(System.in, UTF_8)).lines().iterator();
    var failure = new AtomicReference<Exception>();
    var bytes = new ByteArraySerializer();

    try (var producer = new KafkaProducer<>(settings, bytes, bytes)) {
      while (lines.hasNext() && failure.get() == null) {
        Block block = nextBlock(lines);
        byte[] message = args[2].equals("json") ? block.toJson() : block.toMsgpack();
        producer.send(
            new ProducerRecord<>(args[1], message),
            (sent, error) -> failure.compareAndSet(null, error));
      }
    }
    if (failure.get() != null) {
      throw failure.get();
    }
  }

  private static Block nextBlock(Iterator<String> lines) {
    List<String[]> cells = new ArrayList<>();
    while (lines.hasNext() && cells.size() < BLOCK_UPDATES) {
      cells.add(lines.next().split(","));
    }
    return new Block()
        .keys("row", cells.stream().mapToLong(line -> Long.parseLong(line[0])).toArray())
        .keys("col", cells.stream().mapToLong(line -> Long.parseLong(line[1])).toArray())
        .values("value", cells.stream().mapToDouble(line -> Double.parseDouble(line[2])).toArray());
  }
}
