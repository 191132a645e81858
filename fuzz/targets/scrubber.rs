#![no_main]

libfuzzer_sys::fuzz_target!(|input: (&str, &[u8], u8)| credlane::fuzz::scrubber(input));
