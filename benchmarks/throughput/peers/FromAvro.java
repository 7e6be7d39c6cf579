import java.io.IOException;
import java.net.URI;
import java.nio.ByteBuffer;
import org.apache.avro.Schema;
import org.apache.avro.SchemaBuilder;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DatumReader;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.util.Utf8;

/** Avro's fast reader, with a reader's schema of just the fields needed, and one reused record. */
class FromAvro {
    private static final int PREFIX = 5;
    private static final Schema FLOW = SchemaBuilder.record("Flow").fields()
            .requiredString("src_addr").requiredString("dst_addr").requiredLong("bytes")
            .endRecord();
    private static final Schema SALE = SchemaBuilder.record("shop.public.sales.Value").fields()
            .requiredString("customer").requiredString("sku").requiredDouble("amount")
            .endRecord();
    private static final Schema CHANGE = SchemaBuilder.record("shop.public.sales.Envelope").fields()
            .name("before").type().optional().type(SALE)
            .name("after").type().optional().type(SALE)
            .endRecord();

    private final Sketch sketch;
    private final String registry;
    private int schemaId = -1;
    private DatumReader<GenericRecord> reader;
    private BinaryDecoder input;
    private GenericRecord record;

    FromAvro(Sketch sketch, String registry) {
        this.sketch = sketch;
        this.registry = registry;
    }

    Task.Decoder of(String pool) {
        if (pool.equals("flows")) return value -> add(read(value, FLOW), 1);
        return value -> {
            var event = read(value, CHANGE);
            add((GenericRecord) event.get(0), -1);
            add((GenericRecord) event.get(1), 1);
        };
    }

    private GenericRecord read(byte[] value, Schema wanted) throws IOException {
        int id = ByteBuffer.wrap(value).getInt(1);
        if (id != schemaId) {
            reader = GenericData.get().getFastReaderBuilder().createDatumReader(fetch(id), wanted);
            schemaId = id;
        }
        input = DecoderFactory.get().binaryDecoder(value, PREFIX, value.length - PREFIX, input);
        return record = reader.read(record, input);
    }

    private Schema fetch(int id) throws IOException {
        try (var answer = URI.create(registry + "/schemas/ids/" + id).toURL().openStream()) {
            return new Schema.Parser().parse(Reading.JSON.readTree(answer).get("schema").asText());
        }
    }

    private void add(GenericRecord row, int sign) {
        if (row == null) return;
        sketch.add(id(row.get(0)), id(row.get(1)), sign * ((Number) row.get(2)).doubleValue());
    }

    private static long id(Object key) {
        var text = (Utf8) key;
        return Sketch.id(text.getBytes(), 0, text.getByteLength());
    }
}
