//! Each sync that the engine makes is needed.
//!
//! The three subjects share most of their code, so a sync counts as needed if any audit shows that.
//! The subjects would take many thousands of seeds to show the rarest, so a small workload that
//! does little else is audited for each of those.

use std::collections::BTreeMap;

use wreckon_sim::{Verdict, subjects};

use crate::copies::{backups, replaced_file};
use crate::rare_crashes::{
    checkpoint_beside_a_stale_wal, checkpoint_over_a_broken_stamp,
    main_file_from_a_crashed_checkpoint, recovery_after_a_kill, recovery_of_a_failed_cut,
};

#[test]
fn some_audit_shows_each_sync_to_be_needed() {
    // The batch log makes no sync that the log does not.
    let wide = subjects::all().into_iter().filter(|test| test.name() != "batch");
    let wide = wide.map(|test| test.seeds(300));
    let narrow = [
        checkpoint_beside_a_stale_wal(),
        checkpoint_over_a_broken_stamp(),
        main_file_from_a_crashed_checkpoint(),
        recovery_of_a_failed_cut(),
        recovery_after_a_kill(),
        replaced_file(),
    ];
    let mut needed = BTreeMap::new();
    for audit in narrow.into_iter().chain(backups()).chain(wide).map(|test| test.audit()) {
        audit.baseline.assert();
        for site in audit.sites {
            *needed.entry(site.site).or_insert(false) |= site.verdict == Verdict::Violation;
        }
    }
    // Some workloads make syncs of their own, which are not the engine's.
    needed.retain(|site, _| !site.starts_with("sim/"));
    assert!(needed.len() > 20 && needed.values().all(|it| *it), "{needed:#?}");
}
