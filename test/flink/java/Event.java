import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;

/** A generated record. Its id is its place among the steps of its case. */
public class Event {
  public int id;
  public String key;
  public long time;
  public long value;

  public Event() {}

  Event(int id, String key, long time, long value) {
    this.id = id;
    this.key = key;
    this.time = time;
    this.value = value;
  }

  static Event of(int id, JsonNode step) {
    return new Event(id, step.get("key").asText(), step.get("time").asLong(), step.get("value").asLong());
  }

  /** The other record, with the sum of both values. */
  Event plus(Event other) {
    return new Event(other.id, other.key, other.time, value + other.value);
  }
}
