//! From an address in an executable or a library to functions and lines of source.

use addr2line::Loader;
use object::{Object, ObjectSegment, ReadCache};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// A function on a stack.
#[derive(Clone)]
pub struct Frame {
    pub function: Option<String>,
    /// `file:line`
    pub place: Option<String>,
    pub is_inlined: bool,
}

pub fn demangled(name: &str) -> String {
    addr2line::demangle_auto(name.into(), None).into_owned()
}

pub struct Module {
    /// The separate debug file if there is one, and the file itself.
    loaders: Vec<Loader>,
    /// Each segment's offset in the file, its length there, and its address.
    segments: Vec<(u64, u64, u64)>,
}

fn with_object<T>(
    path: &Path,
    inspect: impl FnOnce(&object::File<&ReadCache<File>>) -> Option<T>,
) -> Option<T> {
    // A report may name anything, and opening a FIFO would wait.
    let file = ReadCache::new(path.is_file().then(|| File::open(path).ok())??);
    inspect(&object::File::parse(&file).ok()?)
}

fn build_id(path: &Path) -> Option<Vec<u8>> {
    with_object(path, |object| Some(object.build_id().ok()??.to_vec()))
}

/// Where `path` leads for a process whose root is `root`. Links are followed within that.
fn resolve(root: &Path, path: &Path) -> PathBuf {
    const MOST_LINKS: usize = 40;
    let parts = |path: &Path| {
        path.components().rev().map(|part| part.as_os_str().to_owned()).collect::<Vec<_>>()
    };
    let (mut inside, mut left, mut links) = (PathBuf::new(), parts(path), 0..MOST_LINKS);
    while let Some(part) = left.pop() {
        match part.as_bytes() {
            b"/" => inside.clear(),
            b".." => _ = inside.pop(),
            _ => match root.join(&inside).join(&part).read_link() {
                Ok(target) if links.next().is_some() => left.extend(parts(&target)),
                _ => inside.push(part),
            },
        }
    }
    root.join(inside)
}

/// Where a debugger would find the debug file of `path`, which is under `root`: by its build id, or by
/// the name that it links to. One with the same build id on this system will do too.
fn debug_file(root: &Path, path: &Path) -> Option<PathBuf> {
    let (id, folder) =
        (build_id(path), Path::new("/").join(path.strip_prefix(root).ok()?.parent()?));
    let by_id = id.as_deref().and_then(<[u8]>::split_first).map(|(first, rest)| {
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        PathBuf::from(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{rest}.debug"))
    });
    let name = with_object(path, |object| {
        Some(OsStr::from_bytes(object.gnu_debuglink().ok()??.0).to_owned())
    });
    let folders = [
        folder.clone(),
        folder.join(".debug"),
        Path::new(DEBUG_ROOT).join(folder.strip_prefix("/").ok()?),
    ];
    let by_name =
        name.into_iter().flat_map(|name| folders.clone().map(|folder| folder.join(&name)));
    let inside = by_id.clone().into_iter().chain(by_name).map(|file| resolve(root, &file));
    inside.chain(by_id).find(|file| file.is_file() && build_id(file) == id)
}

/// With the file that `dwz` has moved shared entries to.
fn load(root: &Path, path: &Path) -> Option<Loader> {
    let shared = with_object(path, |object| {
        let name = OsStr::from_bytes(object.gnu_debugaltlink().ok()??.0);
        Some(resolve(root, &path.strip_prefix(root).unwrap_or(path).with_file_name(name)))
    });
    Loader::new_with_sup(path, shared.filter(|shared| shared.is_file())).ok()
}

impl Module {
    fn open(root: &Path, path: &Path) -> Option<Module> {
        let path = &if root == "/" { path.canonicalize().ok()? } else { resolve(root, path) };
        let segments = with_object(path, |object| {
            Some(
                object
                    .segments()
                    .map(|s| (s.file_range().0, s.file_range().1, s.address()))
                    .collect(),
            )
        })?;
        let files = debug_file(root, path).into_iter().chain([path.to_owned()]);
        Some(Module { loaders: files.filter_map(|file| load(root, &file)).collect(), segments })
    }

    /// The address that the byte at `offset` in the file has.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        self.segments.iter().find_map(|&(start, len, address)| {
            address.checked_add(offset.checked_sub(start).filter(|&into| into < len)?)
        })
    }

    /// Where the function that has `address` starts.
    pub fn function_start(&self, address: u64) -> Option<u64> {
        self.loaders.iter().find_map(|loader| Some(loader.find_symbol_info(address)?.address()))
    }

    /// The functions at `address`, innermost first. There is one at least.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        if let Some(mut found) =
            self.loaders.first().and_then(|loader| loader.find_frames(address).ok())
        {
            while let Ok(Some(frame)) = found.next() {
                let function =
                    frame.function.and_then(|name| Some(demangled(&name.raw_name().ok()?)));
                let place =
                    frame.location.and_then(|at| Some(format!("{}:{}", at.file?, at.line?)));
                frames.push(Frame { function, place, is_inlined: true });
            }
        }
        let outermost = frames.pop();
        let (function, place) =
            outermost.map_or((None, None), |frame| (frame.function, frame.place));
        // The symbol has a C++ function's scope and arguments even where the debug information has
        // not.
        let symbol = self.loaders.iter().find_map(|loader| loader.find_symbol(address));
        let is_mangled = symbol.is_some_and(|symbol| symbol.starts_with("_Z"));
        let function =
            if is_mangled { symbol.map(demangled) } else { function.or(symbol.map(demangled)) };
        frames.push(Frame { function, place, is_inlined: false });
        frames
    }
}

/// The files that have been asked for.
pub struct Modules {
    root: PathBuf,
    known: HashMap<String, Option<Module>>,
}

impl Modules {
    pub fn under(root: PathBuf) -> Modules {
        Modules { root, known: HashMap::new() }
    }

    pub fn get(&mut self, path: &str) -> Option<&Module> {
        let open = || {
            let module = Module::open(&self.root, Path::new(path));
            if module.is_none() {
                eprintln!(
                    "slubmalloc: cannot read {}, so its frames have no lines",
                    crate::output::printable(path)
                );
            }
            module
        };
        self.known.entry(path.into()).or_insert_with(open).as_ref()
    }
}

impl Frame {
    /// One line of a stack. `origin` is the module and the address, for a frame without a line of
    /// source.
    pub fn line(&self, number: usize, origin: &str) -> String {
        let place =
            self.place.as_ref().map_or(format!("({origin})"), |place| format!("at {place}"));
        let remark = if self.is_inlined { " (inlined)" } else { "" };
        crate::output::printable(&format!(
            "#{number} {} {place}{remark}",
            self.function.as_deref().unwrap_or("?")
        ))
    }
}
