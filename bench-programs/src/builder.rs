//! Compiling the benchmark's programs, and keeping their inputs.

use anyhow::{Context, Result, ensure};
use slubmalloc_measure::Contestant;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

pub const SOURCES: &str = env!("CARGO_MANIFEST_DIR");

pub struct Builder {
    pub directory: PathBuf,
}

/// The output of a command that must succeed.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

impl Builder {
    pub fn new(directory: &Path) -> Result<Builder> {
        std::fs::create_dir_all(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        Ok(Builder { directory: directory.into() })
    }

    pub fn compile(&self, name: &str, source: &Path, flags: &[&str]) -> Result<PathBuf> {
        let is_cxx = source.extension().is_some_and(|extension| extension == "cc");
        self.compile_with(if is_cxx { "g++" } else { "gcc" }, name, source, flags)
    }

    /// Compiles `source`, unless `name` is newer than everything in the source's folder, and than
    /// the header that the patterns and the lives share.
    pub fn compile_with(
        &self,
        compiler: &str,
        name: &str,
        source: &Path,
        flags: &[&str],
    ) -> Result<PathBuf> {
        let (binary, modified) = (self.directory.join(name), |path: &Path| {
            path.metadata().and_then(|m| m.modified()).ok()
        });
        let siblings = source.parent().context("no folder")?.read_dir()?.flatten();
        let header = Path::new(SOURCES).join("patterns/pattern.h");
        if siblings
            .map(|file| file.path())
            .chain([header])
            .any(|file| modified(&file) > modified(&binary))
        {
            let strict = ["-O2", "-pthread", "-Wall", "-Wextra", "-Werror", "-o"];
            run(Command::new(compiler).arg(source).args(flags).args(strict).arg(&binary))?;
        }
        Ok(binary)
    }

    /// What any preloaded library costs at start-up.
    pub fn empty_library(&self) -> Result<Contestant> {
        let library = self.directory.join("libempty.so");
        run(Command::new("gcc").args(["-shared", "-x", "c", "/dev/null", "-o"]).arg(&library))?;
        Ok(Contestant::new("empty", library))
    }

    pub fn generate(&self, name: &str, contents: String) -> Result<OsString> {
        std::fs::write(self.directory.join(name), contents)?;
        Ok(self.directory.join(name).into())
    }
}
