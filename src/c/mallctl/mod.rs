//! jemalloc's `mallctl`, for the names that programs ask about. Any other gives `ENOENT`, which
//! sends a program down the path that it takes with a jemalloc built without that feature.

pub(super) mod arenas;
mod call;
mod hooks;
mod names;

use crate::heap;
use arenas::Arena;
use call::Call;
use core::ffi::{CStr, c_char, c_int, c_void};
use libc::{EAGAIN, ENOENT};
use names::NAMES;

const DEPTH: usize = 6;

/// The number that stands for the first `depth + 1` words of `name` in a MIB: that of the first
/// entry with them.
fn word_number(name: &str, depth: usize) -> usize {
    let start = |name| str::split(name, '.').take(depth + 1);
    NAMES.iter().position(|other| start(other.0).eq(start(name))).unwrap_or(0)
}

/// Whether `number` may stand for `word`, if that is a wildcard.
fn fits(word: &str, number: usize) -> Option<bool> {
    match word {
        "#" => Some(Arena::at(number).is_some()),
        "*" => Some(true),
        _ => None,
    }
}

/// The MIB of a name, or of the first words of one, and its length.
fn translate(name: &[u8]) -> Option<([usize; DEPTH], usize)> {
    let words = || name.split(|&c| c == b'.');
    NAMES.iter().find_map(|(known, _)| {
        let (mut mib, mut known_words) = ([0; DEPTH], known.split('.'));
        for (depth, word) in words().enumerate() {
            *mib.get_mut(depth)? = match known_words.next()? {
                wild @ ("#" | "*") => str::from_utf8(word)
                    .ok()?
                    .parse()
                    .ok()
                    .filter(|&number| fits(wild, number) == Some(true))?,
                known_word => (known_word.as_bytes() == word).then(|| word_number(known, depth))?,
            };
        }
        Some((mib, words().count()))
    })
}

pub unsafe fn mallctlnametomib(name: *const c_char, mib: *mut usize, len: *mut usize) -> c_int {
    // SAFETY: the C contract: `mib` has room for `*len` numbers.
    unsafe {
        let Some((numbers, depth)) =
            name.as_ref().and_then(|name| translate(CStr::from_ptr(name).to_bytes()))
        else {
            return ENOENT;
        };
        *len = depth.min(*len);
        mib.copy_from_nonoverlapping(numbers.as_ptr(), *len);
    }
    0
}

pub unsafe fn mallctlbymib(
    mib: *const usize,
    len: usize,
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
) -> c_int {
    let is_it = |name: &str| {
        let mut words = name.split('.').enumerate();
        name.split('.').count() == len
            && words.all(|(depth, word)| {
                // SAFETY: the C contract: `mib` has `len` numbers.
                let number = unsafe { *mib.add(depth) };
                fits(word, number).unwrap_or_else(|| number == word_number(name, depth))
            })
    };
    let Some((name, answer)) = NAMES.iter().find(|entry| is_it(entry.0)) else { return ENOENT };
    if !heap::started() {
        return EAGAIN;
    }
    let place = name.split('.').position(|word| word == "#" || word == "*");
    // SAFETY: as above.
    let index = place.map_or(0, |depth| unsafe { *mib.add(depth) });
    answer(&Call { index, old, old_len, new, new_len }).err().unwrap_or(0)
}

pub unsafe fn mallctl(
    name: *const c_char,
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
) -> c_int {
    let (mut mib, mut len) = ([0; DEPTH], DEPTH);
    // SAFETY: the C contract.
    unsafe {
        match mallctlnametomib(name, mib.as_mut_ptr(), &mut len) {
            0 => mallctlbymib(mib.as_ptr(), len, old, old_len, new, new_len),
            error => error,
        }
    }
}
