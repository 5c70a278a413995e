//! Sequences of calls against the model, under the backend that the environment chooses.
#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| slubmalloc::model::run_calls(script));
