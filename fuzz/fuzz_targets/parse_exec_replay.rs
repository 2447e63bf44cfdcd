//! The input is the replay file of a traced program.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| wreckon_fuzz::parse_exec_replay(bytes));
