import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import org.apache.flink.api.common.JobID;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.runtime.execution.ExecutionState;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** A Flink cluster in one process. It runs a job for each line of orders, and answers with the clock's reading. */
public final class Main {
  private static final Map<String, String> CLUSTER =
      Map.of(
          "jobmanager.bind-host", "127.0.0.1",
          "taskmanager.bind-host", "127.0.0.1",
          "rest.bind-address", "127.0.0.1",
          // For RocksDB's caches and write buffers, which a local cluster would give 128 MiB.
          "taskmanager.memory.managed.size", "2g");

  private static final Map<String, String> JOB =
      Map.of(
          // Fails any job that would need Kryo.
          "pipeline.generic-types", "false",
          "pipeline.object-reuse", "true",
          "restart-strategy.type", "none",
          "execution.checkpointing.mode", "EXACTLY_ONCE",
          "execution.checkpointing.incremental", "true",
          "state.backend.rocksdb.use-bloom-filter", "true",
          "state.backend.rocksdb.timer-service.factory", "HEAP");

  public static void main(String[] args) {
    var layout = new MiniClusterConfiguration.Builder().setConfiguration(Configuration.fromMap(CLUSTER));
    try (var cluster = new MiniCluster(layout.setNumSlotsPerTaskManager(Integer.parseInt(args[0])).withRandomPorts().build())) {
      cluster.start();
      var lines = new BufferedReader(new InputStreamReader(System.in));
      for (String line; (line = lines.readLine()) != null; ) {
        System.out.println(run(cluster, new ObjectMapper().readTree(line)));
      }
    } catch (Throwable error) {
      error.printStackTrace();
      System.exit(1);
    }
  }

  private static String run(MiniCluster cluster, JsonNode orders) throws Exception {
    Clock.current = new Clock();
    JobID id = cluster.submitJob(build(orders).getStreamGraph().getJobGraph()).get().getJobID();
    var result = cluster.requestJobResult(id);
    while (!result.isDone() && !isReady(cluster, id)) Thread.sleep(20);
    Clock.current.start();
    result.get().toJobExecutionResult(Main.class.getClassLoader());
    return Clock.current.toJson();
  }

  private static boolean isReady(MiniCluster cluster, JobID id) throws Exception {
    int ready = 0;
    for (var task : cluster.getExecutionGraph(id).get().getAllExecutionVertices()) {
      if (task.getExecutionState() != ExecutionState.RUNNING && !task.getExecutionState().isTerminal()) return false;
      ready++;
    }
    return ready > 0;
  }

  private static StreamExecutionEnvironment build(JsonNode orders) {
    var settings = new HashMap<>(JOB);
    settings.put("state.backend.type", orders.get("backend").asText());
    settings.put("parallelism.default", orders.get("parallelism").asText());
    settings.put("execution.checkpointing.dir", orders.get("checkpoints").asText());
    settings.put("execution.checkpointing.interval", orders.get("checkpointMs").asText() + " ms");
    var env = new StreamExecutionEnvironment(Configuration.fromMap(settings));

    String job = orders.get("job").asText();
    JsonNode io = orders.get("io");
    if (job.equals("totals")) {
      Totals.build(new Input(env, io, null), orders.get("checkedKeys").asText(), io.get("output").asText());
      return env;
    }
    Input input = new Input(env, io, Duration.ofMillis(orders.get("outOfOrderMs").asLong()));
    Output.write(
        switch (job) {
          case "q5" -> Nexmark.q5(input);
          case "q7" -> Nexmark.q7(input);
          case "q8" -> Nexmark.q8(input);
          case "q11" -> Nexmark.q11(input);
          default -> Windows.build(input, job);
        },
        io);
    return env;
  }
}
