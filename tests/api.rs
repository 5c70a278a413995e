//! The C and Rust interfaces.

mod support;

use slubmalloc::{AlignedFit, BestFit, Cache, FirstFit, Fit, Pool};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use support::*;

#[test]
fn object_caches_work_under_every_backend() {
    passes("tests/api/caches.c", &UNHARDENED, &[]);
    passes("tests/api/caches.c", &["BACKEND=glibc", "NUMA=simulate:2"], &[]);
}

#[test]
fn heaps_are_counted_bounded_and_destroyed_under_every_backend() {
    let modes = ["BACKEND=glibc", "DEBUG=FZP", "GUARD=3", "PROFILE=/dev/null PROFILE_INTERVAL=64k"];
    passes("tests/api/heaps.c", &BACKENDS, &["shared", "bounded", "destroyed"]);
    passes("tests/api/heaps.c", &modes, &["shared", "bounded", "destroyed"]);
}

#[test]
fn a_heap_is_in_the_statistics_and_its_destroyed_blocks_are_no_leaks() {
    let run = |settings, argument| {
        text(&succeeded(preloaded(program("tests/api/heaps.c"), settings).arg(argument)).stderr)
    };
    let name = "tenant \"7\"\n";
    let report: serde_json::Value = serde_json::from_str(&run("STATS=json", name)).unwrap();
    let heap = &report["heaps"][0];
    assert!(heap["name"] == name && heap["limit"] == 1 << 20, "{heap}");
    assert!((5000..5020).contains(&heap["live_bytes"].as_u64().unwrap()), "{heap}");
    assert!(run("LEAKS=1", name).contains("5000 bytes in 1 "));
    assert_eq!(run("LEAKS=1", "bounded"), "slubmalloc: no leaks\n");
}

#[test]
fn pools_work_over_inaccessible_memory() {
    passes("tests/api/pools.c", &["", "BACKEND=glibc", "DEBUG=1"], &[]);
}

#[test]
fn threads_take_from_their_own_node() {
    passes(
        "tests/api/numa.c",
        &["", "NUMA=simulate:2", "NUMA=simulate:2 BACKEND=slub", "NUMA=simulate:2 BACKEND=slab"],
        &[],
    );
    passes(
        "tests/api/numa.c",
        &["NUMA=simulate:2 BACKEND=slob", "NUMA=simulate:2 BACKEND=genalloc"],
        &[],
    );
    let report =
        succeeded(&mut preloaded(program("tests/api/numa.c"), "NUMA=simulate:2 STATS=json")).stderr;
    let report: serde_json::Value = serde_json::from_slice(&report).unwrap();
    assert!(report["paths"]["ALLOC_NODE_MISMATCH"].as_u64().unwrap() >= 100, "{report}");
}

#[test]
fn no_node_is_folded_onto_another() {
    passes(
        "tests/api/many_nodes.c",
        &BACKENDS.map(|backend| &*format!("NUMA=simulate:64 {backend}").leak()),
        &[],
    );
}

#[test]
fn the_c_examples_run() {
    for settings in ["", "BACKEND=hardened"] {
        assert_eq!(
            succeed(&mut preloaded(program("examples/cache.c"), settings)).lines().last(),
            Some("destroyed")
        );
    }
    assert!(
        succeed(&mut preloaded(program("examples/pool.c"), "")).contains("physical 0x80000000")
    );
    let queries = succeed(&mut preloaded(program("examples/heap.c"), ""));
    assert!(queries.contains("1000 rows: done") && queries.contains("100000 rows: over its limit"));
}

#[test]
fn a_typed_cache_drops_all_that_it_made() {
    static LIVE: AtomicUsize = AtomicUsize::new(0);
    struct Counted(Vec<u8>);
    impl Default for Counted {
        fn default() -> Self {
            LIVE.fetch_add(1, Relaxed);
            Counted(vec![1; 100])
        }
    }
    impl Drop for Counted {
        fn drop(&mut self) {
            LIVE.fetch_sub(1, Relaxed);
        }
    }
    let cache = Cache::<Counted>::new("counted").unwrap();
    let objects: Vec<_> = (0..1000).map(|_| cache.alloc().unwrap()).collect();
    assert!(objects.iter().all(|object| object.0 == [1; 100]));
    std::thread::scope(|scope| scope.spawn(move || drop(objects)).join().unwrap());
    assert!(LIVE.load(Relaxed) >= 1000);
    drop(cache);
    assert_eq!(LIVE.load(Relaxed), 0);
    assert!(Cache::<u8>::new("a\0b").is_err());
}

#[test]
fn pool_searches_agree_with_a_model() {
    const BASE: usize = 0x1000 + 3 * 8;
    let mut random = fastrand::Rng::with_seed(1);
    let (pool, mut taken, mut live) = (Pool::new(3).unwrap(), [false; 700], Vec::new());
    pool.add(BASE, 0, taken.len() * 8).unwrap();
    for _ in 0..20_000 {
        let units = random.usize(1..1 << random.clone().u32(1..8));
        let hole = |start: usize| taken[start..].iter().take_while(|&&taken| !taken).count();
        let mut places = (0..taken.len()).filter(|&start| hole(start) >= units);
        let (fit, expected): (&dyn Fit, _) = match random.u8(..3) {
            0 => (&FirstFit, places.next()),
            1 => (
                &BestFit,
                places
                    .filter(|&start| start == 0 || taken[start - 1])
                    .min_by_key(|&start| hole(start)),
            ),
            _ => (&AlignedFit(64), places.find(|start| (BASE + start * 8).is_multiple_of(64))),
        };
        assert_eq!(pool.alloc_with(units * 8 - 7, fit), expected.map(|start| BASE + start * 8));
        if let Some(start) = expected {
            taken[start..][..units].fill(true);
            live.push((start, units));
        }
        while live.len() > random.usize(..60) {
            let (start, units) = live.swap_remove(random.usize(..live.len()));
            pool.free(BASE + start * 8, units * 8).unwrap();
            taken[start..][..units].fill(false);
        }
        assert_eq!(pool.avail(), taken.iter().filter(|&&taken| !taken).count() * 8);
    }
}

mod binary {
    use super::*;

    /// On AArch64 glibc keeps the stack protector's canary in its loader.
    const STACK_GUARD: &str = "ld-linux-aarch64";

    fn tool(name: &str) -> Command {
        Command::new(std::env::var("TEST_CC_PREFIX").unwrap_or_default() + name)
    }

    #[test]
    fn the_exported_symbols_are_pinned() {
        let symbols = succeed(
            tool("nm").env("LC_ALL", "C").args(["-D", "--defined-only", "-j"]).arg(library()),
        );
        assert_eq!(symbols, include_str!("api/symbols.txt"));
    }

    /// A table that moves to another module would silently rejoin the small variables.
    #[test]
    fn the_layout_names_tables_that_exist() {
        let symbols = succeed(tool("nm").arg("-j").arg(library()));
        let patterns: Vec<_> =
            include_str!("../cdylib/layout.ld").split(".bss.*").skip(1).collect();
        assert!(!patterns.is_empty());
        for pattern in patterns.iter().flat_map(|rest| rest.split([' ', ')']).next()) {
            let matches = |symbol: &str| pattern.split('*').all(|part| symbol.contains(part));
            assert!(symbols.lines().any(matches), "nothing matches {pattern}");
        }
    }

    #[test]
    fn it_needs_only_libc_and_stays_loaded() {
        let dynamic = succeed(tool("readelf").arg("-d").arg(library()));
        let needed: Vec<_> = dynamic
            .lines()
            .filter(|line| line.contains("(NEEDED)") && !line.contains(STACK_GUARD))
            .collect();
        assert!(
            needed.len() == 1 && needed[0].contains("[libc.so.6]") && dynamic.contains("NODELETE"),
            "{dynamic}"
        );
        let imports = succeed(tool("nm").args(["-D", "--undefined-only"]).arg(library()));
        assert!(imports.contains("memcpy") && !imports.contains("__tls_get_addr"));
        let versions =
            imports.lines().filter_map(|line| line.split_once("@GLIBC_2.")?.1.split('.').next());
        assert_eq!(versions.map(|minor| minor.parse::<u8>().unwrap()).max(), Some(17), "{imports}");
    }

    #[test]
    fn the_header_compiles_as_c99_and_as_cxx() {
        for (compiler, language, standard) in
            [("gcc", "c", "-std=c99"), ("g++", "c++", "-std=c++98")]
        {
            let strict = [
                "-pedantic",
                "-Wall",
                "-Wextra",
                "-Werror",
                "-fsyntax-only",
                standard,
                "-x",
                language,
            ];
            succeed(
                tool(compiler).args(strict).arg("cdylib/include/slubmalloc.h").current_dir(ROOT),
            );
        }
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn the_fast_paths_are_one_unlocked_exchange_without_a_frame() {
        for (function, most) in [("malloc", 24), ("free", 31)] {
            // By its address, since it has other names too.
            let symbols = succeed(tool("nm").arg("-D").arg(library()));
            let line = symbols.lines().find(|line| line.ends_with(&format!(" T {function}")));
            let start = u64::from_str_radix(&line.unwrap()[..16], 16).unwrap();
            let (from, to) =
                (format!("--start-address={start}"), format!("--stop-address={}", start + 200));
            let options = ["--no-show-raw-insn", "--no-addresses", "-d", &from, &to];
            let listing = succeed(tool("objdump").args(options).arg(library()));
            let instruction = |line| str::strip_prefix(line, '\t')?.split('<').next();
            let all: Vec<_> = listing.lines().filter_map(instruction).collect();
            let path = &all[..=all.iter().position(|line| line.starts_with("ret")).unwrap()];
            assert_eq!(
                path.iter().filter(|line| line.starts_with("cmpxchg")).count(),
                1,
                "{listing}"
            );
            assert!(
                !path.iter().any(|line| ["lock", "call", "push", "%rsp"]
                    .iter()
                    .any(|word| line.contains(word))),
                "{listing}"
            );
            assert!(path.len() <= most, "{listing}");
        }
    }
}
