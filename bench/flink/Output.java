import com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.api.common.functions.MapFunction;
import org.apache.flink.api.common.serialization.SimpleStringEncoder;
import org.apache.flink.api.common.serialization.SimpleStringSchema;
import org.apache.flink.api.common.state.CheckpointListener;
import org.apache.flink.api.connector.sink2.Sink;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.functions.sink.filesystem.bucketassigners.BasePathBucketAssigner;
import org.apache.flink.streaming.api.functions.sink.filesystem.rollingpolicies.OnCheckpointRollingPolicy;

/** Writes lines of JSON exactly once, to a folder or a topic. */
final class Output {
  static void write(DataStream<String> lines, JsonNode io) {
    lines.map(new Timing()).sinkTo(io.has("brokers") ? topic(io) : folder(io));
  }

  private static Sink<String> folder(JsonNode io) {
    return FileSink.forRowFormat(new Path(io.get("output").asText()), new SimpleStringEncoder<String>())
        .withBucketAssigner(new BasePathBucketAssigner<>())
        .withRollingPolicy(OnCheckpointRollingPolicy.build())
        .build();
  }

  private static Sink<String> topic(JsonNode io) {
    String topic = io.get("output").asText();
    return KafkaSink.<String>builder()
        .setBootstrapServers(io.get("brokers").asText())
        .setRecordSerializer(
            KafkaRecordSerializationSchema.<String>builder()
                .setTopic(topic)
                .setValueSerializationSchema(new SimpleStringSchema())
                .build())
        .setDeliveryGuarantee(DeliveryGuarantee.EXACTLY_ONCE)
        .setTransactionalIdPrefix(topic)
        .setProperty("transaction.timeout.ms", "600000")
        .setProperty("batch.size", "262144")
        .setProperty("linger.ms", "20")
        .build();
  }

  /** A chain hears of a checkpoint from its end backwards, so the sink has committed by the time that this does. */
  private static final class Timing implements MapFunction<String, String>, CheckpointListener {
    @Override
    public String map(String line) {
      return line;
    }

    @Override
    public void notifyCheckpointComplete(long id) {
      Clock.current.checkpointed(id);
    }
  }
}
