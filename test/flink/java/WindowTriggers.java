import org.apache.flink.api.common.state.ReducingState;
import org.apache.flink.api.common.state.ReducingStateDescriptor;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.windowing.triggers.*;
import org.apache.flink.streaming.api.windowing.windows.Window;

/** Flink's own triggers where it has them, and the custom ones of families/windows/build.ts. */
@SuppressWarnings({"unchecked", "rawtypes"})
final class WindowTriggers {
  static Trigger<Object, Window> of(JsonNode window) {
    JsonNode spec = window.path("trigger");
    boolean byClock = window.has("byClock");
    var every = WindowSpec.millis(spec, "every");
    Trigger trigger = switch (WindowSpec.kind(spec)) {
      // Flink's end-of-stream trigger would have the job hold all input back, which rules out running in steps.
      case "" -> new AtEnd();
      case "on-time" -> byClock ? ProcessingTimeTrigger.create() : EventTimeTrigger.create();
      case "count" -> CountTrigger.of(spec.get("records").asLong());
      case "early" -> byClock ? ContinuousProcessingTimeTrigger.of(every) : ContinuousEventTimeTrigger.of(every);
      case "early-records" -> new EarlyByCount(spec.get("records").asLong());
      case "sum" -> new Sum(spec.get("limit").asLong(), actionOf(spec));
      case "quiet" -> new Quiet(spec.get("delay").asLong(), actionOf(spec));
      default -> throw new IllegalArgumentException("Unknown trigger: " + spec);
    };
    return spec.path("purging").asBoolean() ? PurgingTrigger.of(trigger) : trigger;
  }

  private static TriggerResult actionOf(JsonNode spec) {
    return TriggerResult.valueOf(spec.get("action").asText().toUpperCase(java.util.Locale.ROOT).replace('-', '_'));
  }

  /** Like EventTimeTrigger, for any kind of window. */
  private static class AtEnd extends Trigger<Object, Window> {
    @Override
    public TriggerResult onElement(Object element, long time, Window window, TriggerContext ctx) throws Exception {
      if (window.maxTimestamp() <= ctx.getCurrentWatermark()) return TriggerResult.FIRE;
      ctx.registerEventTimeTimer(window.maxTimestamp());
      return TriggerResult.CONTINUE;
    }

    @Override
    public TriggerResult onEventTime(long time, Window window, TriggerContext ctx) {
      return time == window.maxTimestamp() ? TriggerResult.FIRE : TriggerResult.CONTINUE;
    }

    @Override
    public TriggerResult onProcessingTime(long time, Window window, TriggerContext ctx) {
      return TriggerResult.CONTINUE;
    }

    @Override
    public boolean canMerge() {
      return true;
    }

    @Override
    public void onMerge(Window window, OnMergeContext ctx) throws Exception {}

    @Override
    public void clear(Window window, TriggerContext ctx) throws Exception {}
  }

  private static final class EarlyByCount extends AtEnd {
    private final CountTrigger<Window> count;

    EarlyByCount(long records) {
      count = CountTrigger.of(records);
    }

    @Override
    public TriggerResult onElement(Object element, long time, Window window, TriggerContext ctx) throws Exception {
      TriggerResult result = super.onElement(element, time, window, ctx);
      return result.isFire() ? result : count.onElement(element, time, window, ctx);
    }

    @Override
    public void onMerge(Window window, OnMergeContext ctx) throws Exception {
      count.onMerge(window, ctx);
    }
  }

  private static final class Sum extends AtEnd {
    private final ReducingStateDescriptor<Long> state = new ReducingStateDescriptor<>("sum", Long::sum, Long.class);
    private final long limit;
    private final TriggerResult action;

    Sum(long limit, TriggerResult action) {
      this.limit = limit;
      this.action = action;
    }

    @Override
    public TriggerResult onElement(Object element, long time, Window window, TriggerContext ctx) throws Exception {
      super.onElement(element, time, window, ctx);
      ReducingState<Long> total = ctx.getPartitionedState(state);
      total.add(WindowSpec.eventIn(element).value);
      if (total.get() < limit) return TriggerResult.CONTINUE;
      total.clear();
      return action;
    }

    @Override
    public void onMerge(Window window, OnMergeContext ctx) {
      ctx.mergePartitionedState(state);
    }
  }

  private static final class Quiet extends AtEnd {
    private final ValueStateDescriptor<Long> state = new ValueStateDescriptor<>("deadline", Long.class);
    private final long delay;
    private final TriggerResult action;

    Quiet(long delay, TriggerResult action) {
      this.delay = delay;
      this.action = action;
    }

    @Override
    public TriggerResult onElement(Object element, long time, Window window, TriggerContext ctx) throws Exception {
      ValueState<Long> deadline = ctx.getPartitionedState(state);
      Long previous = deadline.value();
      if (previous != null && previous < window.maxTimestamp()) ctx.deleteEventTimeTimer(previous);
      deadline.update(time + delay);
      ctx.registerEventTimeTimer(time + delay);
      return TriggerResult.CONTINUE;
    }

    @Override
    public TriggerResult onEventTime(long time, Window window, TriggerContext ctx) {
      return action;
    }
  }
}
