import java.io.IOException;
import java.util.HashSet;
import java.util.Set;
import java.util.concurrent.CountDownLatch;

/** Runs from the moment that all tasks are ready until the last checkpoint is complete. */
final class Clock {
  /** Flink copies functions, so they find the running job's clock here. */
  static volatile Clock current;

  private final CountDownLatch started = new CountDownLatch(1);
  private final Set<Long> checkpoints = new HashSet<>();
  private long startNanos, startCpuNanos, endNanos, endCpuNanos;

  synchronized void start() {
    startCpuNanos = cpuNanos();
    startNanos = System.nanoTime();
    started.countDown();
  }

  void awaitStart() throws IOException {
    try {
      started.await();
    } catch (InterruptedException interrupted) {
      throw new IOException(interrupted);
    }
  }

  synchronized void checkpointed(long id) {
    if (started.getCount() > 0) return;
    checkpoints.add(id);
    endNanos = System.nanoTime();
    endCpuNanos = cpuNanos();
  }

  synchronized String toJson() {
    if (checkpoints.isEmpty()) throw new IllegalStateException("The job ended without a checkpoint.");
    return "{\"seconds\":" + (endNanos - startNanos) / 1e9
        + ",\"process\":" + (endCpuNanos - startCpuNanos) / 1e9
        + ",\"checkpoints\":" + checkpoints.size() + "}";
  }

  private static long cpuNanos() {
    return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
  }
}
