//! Runs the fuzz targets' code over their saved inputs, with no fuzzer.

#[path = "../../fuzz/src/lib.rs"]
#[allow(unreachable_pub, reason = "the fuzz targets use it as a library")]
mod targets;

fn run(target: &str, harness: impl Fn(&[u8])) {
    let dir = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/fuzz").join(target);
    let inputs: Vec<_> = std::fs::read_dir(dir).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!inputs.is_empty());
    for input in inputs {
        println!("{}", input.display());
        harness(&std::fs::read(input).unwrap());
    }
}

#[test]
fn the_saved_schedules_break_no_invariant() {
    for subject in ["pager", "log", "batch"] {
        run(&format!("schedule_{subject}"), |bytes| targets::schedule(subject, bytes));
    }
}

#[test]
fn the_saved_damaged_logs_are_handled() {
    run("parse_log", targets::parse_log);
}

#[test]
fn the_saved_damaged_databases_are_handled() {
    run("parse_pager", targets::parse_pager);
}

#[test]
fn the_saved_batches_are_handled() {
    run("parse_batch", targets::parse_batch);
}

#[test]
fn the_saved_replay_texts_are_handled() {
    run("parse_replay", targets::parse_replay);
}

#[test]
fn the_saved_reports_are_handled() {
    run("parse_report", targets::parse_report);
}

#[test]
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
fn the_saved_replay_files_of_programs_are_handled() {
    run("parse_exec_replay", targets::parse_exec_replay);
}
