//! Each finding in `docs/other-engines.md` still happens, from its replay file.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use wreckon_sim::Invariant::{Atomic, Durable, Honest, Opens, Stable};
use wreckon_sim::{CrashTest, Fault, Invariant, Replay, Verdict};

use crate::redb::{OldRedb, Redb, Usage};
use crate::sqlite::Sqlite;

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn load(name: &str) -> Replay {
    Replay::load(repository().join(format!("corpus/replays/other/{name}.replay"))).unwrap()
}

/// Each file's name, its test, what it breaks, and words from its report.
fn findings() -> Vec<(&'static str, CrashTest, Invariant, &'static str)> {
    let wal = || Sqlite::new("WAL", "FULL");
    let delete = |synchronous| Sqlite::new("DELETE", synchronous);
    let careful = Usage::CAREFUL;
    let in_place = Usage { creates_aside: false, ..careful };
    let verifying = Usage { checks_integrity: true, ..careful };
    vec![
        ("sqlite-journal-returns", delete("FULL").test(), Durable, "unlink of db-journal"),
        ("sqlite-no-syncs", delete("OFF").test(), Opens, "malformed"),
        ("sqlite-unstable-wal", wal().held_to_stable().test(), Stable, "write to db-wal"),
        ("sqlite-unstable-journal", delete("EXTRA").held_to_stable().test(), Stable, "unlink"),
        ("sqlite-first-rollback", delete("EXTRA").test(), Opens, "set_len of db"),
        ("sqlite-fsync-wal", wal().test(), Durable, "sync of db-wal"),
        ("sqlite-fsync-journal", delete("EXTRA").test(), Atomic, "sync of db-journal"),
        ("sqlite-fsync-directory", wal().test(), Durable, "sync of the directory"),
        ("sqlite-eio-stat", wal().test(), Durable, "stat of db-journal"),
        ("sqlite-flip-page", delete("EXTRA").test(), Honest, "bytes that nobody wrote"),
        ("sqlite-flip-wal", wal().test(), Honest, "was acknowledged"),
        ("rusqlite-journal-mode", wal().hasty().test(), Durable, "sync of db-journal"),
        ("redb-length-lags", OldRedb(careful).test(), Opens, "set_len of db"),
        ("redb-creation", Redb(in_place).test(), Opens, "magic number"),
        (
            "redb-name-lost",
            Redb(Usage { syncs_dir: false, ..in_place }).test(),
            Durable,
            "creation of db",
        ),
        ("redb-fsync", Redb(careful).test(), Opens, "sync of db"),
        ("redb-flip-commit", Redb(verifying).test(), Honest, "was acknowledged"),
        ("redb-flip-page-type", Redb(careful).test(), Opens, "panicked"),
        ("redb-flip-panic", Redb(careful).test(), Opens, "panicked"),
    ]
}

#[test]
fn each_finding_replays() {
    for (name, test, invariant, words) in findings() {
        let report = test.unshrunk().replay(&load(name));
        // Only with its debug assertions does redb read the bytes that this one flips.
        if name == "redb-flip-panic" && !cfg!(debug_assertions) {
            assert_eq!(report.verdict, Verdict::Inconclusive, "{report}");
            continue;
        }
        let [violation] = &report.violations[..] else { panic!("{name}: {report}") };
        assert_eq!(violation.invariant, invariant, "{name}: {report}");
        assert!(violation.to_string().contains(words), "{name}: {report}");
        println!("{name}\n\n{violation}\n");
    }
}

#[test]
fn verifying_on_open_turns_redbs_panic_into_an_error() {
    let test = Redb(Usage { checks_integrity: true, ..Usage::CAREFUL }).test();
    for name in ["redb-flip-page-type", "redb-flip-panic"] {
        let report = test.replay(&load(name));
        assert_ne!(report.verdict, Verdict::Violation, "{report}");
        assert_eq!(report.faults[&Fault::Flip], 1, "{report}");
    }
}

#[test]
fn each_replay_file_is_a_documented_finding() {
    let docs = std::fs::read_to_string(repository().join("docs/other-engines.md")).unwrap();
    let files = std::fs::read_dir(repository().join("corpus/replays/other")).unwrap();
    let stem = |path: PathBuf| path.file_stem().unwrap().to_string_lossy().into_owned();
    let saved: BTreeSet<_> = files.map(|file| stem(file.unwrap().path())).collect();
    assert_eq!(saved, findings().into_iter().map(|finding| finding.0.to_owned()).collect());
    for name in saved {
        assert!(docs.contains(&format!("`{name}`")), "{name} is not in the docs");
    }
}
