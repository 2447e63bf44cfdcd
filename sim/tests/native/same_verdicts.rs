//! Code that is written on `Fs` gets the same verdict natively as in process.

use wreckon_sim::{Verdict, subjects, zoo};

#[test]
fn the_engine_passes() {
    for test in subjects::all() {
        let report = test.native().seeds(12).run();
        assert_eq!(report.verdict, Verdict::Pass, "{report}");
    }
}

#[test]
fn each_specimen_is_caught_and_its_twin_is_cleared() {
    for specimen in zoo::specimens() {
        let began = std::time::Instant::now();
        let report = specimen.broken().native().unshrunk().run();
        assert_eq!(report.verdict, Verdict::Violation, "{}: {report}", specimen.name());
        eprintln!(
            "{} {:?} {} seeds {} states",
            specimen.name(),
            began.elapsed(),
            report.seeds,
            report.crash_states
        );
        let report = specimen.fixed().native().seeds(8).run();
        assert_eq!(report.verdict, Verdict::Pass, "{}: {report}", specimen.name());
    }
}
