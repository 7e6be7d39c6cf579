import java.io.DataInputStream;
import java.io.IOException;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.locks.LockSupport;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.compress.Compression;
import org.apache.kafka.common.header.Header;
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
 * leaves the processor to the broker, and to an engine that is reading meanwhile.
 */
public class Loader {
    static final int BATCH_BYTES = 16384; // The producer's default.
    static final int IN_FLIGHT = 16, PER_TRANSACTION = 12_500, ABORT_EVERY = 10;
    static final short VERSION = 11; // Later versions may name topics by id.
    static final RequestHeader HEADER = new RequestHeader(ApiKeys.PRODUCE, VERSION, "loader", 0);

    static final String ADDRESS = System.getProperty("address"), TOPIC = System.getProperty("topic");
    static final int PARTITIONS = Integer.getInteger("partitions");
    static final int ROUNDS = Integer.getInteger("rounds");

    record Request(byte[] bytes, int messages) {}

    public static void main(String[] args) throws IOException {
        var file = ByteBuffer.wrap(Files.readAllBytes(Path.of(System.getProperty("messages"))));
        var messages = new ArrayList<byte[]>();
        while (file.hasRemaining()) {
            var message = new byte[file.getInt()];
            file.get(message);
            messages.add(message);
        }
        if (Boolean.getBoolean("transactional")) {
            transact(messages);
        } else if (Boolean.getBoolean("held")) {
            holdAndRelease(requests(messages), Long.getLong("rate"));
        } else {
            var requests = requests(messages);
            announce();
            send(requests, ROUNDS, Long.getLong("rate"));
        }
    }

    static List<Request> requests(List<byte[]> messages) {
        var codec = Compression.of(System.getProperty("codec")).build();
        int most = Integer.getInteger("batch");
        long now = System.currentTimeMillis();
        var requests = new ArrayList<Request>();
        for (int next = 0; next < messages.size(); ) {
            var buffer = ByteBuffer.allocate(BATCH_BYTES);
            var batch = MemoryRecords.builder(buffer, codec, TimestampType.CREATE_TIME, 0);
            while (next < messages.size() && batch.numRecords() < most
                    && batch.hasRoomFor(now, null, messages.get(next), new Header[0])) {
                batch.append(now, null, messages.get(next++));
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
    static void send(List<Request> requests, int rounds, long rate) throws IOException {
        int colon = ADDRESS.lastIndexOf(':'), port = Integer.parseInt(ADDRESS.substring(colon + 1));
        try (var socket = new Socket(ADDRESS.substring(0, colon), port)) {
            socket.setTcpNoDelay(true);
            var answers = new DataInputStream(socket.getInputStream());
            long began = System.nanoTime(), sent = 0;
            int waiting = 0;
            for (int round = 0; round < rounds; round++) {
                for (var request : requests) {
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
            send(requests, 1, 0);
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
    static void transact(List<byte[]> messages) {
        try (var producer = transactional(TOPIC)) {
            long total = (long) ROUNDS * messages.size();
            for (long done = 0, attempt = 1; done < total; attempt++) {
                long end = Math.min(total, done + PER_TRANSACTION);
                producer.beginTransaction();
                for (long i = done; i < end; i++) {
                    var message = messages.get((int) (i % messages.size()));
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
