//! What `CrashTest::assert` does with the environment, seen from outside a test process.

use std::path::Path;
use std::process::Command;

use crate::fixtures::{NO_DIR_SYNC, SOUND, saving};

const CHILD: &str = "cargo_test::a_users_test";

#[test]
#[ignore = "the other tests here run it as a child"]
fn a_users_test() {
    if std::env::var_os("TWO").is_some() {
        saving("other", SOUND).assert();
    }
    saving("db", if std::env::var_os("BROKEN").is_some() { NO_DIR_SYNC } else { SOUND }).assert();
}

/// Whether the child passed, and what it printed.
fn child(package: &Path, variables: &[(&str, &str)]) -> (bool, String) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([CHILD, "--exact", "--ignored", "--nocapture"]).env_clear();
    let output = command
        .env("CARGO_MANIFEST_DIR", package)
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

fn trace(text: &str) -> &str {
    &text[text.find("  1  create").unwrap()..text.find("Possible on").unwrap()]
}

#[test]
fn a_failure_prints_its_seed_is_saved_and_is_tried_first() {
    let package = tempfile::tempdir().unwrap();
    let (package, broken) = (package.path(), ("BROKEN", "1"));
    let (passed, first) = child(package, &[broken]);
    assert!(!passed && first.contains("check: the check failed") && first.contains("fixtures.rs:"));
    let command = first.lines().find_map(|it| it.strip_prefix("Replay: WRECKON_SEED=")).unwrap();
    let (seed, rest) = command.split_once(' ').unwrap();
    assert_eq!(rest, format!("cargo test {CHILD}"));
    assert_eq!(trace(&child(package, &[broken, ("WRECKON_SEED", seed)]).1), trace(&first));

    // With no seeds to search, only the saved file can find the bug.
    let (passed, saved) = child(package, &[broken, ("WRECKON_SEEDS", "0")]);
    assert!(!passed && saved.contains("Replay: WRECKON_REPLAY="), "{saved}");
    assert_eq!(trace(&saved), trace(&first));

    let file = first.lines().find_map(|line| line.strip_prefix("Saved: ")).unwrap();
    assert_eq!(trace(&child(package, &[broken, ("WRECKON_REPLAY", file)]).1), trace(&first));

    // Once the bug is fixed, the file shows nothing, and the search decides.
    let (passed, fixed) = child(package, &[]);
    assert!(passed && fixed.contains("has diverged"), "{fixed}");
    let (passed, asked) = child(package, &[("WRECKON_REPLAY", file)]);
    assert!(!passed && asked.contains("inconclusive: diverged"), "{asked}");
}

#[test]
fn a_variable_that_makes_no_sense_fails_the_test_and_is_named() {
    let package = tempfile::tempdir().unwrap();
    for (name, words) in [
        ("WRECKON_SEED", "WRECKON_SEED=\"soon\" is not valid"),
        ("WRECKON_SEEDS", "WRECKON_SEEDS=\"soon\" is not valid"),
        ("WRECKON_REPLAY", "cannot replay soon"),
    ] {
        let (passed, text) = child(package.path(), &[(name, "soon")]);
        assert!(!passed && text.contains(words), "{text}");
    }
}

#[test]
fn a_count_of_seeds_is_written_as_on_the_command_line() {
    let package = tempfile::tempdir().unwrap();
    for count in ["2k", "2,000", "2e3"] {
        let (_, text) = child(package.path(), &[("BROKEN", "1"), ("WRECKON_SEEDS", count)]);
        assert!(text.contains("check: the check failed"), "{text}");
    }
}

#[test]
fn of_two_crash_tests_in_one_function_each_replays_only_its_own_failures() {
    let package = tempfile::tempdir().unwrap();
    let both = [("BROKEN", "1"), ("TWO", "1")];
    let first = child(package.path(), &both).1;
    let file = first.lines().find_map(|line| line.strip_prefix("Saved: ")).unwrap();
    let again = child(package.path(), &[both[0], both[1], ("WRECKON_REPLAY", file)]).1;
    assert_eq!(trace(&again), trace(&first));
}
