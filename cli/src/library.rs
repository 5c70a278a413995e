//! Finds the library, under a path that the loader can take.

use anyhow::{Context, Result, ensure};
use slubmalloc_measure::Preload;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

static EMBEDDED: &[u8] = include_bytes!(env!("EMBEDDED_LIBRARY"));
const NAME: &str = "libslubmalloc.so";

/// The library that was built or installed with this command, or else a copy that this makes.
pub fn find() -> Result<PathBuf> {
    match installed() {
        Some(path) if Preload::can_name(&path) => Ok(path),
        Some(path) => unpack(
            &std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?,
        ),
        None => unpack(EMBEDDED),
    }
}

fn installed() -> Option<PathBuf> {
    let command = std::env::current_exe().ok()?;
    let (folder, versioned) = (command.parent()?, format!("{NAME}.0"));
    let multiarch = format!("lib/{}-linux-gnu", std::env::consts::ARCH);
    let in_prefix =
        ["lib", "lib64", &multiarch].map(|lib| folder.with_file_name(lib).join(&versioned));
    [folder.join(NAME)].into_iter().chain(in_prefix).find(|path| path.is_file())
}

/// Keeps `library` in the user's data folder, or failing that in a folder of theirs under `/tmp`.
/// Each build has a folder of its own, so a path that has been printed stays good.
fn unpack(library: &[u8]) -> Result<PathBuf> {
    let data =
        std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    // Not the user database, for which a static command would load the system's own libraries.
    let home = std::env::var_os("HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let data = data.or(home.map(|home| home.join(".local/share")));
    let mut hasher = DefaultHasher::new();
    library.hash(&mut hasher);
    let build = format!("{}-{:016x}", env!("CARGO_PKG_VERSION"), hasher.finish());
    let in_data = data
        .filter(|path| Preload::can_name(path))
        .map(|path| store(&path.join("slubmalloc"), &build, library));
    let temporary = PathBuf::from(format!("/tmp/slubmalloc-{}", nix::unistd::geteuid()));
    in_data.and_then(Result::ok).map_or_else(|| store(&temporary, &build, library), Ok)
}

fn store(root: &Path, build: &str, library: &[u8]) -> Result<PathBuf> {
    let (folder, path) = (root.join(build), root.join(build).join(NAME));
    let create =
        |folder: &Path| std::fs::DirBuilder::new().recursive(true).mode(0o755).create(folder);
    let write = || -> Result<()> {
        create(root)?;
        // Whoever can write here chooses what is loaded into the user's programs.
        let status = root.symlink_metadata()?;
        let is_private =
            status.uid() == nix::unistd::geteuid().as_raw() && status.mode() & 0o022 == 0;
        ensure!(is_private, "the folder is a link, or others can write to it");
        let mount = nix::sys::statvfs::statvfs(root)?.flags();
        ensure!(!mount.contains(nix::sys::statvfs::FsFlags::ST_NOEXEC), "it is mounted noexec");
        if !std::fs::read(&path).is_ok_and(|existing| existing == library) {
            create(&folder)?;
            let mut file = tempfile::NamedTempFile::new_in(&folder)?;
            file.write_all(library)?;
            file.as_file().set_permissions(std::fs::Permissions::from_mode(0o755))?;
            file.persist(&path)?;
        }
        Ok(())
    };
    write().with_context(|| format!("cannot put the library in {}", root.display()))?;
    Ok(path)
}
