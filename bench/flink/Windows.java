import java.time.Duration;
import org.apache.flink.api.common.functions.AggregateFunction;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.functions.windowing.WindowFunction;
import org.apache.flink.streaming.api.windowing.assigners.EventTimeSessionWindows;
import org.apache.flink.streaming.api.windowing.assigners.SlidingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.assigners.WindowAssigner;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;

/** Count and sum per key and window. */
final class Windows {
  private static final Duration SIZE = Duration.ofSeconds(60);
  private static final Duration SLIDE = Duration.ofSeconds(15);
  private static final Duration GAP = Duration.ofSeconds(3);

  static DataStream<String> build(Input input, String kind) {
    WindowAssigner<Object, TimeWindow> assigner =
        switch (kind) {
          case "tumbling" -> TumblingEventTimeWindows.of(SIZE);
          case "sliding" -> SlidingEventTimeWindows.of(SIZE, SLIDE);
          case "session" -> EventTimeSessionWindows.withGap(GAP);
          default -> throw new IllegalArgumentException("There is no job " + kind);
        };
    WindowFunction<long[], String, String, TimeWindow> line =
        (key, window, totals, out) -> {
          long[] total = totals.iterator().next();
          out.collect("{\"key\":\"" + key + "\",\"start\":" + window.getStart() + ",\"end\":" + window.getEnd()
              + ",\"count\":" + total[0] + ",\"sum\":" + total[1] + "}");
        };
    return Totals.payments(input).window(assigner).aggregate(new CountAndSum(), line, Totals.NUMBERS, Types.STRING);
  }

  private static final class CountAndSum implements AggregateFunction<Tuple2<String, Integer>, long[], long[]> {
    @Override
    public long[] createAccumulator() {
      return new long[2];
    }

    @Override
    public long[] add(Tuple2<String, Integer> payment, long[] total) {
      total[0]++;
      total[1] += payment.f1;
      return total;
    }

    @Override
    public long[] merge(long[] total, long[] other) {
      total[0] += other[0];
      total[1] += other[1];
      return total;
    }

    @Override
    public long[] getResult(long[] total) {
      return total;
    }
  }
}
