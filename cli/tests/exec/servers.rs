//! `--server`: it is started, awaited and ended for the run and for each image.

use crate::{Home, Ran, c_program};

/// Adds to the counter twice. `more` are further arguments, in which `CLIENT` stands for the client.
fn counting(home: &Home, variant: &str, more: &[&str]) -> Option<Ran> {
    let program = c_program("counter_server", "")?;
    let (server, client) = (format!("'{program}' run {variant}"), format!("'{program}' check"));
    let run = format!("{client} add && {client} add");
    let more: Vec<_> = more.iter().map(|it| it.replace("CLIENT", &client)).collect();
    let arguments =
        ["exec", "--setup", "truncate -s 8 counter", "--server", &server, "--run", &run];
    Some(
        home.run(&arguments.into_iter().chain(more.iter().map(String::as_str)).collect::<Vec<_>>()),
    )
}

const STATE: [&str; 2] = ["--state", "CLIENT get"];

#[test]
fn a_server_that_answers_before_it_syncs_is_caught_with_its_output_and_replays() {
    let home = Home::new();
    let Some(found) = counting(&home, "broken", &STATE) else { return };
    let found = found.expect(1, "durable").expect(1, "output ends:\n  | starting at 0");
    home.run(&["replay", found.report["violations"][0]["replay"].as_str().unwrap()])
        .expect(1, "durable");
}

#[test]
fn a_sound_server_passes_with_a_state_or_a_check_and_with_errors_and_rounds() {
    let check = r#"[ "$(CLIENT get)" -ge "$(wc -l <"$WRECKON_ACKED")" ]"#;
    for (variant, more) in [
        (
            "fixed",
            &[
                "--state",
                "CLIENT get",
                "--rounds",
                "2",
                "--faults",
                "kill,drop,fsync,eio",
                "--max-states",
                "60",
            ][..],
        ),
        ("fixed-daemon", &["--check", check, "--ready", "CLIENT get"]),
    ] {
        let Some(ran) = counting(&Home::new(), variant, more) else { return };
        ran.expect(0, "pass");
    }
}

#[test]
fn a_server_that_does_not_come_up_after_a_crash_breaks_opens() {
    let more = ["--check", "true", "--faults", "kill"];
    let Some(ran) = counting(&Home::new(), "fixed-locking", &more) else { return };
    ran.expect(1, "opens: --server exited with status 1 before it was ready");
}

#[test]
fn no_worker_and_no_shared_memory_outlives_the_command() {
    let home = Home::new();
    let Some(ran) = counting(&home, "fixed-untidy", &STATE) else { return };
    ran.expect(0, "pass");
    let segments = std::fs::read_to_string("/proc/sysvipc/shm").unwrap();
    let left = std::fs::read_to_string(home.0.path().join("left")).unwrap();
    assert!(left.lines().count() > 2);
    for line in left.lines() {
        let [object, segment, worker] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        assert!(
            !std::fs::exists(object).unwrap()
                && !std::fs::exists(format!("/proc/{worker}")).unwrap(),
            "{line}"
        );
        assert!(segments.lines().all(|it| it.split_whitespace().nth(1) != Some(segment)), "{line}");
    }
}

#[test]
fn a_server_that_never_listens_or_is_not_found_is_a_broken_test_that_says_so() {
    let with = |server, more: &[&str]| {
        let arguments =
            ["exec", "--server", server, "--run", ": >f", "--check", "true", "--timeout", "1s"];
        Home::new().run(&[&arguments[..], more].concat())
    };
    with("echo waiting; sleep 60", &[])
        .expect(2, "nothing listens on $WRECKON_PORT")
        .expect(2, "| waiting");
    with("sleep 60", &["--ready", "echo refused; false"])
        .expect(2, "was not ready within 1s")
        .expect(2, "| refused");
    with("sleep 60", &["--ready", "no-such-client"]).expect(2, "not found");
    with("no-such-server", &[])
        .expect(2, "status 127 before it was ready")
        .expect(2, "$WRECKON_ORIGIN");
    with("true", &[]).expect(2, "status 0 before it was ready");
}
