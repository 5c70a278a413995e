//! The settings parser.
#![no_main]

libfuzzer_sys::fuzz_target!(|environment: &[u8]| slubmalloc::model::parse_settings(environment));
