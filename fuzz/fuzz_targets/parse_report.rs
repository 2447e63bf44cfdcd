//! The input is the JSON of a report.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| wreckon_fuzz::parse_report(bytes));
