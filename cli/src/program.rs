//! Whether a program can be run, and whether preloading can reach it.

use anyhow::{Context, Result, bail, ensure};
use goblin::container::Ctx;
use goblin::elf::program_header::{PT_INTERP, ProgramHeader};
use goblin::elf::{Elf, header};
use nix::unistd::{getgid, getuid};
use slubmalloc_measure::Libc;
use std::ffi::OsStr;
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// A program that is missing or cannot be executed.
#[derive(Debug)]
pub struct Unrunnable(pub PathBuf, pub std::io::Error);

impl Unrunnable {
    /// The status that a shell gives.
    pub fn status(&self) -> u8 {
        if self.1.kind() == ErrorKind::NotFound { 127 } else { 126 }
    }
}

impl std::fmt::Display for Unrunnable {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.1.kind() {
            ErrorKind::NotFound => {
                write!(out, "cannot run {}: there is no such program", self.0.display())
            }
            _ => write!(out, "cannot run {}: {}", self.0.display(), self.1),
        }
    }
}

impl std::error::Error for Unrunnable {}

/// Fails, with the reason, unless `name` is a program that the loader will preload us into.
pub fn check(name: &OsStr) -> Result<Libc> {
    let path = which::which(name).map_err(|_| {
        let exists = name.as_bytes().contains(&b'/') && Path::new(name).exists();
        Unrunnable(
            name.into(),
            if exists { ErrorKind::PermissionDenied } else { ErrorKind::NotFound }.into(),
        )
    })?;
    check_file(&path, 4)
}

fn check_file(path: &Path, interpreters: usize) -> Result<Libc> {
    let cannot = |why: &str| format!("preloading cannot work: {} {why}", path.display());
    let Ok(status) = path.metadata() else { return Ok(Libc::Glibc) };
    let mut start = Vec::new();
    let file = std::fs::File::open(path)
        .ok()
        .filter(|file| file.take(64 << 10).read_to_end(&mut start).is_ok());
    if let Some(line) = start.strip_prefix(b"#!").filter(|_| interpreters > 0) {
        let mut words = line
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
            .map(OsStr::from_bytes);
        let first = Path::new(words.next().unwrap_or_default());
        let through_env = words
            .next()
            .filter(|_| first.ends_with("env"))
            .and_then(|word| which::which(word).ok());
        return check_file(through_env.as_deref().unwrap_or(first), interpreters - 1);
    }
    // The loader ignores LD_PRELOAD when the program gains privileges.
    ensure!(
        status.mode() & 0o4000 == 0 || status.uid() == getuid().as_raw(),
        cannot("is set-user-ID")
    );
    ensure!(
        status.mode() & 0o2010 != 0o2010 || status.gid() == getgid().as_raw(),
        cannot("is set-group-ID")
    );
    // What cannot be read or is no ELF file is left to the kernel.
    let (Some(file), Ok(elf)) = (file, Elf::parse_header(&start)) else { return Ok(Libc::Glibc) };
    let machine = if cfg!(target_arch = "x86_64") { header::EM_X86_64 } else { header::EM_AARCH64 };
    if elf.e_machine != machine || !elf.container()?.is_big() {
        bail!(cannot(&format!(
            "is for another architecture ({})",
            header::machine_to_str(elf.e_machine)
        )));
    }
    let context = Ctx::new(elf.container()?, elf.endianness()?);
    let Ok(segments) =
        ProgramHeader::parse(&start, elf.e_phoff as usize, elf.e_phnum.into(), context)
    else {
        return Ok(Libc::Glibc);
    };
    let Some(segment) = segments.iter().find(|segment| segment.p_type == PT_INTERP) else {
        ensure!(libc_of(path, path).is_some(), cannot("is statically linked"));
        return Ok(Libc::Glibc);
    };
    let mut loader = vec![0; segment.p_filesz.min(4096) as usize];
    file.read_exact_at(&mut loader, segment.p_offset)?;
    let loader = Path::new(OsStr::from_bytes(loader.strip_suffix(b"\0").unwrap_or(&loader)));
    libc_of(loader, path).with_context(|| {
        cannot(&format!("uses another libc than glibc or musl ({})", loader.display()))
    })
}

fn libc_of(loader: &Path, executable: &Path) -> Option<Libc> {
    match loader.file_name()?.as_bytes() {
        name if name.starts_with(b"ld-linux") => Some(Libc::Glibc),
        name if name.starts_with(b"ld-musl") => {
            Some(Libc::Musl { loader: loader.into(), executable: executable.into() })
        }
        _ => None,
    }
}

/// Whether the executable at `path` has a `malloc` of its own, which no preloaded one replaces.
pub fn defines_malloc(path: &Path) -> bool {
    let bytes = std::fs::read(path).unwrap_or_default();
    Elf::parse(&bytes).is_ok_and(|elf| {
        elf.dynsyms.iter().any(|symbol| {
            symbol.st_shndx != 0 && elf.dynstrtab.get_at(symbol.st_name) == Some("malloc")
        })
    })
}
