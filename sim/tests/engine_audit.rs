//! Each sync that the engine makes is needed.
//!
//! The three subjects share most of their code, so a sync counts as needed if any audit shows that.
//! The subjects would take many thousands of seeds to show the rarest, so a small workload that
//! does nothing else is audited too.

use std::collections::BTreeMap;

use wreckon::vfs::Fs;
use wreckon::{PageNo, Pager, PagerOptions};
use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Result, Run, Verdict, subjects};

const PAGES: u32 = 2;

/// Opens a database in which commit `n` writes `n` into page `n % PAGES`, and says which is the last.
fn open(fs: &Fs, padded: bool) -> Result<(Pager, u8)> {
    let options = PagerOptions::new().page_size(512).zero_ahead(6000);
    let pager = Pager::open(fs, "db", if padded { options.pad_to(512) } else { options })?;
    let pages = (0..pager.page_count()).map(|page| Ok(pager.read(PageNo(page))?[0]));
    let pages = pages.collect::<Result<Vec<_>>>()?;
    let last = pages.iter().copied().max().unwrap_or(0);
    assert!(pages.iter().all(|number| number + 1 >= last), "a mixture: {pages:?}");
    Ok((pager, last))
}

fn short_workload(faults: Faults, commits: u8, checkpoints: bool) -> CrashTest {
    let padded = faults.contains(Fault::Shred);
    let workload = move |run: &Run<u8>| {
        let (mut pager, last) = open(run.fs(), padded)?;
        run.ack(last);
        for number in last + 1..=last + commits {
            let mut transaction = pager.begin()?;
            transaction.resize(PAGES)?;
            transaction.write(PageNo(u32::from(number) % PAGES), &[number])?;
            transaction.commit().map(|()| run.ack(number))?;
        }
        if checkpoints {
            pager.checkpoint()?;
        }
        Ok(())
    };
    let check = move |after: &Aftermath<u8>| {
        let opened = open(after.fs(), padded);
        // An old file may be refused, or open as an old state. `open` has ruled out a mixture.
        if !after.faults().contains(Fault::Stale) {
            let last = opened?.1;
            assert!(after.acked().iter().all(|it| *it <= last));
        }
        Ok(())
    };
    CrashTest::new(workload, check).faults(faults)
}

#[test]
fn some_audit_shows_each_sync_to_be_needed() {
    use Fault::{Drop, Erase, Kill, Shred, Stale};
    let faults = Faults::STANDARD | Shred | Erase | Stale;
    // The batch log makes no sync that the log does not.
    let wide = subjects::all().into_iter().filter(|test| test.name() != "batch");
    let wide = wide.map(|test| test.faults(faults).seeds(300));
    let narrow = [
        short_workload([Drop, Stale].into(), 5, true).rounds(1).seeds(600),
        short_workload([Kill, Drop].into(), 1, false).rounds(2).seeds(600),
        short_workload([Kill, Drop, Shred].into(), 1, false).rounds(3).seeds(600),
    ];
    let mut needed = BTreeMap::new();
    for audit in wide.chain(narrow).map(|test| test.audit()) {
        audit.baseline.assert();
        for site in audit.sites {
            *needed.entry(site.site).or_insert(false) |= site.verdict == Verdict::Violation;
        }
    }
    assert!(needed.len() > 20 && needed.values().all(|it| *it), "{needed:#?}");
}
