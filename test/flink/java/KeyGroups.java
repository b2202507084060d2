import java.util.ArrayList;
import java.util.List;
import org.apache.flink.runtime.state.KeyGroupRangeAssignment;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;

/** Flink's side of support/keys.ts: the function with which `keyBy` and keyed state place a key. */
class KeyGroups implements Oracle {
  @Override
  public List<?> answer(List<JsonNode> cases) {
    List<List<Integer>> answers = new ArrayList<>();
    for (JsonNode one : cases) {
      List<Integer> groups = new ArrayList<>();
      for (JsonNode key : one.get("keys")) {
        groups.add(KeyGroupRangeAssignment.assignToKeyGroup(key.asText(), one.get("keyGroups").asInt()));
      }
      answers.add(groups);
    }
    return answers;
  }
}
