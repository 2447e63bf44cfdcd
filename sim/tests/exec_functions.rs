//! Code on `std::fs`, crash-tested from `cargo test`.

#![cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]

use std::env;
use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use wreckon_sim::disk::Call;
use wreckon_sim::exec::Exec;
use wreckon_sim::{Fault, Faults, Verdict};

fn saving(syncs_dir: bool) -> Exec {
    Exec::functions(
        || {
            let mut file = File::create("tmp")?;
            file.write_all(b"new")?;
            file.sync_all()?;
            fs::rename("tmp", "config")?;
            if syncs_dir {
                File::open(".")?.sync_all()?;
            }
            println!("saved");
            Ok(())
        },
        |after| {
            assert_eq!((after.round(), after.faults() - Faults::CRASHES), (1, Faults::NONE));
            assert!(after.acked().is_empty() || fs::read("config")? == b"new");
            Ok(())
        },
    )
}

#[test]
fn a_rename_without_a_directory_sync_is_caught() {
    let report = saving(false).run();
    let fix = &report.violations.first().unwrap_or_else(|| panic!("{report}")).missing_syncs[0];
    assert_eq!((fix.sync, fix.after), (Call::SyncDir, Call::Rename));
}

#[test]
fn with_the_sync_it_passes() {
    saving(true).assert();
}

#[test]
fn the_report_names_the_line_of_the_call() {
    let report = saving(false).run();
    let line = 1 + include_str!("exec_functions.rs")
        .lines()
        .position(|it| it.contains("fs::rename"))
        .unwrap();
    assert_eq!(
        report.violations[0].missing_syncs[0].site,
        format!("sim/tests/exec_functions.rs:{line}")
    );
}

#[test]
fn a_panic_acknowledges_nothing() {
    let test = Exec::functions(
        || {
            fs::write("f", "new").unwrap();
            Ok(())
        },
        |after| {
            assert_eq!(after.acked(), [""; 0]);
            Ok(())
        },
    );
    let report = test.faults(Fault::Enospc).run();
    assert!(report.verdict == Verdict::Pass && report.faults[&Fault::Enospc] > 0, "{report}");
}

/// The test that the next one runs, with the sync that `EXEC_TEST_SYNC` gives.
#[test]
#[ignore = "another test runs it"]
fn saves_a_file() {
    let (Ok(dir), Ok(sync)) = (env::var("EXEC_TEST_DIR"), env::var("EXEC_TEST_SYNC")) else {
        return;
    };
    let run = format!("echo new >tmp; {sync} mv tmp f");
    Exec::with_state(run, "cat f").setup("echo old >f").save_to(dir).assert();
}

#[test]
fn assert_tries_saved_failures_on_the_code_as_it_is_now_and_heeds_the_variables() {
    let dir = tempfile::tempdir().unwrap();
    let with = |sync: &str, variables: &[(&str, &str)]| {
        let mut test = Command::new(env::current_exe().unwrap());
        test.args(["--ignored", "--exact", "--nocapture", "saves_a_file"])
            .env("EXEC_TEST_DIR", dir.path());
        let output =
            test.env("EXEC_TEST_SYNC", sync).envs(variables.iter().copied()).output().unwrap();
        (output.status.success(), String::from_utf8_lossy(&output.stderr).into_owned())
    };
    let expect = |(passed, text): (bool, String), passes: bool, words: &str| {
        assert!(passed == passes && text.contains(words), "{text}");
    };
    expect(with("", &[]), false, "WRECKON_REPLAY=");
    expect(with("", &[]), false, "violation: 1 seed, 1 crash state");
    expect(with("", &[("WRECKON_SEED", "7")]), false, "Seed: 7");
    expect(with("sync tmp;", &[]), true, "has diverged");
    let saved = dir.path().join("saves_a_file-0.replay");
    expect(with("sync tmp;", &[("WRECKON_REPLAY", saved.to_str().unwrap())]), false, "diverged");
    expect(with("sync tmp;", &[("WRECKON_SEEDS", "many")]), false, "is not valid");
}
