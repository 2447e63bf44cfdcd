//! Says what a pass has left untested.

use crate::disk::faults::kinds::{Fault, Faults};
use crate::report::text::{count, grouped};
use crate::search::plan::test_plan::TestPlan;
use crate::search::walk::counts::SearchCounts;

/// The ways in which a search that found nothing may prove less than it seems to.
pub(super) fn weaknesses(plan: &TestPlan, counts: &SearchCounts) -> Vec<String> {
    let acks = acknowledgements(counts).map(|it| format!("{it}{}", plan.program.ack_hint()));
    let warnings = [acks, faults(plan.faults, counts), untried_kinds(counts), one_round(plan)];
    warnings.into_iter().flatten().collect()
}

fn acknowledgements(counts: &SearchCounts) -> Option<&'static str> {
    match counts.acks_max {
        0 => Some("nothing was acknowledged, so nothing had to be durable"),
        2.. if !counts.changed_after_ack => Some(
            "every acknowledgement came after the last change to the disk, so none was put to the \
             test before then",
        ),
        _ => None,
    }
}

fn faults(asked: Faults, counts: &SearchCounts) -> Option<String> {
    let missed: Faults = asked.iter().filter(|&fault| counts.faults[fault as usize] == 0).collect();
    let names: Vec<_> = missed.iter().map(|fault| format!("`{fault}`")).collect();
    let mut problems = Vec::new();
    if !asked.is_empty() && !asked.intersects(Faults::POWER | Fault::Kill) {
        problems.push(
            "no crash is among the faults, so a missing sync may not show: add kill, drop and tear"
                .to_owned(),
        );
    }
    if !missed.is_empty() {
        problems
            .push(format!("{} never struck, so nothing is known about it", names.join(" and ")));
    }
    (!problems.is_empty()).then(|| problems.join("; "))
}

fn untried_kinds(counts: &SearchCounts) -> Option<String> {
    let coverage = counts.coverage.totals();
    let (kinds, untried) = (coverage.kinds, coverage.kinds - coverage.kinds_tried);
    let remedy = if untried == 0 {
        return None;
    } else if counts.coverage.is_of_one_budget() {
        // A quarter of such a budget is kept for seeds, and further runs may show further kinds.
        let states = round_up(2 * kinds);
        format!("a budget of about {states} crash states, or the default one, would try them all")
    } else {
        // A run with a fault aimed at it gets half of the images.
        let images = round_up(2 * counts.coverage.kinds_in_one_process as u64);
        format!(
            "more seeds would try some of them. To try them all, which takes many times as long, \
             use `.images({images})` or `--images {images}`"
        )
    };
    let verb = if untried == 1 { "was" } else { "were" };
    let (untried, kinds) = (grouped(untried), count(kinds, "kind"));
    Some(format!("{untried} of {kinds} of crash point {verb} never tried: {remedy}"))
}

/// `number`, rounded up to one significant digit.
fn round_up(number: u64) -> u64 {
    let unit = 10_u64.pow(number.max(1).ilog10());
    number.div_ceil(unit).saturating_mul(unit)
}

fn one_round(plan: &TestPlan) -> Option<String> {
    // A subject's recovery is crashed and built on whatever the number of rounds.
    let untested = plan.program.has_separate_check() && plan.rounds == 1 && !plan.faults.is_empty();
    untested.then(|| {
        "there was only one round, so recovery was never crashed or built on: ask for more with \
         `.rounds(3)` or `--rounds 3`"
            .to_owned()
    })
}
