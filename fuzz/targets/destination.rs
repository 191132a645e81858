#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| credlane::fuzz::destination(input));
