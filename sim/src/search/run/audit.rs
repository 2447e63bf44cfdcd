//! Takes out each sync in turn, to see whether the search notices.

use std::sync::Arc;

use super::seeds::{Observer, SearchRun};
use crate::disk::calls::machine::SyncOverride;
use crate::report::audit::{Audit, SyncSite};
use crate::report::outcome::Verdict;
use crate::search::plan::test_plan::{SearchScope, TestPlan};

pub(crate) fn audit(plan: &TestPlan, scope: &SearchScope, observer: Observer<'_>) -> Audit {
    let mut search_run = SearchRun::new(plan, scope);
    search_run.search(true, observer);
    let syncs = std::mem::take(&mut search_run.counts.syncs);
    let baseline = search_run.report();
    let mut sites = Vec::new();
    let quick = SearchScope { shrinks: false, keep_going: false, save_to: None, ..scope.clone() };
    for ((site, call), calls) in syncs.into_iter().filter(|_| baseline.verdict == Verdict::Pass) {
        let without = TestPlan {
            sync_overrides: Arc::new([SyncOverride::SkipSync(site.clone())]),
            ..plan.clone()
        };
        let mut search_run = SearchRun::new(&without, &quick);
        search_run.search(false, observer);
        let report = search_run.report();
        let violation = report.violations.first();
        sites.push(SyncSite {
            site: site.to_string(),
            call,
            calls,
            verdict: report.verdict,
            seeds: report.seeds,
            invariant: violation.map(|violation| violation.invariant),
            seed: violation.map(|violation| violation.seed),
        });
    }
    Audit::new(baseline, sites)
}
