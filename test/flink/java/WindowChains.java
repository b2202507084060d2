import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;

/** Flink's side of families/window-chains.ts. */
class WindowChains extends Family {
  @Override
  void build(JsonNode spec, Run run) {
    var sums = WindowSpec.windows(run.input(0), spec.get("first")).reduce(Event::plus);
    var rekeyed = sums.map(
        sum -> new Event((int) sum.value, sum.value % 2 == 1 ? "odd" : "even", 0, sum.value), Types.POJO(Event.class));
    var results = WindowFunctions.apply(rekeyed, spec.get("second"), false);
    run.collect("main", results);
    run.collect("late", WindowSpec.lateRows(results));
    run.collectMidway("late-first", WindowSpec.lateRows(sums));
  }
}
