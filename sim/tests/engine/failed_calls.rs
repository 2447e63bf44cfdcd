//! Searches of whether a store reports each read, write or sync that fails. The subjects check what
//! it does afterwards.

use wreckon::{Log, LogOptions, Pager, PagerOptions};
use wreckon_sim::Fault::{Drop, Eio, Fsync, Kill};
use wreckon_sim::{Aftermath, CrashTest, Result, Run, reached};

use crate::metered::Metered;
use crate::support::{fill_pages, first_bytes, page_bytes};

/// Checks that a failed call has failed its operation.
fn judge(metered: &Metered, result: wreckon::Result<()>) -> Result {
    if let Some(call) = metered.take_calls().failed {
        assert!(result.is_err(), "a failed {call} was passed over");
        reached("reported");
    }
    Ok(result?)
}

fn search(test: CrashTest) {
    let report = test.faults([Kill, Drop, Eio, Fsync]).rounds(2).images(2).seeds(1000).run();
    report.assert();
    assert!(report.reached["reported"] > 0);
}

#[test]
fn a_log_passes_over_no_failure() {
    const OPTIONS: LogOptions = LogOptions::new().pad_to(512).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let metered = Metered::new(run.fs());
        let log = Log::open(&metered.fs(), "log", OPTIONS)?;
        assert_eq!(metered.take_calls().failed, None);
        for _ in 0..3 {
            let record = vec![1; run.dice(|dice| dice.size(1..700))];
            let lsns = log.append_all(&[&record, &record])?;
            judge(&metered, log.commit())?;
            run.ack(());
            judge(&metered, log.truncate_after(lsns[0]))?;
        }
        Ok(())
    };
    search(CrashTest::new(workload, |after: &Aftermath<()>| {
        assert!(first_bytes(after.fs(), OPTIONS).len() >= after.acked().len());
        Ok(())
    }));
}

#[test]
fn a_database_passes_over_no_failure() {
    const OPTIONS: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0).cache_size(0);
    let workload = |run: &Run<u8>| {
        let (metered, threshold) = (Metered::new(run.fs()), run.dice(|dice| dice.below(3000)));
        let mut pager = Pager::open(&metered.fs(), "db", OPTIONS.checkpoint_after(threshold))?;
        assert_eq!(metered.take_calls().failed, None);
        for byte in (1..5).map(|byte| 5 * u8::try_from(run.round()).unwrap() + byte) {
            judge(&metered, fill_pages(&mut pager, 0..2, byte))?;
            run.ack(byte);
        }
        Ok(())
    };
    search(CrashTest::new(workload, |after: &Aftermath<u8>| {
        let pages = page_bytes(&Pager::open(after.fs(), "db", OPTIONS)?);
        assert!(pages.first() == pages.last() && pages.first() >= after.acked().last());
        Ok(())
    }));
}
