import java.time.Duration;
import java.time.Instant;
import java.time.LocalDate;
import java.time.ZoneId;
import java.util.Collection;
import java.util.List;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.assigners.WindowStagger;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;

/** Flink's DataStream API has no calendar windows, so java.time says where each day starts. */
final class CalendarDays extends TumblingEventTimeWindows {
  private final ZoneId zone;
  private final Duration shift;

  CalendarDays(String zone, Duration shift) {
    super(1, 0, WindowStagger.ALIGNED);
    this.zone = ZoneId.of(zone);
    this.shift = shift;
  }

  @Override
  public Collection<TimeWindow> assignWindows(Object element, long time, WindowAssignerContext context) {
    LocalDate day = LocalDate.ofInstant(Instant.ofEpochMilli(time), zone).minusDays(3);
    while (startOf(day.plusDays(1)) <= time) day = day.plusDays(1);
    return List.of(new TimeWindow(startOf(day), startOf(day.plusDays(1))));
  }

  private long startOf(LocalDate day) {
    return day.atStartOfDay().plus(shift).atZone(zone).toInstant().toEpochMilli();
  }
}
