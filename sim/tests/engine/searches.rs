//! The engine on the simulated disk: searches.

use std::path::Path;

use wreckon::SyncLevel;
use wreckon_sim::disk::FailedSync;
use wreckon_sim::subjects;
use wreckon_sim::{CrashTest, DiskSettings, Fault, Faults, Profile, Replay, Report};

fn passes(test: CrashTest, seeds: u64) -> Report {
    let report = test.seeds(seeds).run();
    report.assert();
    report
}

#[test]
fn each_subject_survives_the_faults_that_it_claims_and_reaches_its_rare_paths() {
    let common = [
        "backup",
        "clean reopen",
        "opened after Off",
        "patch",
        "prefix drop",
        "read-only open",
        "reuse",
        "tail rewrite",
        "torn tail",
        "zeroing ahead",
    ];
    for test in subjects::all() {
        let own: &[_] = match test.name() {
            "pager" => &[
                "checkpoint",
                "deferred checkpoint",
                "pinned page",
                "snapshot",
                "spill",
                "checkpoint step",
                "rollback to a savepoint",
            ],
            "log" => &[
                "rollover",
                "segment removal",
                "suffix cut",
                "lazy open",
                "followed record",
                "overtaken follower",
            ],
            _ => &["checkpoint", "rollover", "segment removal"],
        };
        let report = passes(test, 1000);
        let missed = common.iter().chain(own).find(|mark| !report.reached.contains_key(**mark));
        assert_eq!(missed, None);
        let claimed = Faults::STANDARD | Fault::Erase | Fault::Stale;
        assert!(claimed.iter().all(|fault| report.faults[&fault] > 0));
    }
}

#[test]
fn padding_survives_shred() {
    for test in subjects::all() {
        let report =
            passes(test.faults(Faults::STANDARD | Fault::Erase | Fault::Stale | Fault::Shred), 300);
        assert!(report.faults[&Fault::Shred] > 0 && report.reached.contains_key("patch"));
    }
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
