import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.databind.JsonNode;
import java.io.BufferedInputStream;
import java.io.IOException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.FlatMapFunction;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.connector.file.src.reader.SimpleStreamFormat;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.core.fs.FSDataInputStream;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** A job's sources. Each file has its own, because one reader that got two files would find the second all late. */
final class Input {
  private final List<DataStream<Event>> sources = new ArrayList<>();

  Input(StreamExecutionEnvironment env, JsonNode io, Duration outOfOrder) {
    WatermarkStrategy<Event> watermarks =
        outOfOrder == null
            ? WatermarkStrategy.noWatermarks()
            : WatermarkStrategy.<Event>forBoundedOutOfOrderness(outOfOrder).withTimestampAssigner((e, unused) -> e.time);
    for (JsonNode file : io.path("files")) {
      var source = FileSource.forRecordStreamFormat(new JsonLines(), new Path(file.asText())).build();
      sources.add(env.fromSource(source, watermarks, "file").setParallelism(1));
    }
    if (!io.has("brokers")) return;
    KafkaSource<Event> topic =
        KafkaSource.<Event>builder()
            .setBootstrapServers(io.get("brokers").asText())
            .setTopics(io.get("input").asText())
            .setGroupId(io.get("output").asText())
            .setStartingOffsets(OffsetsInitializer.earliest())
            .setBounded(OffsetsInitializer.latest())
            .setProperty("isolation.level", "read_committed")
            .setProperty("max.poll.records", "10000")
            .setProperty("receive.buffer.bytes", "-1")
            // The broker answers a connection's requests in order, so a long poll at the end would delay the finish.
            .setProperty("fetch.max.wait.ms", "20")
            .setValueOnlyDeserializer(new JsonValue())
            .build();
    sources.add(env.fromSource(topic, watermarks, "kafka"));
  }

  /** Filters and projects in each source's own thread. */
  <T> DataStream<T> select(TypeInformation<T> type, FlatMapFunction<Event, T> selection) {
    return sources.stream()
        .<DataStream<T>>map(source -> source.flatMap(selection, type).setParallelism(source.getParallelism()))
        .reduce((left, right) -> left.union(right))
        .orElseThrow();
  }

  private static final class JsonLines extends SimpleStreamFormat<Event> {
    @Override
    public Reader<Event> createReader(Configuration config, FSDataInputStream stream) throws IOException {
      Clock.current.awaitStart();
      JsonParser json = Event.JSON.createParser(new BufferedInputStream(stream, 1 << 16));
      return new Reader<>() {
        @Override
        public Event read() throws IOException {
          return Event.read(json);
        }

        @Override
        public void close() throws IOException {
          json.close();
        }
      };
    }

    @Override
    public TypeInformation<Event> getProducedType() {
      return Types.POJO(Event.class);
    }
  }

  private static final class JsonValue extends AbstractDeserializationSchema<Event> {
    private boolean started;

    @Override
    public Event deserialize(byte[] value) throws IOException {
      if (!started) Clock.current.awaitStart();
      started = true;
      try (JsonParser json = Event.JSON.createParser(value)) {
        return Event.read(json);
      }
    }
  }
}
