import java.time.Duration;
import org.apache.flink.api.common.functions.AggregateFunction;
import org.apache.flink.api.common.functions.ReduceFunction;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.functions.windowing.WindowFunction;
import org.apache.flink.streaming.api.windowing.assigners.EventTimeSessionWindows;
import org.apache.flink.streaming.api.windowing.assigners.SlidingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;

/** The four queries that workloads/nexmark.ts describes. Arrays of numbers are the cheapest records that Flink has. */
final class Nexmark {
  private static final long PERIOD_MS = 10_000;
  private static final Duration PERIOD = Duration.ofMillis(PERIOD_MS);
  private static final Duration HOP = Duration.ofSeconds(2);

  static DataStream<String> q5(Input input) {
    WindowFunction<Long, long[], Integer, TimeWindow> counted =
        (auction, window, bids, out) -> out.collect(new long[] {window.getEnd(), auction, bids.iterator().next()});
    return input
        .select(Types.INT, (e, out) -> {
          if (e.type.equals("bid")) out.collect(e.auction);
        })
        .keyBy(auction -> auction, Types.INT)
        .window(SlidingEventTimeWindows.of(PERIOD, HOP))
        .aggregate(new Count(), counted, Types.LONG, Totals.NUMBERS)
        .keyBy(count -> count[0], Types.LONG)
        .window(TumblingEventTimeWindows.of(HOP))
        .reduce((a, b) -> a[2] > b[2] || (a[2] == b[2] && a[1] <= b[1]) ? a : b)
        .map(best -> "{\"end\":" + best[0] + ",\"auction\":" + best[1] + ",\"bids\":" + best[2] + "}");
  }

  static DataStream<String> q7(Input input) {
    ReduceFunction<long[]> higher =
        (a, b) -> (a[3] != b[3] ? a[3] > b[3] : a[1] != b[1] ? a[1] < b[1] : a[2] <= b[2]) ? a : b;
    return input
        .select(Totals.NUMBERS, (e, out) -> {
          if (e.type.equals("bid")) out.collect(new long[] {startOf(e), e.auction, e.bidder, e.price});
        })
        .keyBy(bid -> bid[1], Types.LONG)
        .window(TumblingEventTimeWindows.of(PERIOD))
        .reduce(higher)
        .keyBy(bid -> bid[0], Types.LONG)
        .window(TumblingEventTimeWindows.of(PERIOD))
        .reduce(higher)
        .map(bid -> "{\"start\":" + bid[0] + ",\"auction\":" + bid[1] + ",\"bidder\":" + bid[2] + ",\"price\":" + bid[3] + "}");
  }

  static DataStream<String> q8(Input input) {
    DataStream<Tuple2<Long, String>> people =
        input.select(Types.TUPLE(Types.LONG, Types.STRING), (e, out) -> {
          if (e.type.equals("person")) out.collect(Tuple2.of((long) e.id, e.name));
        });
    DataStream<long[]> auctions =
        input.select(Totals.NUMBERS, (e, out) -> {
          if (e.type.equals("auction")) out.collect(new long[] {startOf(e), e.seller, e.id});
        });
    return people
        .join(auctions)
        .where(person -> person.f0, Types.LONG)
        .equalTo(auction -> auction[1], Types.LONG)
        .window(TumblingEventTimeWindows.of(PERIOD))
        .apply(
            (person, auction) -> "{\"start\":" + auction[0] + ",\"person\":" + person.f0 + ",\"name\":\"" + person.f1
                + "\",\"auction\":" + auction[2] + "}",
            Types.STRING);
  }

  static DataStream<String> q11(Input input) {
    WindowFunction<Long, String, Integer, TimeWindow> line =
        (bidder, window, bids, out) -> out.collect("{\"bidder\":" + bidder + ",\"start\":" + window.getStart()
            + ",\"end\":" + window.getEnd() + ",\"bids\":" + bids.iterator().next() + "}");
    return input
        .select(Types.INT, (e, out) -> {
          if (e.type.equals("bid")) out.collect(e.bidder);
        })
        .keyBy(bidder -> bidder, Types.INT)
        .window(EventTimeSessionWindows.withGap(PERIOD))
        .aggregate(new Count(), line, Types.LONG, Types.STRING);
  }

  private static long startOf(Event event) {
    return event.time - event.time % PERIOD_MS;
  }

  private static final class Count implements AggregateFunction<Integer, Long, Long> {
    @Override
    public Long createAccumulator() {
      return 0L;
    }

    @Override
    public Long add(Integer id, Long count) {
      return count + 1;
    }

    @Override
    public Long merge(Long count, Long other) {
      return count + other;
    }

    @Override
    public Long getResult(Long count) {
      return count;
    }
  }
}
