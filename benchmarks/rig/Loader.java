import java.io.DataInputStream;
import java.io.IOException;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.locks.LockSupport;
import java.util.function.IntFunction;
import java.util.regex.MatchResult;
import java.util.regex.Pattern;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.compress.Compression;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.header.internals.RecordHeader;
import org.apache.kafka.common.message.ProduceRequestData;
import org.apache.kafka.common.message.ProduceRequestData.PartitionProduceData;
import org.apache.kafka.common.message.ProduceRequestData.TopicProduceData;
import org.apache.kafka.common.protocol.ApiKeys;
import org.apache.kafka.common.protocol.Errors;
import org.apache.kafka.common.record.TimestampType;
import org.apache.kafka.common.record.internal.MemoryRecords;
import org.apache.kafka.common.requests.AbstractResponse;
import org.apache.kafka.common.requests.ProduceRequest;
import org.apache.kafka.common.requests.RequestHeader;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Writes a file of length-prefixed messages to every partition of a topic, round after round.
 *
 * <p>Kafka's own classes build the requests once, and each round sends the same bytes again. That
 * leaves the processor to the broker, and to an engine that is reading meanwhile. Only a topic with
 * `round_seconds` has each round built anew.
 */
public class Loader {
    static final int BATCH_BYTES = 16384; // The producer's default.
    static final int IN_FLIGHT = 16, PER_TRANSACTION = 12_500, ABORT_EVERY = 10;
    static final short VERSION = 11; // Later versions may name topics by id.
    static final RequestHeader HEADER = new RequestHeader(ApiKeys.PRODUCE, VERSION, "loader", 0);

    static final String ADDRESS = System.getProperty("address"), TOPIC = System.getProperty("topic");
    static final int PARTITIONS = Integer.getInteger("partitions");
    static final int ROUNDS = Integer.getInteger("rounds");
    static final long ROUND_MILLIS = 1000 * Long.getLong("round_seconds");
    static final Pattern MARK = Pattern.compile("<rnd>");
    static final long START = System.currentTimeMillis() - ROUNDS * ROUND_MILLIS;

    /** `marks` are the places in the value that take the round's number. */
    record Message(byte[] key, byte[] value, Header[] headers, int[] marks) {
        static Message read(ByteBuffer file) {
            byte[] key = sized(file), value = sized(file);
            var headers = new Header[file.getInt()];
            for (int i = 0; i < headers.length; i++) {
                headers[i] = new RecordHeader(new String(sized(file)), sized(file));
            }
            var text = value == null ? "" : new String(value, StandardCharsets.ISO_8859_1);
            var marks = MARK.matcher(text).results().mapToInt(MatchResult::start).toArray();
            return new Message(key, value, headers, marks);
        }

        static byte[] sized(ByteBuffer file) {
            int size = file.getInt();
            if (size < 0) return null;
            var bytes = new byte[size];
            file.get(bytes);
            return bytes;
        }
    }

    record Request(byte[] bytes, int messages) {}

    public static void main(String[] args) throws IOException {
        var file = ByteBuffer.wrap(Files.readAllBytes(Path.of(System.getProperty("messages"))));
        var messages = new ArrayList<Message>();
        while (file.hasRemaining()) messages.add(Message.read(file));
        if (Boolean.getBoolean("transactional")) {
            transact(messages);
        } else if (Boolean.getBoolean("held")) {
            holdAndRelease(requests(messages, 0), Long.getLong("rate"));
        } else {
            var requests = requests(messages, 0);
            announce();
            send(round -> ROUND_MILLIS > 0 ? requests(messages, round) : requests, ROUNDS,
                    Long.getLong("rate"));
        }
    }

    static List<Request> requests(List<Message> messages, int round) {
        var codec = Compression.of(System.getProperty("codec")).build();
        int most = Integer.getInteger("batch");
        long time = START + round * ROUND_MILLIS;
        var digits = String.valueOf(10_000 + round).getBytes();
        var requests = new ArrayList<Request>();
        for (int next = 0; next < messages.size(); ) {
            var buffer = ByteBuffer.allocate(BATCH_BYTES);
            var batch = MemoryRecords.builder(buffer, codec, TimestampType.CREATE_TIME, 0);
            for (; next < messages.size() && batch.numRecords() < most; next++) {
                var m = messages.get(next);
                if (!batch.hasRoomFor(time, m.key, m.value, m.headers)) break;
                for (int mark : m.marks) System.arraycopy(digits, 0, m.value, mark, digits.length);
                batch.append(time, m.key, m.value, m.headers);
            }
            requests.add(new Request(frame(batch.build()), batch.numRecords() * PARTITIONS));
        }
        return requests;
    }

    static byte[] frame(MemoryRecords batch) {
        var topic = new TopicProduceData().setName(TOPIC);
        for (int p = 0; p < PARTITIONS; p++) {
            topic.partitionData().add(new PartitionProduceData().setIndex(p).setRecords(batch));
        }
        var data = new ProduceRequestData().setAcks((short) 1).setTimeoutMs(60_000);
        data.topicData().add(topic);
        var body = new ProduceRequest(data, VERSION).serializeWithHeader(HEADER);
        return ByteBuffer.allocate(4 + body.remaining()).putInt(body.remaining()).put(body).array();
    }

    static void announce() {
        System.out.println(System.currentTimeMillis() / 1e3);
    }

    static void waitUntil(long due) {
        while (System.nanoTime() < due) LockSupport.parkNanos(due - System.nanoTime());
    }

    /** With a rate, message i is due i / rate seconds from now. */
    static void send(IntFunction<List<Request>> requests, int rounds, long rate)
            throws IOException {
        int colon = ADDRESS.lastIndexOf(':'), port = Integer.parseInt(ADDRESS.substring(colon + 1));
        try (var socket = new Socket(ADDRESS.substring(0, colon), port)) {
            socket.setTcpNoDelay(true);
            var answers = new DataInputStream(socket.getInputStream());
            long began = System.nanoTime(), sent = 0;
            int waiting = 0;
            for (int round = 0; round < rounds; round++) {
                for (var request : requests.apply(round)) {
                    sent += request.messages();
                    if (rate > 0) waitUntil(began + (long) (1e9 * sent / rate));
                    socket.getOutputStream().write(request.bytes());
                    for (waiting++; waiting > IN_FLIGHT; waiting--) confirm(answers);
                }
            }
            for (; waiting > 0; waiting--) confirm(answers);
        }
    }

    static void confirm(DataInputStream answers) throws IOException {
        var answer = ByteBuffer.wrap(answers.readNBytes(answers.readInt()));
        for (var error : AbstractResponse.parseResponse(answer, HEADER).errorCounts().keySet()) {
            if (error != Errors.NONE) throw error.exception();
        }
    }

    /**
     * Delivers to readers faster than the broker can be written to. Every round is written ahead,
     * behind an open transaction of tombstones, which commits when the round's last message is due.
     * The clock starts with a byte on standard input.
     */
    static void holdAndRelease(List<Request> requests, long rate) throws IOException {
        var gates = new ArrayList<KafkaProducer<byte[], byte[]>>();
        for (int round = 0; round < ROUNDS; round++) {
            var gate = transactional(TOPIC + round);
            gate.beginTransaction();
            for (int p = 0; p < PARTITIONS; p++) gate.send(new ProducerRecord<>(TOPIC, p, null, null));
            gate.flush();
            gates.add(gate);
            send(any -> requests, 1, 0);
        }
        long size = requests.stream().mapToLong(Request::messages).sum(), sent = 0;
        System.out.println("held");
        System.in.read();
        announce();
        long began = System.nanoTime();
        for (var gate : gates) {
            sent += size;
            waitUntil(began + (long) (1e9 * sent / rate));
            gate.commitTransaction();
        }
    }

    static KafkaProducer<byte[], byte[]> transactional(String id) {
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", ADDRESS, "transactional.id", id, "retry.backoff.ms", 5,
                "transaction.timeout.ms", 600_000);
        var bytes = new ByteArraySerializer();
        var producer = new KafkaProducer<>(settings, bytes, bytes);
        producer.initTransactions();
        return producer;
    }

    /** Now and then a transaction is aborted and sent again, which readers must count once. */
    static void transact(List<Message> messages) {
        try (var producer = transactional(TOPIC)) {
            long total = (long) ROUNDS * messages.size();
            for (long done = 0, attempt = 1; done < total; attempt++) {
                long end = Math.min(total, done + PER_TRANSACTION);
                producer.beginTransaction();
                for (long i = done; i < end; i++) {
                    var message = messages.get((int) (i % messages.size())).value;
                    for (int p = 0; p < PARTITIONS; p++) {
                        producer.send(new ProducerRecord<>(TOPIC, p, null, message));
                    }
                }
                producer.flush();
                if (attempt % ABORT_EVERY == 0) {
                    producer.abortTransaction();
                } else {
                    producer.commitTransaction();
                    done = end;
                }
            }
        }
    }
}
