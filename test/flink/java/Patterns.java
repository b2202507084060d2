import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.TreeSet;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.cep.CEP;
import org.apache.flink.cep.functions.PatternProcessFunction;
import org.apache.flink.cep.functions.TimedOutPartialMatchHandler;
import org.apache.flink.cep.nfa.aftermatch.AfterMatchSkipStrategy;
import org.apache.flink.cep.pattern.Pattern;
import org.apache.flink.cep.pattern.conditions.IterativeCondition;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.SingleOutputStreamOperator;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.util.Collector;
import org.apache.flink.util.OutputTag;

/** Flink's side of families/patterns.ts. */
class Patterns extends Family {
  private static final OutputTag<Event> LATE = new OutputTag<>("late", Types.POJO(Event.class));
  private static final OutputTag<String> TIMED_OUT = new OutputTag<>("timedOut", Types.STRING);

  @Override
  void build(JsonNode spec, Run run) {
    long shift = spec.path("shift").asLong();
    DataStream<Event> input = shifted(run.input(0), shift);
    if (spec.has("stepwise")) input = input.transform("stepwise", input.getType(), new Stepwise(spec.get("within").asLong()));
    SingleOutputStreamOperator<String> matches = CEP.pattern(input.keyBy(event -> event.key), patternOf(spec))
        .sideOutputLateData(LATE).process(new Report(spec));
    run.collect("main", shifted(matches, -shift));
    run.collect("late", shifted(matches.getSideOutput(LATE).map(event -> Json.row(event.key, event.id)), -shift));
    if (spec.has("timedOut")) run.collect("timedOut", shifted(matches.getSideOutput(TIMED_OUT), -shift));
  }

  private static Pattern<Event, Event> patternOf(JsonNode spec) {
    Pattern<Event, Event> pattern = null;
    for (JsonNode step : spec.get("steps")) {
      String name = step.get("name").asText();
      pattern = switch (step.get("kind").asText()) {
        case "begin" -> Pattern.begin(name, skipOf(spec.get("skip")));
        case "next" -> pattern.next(name);
        case "followedBy" -> pattern.followedBy(name);
        case "followedByAny" -> pattern.followedByAny(name);
        case "notNext" -> pattern.notNext(name);
        case "notFollowedBy" -> pattern.notFollowedBy(name);
        default -> throw new IllegalArgumentException(step.toString());
      };
      if (step.has("test")) pattern.where(new Passes(step.get("test")));
      JsonNode repeat = step.path("repeat");
      if (repeat.has("max")) pattern.times(repeat.get("min").asInt(), repeat.get("max").asInt());
      else if (repeat.has("min")) pattern.timesOrMore(repeat.get("min").asInt());
      if (repeat.has("consecutive")) pattern.consecutive();
      if (repeat.has("combinations")) pattern.allowCombinations();
      if (repeat.has("greedy")) pattern.greedy();
      if (repeat.has("until")) pattern.until(new Passes(repeat.get("until")));
      if (step.has("optional")) pattern.optional();
    }
    return spec.has("within") ? pattern.within(Duration.ofMillis(spec.get("within").asLong())) : pattern;
  }

  private static AfterMatchSkipStrategy skipOf(JsonNode skip) {
    if (skip.has("toFirst")) return AfterMatchSkipStrategy.skipToFirst(skip.get("toFirst").asText());
    if (skip.has("toLast")) return AfterMatchSkipStrategy.skipToLast(skip.get("toLast").asText());
    return switch (skip.asText()) {
      case "none" -> AfterMatchSkipStrategy.noSkip();
      case "to-next" -> AfterMatchSkipStrategy.skipToNext();
      case "past-last" -> AfterMatchSkipStrategy.skipPastLastEvent();
      default -> throw new IllegalArgumentException(skip.toString());
    };
  }

  private static <T> DataStream<T> shifted(DataStream<T> stream, long by) {
    return by == 0 ? stream : stream.transform("shift", stream.getType(), new Shift<>(by));
  }

  private static final class Passes extends IterativeCondition<Event> {
    private final JsonNode test;

    Passes(JsonNode test) {
      this.test = test;
    }

    @Override
    public boolean filter(Event event, Context<Event> ctx) throws Exception {
      boolean listed = false;
      for (JsonNode value : test.get("values")) listed |= value.asLong() == event.value;
      long floor = 0;
      for (Event earlier : ctx.getEventsForPattern(test.path("atLeastLastOf").asText())) floor = earlier.value;
      long sum = event.value;
      for (Event earlier : ctx.getEventsForPattern(test.path("smallSumWith").asText())) sum += earlier.value;
      return listed && event.value >= floor && sum < 15;
    }
  }

  private static final class Report extends PatternProcessFunction<Event, String> implements TimedOutPartialMatchHandler<Event> {
    private final JsonNode spec;

    Report(JsonNode spec) {
      this.spec = spec;
    }

    @Override
    public void processMatch(Map<String, List<Event>> match, Context ctx, Collector<String> out) {
      out.collect(rowOf(match));
    }

    @Override
    public void processTimedOutMatch(Map<String, List<Event>> match, Context ctx) {
      ctx.output(TIMED_OUT, rowOf(match));
    }

    private String rowOf(Map<String, List<Event>> match) {
      List<Object> row = new ArrayList<>(List.of(match.values().iterator().next().get(0).key));
      for (JsonNode step : spec.get("steps")) {
        if (step.get("kind").asText().startsWith("not")) continue;
        row.add(Json.ids(match.getOrDefault(step.get("name").asText(), List.of())));
      }
      return Json.row(row.toArray());
    }
  }

  /** Moves the times of records and watermarks. */
  private static final class Shift<T> extends AbstractStreamOperator<T> implements OneInputStreamOperator<T, T> {
    private final long by;

    Shift(long by) {
      this.by = by;
    }

    @Override
    public void processElement(StreamRecord<T> record) {
      output.collect(new StreamRecord<>(record.getValue(), record.getTimestamp() + by));
    }

    @Override
    public void processWatermark(Watermark mark) {
      output.emitWatermark(mark.getTimestamp() == Long.MAX_VALUE ? mark : new Watermark(mark.getTimestamp() + by));
    }
  }

  /** Makes the watermark stop on its way at each record's time, and at the time when that record would time out. */
  private static final class Stepwise extends AbstractStreamOperator<Event> implements OneInputStreamOperator<Event, Event> {
    private final TreeSet<Long> stops = new TreeSet<>();
    private final long within;

    Stepwise(long within) {
      this.within = within;
    }

    @Override
    public void processElement(StreamRecord<Event> record) {
      stops.addAll(List.of(record.getTimestamp(), record.getTimestamp() + within));
      output.collect(record);
    }

    @Override
    public void processWatermark(Watermark mark) {
      // The next operator ignores those that lie behind its watermark.
      while (!stops.isEmpty() && stops.first() < mark.getTimestamp()) output.emitWatermark(new Watermark(stops.pollFirst()));
      output.emitWatermark(mark);
    }
  }
}
