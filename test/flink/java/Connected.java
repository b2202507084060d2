import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.TimerService;
import org.apache.flink.streaming.api.functions.co.KeyedCoProcessFunction;
import org.apache.flink.util.Collector;
import org.apache.flink.util.OutputTag;

/** Flink's side of families/connected.ts. */
class Connected extends Family {
  private static final OutputTag<String> UNANSWERED = new OutputTag<>("unanswered", Types.STRING);

  @Override
  void build(JsonNode spec, Run run) {
    var answered = run.input(0).keyBy(event -> event.key)
        .connect(run.input(1).keyBy(event -> event.key))
        .process(new Wait(spec.get("patience").asLong()));
    var totals = answered.keyBy(event -> event.key).reduce(Event::plus);
    run.collect("main", totals.map(total -> Json.row(total.key, total.id, total.value)));
    run.collectMidway("unanswered", answered.getSideOutput(UNANSWERED));
  }

  private static final class Wait extends KeyedCoProcessFunction<String, Event, Event, Event> {
    private final long patience;
    private transient ValueState<Event> waiting;
    private transient ValueState<Long> deadline;

    Wait(long patience) {
      this.patience = patience;
    }

    @Override
    public void open(OpenContext context) {
      waiting = getRuntimeContext().getState(new ValueStateDescriptor<>("waiting", Event.class));
      deadline = getRuntimeContext().getState(new ValueStateDescriptor<>("deadline", Long.class));
    }

    @Override
    public void processElement1(Event event, Context ctx, Collector<Event> out) throws Exception {
      TimerService timers = ctx.timerService();
      if (waiting.value() != null) timers.deleteEventTimeTimer(deadline.value());
      waiting.update(event);
      deadline.update(Math.max(event.time + patience, timers.currentWatermark() + 1));
      timers.registerEventTimeTimer(deadline.value());
    }

    @Override
    public void processElement2(Event event, Context ctx, Collector<Event> out) throws Exception {
      if (waiting.value() == null) return;
      out.collect(event.plus(waiting.value()));
      waiting.clear();
      ctx.timerService().deleteEventTimeTimer(deadline.value());
    }

    @Override
    public void onTimer(long time, OnTimerContext ctx, Collector<Event> out) throws Exception {
      ctx.output(UNANSWERED, Json.row(ctx.getCurrentKey(), waiting.value().id));
      waiting.clear();
    }
  }
}
