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

  /** The other record, with the sum of both values. */
  Event plus(Event other) {
    return new Event(other.id, other.key, other.time, value + other.value);
  }
}
