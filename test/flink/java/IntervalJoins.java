import java.time.Duration;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.functions.co.ProcessJoinFunction;
import org.apache.flink.util.Collector;
import org.apache.flink.util.OutputTag;

/** Flink's side of families/interval-joins.ts. */
class IntervalJoins extends Family {
  private static final OutputTag<Event> LEFT = new OutputTag<>("left", Types.POJO(Event.class));
  private static final OutputTag<Event> RIGHT = new OutputTag<>("right", Types.POJO(Event.class));

  @Override
  void build(JsonNode spec, Run run) {
    var join = run.input(0).keyBy(event -> event.key)
        .intervalJoin(run.input(1).keyBy(event -> event.key))
        .between(Duration.ofMillis(spec.get("lower").asLong()), Duration.ofMillis(spec.get("upper").asLong()));
    if (spec.get("lowerExclusive").asBoolean()) join.lowerBoundExclusive();
    if (spec.get("upperExclusive").asBoolean()) join.upperBoundExclusive();
    var pairs = join.sideOutputLeftLateData(LEFT).sideOutputRightLateData(RIGHT).process(new Pair());
    run.collect("main", pairs);
    run.collect("late", pairs.getSideOutput(LEFT).map(event -> Json.row(event.key, "left", event.id)));
    run.collect("late", pairs.getSideOutput(RIGHT).map(event -> Json.row(event.key, "right", event.id)));
  }

  private static final class Pair extends ProcessJoinFunction<Event, Event, String> {
    @Override
    public void processElement(Event left, Event right, Context ctx, Collector<String> out) {
      out.collect(Json.row(left.key, left.id, right.id, ctx.getLeftTimestamp(), ctx.getRightTimestamp()));
    }
  }
}
