import com.fasterxml.jackson.databind.ObjectMapper;
import com.sun.management.OperatingSystemMXBean;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.management.ManagementFactory;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CountDownLatch;

/** One reading of a topic, ordered and answered as serving.py describes. */
class Reading {
    interface Reader {
        Map<String, Object> read(Reading reading) throws Exception;
    }

    /** Readers report their progress after about this many messages. */
    static final int STEP = 20_000;

    private static final OperatingSystemMXBean SYSTEM =
            ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);

    final String address, topic, format;
    final long[] positions;
    final long rowSeed, colSeed;
    final CountDownLatch over = new CountDownLatch(1);
    private final long total;
    private final double seconds;
    private final List<double[]> trace = new ArrayList<>();
    private long count;

    Reading(String[] order) {
        address = order[0];
        topic = order[1];
        format = order[2];
        positions = new long[Integer.parseInt(order[3])];
        total = Long.parseLong(order[4]);
        seconds = Double.parseDouble(order[5]);
        rowSeed = Long.parseLong(order[6]);
        colSeed = Long.parseLong(order[7]);
    }

    long partitionSize() {
        return total / positions.length;
    }

    Map<String, Object> consumerSettings() {
        return new HashMap<>(Map.of(
                "bootstrap.servers", address,
                "auto.offset.reset", "earliest",
                "check.crcs", true,
                "max.poll.records", 10_000,
                "max.partition.fetch.bytes", 4 << 20,
                "receive.buffer.bytes", -1, // The kernel's own tuning, not 64 KiB.
                "fetch.max.wait.ms", 50));
    }

    synchronized void advance(long messages) {
        if (messages == 0) return;
        count += messages;
        double now = System.currentTimeMillis() / 1e3;
        trace.add(new double[] {now, SYSTEM.getProcessCpuTime() / 1e9, count});
        boolean isLate = now - trace.get(0)[0] >= seconds && (trace.size() >= 12 || seconds == 0);
        if (isLate || count >= total) over.countDown();
    }

    static void serve(Reader reader) throws Exception {
        var orders = new BufferedReader(new InputStreamReader(System.in));
        for (String order; (order = orders.readLine()) != null; ) {
            var reading = new Reading(order.split(" "));
            var found = new HashMap<>(reader.read(reading));
            found.putAll(Map.of(
                    "count", reading.count, "positions", reading.positions, "trace", reading.trace));
            System.out.println(new ObjectMapper().writeValueAsString(found));
        }
    }
}
