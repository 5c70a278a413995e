//! Each fast and slow path, beside glibc and jemalloc. An iteration allocates a batch and frees it.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use slubmalloc::{Cache, Pool, Slubmalloc};
use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::mpsc::sync_channel;
use std::time::Duration;
use tikv_jemallocator::Jemalloc;

#[derive(Clone, Copy)]
enum Path {
    /// This many blocks, freed by the thread that made them.
    Local(usize),
    /// Likewise, freed by another thread.
    Remote(usize),
    Zeroed,
    /// From 16 bytes up, by halves.
    Grown,
}

fn measure(
    bencher: &mut criterion::Bencher,
    heap: &(impl GlobalAlloc + Sync),
    path: Path,
    size: usize,
) {
    let layout = |size| Layout::from_size_align(size, 8).unwrap();
    // SAFETY: no size is zero, and each block is freed once, with its layout.
    unsafe {
        let alloc = || black_box(heap.alloc(layout(size))) as usize;
        let free = |block: usize| heap.dealloc(block as *mut u8, layout(size));
        match path {
            Path::Local(1) => bencher.iter(|| free(alloc())),
            Path::Local(count) => {
                let mut blocks = vec![0; count];
                bencher.iter(|| {
                    blocks.fill_with(alloc);
                    blocks.iter().copied().for_each(free);
                })
            }
            Path::Remote(count) => std::thread::scope(|scope| {
                let (send, receive) = sync_channel::<Vec<usize>>(4);
                scope.spawn(move || receive.iter().flatten().for_each(free));
                bencher.iter(|| send.send((0..count).map(|_| alloc()).collect()));
            }),
            Path::Zeroed => {
                bencher.iter(|| free(black_box(heap.alloc_zeroed(layout(size))) as usize))
            }
            Path::Grown => bencher.iter(|| {
                let (mut block, mut len) = (heap.alloc(layout(16)), 16);
                while len < size {
                    let next = size.min(len + len / 2);
                    (block, len) = (black_box(heap.realloc(block, layout(len), next)), next);
                }
                free(block as usize)
            }),
        }
    }
}

fn paths(criterion: &mut Criterion) {
    let cases = [
        ("slub fast path", Path::Local(1), 64),
        ("slub fast path, 100 at a time", Path::Local(100), 64),
        ("slub slow path: full, adopted and empty slabs", Path::Local(10_000), 512),
        ("slub remote frees", Path::Remote(2000), 64),
        ("slob from a magazine", Path::Local(1), 3000),
        ("slob lists", Path::Local(4000), 3000),
        ("pages from a magazine", Path::Local(1), 64 << 10),
        ("pages from the arena", Path::Local(1), 2 << 20),
        ("calloc", Path::Zeroed, 256),
        ("realloc to 1 MiB", Path::Grown, 1 << 20),
    ];
    for (name, path, size) in cases {
        let mut group = criterion.benchmark_group(name);
        if let Path::Local(count) | Path::Remote(count) = path {
            group.throughput(Throughput::Elements(count as u64));
        }
        group.bench_function("slubmalloc", |bencher| measure(bencher, &Slubmalloc, path, size));
        group.bench_function("glibc", |bencher| measure(bencher, &System, path, size));
        group.bench_function("jemalloc", |bencher| measure(bencher, &Jemalloc, path, size));
    }
}

/// An object whose set-up is worth keeping: 64 buckets, each at its first state.
struct Table([u64; 64]);

impl Default for Table {
    fn default() -> Table {
        Table(std::array::from_fn(|index| index as u64))
    }
}

fn caches_and_pools(criterion: &mut Criterion) {
    fn by_malloc(heap: &impl GlobalAlloc) -> u64 {
        // SAFETY: the block is written before it is read, and freed with its layout.
        unsafe {
            let table = black_box(heap.alloc(Layout::new::<Table>())).cast::<Table>();
            table.write(Table::default());
            let bucket = (*black_box(table)).0[7];
            heap.dealloc(table.cast(), Layout::new::<Table>());
            bucket
        }
    }
    let (cache, mut group) =
        (Cache::<Table>::new("table").unwrap(), criterion.benchmark_group("a constructed object"));
    group.bench_function("cache", |bencher| {
        bencher.iter(|| black_box(&*cache.alloc().unwrap()).0[7])
    });
    group.bench_function("slubmalloc and initialisation", |bencher| {
        bencher.iter(|| by_malloc(&Slubmalloc))
    });
    group.bench_function("glibc and initialisation", |bencher| bencher.iter(|| by_malloc(&System)));
    group.bench_function("jemalloc and initialisation", |bencher| {
        bencher.iter(|| by_malloc(&Jemalloc))
    });
    group.finish();
    let pool = Pool::new(6).unwrap();
    pool.add(1 << 20, 0, 1 << 20).unwrap();
    criterion.bench_function("pool", |bencher| {
        bencher.iter(|| pool.free(pool.alloc(black_box(200)).unwrap(), 200))
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(200)).measurement_time(Duration::from_secs(1)).sample_size(30);
    targets = paths, caches_and_pools
}
criterion_main!(benches);
