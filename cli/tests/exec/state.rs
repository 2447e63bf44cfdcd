//! `--state`: the right answers are learnt from the run, and a first user's mistakes are named.

use crate::{Home, Ran, has, python};

const SAVE: &str = "save() { echo $1 >tmp && sync tmp && mv tmp f && sync .; }";

fn with_state(run: &str, state: &str, options: &str) -> Ran {
    let run = format!("{SAVE}; {run}");
    let commands = ["exec", "--setup", "echo 0 >f", "--run", &run, "--state", state];
    Home::new().run(&[&commands[..], &options.split_whitespace().collect::<Vec<_>>()].concat())
}

fn invariant(ran: &Ran) -> &str {
    ran.report["violations"][0]["invariant"].as_str().unwrap()
}

#[test]
fn a_sound_program_passes_with_and_without_acknowledgements() {
    with_state("save 1", "cat f", "").expect(0, "pass");
    with_state("for n in 1 2 3; do save $n && echo $n; done", "cat f", "")
        .expect(0, "pass")
        .without("changed nothing");
}

#[test]
fn each_invariant_is_told_from_the_others() {
    let emptied = with_state("echo 1 >f", "cat f", "--faults kill").expect(1, "found  (nothing)");
    assert_eq!(
        (invariant(&emptied), &emptied.report["violations"][0]["expected"]),
        ("atomic", &serde_json::json!(["0", "1"]))
    );
    let lost = with_state("echo 1 >tmp; sync tmp; mv tmp f; echo one", "cat f", "")
        .expect(1, "before the run");
    assert_eq!(invariant(&lost), "durable");
    let missing = with_state("echo 1 >tmp; rm f; mv tmp f", "cat f", "--faults kill")
        .expect(1, "--state exited");
    assert_eq!(invariant(&missing), "opens");
    assert_eq!(invariant(&with_state("save 1; echo one", "cat f", "--faults flip")), "honest");
    with_state(
        "save 1; echo one",
        "echo 0 | cmp -s - f || echo 1 | cmp - f && cat f",
        "--faults flip --max-states 30",
    )
    .expect(0, "pass");
}

#[test]
fn a_long_state_is_shown_as_a_diff_and_the_failure_replays() {
    let home = Home::new();
    let run = "sed -i s/^20$/x/ f; sed -i s/^30$/y/ f";
    let found = home.run(&[
        "exec",
        "--setup",
        "seq 50 >f",
        "--run",
        run,
        "--state",
        "cat f",
        "--faults",
        "kill",
    ]);
    let found = found.expect(1, "| - 20\n  | + x");
    home.run(&["replay", found.report["violations"][0]["replay"].as_str().unwrap()])
        .expect(1, "| + x");
}

#[test]
fn a_run_with_an_error_is_held_to_the_states_of_the_run_without_it() {
    let errors = "--faults kill,drop,eio,enospc,fsync --max-states 150";
    with_state("save 1 && echo one && save 2 && echo two", "cat f", errors).expect(0, "pass");
    with_state("for n in 1 2 3; do save $n && echo $n; done; true", "cat f", errors)
        .expect(0, "pass");
    let home = Home::new();
    let careless = format!("{SAVE}; save 1; echo one");
    let found = home.run(&[
        "exec",
        "--setup",
        "echo 0 >f",
        "--run",
        &careless,
        "--state",
        "cat f",
        "--faults",
        "enospc",
    ]);
    let found = found.expect(1, "durable");
    home.run(&["replay", found.report["violations"][0]["replay"].as_str().unwrap()])
        .expect(1, "durable");
    with_state("save $$ && echo one", "cat f", errors).expect(0, "something else each time");
}

#[test]
fn later_rounds_learn_their_own_states() {
    let counts = "save $(($(cat f) + 1)) && echo saved";
    with_state(counts, "cat f", "--rounds 2 --max-states 200").expect(0, "pass");
    let trusts = "grep -q 1 f || save 1; echo saved";
    with_state(trusts, "cat f", "").expect(0, "pass");
    assert_eq!(invariant(&with_state(trusts, "cat f", "--rounds 2")), "durable");
}

#[test]
fn a_check_beside_it_gets_an_image_of_its_own() {
    let with = |check| {
        let run = format!("{SAVE}; save 1");
        Home::new().run(&[
            "exec",
            "--setup",
            "echo 0 >f",
            "--run",
            &run,
            "--state",
            "cat f; rm f",
            "--check",
            check,
        ])
    };
    with("[ -e f ]").expect(0, "pass");
    with("[ ! -e tmp ]").expect(1, "--check exited");
}

#[test]
fn the_mistakes_of_a_first_test_are_named() {
    with_state("save 1", "cat f; date +%N", "").expect(2, "two different things");
    with_state("echo 1 >f", "cat f; date +%s", "").expect(2, "two different things");
    with_state(": >g", "cat g", "").expect(2, "on what --setup left");
    with_state("save 1", "no-such-program f", "").expect(2, "$WRECKON_ORIGIN");
    with_state("save 1; exit 1", "cat f", "").expect(2, "status 1").without("$WRECKON_ORIGIN");
    with_state("save 1; echo one", "echo same", "").expect(0, "the same before and after");
    with_state("echo begun; save 1; echo one", "cat f", "")
        .expect(0, "1 of 2 acknowledgements changed nothing");
    with_state("for n in 1 2 3; do save $n; echo $n; done | tac", "cat f", "")
        .expect(2, "buffer its output");
}

#[test]
fn a_junit_report_is_well_formed_whatever_the_commands_print() {
    if !has("python3") {
        return;
    }
    let home = Home::new();
    let state = r#"printf '<&"\033\357\277\276]]>'; cat f"#;
    for (run, status, failures) in [("echo 1 >f", 1, 1), (": >g", 0, 0)] {
        home.run(&[
            "exec",
            "--setup",
            "echo 0 >f",
            "--run",
            run,
            "--state",
            state,
            "--junit",
            "r.xml",
        ])
        .expect(status, "");
        let read = format!(
            "import xml.etree.ElementTree as E; r = E.parse('r.xml').getroot()\n\
             assert r.get('tests') == '1' and len(r.findall('*/testcase/failure')) == int(r.get('failures')) == {failures}"
        );
        let mut parser = std::process::Command::new("sh");
        assert!(
            parser
                .args(["-c", &python(&read)])
                .current_dir(home.0.path())
                .status()
                .unwrap()
                .success()
        );
    }
}
