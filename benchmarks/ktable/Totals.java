import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.atomic.LongAdder;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.RocksDBConfigSetter;
import org.apache.kafka.streams.state.Stores;
import org.rocksdb.BlockBasedTableConfig;
import org.rocksdb.CompressionType;
import org.rocksdb.LRUCache;
import org.rocksdb.Options;

/**
 * The total amount in each shop, as a KTable aggregation. Once every message has reached the totals,
 * it prints them with its progress, and ends when its standard input closes.
 */
public class Totals {
    static final JsonFactory JSON = new JsonFactory();
    static final LongAdder ADDED = new LongAdder();

    public static void main(String[] args) throws Exception {
        String address = args[0], topic = args[1], store = args[2], name = args[3];
        long messages = Long.parseLong(args[4]);
        var settings = settings(address, name);
        var streams = new KafkaStreams(topology(topic, store).build(settings), settings);
        streams.setUncaughtExceptionHandler(error -> {
            error.printStackTrace();
            Runtime.getRuntime().halt(1);
            return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
        });
        new Thread(Totals::endWithTheBenchmark).start();
        streams.start();

        var trace = new ArrayList<List<Number>>();
        for (long added = 0; added < messages; Thread.sleep(50)) {
            added = ADDED.sum();
            double cpu = ProcessHandle.current().info().totalCpuDuration().orElseThrow().toMillis();
            if (added > 0) trace.add(List.of(System.currentTimeMillis() / 1e3, cpu / 1e3, added));
        }
        Thread.sleep(1000); // The last sum is counted just before it is stored.
        var totals = new HashMap<Integer, Long>();
        var type = QueryableStoreTypes.<Integer, Long>keyValueStore();
        try (var all = streams.store(StoreQueryParameters.fromNameAndType("totals", type)).all()) {
            all.forEachRemaining(total -> totals.put(total.key, total.value));
        }
        var found = Map.of("trace", trace, "totals", totals);
        System.out.println(new ObjectMapper().writeValueAsString(found));
    }

    static StreamsBuilder topology(String topic, String store) {
        var rows = store.equals("memory")
                ? Stores.inMemoryKeyValueStore("rows") : Stores.persistentTimestampedKeyValueStore("rows");
        var builder = new StreamsBuilder();
        // An id's writes lie millions of messages apart, so a cache of rows would never be hit.
        builder.table(topic, Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()),
                        Materialized.<byte[], byte[]>as(rows).withCachingDisabled())
                .groupBy((id, row) -> shopAndAmount(row), Grouped.with(Serdes.Integer(), Serdes.Integer()))
                .aggregate(
                        () -> 0L,
                        (shop, amount, total) -> {
                            ADDED.increment();
                            return total + amount;
                        },
                        (shop, amount, total) -> total - amount,
                        Materialized.<Integer, Long>as(Stores.inMemoryKeyValueStore("totals"))
                                .withKeySerde(Serdes.Integer())
                                .withValueSerde(Serdes.Long()));
        return builder;
    }

    static Properties settings(String address, String name) {
        var settings = new Properties();
        settings.put("bootstrap.servers", address);
        settings.put("application.id", name);
        settings.put("state.dir", "state");
        settings.put("num.stream.threads", Runtime.getRuntime().availableProcessors());
        settings.put("topology.optimization", "all"); // The input serves as the rows' changelog.
        settings.put("commit.interval.ms", 30_000);
        settings.put("statestore.cache.max.bytes", 64 << 20);
        settings.put("rocksdb.config.setter", LargeCache.class);
        settings.put("max.task.idle.ms", -1);
        settings.put("buffered.records.per.partition", 100_000);
        settings.put("consumer.max.poll.records", 10_000);
        settings.put("consumer.heartbeat.interval.ms", 100);
        settings.put("producer.batch.size", 1 << 18);
        settings.put("producer.linger.ms", 100);
        return settings;
    }

    /** Every row fits in RocksDB's block cache, uncompressed. Streams adds a Bloom filter itself. */
    public static class LargeCache implements RocksDBConfigSetter {
        @Override
        public void setConfig(String store, Options options, Map<String, Object> settings) {
            var table = (BlockBasedTableConfig) options.tableFormatConfig();
            options.setTableFormatConfig(table.setBlockCache(new LRUCache(512 << 20)));
            options.setCompressionType(CompressionType.NO_COMPRESSION);
        }

        @Override
        public void close(String store, Options options) {}
    }

    static KeyValue<Integer, Integer> shopAndAmount(byte[] row) {
        try (var parser = JSON.createParser(row)) {
            int shop = 0, amount = 0;
            parser.nextToken();
            for (String field; (field = parser.nextFieldName()) != null; ) {
                parser.nextToken();
                if (field.equals("shop")) shop = parser.getIntValue();
                if (field.equals("amount")) amount = parser.getIntValue();
            }
            return KeyValue.pair(shop, amount);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    static void endWithTheBenchmark() {
        try {
            System.in.read();
        } catch (IOException closed) {
            // The benchmark is gone either way.
        }
        Runtime.getRuntime().halt(0);
    }
}
