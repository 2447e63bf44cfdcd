//! Counts of the rare paths that a search reached.

use std::cell::RefCell;

use super::supervised::supervisor;

thread_local! {
    static MARKS: RefCell<Vec<(&'static str, u64)>> = const { RefCell::new(Vec::new()) };
}

/// The mark that the oracle sets when it forgives the loss of a last commit to a flip.
pub(crate) const UNVOUCHED_LOSS: &str = "unvouched loss";

/// Notes that a workload or subject reached a path worth counting. The totals are in
/// [`Report::reached`](crate::Report::reached), so that a test can insist on them.
pub fn reached(mark: &'static str) {
    if let Some(supervisor) = supervisor() {
        return supervisor.reached(mark);
    }
    MARKS.with_borrow_mut(|marks| match marks.iter_mut().find(|(name, _)| *name == mark) {
        Some((_, count)) => *count += 1,
        None => marks.push((mark, 1)),
    });
}

/// The marks set on this thread since the last call.
pub(crate) fn take_marks() -> Vec<(&'static str, u64)> {
    MARKS.take()
}
