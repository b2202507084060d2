import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.transformations.OneInputTransformation;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.streaming.util.KeyedOneInputStreamOperatorTestHarness;

/** Flink's side of families/clock-windows.ts. It runs in Flink's test harness, whose clock can be set. */
class ClockWindows implements Oracle {
  @Override
  public List<?> answer(List<JsonNode> cases) throws Exception {
    List<Object> answers = new ArrayList<>();
    for (JsonNode one : cases) answers.add(Map.of("main", run(one.get("spec"), one.get("steps"))));
    return answers;
  }

  private static List<Object> run(JsonNode spec, JsonNode steps) throws Exception {
    var input = new StreamExecutionEnvironment().fromData(new Event(0, "", 0, 0));
    var results = WindowFunctions.apply(input, spec, !WindowSpec.merges(spec));
    var window = ((OneInputTransformation<?, String>) results.getTransformation()).getOperatorFactory();
    List<Object> rows = new ArrayList<>();
    try (var harness = new KeyedOneInputStreamOperatorTestHarness<String, Event, String>(
        window, event -> event.key, Types.STRING)) {
      harness.setup(Types.STRING.createSerializer(null));
      harness.open();
      for (int at = 0; at < steps.size(); at++) {
        JsonNode step = steps.get(at);
        if (step.has("clock")) {
          // On a cluster, a timer for t fires once the clock has passed t. Left to itself, the harness fires it at t.
          harness.setProcessingTime(step.get("clock").asLong() - 1);
          setWithoutFiring(harness.getProcessingTimeService().getClock(), step.get("clock").asLong());
        } else {
          harness.processElement(new StreamRecord<>(Event.of(at, step)));
        }
        for (var row : harness.extractOutputStreamRecords()) {
          rows.add(List.of(at, row.getTimestamp(), Json.MAPPER.readTree(row.getValue())));
        }
        harness.getOutput().clear();
      }
    }
    return rows;
  }

  private static void setWithoutFiring(Object clock, long time) throws Exception {
    var set = clock.getClass().getDeclaredMethod("setCurrentTime", long.class, java.util.concurrent.TimeUnit.class);
    set.setAccessible(true);
    set.invoke(clock, time, java.util.concurrent.TimeUnit.MILLISECONDS);
  }
}
