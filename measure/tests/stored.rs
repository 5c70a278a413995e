//! Results that users have stored keep opening.

use slubmalloc_measure::{Figure, Results};
use std::path::Path;

const FIRST: &str = include_str!("results-v1.json");

fn load(text: &str) -> anyhow::Result<Results> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, text)?;
    Results::load(file.path())
}

#[test]
fn the_first_format_opens_whole() {
    let results = load(FIRST).unwrap();
    assert_eq!(results.rows[0].best("glibc", Figure::Seconds), Some(0.093644193));
    let value = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    assert_eq!(value(&results.to_json()), value(FIRST));
    assert_eq!(load(&format!("\u{feff}{FIRST}")).unwrap(), results);
}

#[test]
fn a_later_format_or_a_missing_file_is_named() {
    let later = load(&FIRST.replace(r#""format_version": 1"#, r#""format_version": 2"#));
    assert!(format!("{:#}", later.unwrap_err()).contains("format_version is 2"));
    assert!(
        Results::load(Path::new("missing.json")).unwrap_err().to_string().contains("missing.json")
    );
}
