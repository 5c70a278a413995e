// Threads compress direct buffers, which the JVM and zlib get from malloc and other threads free.
import java.nio.ByteBuffer;
import java.util.stream.IntStream;
import java.util.zip.CRC32;
import java.util.zip.Deflater;

public class Buffers {
    static long work(int n) {
        ByteBuffer in = ByteBuffer.allocateDirect(8 + n * 7919 % 100000), out = ByteBuffer.allocateDirect(in.capacity() + 200);
        while (in.remaining() >= 4) in.putInt(in.position() % (n + 1));
        Deflater deflater = new Deflater(1);
        deflater.setInput(in.flip());
        deflater.finish();
        deflater.deflate(out);
        deflater.end();
        CRC32 crc = new CRC32();
        crc.update(out.flip());
        if (n % 500 == 0) System.gc();
        return crc.getValue();
    }

    public static void main(String[] arguments) {
        System.out.println(IntStream.range(0, 10000).parallel().mapToLong(Buffers::work).sum());
    }
}
