//! The search reaches what happens late or seldom, and a pass says what it left out.

use std::sync::atomic::{AtomicU8, Ordering};

use wreckon_sim::vfs::OpenOptions;
use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Report, Result, Run};

use crate::fixtures::{SOUND, save, saving, specimen, violation};

const RECORDS: u16 = 300;

/// What a log does wrong with one of its records.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Slip {
    SkipsSync,
    IgnoresErrors,
}

/// Commits 300 records, each in a page of its own, and slips on record number `at`.
fn long_log(slip: Slip, at: u16) -> CrashTest {
    let offset = |record: u16| u64::from(record) * 4096;
    let workload = move |run: &Run<u16>| {
        let file = run.fs().create("log")?;
        run.fs().sync_dir(".")?;
        for record in 1..=RECORDS {
            let slips = |how| (slip, at) == (how, record);
            let written = file.write_all_at(&record.to_le_bytes(), offset(record));
            let synced = written
                .and_then(|()| if slips(Slip::SkipsSync) { Ok(()) } else { file.sync_data() });
            synced.or_else(|error| if slips(Slip::IgnoresErrors) { Ok(()) } else { Err(error) })?;
            run.ack(record);
        }
        Ok(())
    };
    let check = move |after: &Aftermath<u16>| {
        // Only the record that may have slipped is read, which keeps the test quick.
        after.acked().iter().filter(|&&record| record == at).try_for_each(|&record| {
            let (file, mut bytes) = (after.fs().open("log", OpenOptions::read_only())?, [0; 2]);
            file.read_exact_at(&mut bytes, offset(record))?;
            if bytes == record.to_le_bytes() { Ok(()) } else { Err("a record is lost".into()) }
        })
    };
    CrashTest::new(workload, check)
}

#[test]
fn one_missing_sync_among_300_is_caught_within_a_few_seeds_wherever_it_is() {
    for at in [2, 141, 273] {
        violation(long_log(Slip::SkipsSync, at).seeds(20).run());
    }
}

#[test]
fn one_ignored_error_among_300_commits_is_caught() {
    for (fault, at) in [(Fault::Fsync, 273), (Fault::Enospc, 151), (Fault::Eio, 299)] {
        let found =
            violation(long_log(Slip::IgnoresErrors, at).faults(Faults::CRASHES | fault).run());
        assert_eq!(found.causes[0].fault, fault, "{found}");
    }
    let sound = long_log(Slip::IgnoresErrors, 0).faults(Faults::STANDARD - Fault::Flip);
    sound.seeds(10).run().assert();
}

#[test]
fn a_long_trace_is_folded_and_keeps_its_row_numbers() {
    let found = violation(long_log(Slip::SkipsSync, 273).run());
    let text = found.to_string();
    assert!(text.lines().count() < 30 && text.contains("like the 3 rows above"), "{text}");
    let last_row = text.lines().rfind(|line| line.contains("  ack ")).unwrap();
    let number: u64 = last_row.split_whitespace().next().unwrap().parse().unwrap();
    assert_eq!((found.calls, number), (2 + 2 * 273 - 1, found.calls + 273), "{text}");
    let loaded = Report::from_json(&long_log(Slip::SkipsSync, 273).run().to_json()).unwrap();
    assert_eq!(loaded.violations[0].to_string(), text);
}

fn warning(report: &Report, words: &str) -> Option<String> {
    report.assert();
    report.warnings.iter().find(|warning| warning.contains(words)).cloned()
}

#[test]
fn a_pass_counts_its_crash_points_and_names_a_budget_that_tries_every_kind() {
    // The start, five calls and the acknowledgement.
    let whole = saving("db", SOUND).exhaustive().seeds(1).run().searches[0].coverage;
    assert_eq!((whole.kinds, whole.kinds_tried, whole.points, whole.points_tried), (7, 7, 7, 7));

    let test = specimen("reset-first").fixed().seeds(5);
    let thin = test.clone().images(1).run();
    let coverage = thin.searches[0].coverage;
    assert!(coverage.kinds_tried < coverage.kinds && coverage.points_tried < coverage.points);
    assert!(thin.to_string().contains(&format!("tried {} of", coverage.kinds_tried)), "{thin}");
    let advice = warning(&thin, "never tried").unwrap();
    let images = advice.split(['(', ')']).nth(1).unwrap().parse().unwrap();
    assert_eq!(warning(&test.images(images).run(), "never tried"), None);
}

#[test]
fn a_pass_warns_if_recovery_was_never_crashed() {
    let warns = |test: CrashTest| warning(&test.seeds(20).run(), "only one round").is_some();
    assert!(warns(saving("db", SOUND)) && !warns(saving("db", SOUND).rounds(2)));
    assert!(!warns(specimen("reset-first").fixed().rounds(1)), "a subject's recovery always is");
}

#[test]
fn a_pass_names_each_fault_that_never_struck() {
    let test = saving("db", SOUND).faults(Faults::CRASHES | Fault::Eio);
    assert_eq!(warning(&test.run(), "never struck"), None);
    let creates = |run: &Run<()>| Ok(run.fs().create("db").map(|_| run.ack(()))?);
    let test =
        CrashTest::new(creates, |_| Ok(())).faults([Fault::Drop, Fault::Fsync, Fault::Short]);
    assert!(warning(&test.run(), "`fsync` and `short` never struck").is_some());
}

#[test]
fn a_test_that_differs_between_two_runs_of_a_seed_is_told_where() {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    fn next() -> u8 {
        NEXT.fetch_add(1, Ordering::Relaxed)
    }
    let difference = |workload: fn(&Run<()>) -> Result, exhaustive: bool| {
        let test = CrashTest::new(workload, |_| Ok(())).seeds(10);
        warning(&if exhaustive { test.exhaustive() } else { test }.run(), "not deterministic")
    };
    for exhaustive in [false, true] {
        let dice =
            |run: &Run<()>| Ok(save(run.fs(), "db", &[run.dice(|it| it.pick(b"ab"))], SOUND)?);
        assert_eq!(difference(dice, exhaustive), None);
        let bytes =
            difference(|run| Ok(save(run.fs(), "db", &[next()], SOUND)?), exhaustive).unwrap();
        assert!(bytes.contains("write to tmp at ") && bytes.contains("has other bytes"), "{bytes}");
    }
    let name =
        difference(|run| Ok(save(run.fs(), &next().to_string(), b"x", SOUND)?), false).unwrap();
    assert!(name.contains("where one run has the rename of tmp to "), "{name}");
}
