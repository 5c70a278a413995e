//! Builds the release library and the test programs, and runs programs on the library.
//!
//! For a cross build, `TEST_LIBRARY` names a library that is already built, `TEST_CC_PREFIX` goes
//! before `gcc`, and `TEST_RUNNER` is the qemu command. The prefix `musl-` builds the programs for musl.
#![allow(dead_code, reason = "each test file uses a part")]

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Every backend that is ours, as settings.
pub const BACKENDS: [&str; 8] = [
    "",
    "BACKEND=slub",
    "BACKEND=slob",
    "BACKEND=slab",
    "BACKEND=genalloc",
    "BACKEND=genalloc FIT=best",
    "BACKEND=page",
    "BACKEND=hardened",
];

/// Those that keep cached objects constructed, trust no size, and reuse blocks of any length.
pub const UNHARDENED: [&str; 7] = *BACKENDS.first_chunk().unwrap();

pub fn is_musl() -> bool {
    std::env::var("TEST_CC_PREFIX").is_ok_and(|prefix| prefix == "musl-")
}

/// Runs `command`, which must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    text(&succeeded(command).stdout)
}

#[track_caller]
pub fn succeeded(command: &mut Command) -> Output {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}\n{}", output.status, text(&output.stderr));
    output
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The release `.so`, up to date.
pub fn library() -> &'static Path {
    static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
        std::env::var_os("TEST_LIBRARY").map(PathBuf::from).unwrap_or_else(|| {
            let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
            let build = ["build", "--release", "-p", "slubmalloc-cdylib", "--target-dir"];
            succeed(Command::new(env!("CARGO")).args(build).arg(target).current_dir(ROOT));
            target.join("release/libslubmalloc.so")
        })
    });
    &LIBRARY
}

/// Compiles `source`, relative to the repository, once. A line `// flags: ...` adds to the command.
/// A program that includes `slubmalloc.h` or `statistics.h` is linked against the library.
pub fn program(source: &str) -> PathBuf {
    static BUILT: LazyLock<Mutex<HashMap<String, Arc<OnceLock<PathBuf>>>>> =
        LazyLock::new(Mutex::default);
    let once = BUILT.lock().unwrap().entry(source.into()).or_default().clone();
    once.get_or_init(|| compile(source)).clone()
}

fn compile(source: &str) -> PathBuf {
    let code = std::fs::read_to_string(Path::new(ROOT).join(source)).unwrap();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(if is_musl() { "musl" } else { "" });
    std::fs::create_dir_all(&folder).unwrap();
    let binary = folder.join(source.replace(['/', '.'], "-"));
    let partial = binary.with_extension(std::process::id().to_string());
    let compiler = if source.ends_with(".cc") { "g++" } else { "gcc" };
    let mut command = Command::new(std::env::var("TEST_CC_PREFIX").unwrap_or_default() + compiler);
    command.current_dir(ROOT).args([
        source,
        "-O1",
        "-fno-builtin",
        "-pthread",
        "-Wall",
        "-Wextra",
        "-Werror",
    ]);
    if is_musl() {
        command.args(["-include", "tests/support/musl.h", "-Wl,--allow-shlib-undefined"]);
    }
    command.args(["-Itests/support", "-Icdylib/include", "-o"]).arg(&partial);
    let flags = code.lines().filter_map(|line| line.strip_prefix("// flags:"));
    for flag in flags.flat_map(str::split_whitespace) {
        // The system's builds of the peers are for its own glibc.
        let is_missing = is_musl() && ["-ljemalloc", "-lmimalloc"].contains(&flag);
        command.arg(if is_missing { library().as_os_str() } else { flag.as_ref() });
    }
    if code.contains("#include <slubmalloc.h>") || code.contains("#include \"statistics.h\"") {
        command.arg(library());
    }
    succeed(&mut command);
    std::fs::rename(partial, &binary).unwrap();
    binary
}

/// A command that runs `program` on glibc, and kills it if it hangs.
pub fn plain(program: impl AsRef<OsStr>) -> Command {
    launch(program.as_ref(), Vec::new())
}

/// The same on our library. `settings` is like `BACKEND=slab STATS=json`.
pub fn preloaded(program: impl AsRef<OsStr>, settings: &str) -> Command {
    let mut variables = vec![format!("LD_PRELOAD={}", library().display())];
    variables.extend(settings.split_whitespace().map(|setting| format!("SLUBMALLOC_{setting}")));
    launch(program.as_ref(), variables)
}

fn launch(program: &OsStr, variables: Vec<String>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "60"]);
    match std::env::var("TEST_RUNNER") {
        Ok(runner) => {
            command.args(runner.split_whitespace()).args(variables.iter().flat_map(|v| ["-E", v]))
        }
        Err(_) => command.arg("env").args(variables),
    };
    command.arg(program);
    command
}

/// Runs `command`, which must abort, and returns its standard error.
#[track_caller]
pub fn aborted(command: &mut Command) -> String {
    use std::os::unix::process::ExitStatusExt;
    let output = command.output().unwrap();
    assert_eq!(
        output.status.signal(),
        Some(libc::SIGABRT),
        "{command:?}: {}",
        text(&output.stderr)
    );
    let ours = |line: &&str| !line.starts_with("qemu: ") && !line.starts_with("timeout: ");
    text(&output.stderr).lines().filter(ours).map(|line| format!("{line}\n")).collect()
}

/// Runs the program in `source` once with each of `settings` and each of `arguments`. It must
/// succeed and say nothing on stderr.
pub fn passes(source: &str, settings: &[&str], arguments: &[&str]) {
    for settings in settings {
        for argument in if arguments.is_empty() { &[""] } else { arguments } {
            let mut command = preloaded(program(source), settings);
            let output = succeeded(command.args(argument.split_whitespace()));
            assert_eq!(text(&output.stderr), "", "{command:?}");
        }
    }
}
