import java.io.Serializable;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Comparator;
import java.util.List;
import java.util.function.Function;
import org.apache.flink.api.common.functions.AggregateFunction;
import org.apache.flink.api.common.functions.ReduceFunction;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.SingleOutputStreamOperator;
import org.apache.flink.streaming.api.functions.windowing.ProcessWindowFunction;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;
import org.apache.flink.streaming.api.windowing.windows.Window;
import org.apache.flink.util.Collector;

/** Flink's side of `windowOutputs` in families/windows/build.ts. */
final class WindowFunctions {
  private static final TypeInformation<List<Event>> EVENTS = Types.LIST(Types.POJO(Event.class));

  /** Without `inOrder`, a result does not depend on the order of the window's records. */
  static SingleOutputStreamOperator<String> apply(DataStream<Event> input, JsonNode spec, boolean inOrder) {
    var windows = WindowSpec.windows(input, spec);
    String apply = spec.get("apply").asText();
    if (apply.equals("process")) {
      return windows.process(new Report<Event>(events -> ids(events, inOrder)), Types.STRING);
    }
    if (apply.equals("reduce")) {
      ReduceFunction<Event> reduce =
          (a, b) -> new Event(b.id, b.key, b.time, (a.value * (inOrder ? 3 : 1) + b.value) % 10_007);
      // When an evictor has left nothing, Flink hands on null.
      return windows.reduce(reduce, new Report<Event>(one -> only(one) == null ? null : only(one).value), Types.STRING);
    }
    var report = new Report<List<Event>>(
        one -> apply.equals("aggregate") ? ids(only(one), inOrder) : aggregates(only(one)));
    return windows.aggregate(new Gather(), report, EVENTS, EVENTS, Types.STRING);
  }

  private static <T> T only(Iterable<T> one) {
    return one.iterator().next();
  }

  private static List<Integer> ids(Iterable<Event> events, boolean inOrder) {
    List<Integer> ids = Json.ids(events);
    if (!inOrder) ids.sort(null);
    return ids;
  }

  private static List<?> aggregates(List<Event> events) {
    List<Long> values = events.stream().map(event -> event.value).sorted(Comparator.reverseOrder()).toList();
    var all = values.stream().mapToLong(Long::longValue).summaryStatistics();
    if (values.isEmpty()) return Arrays.asList(0, 0, null, null, null, 0, values);
    return List.of(all.getCount(), all.getSum(), all.getMin(), all.getMax(), all.getAverage(),
        values.stream().distinct().count(), values.stream().limit(2).toList());
  }

  private interface Summary<In> extends Function<Iterable<In>, Object>, Serializable {}

  private static final class Report<In> extends ProcessWindowFunction<In, String, String, Window> {
    private final Summary<In> summary;

    Report(Summary<In> summary) {
      this.summary = summary;
    }

    @Override
    public void process(String key, Context ctx, Iterable<In> input, Collector<String> out) {
      Object value = summary.apply(input);
      if (ctx.window() instanceof TimeWindow span) out.collect(Json.row(key, span.getStart(), span.getEnd(), value));
      else out.collect(Json.row(key, null, null, value));
    }
  }

  private static final class Gather implements AggregateFunction<Event, List<Event>, List<Event>> {
    @Override
    public List<Event> createAccumulator() {
      return new ArrayList<>();
    }

    @Override
    public List<Event> add(Event event, List<Event> events) {
      return merge(events, List.of(event));
    }

    @Override
    public List<Event> merge(List<Event> first, List<Event> second) {
      first.addAll(second);
      return first;
    }

    @Override
    public List<Event> getResult(List<Event> events) {
      return events;
    }
  }
}
