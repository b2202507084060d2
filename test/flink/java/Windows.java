import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.datastream.DataStream;

/** Flink's side of families/windows.ts. */
class Windows extends Family {
  @Override
  void build(JsonNode spec, Run run) {
    DataStream<Event> input = spec.has("union") ? run.input(0).union(run.input(1)) : run.input(0);
    var results = WindowFunctions.apply(input, spec, !WindowSpec.merges(spec));
    run.collect("main", results);
    run.collect("late", WindowSpec.lateRows(results));
  }
}
