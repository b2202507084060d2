import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.LinkedBlockingQueue;
import org.apache.flink.api.common.eventtime.BoundedOutOfOrdernessWatermarks;
import org.apache.flink.api.common.eventtime.WatermarkGenerator;
import org.apache.flink.api.common.eventtime.WatermarkOutput;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.LatencyMarker;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * One case within a job. Each step is followed by a latency marker, which Flink passes on in order behind records and
 * watermarks, and the next step waits until that has come out. So two inputs interleave in one way only, and each
 * result can be put down to the step that caused it.
 */
final class Run {
  /** Flink copies operators, so they find their run by number. */
  private static final List<Run> ALL = new CopyOnWriteArrayList<>();

  final Map<String, List<Object>> outputs = new TreeMap<>();
  private final int number = ALL.size();
  private final JsonNode definition;
  private final DataStream<Long> ticks;
  /** For each marker that came out, whether it had passed the last keyed operator. */
  private final BlockingQueue<Boolean> markers = new LinkedBlockingQueue<>();
  private volatile int step;

  Run(JsonNode definition, DataStream<Long> ticks) {
    this.definition = definition;
    this.ticks = ticks;
    ALL.add(this);
  }

  /** The records and watermarks of input 0 or 1. Call it once for each. */
  DataStream<Event> input(int input) {
    return ticks.transform("input", Types.POJO(Event.class), new Play(number, input));
  }

  /** Takes an output of the last keyed operator, as made by `Json.row`. */
  void collect(String name, DataStream<String> rows) {
    collect(name, rows, true);
  }

  /** Takes an output of an earlier keyed operator. */
  void collectMidway(String name, DataStream<String> rows) {
    collect(name, rows, false);
  }

  private void collect(String name, DataStream<String> rows, boolean last) {
    outputs.put(name, new ArrayList<>());
    rows.transform(name, Types.VOID, new Collect(number, name, last));
  }

  /** Plays step n at tick 2n, and waits for its effects at the tick after. */
  private static final class Play extends AbstractStreamOperator<Event> implements OneInputStreamOperator<Long, Event> {
    private final int number;
    private final int input;
    private long watermark = Long.MIN_VALUE;
    private transient WatermarkGenerator<Event> generator;

    Play(int number, int input) {
      this.number = number;
      this.input = input;
    }

    @Override
    public void open() {
      long bound = ALL.get(number).definition.get("outOfOrder").asLong();
      generator = new BoundedOutOfOrdernessWatermarks<>(Duration.ofMillis(bound));
    }

    @Override
    public void processElement(StreamRecord<Long> tick) throws InterruptedException {
      Run run = ALL.get(number);
      JsonNode steps = run.definition.get("steps");
      run.step = (int) Math.min(tick.getValue() / 2, steps.size());
      JsonNode step = steps.get(run.step);
      if (step == null) return;
      boolean mine = step.path("input").asInt() == input;
      if (!mine && !run.definition.path("inputs").asText().equals("shared")) return;
      if (tick.getValue() % 2 == 1) {
        // A marker takes one of an operator's outputs at random.
        while (!run.markers.take()) mark();
        return;
      }
      if (step.has("watermark")) {
        advance(step.get("watermark").asLong());
      } else {
        Event event = Event.of(run.step, step);
        if (mine) output.collect(new StreamRecord<>(event, event.time));
        generator.onEvent(event, event.time, null);
        generator.onPeriodicEmit(new Watermarks());
      }
      mark();
    }

    private void mark() {
      output.emitLatencyMarker(new LatencyMarker(0, getOperatorID(), 0));
    }

    private void advance(long time) {
      if (time <= watermark) return;
      watermark = time;
      output.emitWatermark(new Watermark(time));
    }

    private final class Watermarks implements WatermarkOutput {
      @Override
      public void emitWatermark(org.apache.flink.api.common.eventtime.Watermark next) {
        advance(next.getTimestamp());
      }

      @Override
      public void markIdle() {}

      @Override
      public void markActive() {}
    }
  }

  private static final class Collect extends AbstractStreamOperator<Void>
      implements OneInputStreamOperator<String, Void> {
    private final int number;
    private final String name;
    private final boolean last;

    Collect(int number, String name, boolean last) {
      this.number = number;
      this.name = name;
      this.last = last;
    }

    @Override
    public void processElement(StreamRecord<String> row) throws Exception {
      Run run = ALL.get(number);
      Object time = row.hasTimestamp() ? Json.time(row.getTimestamp()) : null;
      run.outputs.get(name).add(Arrays.asList(run.step, time, Json.MAPPER.readTree(row.getValue())));
    }

    @Override
    public void processLatencyMarker(LatencyMarker marker) {
      ALL.get(number).markers.add(last);
    }
  }
}
