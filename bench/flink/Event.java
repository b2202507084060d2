import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import java.io.IOException;

/** An event of any workload. It is never serialized: each job takes what it needs before the shuffle. */
public final class Event {
  static final JsonFactory JSON = new JsonFactory();

  public String key, type, name, city, item, channel;
  public long time;
  public int amount, id, seller, reserve, auction, bidder, price;

  /** The next event, or null at the end. Jackson's streaming parser is faster than its data binding. */
  static Event read(JsonParser json) throws IOException {
    if (json.nextToken() == null) return null;
    Event event = new Event();
    for (String field; (field = json.nextFieldName()) != null; ) {
      json.nextToken();
      switch (field) {
        case "key" -> event.key = json.getText();
        case "type" -> event.type = json.getText();
        case "name" -> event.name = json.getText();
        case "city" -> event.city = json.getText();
        case "item" -> event.item = json.getText();
        case "channel" -> event.channel = json.getText();
        case "time" -> event.time = json.getLongValue();
        case "amount" -> event.amount = json.getIntValue();
        case "id" -> event.id = json.getIntValue();
        case "seller" -> event.seller = json.getIntValue();
        case "reserve" -> event.reserve = json.getIntValue();
        case "auction" -> event.auction = json.getIntValue();
        case "bidder" -> event.bidder = json.getIntValue();
        case "price" -> event.price = json.getIntValue();
        default -> throw new IOException("An event has the unknown field " + field);
      }
    }
    return event;
  }
}
