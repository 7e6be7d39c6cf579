import net.jpountz.xxhash.XXHash64;
import net.jpountz.xxhash.XXHashFactory;

/** The sketch of `residual`, with the same hashes, so that the states can be compared. */
class Sketch {
    static final int SIZE = 100, HALF = 50;
    private static final XXHash64 XXH64 = XXHashFactory.fastestJavaInstance().hash64();

    final double[] core = new double[SIZE * SIZE];
    private final long rowSeed, colSeed;

    Sketch(long rowSeed, long colSeed) {
        this.rowSeed = rowSeed;
        this.colSeed = colSeed;
    }

    /** The id of a text key, from its UTF-8 bytes. */
    static long id(byte[] bytes, int from, int length) {
        return XXH64.hash(bytes, from, length, 0);
    }

    void add(long row, long col, double value) {
        long rowBits = hash(rowSeed, row), colBits = hash(colSeed, col);
        for (int i = 0; i < 2; i++) {
            for (int j = 0; j < 2; j++) {
                long sign = 1 - 2 * ((rowBits >>> 32 * i ^ colBits >>> 32 * j) & 1);
                core[bucket(rowBits, i) * SIZE + bucket(colBits, j)] += sign * value;
            }
        }
    }

    private static long hash(long seed, long key) {
        long z = seed + key * 0x9E3779B97F4A7C15L;
        z = (z ^ z >>> 30) * 0xBF58476D1CE4E5B9L;
        z = (z ^ z >>> 27) * 0x94D049BB133111EBL;
        return z ^ z >>> 31;
    }

    private static int bucket(long bits, int half) {
        return half * HALF + (int) (((bits >>> 32 * half & 0xFFFFFFFFL) >>> 1) * HALF >>> 31);
    }
}
