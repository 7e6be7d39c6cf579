import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.serialization.DeserializationSchema.InitializationContext;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.JobManagerOptions;
import org.apache.flink.configuration.RestOptions;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.connector.kafka.source.reader.deserializer.KafkaRecordDeserializationSchema;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.sink.v2.DiscardingSink;
import org.apache.flink.util.Collector;
import org.apache.kafka.clients.consumer.ConsumerRecord;

/**
 * Flink in one JVM, with a subtask for each core.
 *
 * <p>Each subtask sums inside its deserializer, so no record passes between operators. With no
 * checkpoints, it does less than sketchd does, and would not survive a crash.
 */
public class Flink {
    /** Flink serializes a job's functions, so they find the reading here. */
    private static volatile Reading current;

    /** One cluster runs every job. A new one would keep the JIT compiler busy during a reading. */
    public static void main(String[] args) throws Exception {
        var configuration = new Configuration()
                .set(RestOptions.BIND_ADDRESS, "127.0.0.1")
                .set(JobManagerOptions.BIND_HOST, "127.0.0.1")
                .set(TaskManagerOptions.BIND_HOST, "127.0.0.1");
        var settings = new MiniClusterConfiguration.Builder()
                .setConfiguration(configuration)
                .setNumSlotsPerTaskManager(Reading.THREADS)
                .withRandomPorts()
                .build();
        try (var cluster = new MiniCluster(settings)) {
            cluster.start();
            Reading.serve(reading -> read(cluster, reading));
        }
    }

    static void read(MiniCluster cluster, Reading reading) throws Exception {
        current = reading;
        int subtasks = Math.min(Reading.THREADS, reading.partitions);
        var flink = StreamExecutionEnvironment.createLocalEnvironment(subtasks);
        flink.getConfig().enableObjectReuse();
        var source = KafkaSource.<Long>builder()
                .setProperties(reading.consumerSettings())
                .setTopics(reading.topic)
                .setStartingOffsets(OffsetsInitializer.earliest())
                .setDeserializer(new Sketching())
                .build();
        flink.fromSource(source, WatermarkStrategy.noWatermarks(), "in")
                .sinkTo(new DiscardingSink<>());

        var job = cluster.submitJob(flink.getStreamGraph().getJobGraph()).get().getJobID();
        var ended = cluster.requestJobResult(job).thenAccept(result -> {
            if (reading.over.getCount() > 0) Reading.fail(result.getSerializedThrowable().get());
        });
        reading.over.await();
        cluster.cancelJob(job);
        ended.get();
    }

    static class Sketching implements KafkaRecordDeserializationSchema<Long> {
        private transient Task task;

        @Override
        public void open(InitializationContext context) {
            task = current.newTask();
        }

        @Override
        public void deserialize(ConsumerRecord<byte[], byte[]> record, Collector<Long> unused) {
            task.process(record.partition(), record.offset(), record.value());
        }

        @Override
        public TypeInformation<Long> getProducedType() {
            return Types.LONG;
        }
    }
}
