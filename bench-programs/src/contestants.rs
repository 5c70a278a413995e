//! The allocators that the benchmark measures.

use crate::workloads::{LIFE, REAL};
use anyhow::Result;
use slubmalloc_measure::{BACKENDS, Contestant, Libc};
use std::path::Path;

pub const OURS: &str = "hybrid";
pub const BASE: &str = "glibc";
/// The name for an earlier build of ours, which is compared with but is no peer.
pub const PREVIOUS: &str = "previous";
pub const HARDENED: &str = "hardened";
/// The peers of that backend.
const HARDENED_PEERS: [&str; 3] = ["scudo", "mimalloc-secure", "snmalloc-checks"];
const JEMALLOC_BACKGROUND: &str = "jemalloc-bg";

/// The default backend with a tool switched on. These run only if `--with` names them.
const INSPECTING: [(&str, &str, &str); 4] = [
    ("FZP", "SLUBMALLOC_DEBUG", "FZP"),
    ("FZPU", "SLUBMALLOC_DEBUG", "FZPU"),
    ("guard", "SLUBMALLOC_GUARD", "5000"),
    ("profile", "SLUBMALLOC_PROFILE", "/dev/null"),
];

pub fn is_peer(name: &str) -> bool {
    !is_variant(name) && name != PREVIOUS && INSPECTING.iter().all(|tool| tool.0 != name)
}

/// Whether `name` is one of our backends, or a hardened peer.
fn is_variant(name: &str) -> bool {
    BACKENDS.contains(&name) || HARDENED_PEERS.contains(&name)
}

/// Whether `name` runs the workloads of `group` unless `--with` chooses.
pub fn takes_part(name: &str, group: &str) -> bool {
    match name {
        JEMALLOC_BACKGROUND => group == LIFE,
        _ => name == OURS || !is_variant(name) || group == REAL,
    }
}

/// glibc, those that `with` names or else the usual ones, and `extra`.
pub fn choose(
    target: &Path,
    with: &[String],
    quick: bool,
    extra: &[Contestant],
) -> Result<Vec<Contestant>> {
    let library = target.join("release/libslubmalloc.so");
    let varied = |name: &str, library: &Path, variable: &str, value: &str| Contestant {
        variables: vec![(variable.into(), value.into())],
        ..Contestant::new(name, library)
    };
    let mut all: Vec<_> = BACKENDS.map(|name| Contestant::backend(name, &library)).into();
    // Reading a setting maps 80 KiB more of the library at start-up, which no other entrant pays.
    if std::env::var_os("SLUBMALLOC_BACKEND").is_none() {
        all[0].variables.clear();
    }
    // A page for each small block would exhaust the machine on the real programs.
    all[BACKENDS.len() - 1].variables.push(("SLUBMALLOC_LIMIT".into(), "1G".into()));
    all.extend(INSPECTING.map(|(name, variable, value)| varied(name, &library, variable, value)));
    for peer in Contestant::installed(&Libc::Glibc) {
        let in_background =
            varied(JEMALLOC_BACKGROUND, &peer.library, "MALLOC_CONF", "background_thread:true");
        match peer.name.as_str() {
            "jemalloc" => all.extend([peer, in_background]),
            "tcmalloc" => all.push(peer),
            _ => {}
        }
    }
    let built = |name: &str| Contestant::new(name, target.join(format!("bench/lib{name}.so")));
    all.extend(["mimalloc", "snmalloc"].map(built));
    all.extend(HARDENED_PEERS.map(built));
    let mut unasked = INSPECTING.map(|(name, ..)| name).to_vec();
    unasked.extend(BACKENDS[1..].iter().filter(|&&name| quick || name == "page"));
    unasked.extend(HARDENED_PEERS.iter().filter(|_| quick));
    Contestant::choose(&Libc::Glibc, all, with, &unasked, extra)
}
