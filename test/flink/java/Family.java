import java.util.ArrayList;
import java.util.List;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** Cases that run on a MiniCluster, many to a job, each as a branch of its own. */
abstract class Family implements Oracle {
  private static final int CASES_PER_JOB = 100;

  /** Builds one case from `run.input(...)`, and hands each of its outputs to `run.collect(...)`. */
  abstract void build(JsonNode spec, Run run);

  @Override
  public List<?> answer(List<JsonNode> cases) throws Exception {
    Configuration config = new Configuration();
    for (String host : List.of("rest.address", "rest.bind-address", "jobmanager.rpc.address", "jobmanager.bind-host",
        "taskmanager.host", "taskmanager.bind-host")) {
      config.setString(host, "127.0.0.1");
    }
    config.setString("rest.bind-port", "0");
    config.setString("taskmanager.memory.segment-size", "4kb");
    config.setString("restart-strategy.type", "none");
    config.setString("heartbeat.timeout", "10min");
    config.setString("pekko.ask.timeout", "10min");
    List<Object> answers = new ArrayList<>();
    try (var cluster = new MiniCluster(new MiniClusterConfiguration.Builder().setConfiguration(config).build())) {
      cluster.start();
      for (int from = 0; from < cases.size(); from += CASES_PER_JOB) {
        answers.addAll(runJob(cluster, cases.subList(from, Math.min(from + CASES_PER_JOB, cases.size()))));
      }
    }
    return answers;
  }

  private List<?> runJob(MiniCluster cluster, List<JsonNode> cases) throws Exception {
    StreamExecutionEnvironment env = new StreamExecutionEnvironment();
    env.setParallelism(1).setMaxParallelism(2).setBufferTimeout(0);
    int steps = cases.stream().mapToInt(one -> one.get("steps").size()).max().orElseThrow();
    DataStream<Long> ticks = env.fromSequence(0, 2L * steps);
    List<Run> runs = new ArrayList<>();
    for (JsonNode one : cases) {
      Run run = new Run(one, ticks);
      build(one.get("spec"), run);
      runs.add(run);
    }
    cluster.executeJobBlocking(env.getStreamGraph().getJobGraph());
    return runs.stream().map(run -> run.outputs).toList();
  }
}
