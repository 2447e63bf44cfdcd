//! The engine on the simulated disk: searches.

use std::path::Path;

use wreckon::SyncLevel;
use wreckon_sim::disk::FailedSync;
use wreckon_sim::subjects;
use wreckon_sim::{CrashTest, DiskSettings, Fault, Faults, Profile, Replay, Report, Run, reached};

fn passes(test: CrashTest, seeds: u64) -> Report {
    let report = test.seeds(seeds).run();
    report.assert();
    report
}

/// What a default search of every subject must reach.
const COMMON_MARKS: &[&str] = &[
    "backup",
    "clean reopen",
    "commit to a backup",
    "interrupted backup",
    "opened after Off",
    "patch",
    "prefix drop",
    "read-only open",
    "reuse",
    "stopped store",
    "tail rewrite",
    "torn tail",
    "zeroing ahead",
];
const PAGER_MARKS: &[&str] = &[
    "checkpoint",
    "checkpoint step",
    "deferred checkpoint",
    "directory that takes no new file",
    "megabytes unsynced",
    "pinned page",
    "rollback to a savepoint",
    "savepoint for each statement",
    "snapshot",
    "sparse copy on a full disk",
    "spill",
];
const LOG_MARKS: &[&str] = &[
    "backup in the place of an open log",
    "backup of an emptied log",
    "backup over the old files",
    "damage ahead of a follower",
    "damaged prefix dropped",
    "damaged suffix cut",
    "fetch where a record was cut",
    "followed record",
    "follower of a closed log",
    "follower of a read-only log",
    "lagging follower",
    "lazy open",
    "lazy open with nothing read",
    "megabytes unsynced",
    "old head",
    "overtaken follower",
    "padding cut under a follower",
    "parent that cannot be read",
    "rollover",
    "segment removal",
    "spare segments removed for room",
    "stale LSN",
    "suffix cut",
];
const BATCH_MARKS: &[&str] = &[
    "call from a callback",
    "checkpoint",
    "logged state",
    "poisoned state",
    "rollover",
    "saved state",
    "segment removal",
];

#[test]
fn each_subject_survives_the_faults_that_it_claims_and_reaches_its_rare_paths() {
    for (test, own) in subjects::all().into_iter().zip([PAGER_MARKS, LOG_MARKS, BATCH_MARKS]) {
        let report = test.run();
        report.assert();
        let mut marks = COMMON_MARKS.iter().chain(own);
        assert_eq!(marks.find(|mark| !report.reached.contains_key(**mark)), None);
        let claimed = Faults::STANDARD | Fault::Shred | Fault::Erase | Fault::Stale;
        assert!(claimed.iter().all(|fault| report.faults[&fault] > 0));
    }
}

#[test]
fn a_search_runs_processes_with_and_without_open_dir() {
    let workload = |run: &Run<()>| {
        reached(if run.fs().open_dir(".")?.is_some() { "with" } else { "without" });
        Ok(run.fs().write("file", "bytes")?)
    };
    let report = passes(CrashTest::new(workload, |_| Ok(())), 10);
    assert_eq!(report.reached.keys().collect::<Vec<_>>(), ["with", "without"]);
}

#[test]
fn extra_loses_nothing_where_full_loses_an_unvouched_commit() {
    let loses = |test: CrashTest| {
        passes(test.faults(Faults::CRASHES | Fault::Flip | Fault::Erase), 400).unvouched_losses > 0
    };
    let at = |level| subjects::all_at(level).into_iter().map(loses).collect::<Vec<_>>();
    assert_eq!(at(SyncLevel::Extra), [false; 3]);
    assert_eq!(at(SyncLevel::Full), [true; 3]);
}

#[test]
fn each_subject_survives_other_disks() {
    let disk = DiskSettings::new();
    for disk in [
        disk.profile(Profile::Ext4),
        disk.profile(Profile::Xfs),
        disk.profile(Profile::Btrfs).failed_sync(FailedSync::Reverts),
        // Sectors smaller than any header of ours.
        disk.geometry(16, 512).unwrap(),
    ] {
        for test in subjects::all() {
            test.disk(disk).seeds(200).run().assert();
        }
    }
}

#[test]
fn bugs_that_the_search_found_stay_fixed() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/replays/engine");
    let paths: Vec<_> = dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let replay = Replay::load(path).unwrap();
        let test =
            subjects::all().into_iter().find(|test| test.name() == replay.subject()).unwrap();
        // A fix changes the calls, so the replay may diverge. Its seed's search must pass as well.
        let report = test.replay(&replay);
        assert!(report.violations.is_empty(), "{report}");
        test.first_seed(replay.seed()).seeds(1).run().assert();
    }
}
