//! Variants of the specimens whose bug is live only on one rare path of a long run.
//!
//! A variant is a sound store that counts, with a rename for each step. At one count, which a seed
//! picks between 100 and 300, it runs a specimen for a few operations, and then counts on. A pair
//! has two such stretches. The search gets its default budget, and no hint of where they are.

mod erased;
mod host;
mod prefixed;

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

/// Searches the pair that `seed` makes, and gives the ids found in each of its two specimens.
fn ids_of_pair(seed: u64, seeds: u64) -> [usize; 2] {
    let mut subjects = subjects();
    // A specimen claims no other's faults.
    subjects.retain(|specimen| (specimen.needs() - Faults::CRASHES).is_empty());
    let mut entropy = Entropy::seeded(seed);
    let pair = [(); 2].map(|()| subjects.swap_remove(entropy.index(subjects.len())));
    let report = variant(&pair, true, seed).seeds(seeds).keep_going().run();
    let is_in = |violation: &Violation, prefix| {
        let last_line =
            violation.explanation.lines().rfind(|line| PREFIXES.iter().any(|it| line.contains(it)));
        last_line.is_some_and(|line| line.contains(prefix))
    };
    let ids = PREFIXES.map(|it| report.violations.iter().filter(|v| is_in(v, it)).count());
    println!(
        "{seed} {} and {}: {ids:?} of {} ids",
        pair[0].name(),
        pair[1].name(),
        report.violations.len()
    );
    ids
}

#[test]
fn a_few_variants_are_caught_and_get_the_right_advice() {
    assert_eq!(caught([0, 1, 2, 6, 17].into_iter()), 5);
}

#[test]
fn a_pair_gives_an_id_for_each_of_its_bugs() {
    assert_eq!(ids_of_pair(0, 60), [1, 1]);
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
    let pairs: Vec<_> = (0..20).map(|seed| ids_of_pair(seed, 1000)).collect();
    assert!(pairs.iter().flatten().all(|&ids| ids > 0), "{pairs:?}");
}

#[test]
#[ignore = "takes minutes"]
fn the_twin_of_each_specimens_variant_passes() {
    for (seed, specimen) in (0..).zip(subjects()) {
        variant(&[specimen], false, seed).run().assert();
    }
}
