//! The search catches every specimen, says why, and clears every twin.

use wreckon_sim::disk::Call;
use wreckon_sim::zoo::{Scores, specimens};
use wreckon_sim::{Profile, Verdict};

use crate::fixtures::{source_line, specimen, violation};

#[test]
fn every_specimen_is_caught_and_shrunk_and_every_twin_passes() {
    let scores = Scores::measure(|test| test.seeds(1000).run());
    assert_eq!(scores.verdict, Verdict::Pass, "{scores}");
    assert_eq!(scores.specimens.len(), if cfg!(feature = "threads") { 27 } else { 25 });
    let mut calls: Vec<_> = scores.specimens.iter().map(|it| it.shrunk_calls.unwrap()).collect();
    calls.sort_unstable();
    assert!(calls[calls.len() / 2] <= 15, "{scores}");
}

#[test]
fn each_specimen_is_caught_with_only_the_faults_that_it_needs() {
    for specimen in specimens() {
        let report = specimen.broken().faults(specimen.needs()).unshrunk().run();
        assert_eq!(report.verdict, Verdict::Violation, "{}", specimen.name());
    }
}

#[test]
fn where_the_fix_is_one_sync_the_explanation_names_the_call_that_it_must_follow() {
    for (name, sync, after, code) in [
        ("rename-unsynced", Call::Sync, Call::Write, "file.write_all_at(&value.0"),
        ("no-dir-sync", Call::SyncDir, Call::Create, "create(segment(store.next))"),
        ("unlink-as-commit", Call::SyncDir, Call::Unlink, "remove_file(\"journal\")"),
        ("checkpoint-first", Call::Sync, Call::Write, "store.wal.write_all_at("),
        ("reset-first", Call::Sync, Call::Write, "store.main.write_all_at("),
        ("rollover-hole", Call::Sync, Call::Write, "file.write_all_at(&frame, end)"),
        ("length-lags", Call::Sync, Call::SetLen, "file.set_len(length_for("),
        ("trusts-dirty-cache", Call::Sync, Call::Open, "open_or_create(fs, \"log\")"),
    ] {
        for first_seed in [0, 1000, 2000] {
            let violation = violation(specimen(name).broken().first_seed(first_seed).run());
            let [fix] = &violation.missing_syncs[..] else { panic!("{name}:\n{violation}") };
            assert_eq!((fix.sync, fix.after), (sync, after), "{name}:\n{violation}");
            assert!(source_line(&fix.site).contains(code), "{name}:\n{violation}");
            assert!(violation.explanation.contains(&fix.site));
        }
    }
}

#[test]
fn where_no_sync_is_the_fix_none_is_advised() {
    for name in ["write-through", "torn-create", "head-in-place", "fsync-retry", "damage-as-tear"] {
        let violation = violation(specimen(name).broken().run());
        assert!(violation.explanation.contains("\nNo added sync forbids this.\n"), "{violation}");
        assert_eq!(violation.missing_syncs, []);
    }
}

#[test]
fn an_unsynced_directory_is_caught_under_posix_alone() {
    let test = specimen("no-dir-sync").broken();
    assert_eq!(violation(test.run()).profiles, [Profile::Posix]);
    for profile in [Profile::Ext4, Profile::Xfs, Profile::Btrfs] {
        test.clone().profile(profile).run().assert();
    }
    assert_eq!(violation(specimen("unlink-as-commit").broken().run()).profiles, Profile::ALL);
}
