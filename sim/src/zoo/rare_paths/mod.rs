//! Variants of the specimens whose bug is live only on one rare path of a long run.
//!
//! A variant is a sound store that counts, with a rename for each step. At one count, which a seed
//! picks between 100 and 300, it runs a specimen for a few operations, and then counts on. A pair
//! has two such stretches. The search gets its default budget, and no hint of where they are.

mod erased;
mod host;
mod prefixed;

use std::ops::ControlFlow::{Break, Continue};

use super::catalog::{Specimen, specimens};
use crate::choice::entropy::Entropy;
use crate::crash_test::CrashTest;
use crate::disk::call::Call;
use crate::disk::faults::kinds::Faults;
use crate::report::outcome::Verdict;
use crate::report::violation::Violation;
use erased::erase;
use host::{Host, RarePath};

const STEPS: u32 = 400;
const FIRST_COUNT: u64 = 100;
const COUNTS: u64 = 200;
const PREFIXES: [&str; 2] = ["first-", "second-"];

/// The specimens that one added sync cures: that sync, and the call that it must follow.
const CURES: [(&str, Call, Call); 8] = [
    ("rename-unsynced", Call::Sync, Call::Write),
    ("no-dir-sync", Call::SyncDir, Call::Create),
    ("unlink-as-commit", Call::SyncDir, Call::Unlink),
    ("checkpoint-first", Call::Sync, Call::Write),
    ("reset-first", Call::Sync, Call::Write),
    ("rollover-hole", Call::Sync, Call::Write),
    ("length-lags", Call::Sync, Call::SetLen),
    ("trusts-dirty-cache", Call::Sync, Call::Open),
];

/// The specimens that are subjects, and so can be a part of another.
fn subjects() -> Vec<&'static Specimen> {
    specimens().iter().filter(|specimen| erase(specimen, true).is_some()).collect()
}

/// The variant that `seed` makes of one or two specimens.
fn variant(parts: &[&Specimen], broken: bool, seed: u64) -> CrashTest {
    let mut entropy = Entropy::seeded(seed);
    let counts = COUNTS / parts.len() as u64;
    let paths = (0..).zip(parts).zip(PREFIXES).map(|((index, specimen), prefix)| RarePath {
        count: FIRST_COUNT + index * counts + entropy.below(counts),
        prefix,
        subject: erase(specimen, broken).expect("it is a subject"),
    });
    let faults = parts.iter().fold(Faults::CRASHES, |faults, specimen| faults | specimen.needs());
    CrashTest::subject(Host(paths.collect())).faults(faults).steps(STEPS)
}

/// How many of the variants with these `seeds` are caught. Each must get the right advice.
fn caught(seeds: impl Iterator<Item = usize>) -> usize {
    let subjects = subjects();
    let is_caught = |&seed: &usize| {
        let specimen = subjects[seed % subjects.len()];
        let report = variant(&[specimen], true, seed as u64).run();
        println!("{seed} {}: {} after {} seeds", specimen.name(), report.verdict, report.seeds);
        let cure = CURES.iter().find(|(name, ..)| *name == specimen.name());
        if let Some((&(_, sync, after), violation)) = cure.zip(report.violations.first()) {
            let advice: Vec<_> =
                violation.missing_syncs.iter().map(|it| (it.sync, it.after)).collect();
            assert_eq!(advice, [(sync, after)], "{violation}");
        }
        report.verdict == Verdict::Violation
    };
    seeds.filter(is_caught).count()
}

/// How many of `violations` are in each of a pair's two specimens.
fn ids_in_each(violations: &[Violation]) -> [usize; 2] {
    let specimen_of = |violation: &Violation| {
        let prefix_in = |line: &str| PREFIXES.into_iter().find(|it| line.contains(it));
        violation.explanation.lines().rev().find_map(prefix_in)
    };
    PREFIXES.map(|prefix| violations.iter().filter(|it| specimen_of(it) == Some(prefix)).count())
}

/// Whether the default search gives ids for both bugs of the pair that `seed` makes.
fn finds_both_of_pair(seed: u64) -> bool {
    let mut subjects = subjects();
    // A specimen claims no other's faults.
    subjects.retain(|specimen| (specimen.needs() - Faults::CRASHES).is_empty());
    let mut entropy = Entropy::seeded(seed);
    let pair = [(); 2].map(|()| subjects.swap_remove(entropy.index(subjects.len())));
    let has_both = |violations: &[Violation]| !ids_in_each(violations).contains(&0);
    let report = variant(&pair, true, seed)
        .keep_going()
        .run_with(|progress| if has_both(progress.violations) { Break(()) } else { Continue(()) });
    let (names, ids) = (pair.map(Specimen::name), ids_in_each(&report.violations));
    println!("{seed} {names:?}: {ids:?} ids after {} seeds", report.seeds);
    has_both(&report.violations)
}

#[test]
fn a_few_variants_are_caught_and_get_the_right_advice() {
    assert_eq!(caught([0, 1, 2, 6, 17].into_iter()), 5);
}

#[test]
fn a_pair_gives_an_id_for_each_of_its_bugs() {
    assert!(finds_both_of_pair(0));
}

#[test]
fn the_twins_of_a_few_variants_pass() {
    for (seed, specimen) in (0..).zip(subjects()).step_by(4) {
        variant(&[specimen], false, seed).seeds(30).run().assert();
    }
}

#[test]
#[ignore = "takes minutes"]
fn at_least_98_of_100_variants_are_caught() {
    assert!(caught(0..100) >= 98);
}

#[test]
#[ignore = "takes minutes"]
fn each_of_20_pairs_gives_ids_for_both_of_its_bugs() {
    assert_eq!((0..20).filter(|&seed| finds_both_of_pair(seed)).count(), 20);
}

#[test]
#[ignore = "takes minutes"]
fn the_twin_of_each_specimens_variant_passes() {
    for (seed, specimen) in (0..).zip(subjects()) {
        variant(&[specimen], false, seed).run().assert();
    }
}
