//! A trace names the line that made each call, or else its function.

use crate::{c_program, exec, exec_c};

#[test]
fn debug_information_gives_the_line_outside_the_c_library() {
    let source = include_str!("programs/lines.c");
    let line = 1 + source.lines().position(|line| line.contains("/* the write */")).unwrap();
    for flags in ["-g", "-g -O2 -no-pie", "-g -O2 -static"] {
        let Some(program) = c_program("lines", flags) else { continue };
        let ran = exec_c(": >f", &program, "", "--faults drop").expect(1, "sync_file_range");
        let site = ran.report["violations"][0]["missing_syncs"][0]["site"].as_str().unwrap();
        assert!(site.ends_with(&format!("programs/lines.c:{line}")), "{flags}: {}", ran.text);
    }
}

#[test]
fn without_it_a_symbol_gives_the_function() {
    let Some((named, stripped)) = c_program("lines", "-O1").zip(c_program("lines", "-s")) else {
        return;
    };
    exec_c(": >f", &named, "", "--faults drop").expect(1, ":write(f) in save_number");
    exec_c(": >f", &stripped, "", "--faults drop").expect(1, ":write(f)").without("(f) in");
}

#[test]
fn a_long_output_is_shown_by_its_start_and_its_end() {
    let check = "[ -s f ] || { echo the reason; seq 5000; echo the end; exit 1; }";
    exec("echo a >f", "echo b >f", check, "")
        .expect(1, "| the reason")
        .expect(1, "| the end")
        .without("| 2500");
}
