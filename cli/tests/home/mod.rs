//! Running the command from a shell.
#![allow(dead_code, reason = "each test file uses a part")]

use std::path::PathBuf;
use std::process::{Command, Output};

/// A folder to work in, which is also the home folder.
pub struct Home(tempfile::TempDir);

impl Home {
    pub fn new() -> Home {
        let home = Home(tempfile::tempdir().unwrap());
        std::fs::create_dir(home.path("bin")).unwrap();
        // Through `cp`: a file that this process has open for writing may not be executed.
        home.shell(&format!("cp '{}' bin", env!("CARGO_BIN_EXE_slubmalloc")));
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn try_shell(&self, script: &str) -> Output {
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .current_dir(&self.0)
            .env("HOME", self.0.path())
            .env("PATH", path);
        shell.env_remove("XDG_DATA_HOME").output().unwrap()
    }

    /// Standard output and then standard error.
    #[track_caller]
    pub fn expect(&self, status: i32, script: &str) -> String {
        let output = self.try_shell(script);
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{script}: {text}");
        text
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.expect(0, script)
    }
}

#[track_caller]
pub fn assert_in_order(text: &str, pieces: &[&str]) {
    let mut rest = text;
    for piece in pieces {
        rest = rest
            .split_once(piece)
            .unwrap_or_else(|| panic!("no {piece:?} in its place:\n{text}"))
            .1;
    }
}
