import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;

/** Results travel through Flink as JSON text, so that no family needs a serializer for them. */
final class Json {
  static final ObjectMapper MAPPER = new ObjectMapper();

  static String row(Object... values) {
    return MAPPER.valueToTree(Arrays.asList(values)).toString();
  }

  /** The ends of time have no exact number in JavaScript. */
  static Object time(long time) {
    return time == Long.MAX_VALUE ? "max" : time == Long.MIN_VALUE ? "min" : time;
  }

  static List<Integer> ids(Iterable<Event> events) {
    List<Integer> ids = new ArrayList<>();
    for (Event event : events) ids.add(event.id);
    return ids;
  }
}
