//! Picks the rows of a long trace that a reader needs, and folds the others.

use std::ops::Range;

/// A round of no more rows than this is shown whole.
const SHORT_ROUND: usize = 24;
/// How many rows are shown on each side of one that matters.
const CONTEXT: usize = 2;
/// How many rows are shown before the end of a round.
const BEFORE_END: usize = 6;
/// The most rows that are shown because they matter.
const MARKED_MAX: usize = 40;
/// Folding fewer rows than this saves nothing.
const FOLD_MIN: usize = 4;
/// The most rows that are shown in order to say that the next ones repeat them.
const PATTERN_MAX: usize = 12;

/// Rows that are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct OmittedRows {
    pub(super) rows: Range<usize>,
    /// If they only repeat the rows just before them, how many those are.
    pub(super) period: Option<usize>,
}

/// The folds of a round, in order. Rows that are alike have equal `shapes`, and `matters` tells
/// the rows that a fault touched or that the advice names.
pub(super) fn folds<T: PartialEq>(
    shapes: &[T],
    matters: impl Fn(usize) -> bool,
) -> Vec<OmittedRows> {
    let len = shapes.len();
    if len <= SHORT_ROUND {
        return Vec::new();
    }
    let marked = (0..len).filter(|&row| matters(row)).take(MARKED_MAX);
    let shown = marked.map(|row| row.saturating_sub(CONTEXT)..row + CONTEXT + 1);
    let end = len - BEFORE_END;
    let (mut folds, mut from) = (Vec::new(), 0);
    for rows in shown.chain(std::iter::once(end..len)) {
        let gap = from..rows.start.min(end);
        if gap.len() >= FOLD_MIN {
            folds.push(as_repeats(shapes, &gap).unwrap_or(OmittedRows { rows: gap, period: None }));
        }
        from = from.max(rows.end);
    }
    folds
}

/// The part of `gap` that repeats a few rows at its start, if all the rest of it does.
fn as_repeats<T: PartialEq>(shapes: &[T], gap: &Range<usize>) -> Option<OmittedRows> {
    (1..=PATTERN_MAX).find_map(|shown| {
        let rows = gap.start + shown..gap.end;
        let repeats = |&period: &usize| {
            rows.len() >= FOLD_MIN.max(2 * period)
                && rows.clone().all(|row| shapes[row] == shapes[row - period])
        };
        (1..=shown)
            .find(repeats)
            .map(|period| OmittedRows { rows: rows.clone(), period: Some(period) })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folds_of(rows: &str) -> Vec<OmittedRows> {
        folds(rows.as_bytes(), |row| rows.as_bytes()[row] == b'!')
    }

    #[test]
    fn a_loop_is_shown_once_and_the_rows_around_a_fault_are_kept() {
        let rows = format!("cd{}!{}", "wsa".repeat(10), "wsa".repeat(10));
        let repeats = |rows| OmittedRows { rows, period: Some(3) };
        assert_eq!(folds_of(&rows), [repeats(5..30), repeats(38..57)]);
    }

    #[test]
    fn rows_with_no_pattern_are_folded_whole_unless_the_round_is_short() {
        assert_eq!(
            folds_of("abcdefghijklmnopqrstuvwxyz!a"),
            [OmittedRows { rows: 0..22, period: None }]
        );
        assert_eq!(folds_of("abcdefghijklmnopqrstuv!a"), []);
    }
}
