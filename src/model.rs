//! Drives the allocator with a sequence of calls and compares it with a map of live intervals.
//! The property tests and the fuzz targets share it.

extern crate std;

use crate::heap::{self, Request};
use crate::inspect::debug::Family;
use crate::settings::{MAX_MEDIUM, MAX_SMALL, Settings};
use crate::{entry, page};
use std::collections::BTreeMap;
use std::string::ToString;
use std::vec::Vec;

/// A live block: all its usable bytes are `fill`.
#[derive(Clone, Copy)]
struct Block {
    address: usize,
    usable: usize,
    fill: u8,
}

/// The offsets that are written and checked: all of a small block, and both ends and every page of
/// a large one.
fn probes(len: usize) -> impl Iterator<Item = usize> {
    (0..len.min(256)).chain((256..len).step_by(4093)).chain(len.saturating_sub(64).max(256)..len)
}

impl Block {
    fn holds(&self, len: usize, byte: u8) -> bool {
        // SAFETY: the block is live, and `len` is within it.
        probes(self.usable)
            .filter(|&at| at < len)
            .all(|at| unsafe { *((self.address + at) as *const u8) } == byte)
    }
}

#[derive(Default)]
struct Model {
    live: Vec<Block>,
    ends: BTreeMap<usize, usize>,
    fills: u8,
}

impl Model {
    fn add(&mut self, block: entry::Block, size: usize, align: usize) {
        // SAFETY: the block is new.
        let (address, usable) = (block as usize, unsafe { entry::usable_size(block) });
        assert!(address != 0 && address % align.max(16) == 0 && usable >= size);
        let end = address + usable.max(1);
        assert!(
            self.ends.range(..end).next_back().is_none_or(|(_, &other)| other <= address),
            "overlap"
        );
        self.ends.insert(address, end);
        self.fills = self.fills % 255 + 1;
        // SAFETY: all usable bytes may be written.
        probes(usable).for_each(|at| unsafe { *((address + at) as *mut u8) = self.fills });
        self.live.push(Block { address, usable, fill: self.fills });
    }

    fn remove(&mut self, choice: usize) -> Option<Block> {
        let block = self.live.swap_remove(choice.checked_rem(self.live.len())?);
        assert!(block.holds(block.usable, block.fill), "contents changed");
        self.ends.remove(&block.address);
        Some(block)
    }

    fn free(&mut self, choice: usize) {
        if let Some(block) = self.remove(choice) {
            // SAFETY: the block is live, and the model has forgotten it.
            unsafe { entry::free(block.address as entry::Block) }
        }
    }

    fn realloc(&mut self, choice: usize, size: impl Fn(usize) -> usize) {
        let Some(old) = self.remove(choice) else { return };
        let size = size(old.usable).max(1);
        // SAFETY: as in `free`.
        let new = unsafe { entry::realloc(old.address as entry::Block, size) };
        assert!(size != old.usable || new as usize == old.address, "moved for nothing");
        assert!(Block { address: new as usize, ..old }.holds(size, old.fill), "contents lost");
        self.add(new, size, 1);
    }

    fn step(&mut self, [op, scale, low, high]: [u8; 4]) {
        let number = usize::from(u16::from_le_bytes([low, high]));
        let size = match scale % 32 {
            0..12 => number % 130,
            12..18 => number % 1100,
            18..24 => number % 9000,
            24..27 => number,
            27..29 => number % 20 * 4096,
            29..31 => number * 5,
            _ => number * 60,
        };
        match op {
            0..80 => self.add(entry::malloc(size), size, 1),
            80..100 => {
                let block = entry::zeroed(size);
                // SAFETY: the block is new and this large.
                let bytes = unsafe { core::slice::from_raw_parts(block.cast::<u8>(), size) };
                assert!(
                    bytes.chunks(512).all(|chunk| chunk == &[0; 512][..chunk.len()]),
                    "calloc is not zero"
                );
                self.add(block, size, 1);
            }
            100..112 => {
                let align = 1 << [5, 6, 7, 8, 10, 12, 16, 21][usize::from(scale / 32)];
                self.add(entry::alloc(Request::aligned(size, align), Family::Malloc), size, align);
            }
            // Enough of one size to fill slabs and spans.
            112..114 => (0..200).for_each(|_| self.add(entry::malloc(size % 3000), size % 3000, 1)),
            114..116 => (0..200).for_each(|n| self.free(number + n * usize::from(scale))),
            116..130 => self.realloc(number, |_| size),
            130..140 => self.realloc(number, |old| old + size % 5000),
            140..144 => self.realloc(number, |old| old),
            144..254 => self.free(number),
            254 if scale < 32 => _ = entry::trim(0),
            _ if scale < 64 => heap::validate(),
            _ => {}
        }
    }
}

/// Makes one call for every four bytes of `script`, then frees everything. Panics on a fault.
/// Nothing else in the process may use the allocator.
pub fn run_calls(script: &[u8]) {
    let mut model = Model::default();
    script.as_chunks().0.iter().for_each(|&call| model.step(call));
    heap::validate();
    while !model.live.is_empty() {
        model.free(model.live.len() * 7919 / 13);
    }
    entry::trim(0);
    heap::validate();
    assert_eq!((page::usage().used, page::usage().dirty), (0, 0), "not everything came back");
    assert_eq!(crate::api::stats().allocated, 0);
}

/// Parses `environment`, entries separated by NULs. Panics on a fault.
pub fn parse_settings(environment: &[u8]) {
    let mut settings = Settings::DEFAULT;
    for entry in environment.split(|&byte| byte == 0) {
        let before = settings;
        match settings.apply(entry) {
            Ok(()) => {
                let after = settings;
                assert!(settings.apply(entry).is_ok() && settings == after);
            }
            Err(complaint) => {
                assert!(settings == before && !complaint.to_string().contains(char::is_control))
            }
        }
        assert!(settings.small_max <= MAX_SMALL && settings.medium_max <= MAX_MEDIUM);
    }
}

#[cfg(test)]
mod tests {
    use crate::heap::{Backing, ObjectCache};
    use std::process::Command;

    /// Runs the test `name` in a process of its own, since the heap and its settings are global.
    fn isolated(name: &str, settings: &str, test: impl Fn(&mut fastrand::Rng)) {
        if std::env::var_os("MODEL_CHILD").is_some() {
            return (0..4).for_each(|seed| test(&mut fastrand::Rng::with_seed(seed)));
        }
        let variables = settings.split_whitespace().filter_map(|setting| setting.split_once('='));
        let mut words: Vec<std::path::PathBuf> = std::env::var("TEST_RUNNER")
            .unwrap_or_default()
            .split_whitespace()
            .map(Into::into)
            .collect();
        words.push(std::env::current_exe().unwrap());
        let child = Command::new(&words[0])
            .args(&words[1..])
            .args(["--exact", &format!("model::tests::{name}")])
            .env("MODEL_CHILD", "1")
            .envs(variables.map(|(name, value)| (format!("SLUBMALLOC_{name}"), value)))
            .output()
            .unwrap();
        let output =
            String::from_utf8_lossy(&child.stdout) + String::from_utf8_lossy(&child.stderr);
        assert!(
            child.status.success() && output.contains(" 1 passed") && !output.contains("ignoring"),
            "{output}"
        );
    }

    macro_rules! against_the_model {
        ($($name:ident: $settings:literal,)*) => {$(
            #[test]
            fn $name() {
                isolated(stringify!($name), $settings, |random| {
                    super::run_calls(&std::iter::repeat_with(|| random.u8(..)).take(100_000).collect::<Vec<_>>())
                });
            }
        )*};
    }

    against_the_model! {
        hybrid: "",
        slub: "BACKEND=slub",
        slob: "BACKEND=slob",
        slab: "BACKEND=slab",
        genalloc_first_fit: "BACKEND=genalloc",
        genalloc_best_fit: "BACKEND=genalloc FIT=best",
        page: "BACKEND=page",
        low_boundaries: "SMALL_MAX=300 MEDIUM_MAX=5000",
        high_boundaries: "SMALL_MAX=3000 MEDIUM_MAX=128k",
        eager_purging: "PURGE_DELAY=0",
        two_nodes: "NUMA=simulate:2",
        checked: "DEBUG=FZP",
        hardened: "BACKEND=hardened",
        hardened_and_purging: "BACKEND=hardened PURGE_DELAY=0",
        hardened_on_two_nodes: "BACKEND=hardened NUMA=simulate:2",
    }

    #[test]
    fn object_caches_keep_every_byte() {
        isolated("object_caches_keep_every_byte", "", |random| {
            for _ in 0..20 {
                let (size, align) =
                    (random.usize(8..1 << random.clone().u32(4..16)), 1 << random.u32(3..9));
                // SAFETY: there are no hooks.
                let cache =
                    unsafe { ObjectCache::create(b"model", size, align, Backing::Slab, [None; 2]) }
                        .unwrap();
                // SAFETY: objects are this large, and only one slice exists at a time.
                let bytes = |object: usize| unsafe {
                    std::slice::from_raw_parts_mut(object as *mut u8, size)
                };
                let (mut live, mut left) = (Vec::new(), std::collections::HashMap::new());
                for _ in 0..2000 {
                    if live.is_empty() || random.u8(..5) < 3 {
                        let object = cache.alloc(None).unwrap();
                        assert!(object % align == 0 && !live.contains(&object));
                        assert!(
                            left.get(&object)
                                .is_none_or(|fill| bytes(object).iter().all(|byte| byte == fill))
                        );
                        bytes(object).fill(*left.entry(object).insert_entry(random.u8(..)).get());
                        live.push(object);
                    } else {
                        // SAFETY: the object is live.
                        unsafe { cache.free(live.swap_remove(random.usize(..live.len()))) };
                    }
                }
                cache.validate();
                // SAFETY: the objects are live, and nothing else uses the cache.
                unsafe {
                    assert!(!cache.destroy());
                    live.iter().for_each(|&object| cache.free(object));
                    cache.validate();
                    assert!(cache.destroy());
                }
                assert_eq!(cache.usage().slabs, 0);
            }
        });
    }
}
