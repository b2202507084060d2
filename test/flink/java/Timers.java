import java.util.ArrayList;
import java.util.List;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ListStateDescriptor;
import org.apache.flink.api.common.state.MapState;
import org.apache.flink.api.common.state.MapStateDescriptor;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.TimerService;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

/** Flink's side of families/timers.ts. */
class Timers extends Family {
  @Override
  void build(JsonNode spec, Run run) {
    run.collect("main", run.input(0).keyBy(event -> event.key).process(new Hold(spec)));
  }

  private static final class Hold extends KeyedProcessFunction<String, Event, String> {
    private final JsonNode spec;
    private transient ListState<Event> held;
    private transient MapState<Long, Boolean> pending;

    Hold(JsonNode spec) {
      this.spec = spec;
    }

    @Override
    public void open(OpenContext context) {
      held = getRuntimeContext().getListState(new ListStateDescriptor<>("held", Event.class));
      pending = getRuntimeContext().getMapState(new MapStateDescriptor<>("pending", Long.class, Boolean.class));
    }

    @Override
    public void processElement(Event event, Context ctx, Collector<String> out) throws Exception {
      TimerService timers = ctx.timerService();
      held.add(event);
      out.collect(Json.row(event.key, "record", event.id, Json.time(timers.currentWatermark())));
      if (event.value < spec.get("cancelBelow").asLong() && !pending.isEmpty()) {
        long earliest = Long.MAX_VALUE;
        for (long time : pending.keys()) earliest = Math.min(earliest, time);
        pending.remove(earliest);
        timers.deleteEventTimeTimer(earliest);
      }
      long grid = spec.get("grid").asLong();
      long wanted = Math.floorDiv(event.time + spec.get("delay").asLong() + grid - 1, grid) * grid;
      long time = spec.has("overdue") ? wanted : Math.max(wanted, timers.currentWatermark() + 1);
      pending.put(time, true);
      timers.registerEventTimeTimer(time);
    }

    @Override
    public void onTimer(long time, OnTimerContext ctx, Collector<String> out) throws Exception {
      out.collect(Json.row(ctx.getCurrentKey(), "timer", time, Json.ids(held.get())));
      List<Event> newer = new ArrayList<>();
      for (Event event : held.get()) if (event.time > time) newer.add(event);
      held.update(newer);
      long echo = time + spec.path("echo").asLong();
      boolean echoes = pending.get(time) && spec.has("echo") && !pending.contains(echo);
      pending.remove(time);
      if (!echoes) return;
      pending.put(echo, false);
      ctx.timerService().registerEventTimeTimer(echo);
    }
  }
}
