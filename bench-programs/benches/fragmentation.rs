//! Allocated and resident bytes beside jemalloc's, each by its own account, as one heap ages.

use std::alloc::{GlobalAlloc, Layout};
use tikv_jemalloc_ctl::{epoch, stats};

/// Each stage replaces this share of the slots by blocks of these sizes, or by nothing.
const STAGES: [(&str, f64, std::ops::Range<usize>); 6] = [
    ("fill with 16 to 512 bytes", 1.0, 16..512),
    ("replace half by 1 to 6 KiB", 0.5, 1024..6144),
    ("replace half by 16 to 512 bytes", 0.5, 16..512),
    ("free nine in ten", 0.9, 0..1),
    ("refill a fifth with 4368 bytes", 0.2, 4368..4369),
    ("free all", 1.0, 0..1),
];

/// After each stage: the requested, allocated and resident bytes.
fn age(heap: &impl GlobalAlloc, read: impl Fn() -> [usize; 2]) -> Vec<[usize; 3]> {
    let (mut random, mut slots) =
        (fastrand::Rng::with_seed(1), vec![(std::ptr::null_mut(), 0); 100_000]);
    let layout = |size| Layout::from_size_align(size, 8).unwrap();
    let stage = |(_, share, sizes): (_, f64, std::ops::Range<usize>)| {
        for (block, size) in &mut slots {
            if random.f64() >= share {
                continue;
            }
            // SAFETY: a slot holds a live block of its size, unless that is zero.
            unsafe {
                if *size > 0 {
                    heap.dealloc(*block, layout(*size));
                }
                *size = random.usize(sizes.clone());
                if *size > 0 {
                    *block = heap.alloc(layout(*size));
                    block.write_bytes(1, *size);
                }
            }
        }
        let [allocated, resident] = read();
        [slots.iter().map(|slot| slot.1).sum(), allocated, resident]
    };
    STAGES.map(stage).into()
}

fn main() {
    let ours = age(&slubmalloc::Slubmalloc, || {
        [slubmalloc::stats().allocated, slubmalloc::stats().resident]
    });
    let theirs = age(&tikv_jemallocator::Jemalloc, || {
        epoch::advance().unwrap();
        [stats::allocated::read().unwrap(), stats::resident::read().unwrap()]
    });
    let header = [
        "MiB after",
        "requested",
        "our allocated",
        "our resident",
        "jemalloc's allocated",
        "jemalloc's resident",
    ];
    let rows = STAGES.iter().zip(ours.iter().zip(&theirs)).map(|(stage, (ours, theirs))| {
        let figures = ours
            .iter()
            .chain(&theirs[1..])
            .map(|&bytes| format!("{:.1}", bytes as f64 / 1048576.0));
        [stage.0.to_owned()].into_iter().chain(figures).collect()
    });
    println!("{}", slubmalloc_measure::table(header.map(String::from).into(), rows));
}
