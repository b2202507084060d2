import java.io.File;
import java.util.ArrayList;
import java.util.List;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;

/** Something that Flink can be asked. As a program, it takes a class name, a file of cases and a file for answers. */
interface Oracle {
  /** One answer for each case, in their order. */
  List<?> answer(List<JsonNode> cases) throws Exception;

  static void main(String[] args) {
    try {
      List<JsonNode> cases = new ArrayList<>();
      Json.MAPPER.readTree(new File(args[1])).forEach(cases::add);
      Oracle oracle = (Oracle) Class.forName(args[0]).getDeclaredConstructor().newInstance();
      Json.MAPPER.writeValue(new File(args[2]), oracle.answer(cases));
      System.exit(0);
    } catch (Throwable error) {
      // Flink's threads would keep the process alive.
      error.printStackTrace();
      System.exit(1);
    }
  }
}
