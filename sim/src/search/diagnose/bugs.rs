//! The distinct bugs that a search has met, and which of them are accepted.

use std::collections::{BTreeMap, BTreeSet};

use super::diagnosis::Diagnosis;
use crate::disk::calls::trace::CallSite;
use crate::report::violation::Violation;
use crate::search::plan::test_plan::{SearchScope, TestPlan};
use crate::search::walk::cause::FailureCause;
use crate::search::walk::history::Failure;

/// How many causes are remembered in order to spare later failures their diagnosis.
const CAUSES_MAX: usize = 10_000;

/// One bug, with the first failure that showed it.
#[derive(Debug)]
struct KnownBug {
    /// The hash of its cause. Bugs that differ only in their source lines share one.
    hash: String,
    sites: BTreeSet<CallSite>,
    /// Its hash, and a number if it is not the first in the source to have that hash.
    id: String,
    accepted: bool,
    diagnosis: Diagnosis,
    /// Made when the bug is first found not to be accepted.
    violation: Option<Violation>,
    /// How many walks have met it.
    occurrences: u64,
}

/// Sorts a search's failures into bugs.
#[derive(Debug, Default)]
pub(crate) struct KnownBugs {
    bugs: Vec<KnownBug>,
    /// The index of the bug that each isolated failure has turned out to be.
    by_cause: BTreeMap<FailureCause, usize>,
    /// The violations of the bugs that are not accepted, in the order in which they were found.
    violations: Vec<Violation>,
}

impl KnownBugs {
    /// Counts the failures of one walk, and diagnoses those of new bugs.
    pub(crate) fn add(&mut self, plan: &TestPlan, scope: &SearchScope, failures: Vec<Failure>) {
        let mut met = BTreeSet::new();
        for failure in failures {
            if !scope.keep_going && !self.violations.is_empty() {
                break;
            }
            let mut diagnosis = Diagnosis::new(plan, failure);
            diagnosis.isolate(plan);
            let isolated = diagnosis.cause();
            let index = self.by_cause.get(&isolated).copied().unwrap_or_else(|| {
                diagnosis.shrink(plan);
                self.file(plan, scope, diagnosis)
            });
            if self.by_cause.len() < CAUSES_MAX {
                self.by_cause.insert(isolated, index);
            }
            self.bugs[index].occurrences += u64::from(met.insert(index));
        }
    }

    /// Counts the failure of a replay file, which is shrunk already.
    pub(crate) fn add_replayed(&mut self, plan: &TestPlan, scope: &SearchScope, failure: Failure) {
        let scope = SearchScope { shrinks: true, save_to: None, ..scope.clone() };
        let index = self.file(plan, &scope, Diagnosis::new(plan, failure));
        self.bugs[index].occurrences += 1;
    }

    /// The index of the bug that a shrunk failure shows, which is added if it is new.
    fn file(&mut self, plan: &TestPlan, scope: &SearchScope, diagnosis: Diagnosis) -> usize {
        let cause = diagnosis.cause();
        let (hash, sites) = (cause.id(), cause.sites());
        if let Some(index) = self.bugs.iter().position(|it| it.hash == hash && it.sites == sites) {
            return index;
        }
        let (id, accepted, violation, occurrences) = (hash.clone(), false, None, 0);
        let bug =
            KnownBug { hash: hash.clone(), sites, id, accepted, diagnosis, violation, occurrences };
        self.bugs.push(bug);
        self.assign_ids(&hash, &scope.accepted);
        for bug in self.bugs.iter_mut().filter(|bug| !bug.accepted) {
            let violation = bug.violation.get_or_insert_with(|| {
                let diagnosis = &bug.diagnosis;
                let mut violation = if scope.shrinks {
                    diagnosis.explained(plan)
                } else {
                    diagnosis.as_found(plan)
                };
                scope.save_to.iter().for_each(|dir| violation.save(dir));
                violation
            });
            violation.id.clone_from(&bug.id);
        }
        self.violations = self.reported().collect();
        self.bugs.len() - 1
    }

    /// Numbers the bugs that share `hash` in the order of their source lines. One accepted id
    /// must never hide two bugs, but while there are no more bugs than ids it cannot be told which
    /// is which, and they all count as accepted.
    fn assign_ids(&mut self, hash: &str, accepted: &BTreeSet<String>) {
        let mut family: Vec<_> = self.bugs.iter_mut().filter(|bug| bug.hash == hash).collect();
        family.sort_by(|a, b| a.sites.cmp(&b.sites));
        let given: Vec<_> =
            accepted.iter().filter(|id| id.split('-').next() == Some(hash)).collect();
        let all_accepted = family.len() <= given.len();
        for (index, bug) in family.into_iter().enumerate() {
            bug.id = match index {
                _ if all_accepted => given[index].clone(),
                0 => hash.to_owned(),
                _ => format!("{hash}-{}", index + 1),
            };
            bug.accepted = accepted.contains(&bug.id);
        }
    }

    /// The violations so far, without their counts.
    pub(crate) fn violations(&self) -> &[Violation] {
        &self.violations
    }

    /// The violations, each with how often it was met.
    pub(crate) fn reported(&self) -> impl Iterator<Item = Violation> {
        self.bugs.iter().filter(|bug| !bug.accepted).filter_map(|bug| {
            Some(Violation { occurrences: bug.occurrences.max(1), ..bug.violation.clone()? })
        })
    }

    /// How often each of the `accepted` ids was met.
    pub(crate) fn times_met(&self, accepted: &BTreeSet<String>) -> BTreeMap<String, u64> {
        let times =
            |id: &String| self.bugs.iter().find(|bug| bug.id == *id).map_or(0, |it| it.occurrences);
        accepted.iter().map(|id| (id.clone(), times(id))).collect()
    }
}
