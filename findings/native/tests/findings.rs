//! What the search finds in each crate, with no hint. To see one report:
//!
//! ```sh
//! cargo test --manifest-path findings/native/Cargo.toml sled -- --nocapture
//! ```

use wreckon_native_findings::table::{self, Batch, Table};
use wreckon_native_findings::{fjall::Fjall, jammdb::Jammdb, redb::Redb, sled::Sled};
use wreckon_sim::{Aftermath, CrashTest, Fault, Invariant, Run, Subject, Verdict, Violation};

/// What redb says of a file whose creation a crash has cut short.
const REDB_CREATION_ID: &str = "44d8d040";

/// What sled says of a snapshot that a kill has cut short.
const SLED_SNAPSHOT_ID: &str = "90c2391c";

fn first_violation(test: CrashTest) -> Violation {
    let report = test.native().run();
    println!("{report}");
    report.violations.into_iter().next().expect("the search finds a violation")
}

fn blames(violation: &Violation, source: &str) -> bool {
    violation.causes.iter().any(|cause| cause.site.contains(source))
}

#[test]
fn sled_loses_what_it_has_flushed() {
    let found = first_violation(CrashTest::subject(Sled).accept(SLED_SNAPSHOT_ID));
    assert_eq!(found.invariant, Invariant::Durable);
    assert!(blames(&found, "sled-0.34.7/src/pagecache/"));
}

#[test]
fn sled_does_not_open_after_a_kill_while_it_writes_a_snapshot() {
    let found = first_violation(CrashTest::subject(Sled).faults(Fault::Kill).rounds(1));
    assert_eq!(found.id, SLED_SNAPSHOT_ID);
    assert!(found.explanation.contains(".generating"));
}

#[test]
fn fjall_does_not_open_after_a_torn_last_batch() {
    let found = first_violation(CrashTest::subject(Fjall));
    assert_eq!(found.invariant, Invariant::Opens);
    assert!(blames(&found, "fjall-3.1.13/src/journal/"));
}

#[test]
fn jammdb_publishes_its_meta_page_before_its_data_is_synced() {
    let found = first_violation(CrashTest::subject(Jammdb));
    assert!(blames(&found, "jammdb-0.11.0/src/tx.rs:316"));
    assert!(found.missing_syncs.iter().any(|sync| sync.site.contains("src/tx.rs:")));
}

#[test]
fn redb_fails_only_in_a_crash_during_its_creation() {
    let found = first_violation(CrashTest::subject(Redb));
    assert_eq!(found.id, REDB_CREATION_ID);
    let report = CrashTest::subject(Redb).native().seeds(200).accept(REDB_CREATION_ID).run();
    println!("{report}");
    assert_eq!(report.verdict, Verdict::Pass);
}

/// Runs a few batches, and after a kill opens and reads the store. It passes whatever it finds, so
/// that no search ends early.
fn unjudged<S: Subject<Op = Batch, Model = Table> + Copy>(subject: S) -> CrashTest {
    let workload = move |run: &Run<()>| {
        let mut store = subject.open(run.fs())?;
        for _ in 0..3 {
            subject.apply(&mut store, &run.dice(table::generate))?;
            run.ack(());
        }
        Ok(())
    };
    let check = move |after: &Aftermath<()>| {
        let _ = subject.open(after.fs()).and_then(|mut store| subject.read(&mut store));
        Ok(())
    };
    CrashTest::new(workload, check).native().faults(Fault::Kill).images(1).seeds(200)
}

fn assert_seeds_repeat(test: &CrashTest) {
    let digests = [1, 2].repeat(5).into_iter().map(|jobs| {
        let report = test.clone().jobs(jobs).run();
        println!("{} on {jobs} jobs, {} states", report.digest, report.crash_states);
        assert_eq!(report.verdict, Verdict::Pass, "{report}");
        report.digest
    });
    let digests: Vec<_> = digests.collect();
    assert!(digests.iter().all(|digest| *digest == digests[0]));
}

#[test]
#[ignore = "it takes minutes"]
fn seeds_of_fjall_repeat_on_one_job_and_on_two() {
    assert_seeds_repeat(&unjudged(Fjall));
}

#[test]
#[ignore = "it takes minutes"]
fn seeds_of_sled_repeat_on_one_job_and_on_two() {
    assert_seeds_repeat(&unjudged(Sled));
}
