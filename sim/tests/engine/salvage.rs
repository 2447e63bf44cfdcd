//! A search of what `salvage` makes of crashed and damaged stores.

use wreckon::examine::{Keep, salvage};
use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, PageNo, Pager, PagerOptions};
use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Result, Run, reached};

use crate::support::fill_pages;

const LOG: LogOptions = LogOptions::new().zero_ahead(0);
const PAGER: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);

/// Salvages a store that may be damaged, unless too little is left to tell what it is.
fn salvaged(after: &Aftermath<()>) -> Result<bool> {
    match salvage(after.fs(), "store", "copy", Keep::Prefix) {
        Ok(outcome) if outcome.source.damage.is_empty() => {}
        Ok(_) if after.faults().contains(Fault::Flip) => reached("damage"),
        Ok(outcome) => return Err(format!("with no flip: {outcome:?}").into()),
        Err(_) if after.acked().is_empty() => return Ok(false),
        Err(error) => return Err(error.into()),
    }
    Ok(true)
}

#[test]
fn salvage_copies_only_what_was_written_and_without_a_flip_all_that_was_committed() {
    let flips = |after: &Aftermath<()>| after.faults().contains(Fault::Flip);
    let log = CrashTest::new(
        |run: &Run<()>| {
            let segmented = run.dice(|dice| dice.one_in(2));
            let log =
                Log::open(run.fs(), "store", if segmented { LOG.segment_size(500) } else { LOG })?;
            (0..5).try_for_each(|byte| {
                Ok(log.append_and_commit(&[byte; 300]).map(|_| run.ack(()))?)
            })
        },
        move |after| {
            let mut count = 0;
            if salvaged(after)? {
                Log::open_and_replay(after.fs(), "copy", LOG, |record| -> Result {
                    assert_eq!(record.data, [count; 300]);
                    count += 1;
                    Ok(())
                })?;
            }
            assert!(flips(after) || usize::from(count) >= after.acked().len());
            Ok(())
        },
    );
    let pages = |fs: &Fs| -> Result<Vec<u8>> {
        let pager = Pager::open(fs, "copy", PAGER)?;
        (0..pager.page_count()).map(|page| Ok(pager.read(PageNo(page))?[299])).collect()
    };
    let pager = CrashTest::new(
        |run: &Run<()>| {
            let mut pager = Pager::open(run.fs(), "store", PAGER.checkpoint_after(1500))?;
            (1..6).try_for_each(|byte: u8| {
                let page = u32::from(byte) - 1;
                Ok(fill_pages(&mut pager, page..page + 1, byte).map(|()| run.ack(()))?)
            })
        },
        move |after| {
            let found = if salvaged(after)? { pages(after.fs())? } else { Vec::new() };
            assert!((1..).zip(&found).all(|(byte, &it)| it == byte || (it == 0 && flips(after))));
            assert!(flips(after) || found.len() >= after.acked().len());
            Ok(())
        },
    );
    for test in [log, pager] {
        let report = test.faults(Faults::CRASHES | Fault::Flip).seeds(200).run();
        report.assert();
        assert!(report.reached["damage"] > 0);
    }
}
