//! Each sync that the engine makes is needed.
//!
//! The three subjects share most of their code, so a sync counts as needed if any audit shows that.
//! The subjects would take many thousands of seeds to show the rarest, so a small workload that
//! does little else is audited for each of those.

use std::collections::BTreeMap;

use wreckon::{Log, LogOptions, PageNo, Pager, PagerOptions};
use wreckon_sim::Fault::{Drop, Erase, Fsync, Kill, Shred, Stale};
use wreckon_sim::{Aftermath, CrashTest, Faults, Run, Verdict, subjects};

/// Shows that a checkpoint's intent must be durable before its pages are written.
fn checkpoint_beside_a_stale_wal() -> CrashTest {
    const PAGES: u8 = 8;
    const OPTIONS: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);
    // Commit `n` writes `n` into page `n % PAGES`.
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        for number in 0..=2 * PAGES {
            let mut transaction = pager.begin()?;
            transaction.resize(PAGES.into())?;
            transaction.write(PageNo((number % PAGES).into()), &[number])?;
            transaction.commit()?;
            if number == 0 {
                pager.checkpoint()?;
            }
        }
        Ok(pager.close().map(|()| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| {
        // An old file may be refused, or open as an old state, but never as a mixture.
        let is_stale = after.faults().contains(Stale);
        let pager = match Pager::open(after.fs(), "db", OPTIONS) {
            Err(_) if is_stale => return Ok(()),
            pager => pager?,
        };
        let pages = (0..pager.page_count()).map(|page| Ok(pager.read(PageNo(page))?[0]));
        let pages = pages.collect::<wreckon::Result<Vec<_>>>()?;
        let last = pages.iter().copied().max().unwrap_or(0);
        assert!(pages.iter().all(|number| number + PAGES > last), "a mixture: {pages:?}");
        assert!(is_stale || after.acked().is_empty() || last == 2 * PAGES);
        Ok(())
    };
    CrashTest::new(workload, check).faults([Drop, Stale]).rounds(1).images(24).seeds(900)
}

/// Shows that a recovery must make a patch's marker durable before it applies the patch.
fn recovery_of_a_failed_cut() -> CrashTest {
    const OPTIONS: LogOptions = LogOptions::new().pad_to(512).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let log = Log::open(run.fs(), "log", OPTIONS)?;
        let lsns = log.append_all(&[[1; 100], [2; 100]])?;
        log.commit().map(|()| run.ack(()))?;
        if log.truncate_after(lsns[0]).is_err() {
            drop(log);
            Log::open(run.fs(), "log", OPTIONS)?;
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        let log = Log::open(after.fs(), "log", OPTIONS)?;
        assert!(log.recovery().records >= after.acked().len() as u64);
        Ok(())
    };
    CrashTest::new(workload, check).faults([Fsync, Drop, Shred]).rounds(1).images(12).seeds(600)
}

/// Shows that a recovery must sync the tail before a marker vouches for it.
fn recovery_after_a_kill() -> CrashTest {
    const OPTIONS: LogOptions = LogOptions::new().segment_size(4096).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let log = Log::open(run.fs(), "log", OPTIONS)?;
        (0..4).try_for_each(|_| log.append(&[1; 100]).and_then(|_| log.flush()))?;
        Ok(log.close().map(|()| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| Ok(Log::open(after.fs(), "log", OPTIONS).map(drop)?);
    CrashTest::new(workload, check).faults([Kill, Drop]).rounds(2).seeds(600)
}

#[test]
fn some_audit_shows_each_sync_to_be_needed() {
    // The batch log makes no sync that the log does not.
    let wide = subjects::all().into_iter().filter(|test| test.name() != "batch");
    let wide = wide.map(|test| test.faults(Faults::STANDARD | Shred | Erase | Stale).seeds(300));
    let narrow =
        [checkpoint_beside_a_stale_wal(), recovery_of_a_failed_cut(), recovery_after_a_kill()];
    let mut needed = BTreeMap::new();
    for audit in narrow.into_iter().chain(wide).map(|test| test.audit()) {
        audit.baseline.assert();
        for site in audit.sites {
            *needed.entry(site.site).or_insert(false) |= site.verdict == Verdict::Violation;
        }
    }
    assert!(needed.len() > 20 && needed.values().all(|it| *it), "{needed:#?}");
}
