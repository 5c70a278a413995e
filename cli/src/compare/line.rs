//! The program to measure, as words and as a line for a shell.

use crate::program::{self, Unrunnable};
use anyhow::Result;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A word as a shell takes it.
pub fn quote(word: &[u8]) -> Vec<u8> {
    shlex::bytes::try_quote(word).expect("arguments have no NUL").into_owned()
}

/// The words to run, if preloading can reach them. One word that is no program's name and has a
/// shell's syntax in it is a command line.
pub fn words(given: &[OsString]) -> Result<Vec<OsString>> {
    let has_syntax =
        |word: &OsString| word.as_bytes().iter().any(|byte| b" \t\n|&;<>()$`*?".contains(byte));
    match given {
        [line] if has_syntax(line) && which::which(line).is_err() => {
            let first = shlex::bytes::Shlex::new(line.as_bytes()).next().unwrap_or_default();
            // It may as well be a keyword or an assignment, which are the shell's to judge.
            program::check(OsStr::from_bytes(&first))
                .map(drop)
                .or_else(|error| error.downcast::<Unrunnable>().map(drop))?;
            Ok(vec!["sh".into(), "-c".into(), line.clone()])
        }
        _ => program::check(&given[0]).map(|_| given.to_vec()),
    }
}

pub fn for_shell(words: &[OsString], input: Option<&Path>) -> Vec<u8> {
    let words = words.iter().map(|word| quote(word.as_bytes()));
    let input =
        input.into_iter().flat_map(|path| [b"<".to_vec(), quote(path.as_os_str().as_bytes())]);
    words.chain(input).collect::<Vec<_>>().join(&b' ')
}
