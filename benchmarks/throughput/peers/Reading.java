import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.sun.management.OperatingSystemMXBean;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.management.ManagementFactory;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.CountDownLatch;

/** One reading of a topic, ordered and answered as serving.py describes. */
class Reading {
    interface Reader {
        /** Returns once `over` has opened and the reader's threads have stopped. */
        void read(Reading reading) throws Exception;
    }

    static final int THREADS = Runtime.getRuntime().availableProcessors();
    static final ObjectMapper JSON = new ObjectMapper();
    private static final OperatingSystemMXBean SYSTEM =
            ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);

    final String address, topic, format, pool, registry;
    final int partitions;
    final long rowSeed, colSeed, total;
    final CountDownLatch over = new CountDownLatch(1);
    private final double seconds;
    private final List<double[]> trace = new ArrayList<>();
    private final List<Task> tasks = new ArrayList<>();
    private long count;

    Reading(JsonNode order) {
        address = order.get("address").asText();
        topic = order.get("topic").asText();
        format = order.get("format").asText();
        pool = order.get("pool").asText();
        registry = order.get("registry").asText();
        partitions = order.get("partitions").asInt();
        total = order.get("total").asLong();
        seconds = order.get("seconds").asDouble();
        rowSeed = order.get("seeds").get(0).asLong();
        colSeed = order.get("seeds").get(1).asLong();
    }

    Properties consumerSettings() {
        var settings = new Properties();
        settings.putAll(Map.of(
                "bootstrap.servers", address,
                "auto.offset.reset", "earliest",
                "check.crcs", "true",
                "max.poll.records", "20000",
                "max.partition.fetch.bytes", String.valueOf(4 << 20),
                "receive.buffer.bytes", "-1", // The kernel's own tuning, not 64 KiB.
                "fetch.max.wait.ms", "50"));
        return settings;
    }

    synchronized Task newTask() {
        var task = new Task(this);
        tasks.add(task);
        return task;
    }

    synchronized void advance(long messages) {
        count += messages;
        // A reader slows as it shuts down, which is no part of its rate.
        if (over.getCount() == 0) return;
        double now = System.currentTimeMillis() / 1e3;
        trace.add(new double[] {now, SYSTEM.getProcessCpuTime() / 1e9, count});
        boolean isLate = now - trace.get(0)[0] >= seconds && (trace.size() >= 12 || seconds == 0);
        if (isLate || count >= total) over.countDown();
    }

    /** The sum of the tasks' sketches. */
    private synchronized Map<String, Object> answer() {
        var core = new double[Sketch.SIZE * Sketch.SIZE];
        var positions = new long[partitions];
        long read = count;
        for (var task : tasks) {
            read += task.unreported;
            for (int cell = 0; cell < core.length; cell++) core[cell] += task.sketch.core[cell];
            for (int p = 0; p < partitions; p++) {
                positions[p] = Math.max(positions[p], task.positions[p]);
            }
        }
        return Map.of("count", read, "positions", positions, "trace", trace, "core", core);
    }

    static void serve(Reader reader) throws Exception {
        var orders = new BufferedReader(new InputStreamReader(System.in));
        for (String order; (order = orders.readLine()) != null; ) {
            var reading = new Reading(JSON.readTree(order));
            reader.read(reading);
            System.out.println(JSON.writeValueAsString(reading.answer()));
        }
    }

    static void fail(Throwable error) {
        error.printStackTrace();
        Runtime.getRuntime().halt(1);
    }
}
