//! Control runs, doubts, what a failure keeps, and what is left behind.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::{Home, Ran, exec, has, once_saved, python};

#[test]
fn a_command_that_fails_without_faults_exits_2_and_is_named_with_its_output() {
    exec("echo oh >&2; exit 4", ": >f", "true", "")
        .expect(2, "--setup exited with status 4\n  | oh");
    exec("", ": >f; exit 5", "true", "").expect(2, "--run exited with status 5");
    exec("", ": >f", "echo wrong; exit 6", "")
        .expect(2, "--check exited with status 6")
        .expect(2, "| wrong");
}

#[test]
fn a_check_that_hangs_on_a_crash_image_is_a_violation() {
    let ran = exec("", "echo x >f", "[ -s f ] || sleep 60", "--timeout 3s");
    ran.expect(1, "did not end within 3s");
}

#[test]
fn what_cannot_be_followed_is_inconclusive_and_never_a_pass() {
    exec("", "echo saved", "true", "").expect(3, "changed nothing");
    if has("python3") {
        let whiteout = "import ctypes; open('f', O_CREAT); \
                        assert ctypes.CDLL(None).syscall(316, d, b'f', d, b'g', 4) == 0";
        exec("", &python(whiteout), "true", "").expect(3, "RENAME_WHITEOUT");
    }
}

#[test]
fn a_change_by_an_untraced_process_is_noticed() {
    let home = Home::new();
    let run = r#"echo x >f; pwd >"$WRECKON_ORIGIN/place"; until [ -e stray ]; do sleep 0.01; done"#;
    let child = home.command(&["exec", "--run", run, "--check", "true"]).spawn().unwrap();
    std::fs::write(Path::new(&line_of(&home, "place")).join("stray"), "").unwrap();
    Ran::from(child.wait_with_output().unwrap()).expect(3, "stray is not as the traced calls");
}

/// Waits for a whole line in a file.
fn line_of(home: &Home, name: &str) -> String {
    for _ in 0..6000 {
        let text = std::fs::read_to_string(home.0.path().join(name)).unwrap_or_default();
        if let Some(line) = text.strip_suffix('\n') {
            return line.to_owned();
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("{name} was never written");
}

#[test]
fn a_failure_keeps_its_image_and_replays_although_the_program_is_random() {
    let home = Home::new();
    let run = "name=$(od -An -N8 -tx8 /dev/urandom | tr -d ' '); : >$name; echo $name";
    let check = once_saved(r#"[ -e "$(cat "$WRECKON_ACKED")" ]"#);
    let found = home
        .run(&["exec", "--setup", ": >kept", "--run", run, "--check", &check])
        .expect(1, "LOST");
    let field =
        |ran: &Ran, key: &str| ran.report["violations"][0][key].as_str().unwrap().to_owned();
    let image = std::fs::read_dir(home.0.path().join(field(&found, "image"))).unwrap();
    assert_eq!(image.map(|entry| entry.unwrap().file_name()).collect::<Vec<_>>(), ["kept"]);

    let (file, text) = (home.0.path().join("copy"), field(&found, "replay_text"));
    for saved in [text.clone(), format!("\u{feff}\r\n{}", text.replace('\n', "\r\n\r\n"))] {
        std::fs::write(&file, saved).unwrap();
        let again = home.run(&["replay", "copy"]).expect(1, "LOST");
        assert_eq!(field(&again, "message"), field(&found, "message"));
    }
    std::fs::write(&file, text.replacen('{', "[", 1)).unwrap();
    let refused = home.command(&["replay", "copy"]).output().unwrap();
    assert!(
        refused.status.code() == Some(2)
            && String::from_utf8_lossy(&refused.stderr).contains("line ")
    );
}

#[test]
fn a_replay_whose_check_cannot_run_here_is_a_failed_control_run() {
    let home = Home::new();
    let script = home.0.path().join("check");
    std::fs::write(&script, once_saved("[ -s f ]")).unwrap();
    let check = r#"sh "$WRECKON_ORIGIN/check""#;
    let found = home.run(&["exec", "--run", "echo a >f; echo saved", "--check", check]);
    let found = found.expect(1, "LOST").report;
    std::fs::remove_file(script).unwrap();
    let file = found["violations"][0]["replay"].as_str().unwrap();
    home.run(&["replay", file]).expect(2, "$WRECKON_ORIGIN is the one");
}

#[test]
fn a_pass_warns_of_a_line_that_was_never_ended() {
    exec("true", "echo a >f; printf saved", &once_saved("[ -s f ]"), "")
        .expect(0, "warning: nothing was acknowledged");
}

#[test]
fn a_version_1_replay_file_still_reproduces() {
    let file =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/replays/exec/rename-unsynced.replay");
    Home::new().run(&["replay", file]).expect(1, "write to tmp");
}

#[test]
fn the_number_of_jobs_changes_nothing_and_max_states_bounds_the_search() {
    let run = "for name in a b c d; do echo x >$name; echo $name; done";
    let [one, two] =
        [1, 2].map(|jobs| exec("", run, "true", &format!("--jobs {jobs} --max-states 60")).report);
    assert_eq!((&one["digest"], &one["crash_states"]), (&two["digest"], &two["crash_states"]));
    assert!((40..=60).contains(&one["crash_states"].as_u64().unwrap()), "{one}");
}

#[test]
fn no_process_and_no_directory_outlives_the_command_even_on_ctrl_c() {
    for (rest, status) in [("", 0), ("wait", 3)] {
        let (home, scratch) = (Home::new(), tempfile::tempdir().unwrap());
        let run = format!(
            r#": >f; setsid sleep 600 >/dev/null 2>&1 & echo $! >"$WRECKON_ORIGIN/pid"; {rest}"#
        );
        let mut command = home.command(&["exec", "--run", &run, "--check", "true"]);
        let child = command.env("TMPDIR", scratch.path()).spawn().unwrap();
        let sleeper = line_of(&home, "pid");
        if status == 3 {
            let interrupt = format!("kill -INT {}", child.id());
            assert!(Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
        }
        Ran::from(child.wait_with_output().unwrap()).expect(status, "crash states");
        // A process that has ended keeps its entry until something reaps it, with no command line.
        assert_eq!(std::fs::read(format!("/proc/{sleeper}/cmdline")).unwrap_or_default(), b"");
        assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
    }
}

#[test]
fn where_ptrace_is_not_to_be_had_it_says_how_to_allow_it() {
    if has("strace") {
        let home = Home::new();
        let mut traced = Command::new("strace");
        traced
            .args(["-f", "-o", "/dev/null", env!("CARGO_BIN_EXE_wreckon")])
            .current_dir(home.0.path());
        let output =
            traced.args(["exec", "--run", ": >f", "--check", "true", "--json", "-"]).output();
        Ran::from(output.unwrap()).expect(3, "--cap-add=SYS_PTRACE");
    }
}
