package example;

import static java.nio.ByteOrder.LITTLE_ENDIAN;
import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.LinkedHashMap;
import java.util.Map;
import org.msgpack.core.MessageBufferPacker;
import org.msgpack.core.MessagePack;
import org.msgpack.core.MessagePacker;

/** Many updates in one message: arrays of one length, under the stream's field names. */
public final class Block {
  private static final byte PACKED_ARRAY = 1;
  private static final int MAX_KEY_BYTES = 4096;
  private static final double MAX_VALUE = 1e100;
  private static final ObjectMapper JSON = new ObjectMapper();

  private final Map<String, Object> fields = new LinkedHashMap<>();
  private int size;

  public Block keys(String field, long... keys) {
    return put(field, keys, keys.length);
  }

  public Block keys(String field, String... keys) {
    require(
        Arrays.stream(keys).allMatch(key -> key.getBytes(UTF_8).length <= MAX_KEY_BYTES),
        "a key may have at most " + MAX_KEY_BYTES + " bytes");
    return put(field, keys, keys.length);
  }

  public Block values(String field, double... values) {
    require(
        Arrays.stream(values).allMatch(value -> Math.abs(value) <= MAX_VALUE),
        "values must be finite and at most " + MAX_VALUE + " in size");
    return put(field, values, values.length);
  }

  public byte[] toJson() throws IOException {
    return JSON.writeValueAsBytes(fields);
  }

  /** Numbers are packed in 32 bits where that holds them all exactly. */
  public byte[] toMsgpack() throws IOException {
    MessageBufferPacker out = MessagePack.newDefaultBufferPacker();
    out.packMapHeader(fields.size());
    for (Map.Entry<String, Object> field : fields.entrySet()) {
      out.packString(field.getKey());
      if (field.getValue() instanceof long[] integers) {
        pack(out, integers);
      } else if (field.getValue() instanceof double[] numbers) {
        pack(out, numbers);
      } else {
        out.packArrayHeader(size);
        for (String key : (String[]) field.getValue()) {
          out.packString(key);
        }
      }
    }
    return out.toByteArray();
  }

  private void pack(MessagePacker out, long[] integers) throws IOException {
    boolean narrow = Arrays.stream(integers).allMatch(n -> n == (int) n);
    ByteBuffer data = ByteBuffer.allocate(size * (narrow ? 4 : 8)).order(LITTLE_ENDIAN);
    Arrays.stream(integers).forEach(narrow ? n -> data.putInt((int) n) : data::putLong);
    packArray(out, narrow ? "<i4" : "<i8", data.array());
  }

  private void pack(MessagePacker out, double[] numbers) throws IOException {
    boolean narrow = Arrays.stream(numbers).allMatch(x -> x == (float) x);
    ByteBuffer data = ByteBuffer.allocate(size * (narrow ? 4 : 8)).order(LITTLE_ENDIAN);
    Arrays.stream(numbers).forEach(narrow ? x -> data.putFloat((float) x) : data::putDouble);
    packArray(out, narrow ? "<f4" : "<f8", data.array());
  }

  /** An extension that holds the msgpack pair [type, [size]], then the items' bytes. */
  private void packArray(MessagePacker out, String type, byte[] items) throws IOException {
    MessageBufferPacker pair = MessagePack.newDefaultBufferPacker();
    pair.packArrayHeader(2).packString(type).packArrayHeader(1).packInt(size);
    byte[] header = pair.toByteArray();
    out.packExtensionTypeHeader(PACKED_ARRAY, header.length + items.length);
    out.writePayload(header).writePayload(items);
  }

  private Block put(String field, Object array, int length) {
    require(fields.isEmpty() || length == size, "a block's arrays must have one length");
    fields.put(field, array);
    size = length;
    return this;
  }

  // sketchd refuses a whole message for one bad item, so it is better found here.
  private static void require(boolean holds, String rule) {
    if (!holds) {
      throw new IllegalArgumentException(rule);
    }
  }
}
