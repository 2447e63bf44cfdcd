//! Code that is written on `Fs` gets the same verdict natively as in process.

use wreckon_sim::{Verdict, subjects, zoo};

#[test]
fn the_engine_passes() {
    for test in subjects::all() {
        let report = test.native().seeds(4).run();
        assert_eq!(report.verdict, Verdict::Pass, "{report}");
    }
}

#[test]
fn some_specimens_are_caught_and_their_twins_are_cleared() {
    let names = ["rename-unsynced", "no-dir-sync", "write-through", "fsync-retry"];
    judge(zoo::specimens().iter().filter(|specimen| names.contains(&specimen.name())), 2);
}

#[test]
#[ignore = "it takes minutes"]
fn every_specimen_is_caught_and_its_twin_is_cleared() {
    judge(zoo::specimens().iter(), 50);
}

fn judge(specimens: impl Iterator<Item = &'static zoo::Specimen>, twin_seeds: u64) {
    for specimen in specimens {
        let report = specimen.broken().native().unshrunk().run();
        assert_eq!(report.verdict, Verdict::Violation, "{}: {report}", specimen.name());
        let report = specimen.fixed().native().seeds(twin_seeds).run();
        assert_eq!(report.verdict, Verdict::Pass, "{}: {report}", specimen.name());
    }
}
