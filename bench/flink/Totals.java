import java.io.Writer;
import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.CheckpointListener;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.runtime.state.KeyGroupRangeAssignment;
import org.apache.flink.streaming.api.datastream.KeyedStream;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.streaming.api.operators.KeyedProcessOperator;
import org.apache.flink.util.Collector;

/** Count and sum in a keyed function. Both are one piece of state, so an event costs one read and one write. */
final class Totals {
  static final TypeInformation<long[]> NUMBERS = PrimitiveArrayTypeInfo.LONG_PRIMITIVE_ARRAY_TYPE_INFO;

  static KeyedStream<Tuple2<String, Integer>, String> payments(Input input) {
    return input
        .<Tuple2<String, Integer>>select(Types.TUPLE(Types.STRING, Types.INT), (e, out) -> out.collect(Tuple2.of(e.key, e.amount)))
        .keyBy(payment -> payment.f0, Types.STRING);
  }

  static void build(Input input, String checkedKeys, String folder) {
    payments(input).transform("totals", Types.VOID, new ReadBack(checkedKeys, folder));
  }

  private static final class Add extends KeyedProcessFunction<String, Tuple2<String, Integer>, Void>
      implements CheckpointListener {
    transient ValueState<long[]> total;

    @Override
    public void open(OpenContext context) {
      total = getRuntimeContext().getState(new ValueStateDescriptor<>("total", NUMBERS));
    }

    @Override
    public void processElement(Tuple2<String, Integer> payment, Context context, Collector<Void> out) throws Exception {
      long[] held = total.value();
      if (held == null) held = new long[2];
      held[0]++;
      held[1] += payment.f1;
      total.update(held);
    }

    @Override
    public void notifyCheckpointComplete(long id) {
      Clock.current.checkpointed(id);
    }
  }

  /** Writes out the state of the keys that are to be checked, after the clock has stopped. */
  private static final class ReadBack extends KeyedProcessOperator<String, Tuple2<String, Integer>, Void> {
    private final String keys;
    private final String folder;

    ReadBack(String keys, String folder) {
      super(new Add());
      this.keys = keys;
      this.folder = folder;
    }

    @Override
    public void close() throws Exception {
      var task = getRuntimeContext().getTaskInfo();
      Path file = Files.createDirectories(Path.of(folder)).resolve("part-" + task.getIndexOfThisSubtask());
      try (Writer out = Files.newBufferedWriter(file)) {
        for (String key : Files.readAllLines(Path.of(keys))) {
          int owner =
              KeyGroupRangeAssignment.assignKeyToParallelOperator(
                  key, task.getMaxNumberOfParallelSubtasks(), task.getNumberOfParallelSubtasks());
          if (owner != task.getIndexOfThisSubtask()) continue;
          setCurrentKey(key);
          long[] held = ((Add) userFunction).total.value();
          if (held != null) out.write("{\"key\":\"" + key + "\",\"count\":" + held[0] + ",\"sum\":" + held[1] + "}\n");
        }
      }
      super.close();
    }
  }
}
