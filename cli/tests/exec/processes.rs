//! Programs that are killed, stopped, left running or built with a sanitizer.

use crate::{Home, c_program, exec, exec_c, once_saved};

#[test]
fn a_call_whose_process_is_killed_is_recorded_if_it_had_its_effect() {
    let Some(program) = c_program("killed_writer", "") else { return };
    // A recording that disagreed with the real directory would be inconclusive.
    exec_c("", &program, "", "--faults kill --max-states 10").expect(0, "pass");
}

#[test]
fn a_child_that_outlives_the_shell_is_followed_to_its_end() {
    let run = "(sleep 0.5; echo a >f; SYNC echo saved) &";
    exec("", &run.replace("SYNC", ""), &once_saved("[ -s f ]"), "").expect(1, "LOST");
    exec("", &run.replace("SYNC", "sync;"), &once_saved("[ -s f ]"), "")
        .expect(0, "pass")
        .without("running");
    exec("", ": >f; echo saved; sleep 600 &", "true", "").expect(0, "left `sleep` running");
}

#[test]
fn a_stopped_child_stays_stopped_until_it_is_told_to_go_on() {
    let run =
        "sh -c 'kill -STOP $$; : >late' & until grep -qi '^State:.t' /proc/$!/status; do :; done
        sleep 0.2; [ ! -e late ] || exit 9; kill -CONT $!; wait; [ -e late ] && echo saved";
    exec("", run, "true", "").expect(0, "pass");
}

#[test]
fn a_daemon_that_a_check_leaves_is_ended_before_the_next_image() {
    let home = Home::new();
    let check = r#"setsid sh -c 'echo $$ >>"$WRECKON_ORIGIN/pids"; : >up; exec sleep 600' >/dev/null 2>&1 &
        until [ -e up ]; do sleep 0.01; done"#;
    home.run(&["exec", "--run", ": >f; echo saved", "--check", check]).expect(0, "pass");
    for pid in std::fs::read_to_string(home.0.path().join("pids")).unwrap().lines() {
        assert_eq!(std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default(), b"");
    }
}

#[test]
fn a_program_that_was_built_with_a_sanitizer_is_traced_like_any_other() {
    let Some(program) = c_program("lines", "-g -fsanitize=address") else { return };
    exec_c(": >f", &program, "", "--faults drop").expect(1, "lines.c:");
}

#[test]
fn a_rename_out_of_the_directory_fails_as_between_file_systems() {
    let run = r#"echo a >f; mv f "$WRECKON_ORIGIN/moved"; echo saved"#;
    exec("", run, "true", "").expect(0, "refused with EXDEV");
}
