package example;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.io.IOException;
import java.util.HexFormat;

/** Checks {@link Block} against message-vectors.json. */
public final class CheckVectors {
  private static final ObjectMapper JSON = new ObjectMapper();

  public static void main(String[] args) throws IOException {
    int passed = 0;
    int failed = 0;
    for (JsonNode vector : JSON.readTree(new File(args[0])).get("vectors")) {
      if (passes(vector)) {
        passed++;
      } else {
        failed++;
        System.out.println("failed: " + vector.get("name").asText());
      }
    }
    System.out.println(passed + " of " + (passed + failed) + " vectors pass");
    System.exit(failed == 0 ? 0 : 1);
  }

  private static boolean passes(JsonNode vector) throws IOException {
    Block block = new Block();
    try {
      for (var field : vector.get("block").properties()) {
        add(block, field.getKey(), field.getValue());
      }
    } catch (IllegalArgumentException refusal) {
      return vector.has("refused");
    }
    return HexFormat.of().formatHex(block.toMsgpack()).equals(vector.path("msgpack").asText())
        && JSON.readTree(block.toJson()).equals(vector.get("block"));
  }

  private static void add(Block block, String field, JsonNode items) throws IOException {
    if (field.equals("value")) {
      block.values(field, JSON.treeToValue(items, double[].class));
    } else if (items.get(0).isTextual()) {
      block.keys(field, JSON.treeToValue(items, String[].class));
    } else {
      block.keys(field, JSON.treeToValue(items, long[].class));
    }
  }
}
