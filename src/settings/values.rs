//! The values of settings, as people type them. Letter case never matters.

use crate::os::text::integer;

/// The value of the first word in `choices` that `text` spells.
pub fn word<T: Copy>(text: &[u8], choices: &[(&str, T)]) -> Option<T> {
    choices
        .iter()
        .find(|(word, _)| text.eq_ignore_ascii_case(word.as_bytes()))
        .map(|choice| choice.1)
}

/// `text` without the spaces around it, nor the pair of quotes that an env file may have left on.
pub fn unquoted(text: &[u8]) -> &[u8] {
    match text.trim_ascii() {
        [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner.trim_ascii(),
        text => text,
    }
}

pub fn switch(text: &[u8]) -> Option<bool> {
    let on = [("1", true), ("on", true), ("true", true), ("yes", true)];
    word(text, &on).or(word(text, &[("0", false), ("off", false), ("false", false), ("no", false)]))
}

/// `text` without `prefix`.
pub fn after<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

/// A number, perhaps with a fraction, times the unit that follows it; saturating.
fn quantity(text: &[u8], unit: impl Fn(&[u8]) -> Option<u64>) -> Option<u64> {
    let digits = text.iter().take_while(|c| c.is_ascii_digit() || **c == b'.').count();
    let (number, name) = text.split_at(digits);
    let unit = unit(name.trim_ascii())?;
    let Some(point) = number.iter().position(|&c| c == b'.') else {
        return Some(integer(number)?.saturating_mul(unit));
    };
    let (whole, fraction) = (&number[..point], &number[point + 1..]);
    // "1.024" bytes could be a thousands separator, and is no whole number otherwise.
    integer(fraction).filter(|_| unit > 1)?;
    let fraction = &fraction[..fraction.len().min(6)];
    let part = integer(fraction)? * unit / 10u64.pow(fraction.len() as u32);
    Some(
        if whole.is_empty() { 0 } else { integer(whole)? }
            .saturating_mul(unit)
            .saturating_add(part),
    )
}

/// Bytes. `k`, `kB` and `KiB` all mean 1024, and so on up to `T`.
pub fn size(text: &[u8]) -> Option<usize> {
    let unit = |name: &[u8]| {
        word(name, &[("", 1), ("b", 1), ("byte", 1), ("bytes", 1)]).or_else(|| {
            let (prefix, rest) = name.split_at_checked(1)?;
            word(rest, &[("", ()), ("b", ()), ("i", ()), ("ib", ())])?;
            word(prefix, &[("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("t", 1 << 40)])
        })
    };
    quantity(text, unit).map(|bytes| bytes as usize)
}

/// A percentage above 0 and up to 100, in hundredths.
pub fn share(text: &[u8]) -> Option<usize> {
    let share = quantity(text, |name| word(name, &[("%", 100)]))?;
    (1..=10_000).contains(&share).then_some(share as usize)
}

/// Milliseconds. Only zero needs no unit.
pub fn duration(text: &[u8]) -> Option<u64> {
    const UNITS: &[(&str, u64)] =
        &[("ms", 1), ("s", 1000), ("sec", 1000), ("m", 60_000), ("min", 60_000), ("h", 3_600_000)];
    integer(text).filter(|&n| n == 0).or_else(|| quantity(text, |name| word(name, UNITS)))
}

/// A signal that a program can catch and that no fault raises, by name or number.
pub fn signal(text: &[u8]) -> Option<i32> {
    use libc::*;
    const NAMES: &[(&str, i32)] = &[
        ("usr1", SIGUSR1),
        ("usr2", SIGUSR2),
        ("hup", SIGHUP),
        ("int", SIGINT),
        ("quit", SIGQUIT),
        ("term", SIGTERM),
        ("alrm", SIGALRM),
        ("urg", SIGURG),
        ("winch", SIGWINCH),
        ("pwr", SIGPWR),
        ("prof", SIGPROF),
        ("vtalrm", SIGVTALRM),
        ("io", SIGIO),
    ];
    let name = after(text, "sig").unwrap_or(text);
    let real_time = || match after(name, "rtmin")? {
        [] => Some(SIGRTMIN() as u64),
        offset => integer(after(offset, "+")?)?.checked_add(SIGRTMIN() as u64),
    };
    word(name, NAMES).or_else(|| {
        let number = i32::try_from(integer(text).or_else(real_time)?).ok()?;
        let known = NAMES.iter().any(|name| name.1 == number)
            || (SIGRTMIN()..=SIGRTMAX()).contains(&number);
        known.then_some(number)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_as_people_type_them() {
        for (text, bytes) in [
            ("512", 512),
            ("4k", 4096),
            ("4 KiB", 4096),
            ("1MB", 1 << 20),
            ("1.5G", 3 << 29),
            (".5k", 512),
            ("2Gi", 2 << 30),
            ("64 bytes", 64),
        ] {
            assert_eq!(size(text.as_bytes()), Some(bytes), "{text}");
        }
        for text in ["", "k", "-1", "1,024", "1.024", "4 kk", "1.2.3k", "1.k", "0x10", "4k4"] {
            assert_eq!(size(text.as_bytes()), None, "{text}");
        }
        assert_eq!(size(b"99999999999999999999999T"), Some(usize::MAX));
    }

    #[test]
    fn shares_are_above_nothing_and_up_to_all() {
        let shares = ["80%", "12.5 %", "100%", "0%", "101%", "80", "%"];
        let expected = [Some(8000), Some(1250), Some(10_000), None, None, None, None];
        assert_eq!(shares.map(|text| share(text.as_bytes())), expected);
    }

    #[test]
    fn durations_need_a_unit() {
        for (text, ms) in [
            ("0", Some(0)),
            ("500ms", Some(500)),
            ("10 S", Some(10_000)),
            ("0.5s", Some(500)),
            ("2m", Some(120_000)),
            ("10", None),
        ] {
            assert_eq!(duration(text.as_bytes()), ms, "{text}");
        }
    }

    #[test]
    fn signals_by_name_or_number() {
        for text in ["USR1", "sigusr1", "10"] {
            assert_eq!(signal(text.as_bytes()), Some(libc::SIGUSR1));
        }
        assert_eq!(signal(b"RTMIN+2"), Some(libc::SIGRTMIN() + 2));
        for text in ["KILL", "9", "SEGV", "0", "32", "RTMIN+99", "4294967306"] {
            assert_eq!(signal(text.as_bytes()), None, "{text}");
        }
    }
}
