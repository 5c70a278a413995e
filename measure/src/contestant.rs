//! The allocators that take part, and how each gets into a process.

use anyhow::{Context, Result, ensure};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The values of `SLUBMALLOC_BACKEND` that allocate for themselves; the first is the default.
pub const BACKENDS: [&str; 7] = ["hybrid", "slub", "slob", "slab", "genalloc", "hardened", "page"];

/// The variables that load a library ahead of all others.
pub struct Preload;

impl Preload {
    /// Whether the loader takes `path` as one word: it splits at spaces and colons and expands
    /// `$`, and has no quoting.
    pub fn can_name(path: &Path) -> bool {
        !path.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte))
    }

    /// `library`, followed by what `LD_PRELOAD` already has.
    pub fn value(library: &Path) -> OsString {
        let mut value = library.as_os_str().to_owned();
        if let Some(others) = std::env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
            value.extend([":".into(), others]);
        }
        value
    }
}

/// The C library of a program.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Libc {
    #[default]
    Glibc,
    /// `executable` is the program, or a script's interpreter.
    Musl { loader: PathBuf, executable: PathBuf },
}

impl Libc {
    pub fn name(&self) -> &'static str {
        if *self == Libc::Glibc { "glibc" } else { "musl" }
    }
}

#[derive(Clone, Debug)]
pub struct Contestant {
    pub name: String,
    pub library: PathBuf,
    pub variables: Vec<(String, String)>,
}

impl Contestant {
    pub fn new(name: &str, library: impl Into<PathBuf>) -> Contestant {
        Contestant { name: name.into(), library: library.into(), variables: Vec::new() }
    }

    /// libc is preloaded too, so that it also serves programs that link to another allocator. musl
    /// takes that name for its own.
    pub fn libc(libc: &Libc) -> Contestant {
        Contestant::new(libc.name(), "libc.so.6")
    }

    /// One of our [`BACKENDS`].
    pub fn backend(name: &str, library: &Path) -> Contestant {
        let variables = vec![("SLUBMALLOC_BACKEND".into(), name.into())];
        Contestant { variables, ..Contestant::new(name, library) }
    }

    /// From `NAME=path.so`.
    pub fn parse(text: &str) -> Result<Contestant> {
        let (name, path) = text
            .split_once('=')
            .filter(|(name, _)| !name.is_empty())
            .context("expected NAME=path.so")?;
        let library = std::fs::canonicalize(path).with_context(|| format!("cannot find {path}"))?;
        ensure!(
            Preload::can_name(&library),
            "the loader cannot preload a path with a space, colon or dollar sign"
        );
        Ok(Contestant::new(name, library))
    }

    /// libc, then those of `all` that `with` names (or, if it is empty, that `unasked` does not),
    /// then `extra`.
    pub fn choose(
        libc: &Libc,
        all: Vec<Contestant>,
        with: &[String],
        unasked: &[&str],
        extra: &[Contestant],
    ) -> Result<Vec<Contestant>> {
        let mut chosen = vec![Contestant::libc(libc)];
        let names: Vec<_> = all
            .iter()
            .chain(&chosen)
            .chain(extra)
            .map(|contestant| contestant.name.clone())
            .collect();
        for name in with {
            ensure!(
                names.contains(name),
                "no allocator is called {name}; there are {}",
                names.join(", ")
            );
        }
        let wanted = |c: &Contestant| {
            if with.is_empty() {
                !unasked.contains(&c.name.as_str())
            } else {
                with.contains(&c.name)
            }
        };
        for contestant in all.into_iter().filter(wanted).chain(extra.iter().cloned()) {
            ensure!(
                chosen.iter().all(|other| other.name != contestant.name),
                "two allocators are called {}",
                contestant.name
            );
            chosen.push(contestant);
        }
        Ok(chosen)
    }

    /// The well-known allocators that the system has for `libc`.
    pub fn installed(libc: &Libc) -> Vec<Contestant> {
        if *libc == Libc::Glibc {
            return Contestant::in_loaders_cache();
        }
        // Where Alpine has them.
        let known = [("jemalloc", "2"), ("mimalloc", "2"), ("mimalloc", "3")];
        let mut all = known
            .map(|(name, major)| Contestant::new(name, format!("/usr/lib/lib{name}.so.{major}")))
            .to_vec();
        all.retain(|peer| peer.library.is_file());
        all.dedup_by(|a, b| a.name == b.name);
        all
    }

    fn in_loaders_cache() -> Vec<Contestant> {
        let cache = ["/sbin/ldconfig", "ldconfig"]
            .iter()
            .find_map(|tool| Command::new(tool).arg("-p").output().ok());
        let cache = String::from_utf8_lossy(&cache.map(|output| output.stdout).unwrap_or_default())
            .into_owned();
        let architecture = if cfg!(target_arch = "x86_64") { "x86-64" } else { "AArch64" };
        let find = |stem: &str| {
            let mut lines = cache.lines().map(str::trim);
            lines
                .find(|line| line.starts_with(stem) && line.contains(architecture))?
                .split(" => ")
                .nth(1)
        };
        let known = [
            ("jemalloc", find("libjemalloc.so")),
            ("tcmalloc", find("libtcmalloc_minimal.so").or(find("libtcmalloc.so"))),
            ("mimalloc", find("libmimalloc.so")),
            ("snmalloc", find("libsnmallocshim.so")),
        ];
        known.into_iter().filter_map(|(name, path)| Some(Contestant::new(name, path?))).collect()
    }

    /// Whether musl's `loader`, which keeps no log, loads this contestant into `executable`.
    pub(crate) fn check_listing(&self, loader: &Path, executable: &Path) -> Result<()> {
        let mut list = Command::new(loader);
        let output =
            list.arg("--list").arg(executable).env("LD_PRELOAD", &self.library).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}", complaint.lines().next().unwrap_or_default());
        let name = self.library.to_string_lossy();
        ensure!(String::from_utf8_lossy(&output.stdout).contains(&*name), "musl does not load it");
        Ok(())
    }

    /// Whether glibc's `LD_DEBUG=bindings` log shows this contestant providing `malloc`.
    pub(crate) fn check_bindings(&self, log: &str) -> Result<()> {
        let lines = log.lines().filter(|line| line.contains("normal symbol `malloc'"));
        let bindings: Vec<_> = lines
            .filter_map(|line| line.split_once("binding file ")?.1.split_once(" [0] to "))
            .filter_map(|(from, rest)| {
                Some((Path::new(from), Path::new(rest.split_once(" [0]: ")?.0)))
            })
            .collect();
        // A program that is not position-independent lends out its own stub, which binds onwards.
        let onwards = |object: &'_ Path| {
            let last = bindings.iter().rfind(|&&(from, to)| from == object && to != object);
            last.filter(|_| object.file_name() != self.library.file_name()).map(|binding| binding.1)
        };
        let mut providers = bindings.iter().map(|&(_, to)| onwards(to).unwrap_or(to));
        let provider = providers
            .next()
            .context("malloc was never looked up: is the program static or set-user-ID?")?;
        ensure!(
            provider.file_name() == self.library.file_name(),
            "malloc comes from {}",
            provider.display()
        );
        Ok(())
    }
}
