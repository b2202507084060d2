import java.time.Duration;
import java.util.Iterator;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.SingleOutputStreamOperator;
import org.apache.flink.streaming.api.datastream.WindowedStream;
import org.apache.flink.streaming.api.windowing.assigners.*;
import org.apache.flink.streaming.api.windowing.evictors.*;
import org.apache.flink.streaming.api.windowing.windows.Window;
import org.apache.flink.streaming.runtime.operators.windowing.TimestampedValue;
import org.apache.flink.util.OutputTag;
import org.apache.flink.util.TaggedUnion;

/** Turns a spec of families/windows/spec.ts into Flink's windows. */
@SuppressWarnings({"unchecked", "rawtypes"})
final class WindowSpec {
  private static final OutputTag<Event> LATE = new OutputTag<>("late", Types.POJO(Event.class));

  static WindowedStream<Event, String, Window> windows(DataStream<Event> input, JsonNode spec) {
    var keyed = input.keyBy(event -> event.key);
    JsonNode assigner = spec.get("assigner");
    WindowedStream<Event, String, Window> windows;
    if (kind(assigner).equals("count")) {
      long size = assigner.get("size").asLong();
      long slide = assigner.get("slide").asLong();
      windows = (WindowedStream) (size == slide ? keyed.countWindow(size) : keyed.countWindow(size, slide));
    } else {
      windows = keyed.window(assigner(spec));
      if (spec.has("trigger") || kind(assigner).equals("global")) windows.trigger(WindowTriggers.of(spec));
    }
    if (spec.has("evictor")) windows.evictor(evictor(spec.get("evictor")));
    return windows.allowedLateness(millis(spec, "lateness")).sideOutputLateData(LATE);
  }

  static WindowAssigner<Object, Window> assigner(JsonNode spec) {
    JsonNode assigner = spec.get("assigner");
    boolean byClock = spec.has("byClock");
    Duration size = millis(assigner, "size");
    Duration slide = millis(assigner, "slide");
    Duration offset = millis(assigner, "offset");
    long gap = assigner.path("gap").asLong();
    SessionWindowTimeGapExtractor<Object> gapOf = element -> 1 + eventIn(element).value % gap;
    return (WindowAssigner) switch (assigner.path("varies").asBoolean() ? "varying" : kind(assigner)) {
      case "tumbling" -> byClock
          ? TumblingProcessingTimeWindows.of(size, offset)
          : TumblingEventTimeWindows.of(size, offset);
      case "sliding" -> byClock
          ? SlidingProcessingTimeWindows.of(size, slide, offset)
          : SlidingEventTimeWindows.of(size, slide, offset);
      case "session" -> byClock
          ? ProcessingTimeSessionWindows.withGap(millis(assigner, "gap"))
          : EventTimeSessionWindows.withGap(millis(assigner, "gap"));
      case "varying" -> byClock
          ? ProcessingTimeSessionWindows.withDynamicGap(gapOf)
          : EventTimeSessionWindows.withDynamicGap(gapOf);
      case "calendar" -> new CalendarDays(assigner.get("zone").asText(), offset);
      case "global" -> GlobalWindows.create();
      default -> throw new IllegalArgumentException("Unknown windows: " + assigner);
    };
  }

  static Evictor<Object, Window> evictor(JsonNode spec) {
    long limit = spec.get("limit").asLong();
    boolean after = spec.get("after").asBoolean();
    return switch (kind(spec)) {
      case "count" -> CountEvictor.of(limit, after);
      case "time" -> TimeEvictor.of(Duration.ofMillis(limit), after);
      case "delta" -> DeltaEvictor.of(limit, (element, last) -> eventIn(last).value - eventIn(element).value, after);
      case "below" -> new Below(limit, after);
      default -> throw new IllegalArgumentException("Unknown evictor: " + spec);
    };
  }

  static DataStream<String> lateRows(SingleOutputStreamOperator<?> results) {
    return results.getSideOutput(LATE).map(WindowSpec::lateRow);
  }

  static String lateRow(Object element) {
    return Json.row(eventIn(element).key, eventIn(element).id);
  }

  /** A join wraps each record with its side. */
  static Event eventIn(Object element) {
    if (!(element instanceof TaggedUnion either)) return (Event) element;
    return (Event) (either.isOne() ? either.getOne() : either.getTwo());
  }

  static boolean merges(JsonNode spec) {
    return kind(spec.get("assigner")).equals("session");
  }

  static String kind(JsonNode spec) {
    return spec.path("kind").asText();
  }

  static Duration millis(JsonNode spec, String field) {
    return Duration.ofMillis(spec.path(field).asLong());
  }

  private record Below(long limit, boolean after) implements Evictor<Object, Window> {
    @Override
    public void evictBefore(Iterable<TimestampedValue<Object>> all, int size, Window window, EvictorContext ctx) {
      if (!after) evict(all.iterator());
    }

    @Override
    public void evictAfter(Iterable<TimestampedValue<Object>> all, int size, Window window, EvictorContext ctx) {
      if (after) evict(all.iterator());
    }

    private void evict(Iterator<TimestampedValue<Object>> all) {
      while (all.hasNext()) if (eventIn(all.next().getValue()).value < limit) all.remove();
    }
  }
}
