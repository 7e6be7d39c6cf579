import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import com.fasterxml.jackson.core.StreamReadFeature;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;

/** Jackson's streaming parser. Fields are taken by name, in any order, and the rest skipped. */
class FromJson {
    private interface Fields {
        void read(JsonParser parser) throws IOException;
    }

    private static final JsonFactory JSON =
            JsonFactory.builder().enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER).build();

    private final Sketch sketch;
    private final byte[] ascii = new byte[4096];
    private long[] skus = new long[4];
    private double[] spent = new double[4];

    FromJson(Sketch sketch) {
        this.sketch = sketch;
    }

    Task.Decoder of(String pool) {
        Fields fields = switch (pool) {
            case "ratings" -> this::rating;
            case "flows" -> this::flow;
            case "changes" -> this::change;
            case "orders" -> this::order;
            default -> throw new IllegalArgumentException(pool);
        };
        return value -> {
            try (var parser = JSON.createParser(value)) {
                parser.nextToken();
                fields.read(parser);
            }
        };
    }

    private void rating(JsonParser parser) throws IOException {
        long row = 0, col = 0;
        double value = 0;
        for (String field; (field = next(parser)) != null; ) {
            switch (field) {
                case "row" -> row = parser.getLongValue();
                case "col" -> col = parser.getLongValue();
                case "value" -> value = parser.getDoubleValue();
                default -> parser.skipChildren();
            }
        }
        sketch.add(row, col, value);
    }

    private void flow(JsonParser parser) throws IOException {
        long source = 0, destination = 0, bytes = 0;
        for (String field; (field = next(parser)) != null; ) {
            switch (field) {
                case "src_addr" -> source = id(parser);
                case "dst_addr" -> destination = id(parser);
                case "bytes" -> bytes = parser.getLongValue();
                default -> parser.skipChildren();
            }
        }
        sketch.add(source, destination, bytes);
    }

    private void change(JsonParser parser) throws IOException {
        for (String field; (field = next(parser)) != null; ) {
            switch (field) {
                case "before" -> sale(parser, -1);
                case "after" -> sale(parser, 1);
                default -> parser.skipChildren();
            }
        }
    }

    private void sale(JsonParser parser, int sign) throws IOException {
        if (parser.hasToken(JsonToken.VALUE_NULL)) return;
        long customer = 0, sku = 0;
        double amount = 0;
        for (String field; (field = next(parser)) != null; ) {
            switch (field) {
                case "customer" -> customer = id(parser);
                case "sku" -> sku = id(parser);
                case "amount" -> amount = parser.getDoubleValue();
                default -> parser.skipChildren();
            }
        }
        sketch.add(customer, sku, sign * amount);
    }

    /** The items are held back, since the customer and the status may follow them. */
    private void order(JsonParser parser) throws IOException {
        long customer = 0;
        int items = 0;
        boolean isVoid = false;
        for (String field; (field = next(parser)) != null; ) {
            switch (field) {
                case "customer" -> customer = id(parser);
                case "status" -> isVoid = parser.getText().equals("void");
                case "items" -> {
                    while (parser.nextToken() != JsonToken.END_ARRAY) item(parser, items++);
                }
                default -> parser.skipChildren();
            }
        }
        if (isVoid) return;
        for (int i = 0; i < items; i++) sketch.add(customer, skus[i], spent[i]);
    }

    private void item(JsonParser parser, int place) throws IOException {
        if (place == skus.length) {
            skus = Arrays.copyOf(skus, 2 * place);
            spent = Arrays.copyOf(spent, 2 * place);
        }
        double quantity = 0, price = 0;
        for (String field; (field = next(parser)) != null; ) {
            switch (field) {
                case "sku" -> skus[place] = id(parser);
                case "qty" -> quantity = parser.getDoubleValue();
                case "price" -> price = parser.getDoubleValue();
                default -> parser.skipChildren();
            }
        }
        spent[place] = quantity * price;
    }

    /** The next field's name, with the parser at its value, or null at the end of the object. */
    private static String next(JsonParser parser) throws IOException {
        String field = parser.nextFieldName();
        if (field != null) parser.nextToken();
        return field;
    }

    /** A key in ASCII is hashed with no string made of it. */
    private long id(JsonParser parser) throws IOException {
        char[] text = parser.getTextCharacters();
        int from = parser.getTextOffset(), length = parser.getTextLength(), bits = 0;
        for (int i = 0; i < length; i++) {
            bits |= text[from + i];
            ascii[i] = (byte) text[from + i];
        }
        if (bits < 0x80) return Sketch.id(ascii, 0, length);
        byte[] utf8 = parser.getText().getBytes(StandardCharsets.UTF_8);
        return Sketch.id(utf8, 0, utf8.length);
    }
}
