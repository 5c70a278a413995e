//! Our settings for those of jemalloc and mimalloc, which have no effect on slubmalloc.

use crate::output::printable;

/// The peer's option, its value, and our setting. `*` is any value, and stands for it in ours.
type Rule = (&'static str, &'static str, &'static str);

const JEMALLOC: [Rule; 14] = [
    ("dirty_decay_ms", "-1", "PURGE_DELAY=never"),
    ("dirty_decay_ms", "*", "PURGE_DELAY=*ms"),
    ("background_thread", "true", "BACKGROUND=1"),
    ("background_thread", "false", "BACKGROUND=0"),
    ("thp", "always", "HUGEPAGES=always"),
    ("thp", "never", "HUGEPAGES=never"),
    ("stats_print", "true", "STATS=text"),
    ("junk", "true", "DEBUG=P"),
    ("prof", "true", "PROFILE=heap.%p"),
    ("prof_final", "true", "PROFILE=heap.%p"),
    ("prof_prefix", "*", "PROFILE=*.%p"),
    ("prof_gdump", "true", "PROFILE_PEAK=peak.%p"),
    ("prof_leak", "true", "LEAKS=1"),
    ("narenas", "*", "CPUS=*"),
];

const MIMALLOC: [Rule; 8] = [
    ("PURGE_DELAY", "-1", "PURGE_DELAY=never"),
    ("PURGE_DELAY", "*", "PURGE_DELAY=*ms"),
    ("RESET_DELAY", "*", "PURGE_DELAY=*ms"),
    ("ALLOW_THP", "0", "HUGEPAGES=never"),
    ("ALLOW_LARGE_OS_PAGES", "1", "HUGEPAGES=always"),
    ("LARGE_OS_PAGES", "1", "HUGEPAGES=always"),
    ("SHOW_STATS", "1", "STATS=text"),
    ("GUARDED_SAMPLE_RATE", "*", "GUARD=*"),
];

fn ours(rules: &[Rule], option: &str, value: &str) -> Option<String> {
    if option == "lg_prof_sample" {
        return Some(format!("PROFILE_INTERVAL={}", 1u64.checked_shl(value.parse().ok()?)?));
    }
    let rule = rules.iter().find(|rule| rule.0 == option && [value, "*"].contains(&rule.1))?;
    Some(rule.2.replace('*', value))
}

fn note(theirs: String, ours: Option<String>) -> String {
    let accepts = |ours: &String| allocator::c::tools::accepts(ours.as_bytes(), &mut String::new());
    printable(&match ours.map(|ours| format!("SLUBMALLOC_{ours}")).filter(accepts) {
        Some(ours) => format!("{theirs} has no effect; use {ours}"),
        None => format!("{theirs} has no effect, and no equivalent"),
    })
}

/// A line for each option in a variable, if that is a peer's.
fn notes(name: &str, value: &str) -> Vec<String> {
    if let Some(option) = name.strip_prefix("MIMALLOC_") {
        let word = match value.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => "1",
            "false" | "no" | "off" => "0",
            _ => value,
        };
        return vec![note(format!("{name}={value}"), ours(&MIMALLOC, option, word))];
    }
    let pairs =
        value.split(',').map(str::trim).filter(|pair| name == "MALLOC_CONF" && !pair.is_empty());
    let equivalent = |pair: &str| {
        pair.split_once(':').and_then(|(option, value)| ours(&JEMALLOC, option, value))
    };
    pairs.map(|pair| note(format!("{pair} in MALLOC_CONF"), equivalent(pair))).collect()
}

pub fn mention() {
    for (name, value) in std::env::vars_os() {
        for note in notes(&name.to_string_lossy(), &value.to_string_lossy()) {
            eprintln!("slubmalloc: note: {note}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_library_takes_each_equivalent() {
        for (option, value, _) in JEMALLOC {
            let notes = notes("MALLOC_CONF", &format!("{option}:{}", value.replace('*', "8")));
            assert!(notes[0].contains("; use SLUBMALLOC_"), "{notes:?}");
        }
        for (option, value, _) in MIMALLOC {
            let notes = notes(&format!("MIMALLOC_{option}"), &value.replace('*', "8"));
            assert!(notes[0].contains("; use SLUBMALLOC_"), "{notes:?}");
        }
    }
}
