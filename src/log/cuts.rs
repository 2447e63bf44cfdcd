//! Where suffixes have been cut, so that a reader can tell whether it has read too far.

use std::collections::VecDeque;

/// The cuts since a log was opened, numbered from 1.
#[derive(Debug, Default)]
pub(crate) struct Cuts {
    /// The number and the LSN of each cut that no later cut reaches. Both ascend.
    lowest: VecDeque<(u64, u64)>,
}

impl Cuts {
    /// How many cuts there have been.
    pub(crate) fn count(&self) -> u64 {
        self.lowest.back().map_or(0, |(number, _)| *number)
    }

    /// Notes a cut at `lsn`, in a log that now starts at `start`.
    pub(crate) fn push(&mut self, lsn: u64, start: u64) {
        let number = self.count() + 1;
        while self.lowest.pop_back_if(|(_, earlier)| *earlier >= lsn).is_some() {}
        self.lowest.push_back((number, lsn));
        // To bound the list, the cuts before the start are merged into one, at the lowest of them.
        while let Some(&(number, _)) = self.lowest.get(1).filter(|(_, lsn)| *lsn < start) {
            self.lowest[0].0 = number;
            self.lowest.remove(1);
        }
    }

    /// The lowest LSN at which the log has been cut since there had been `count` cuts.
    pub(crate) fn lowest_since(&self, count: u64) -> Option<u64> {
        let index = self.lowest.partition_point(|(number, _)| *number <= count);
        self.lowest.get(index).map(|(_, lsn)| *lsn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_learns_of_the_lowest_cut_that_it_missed() {
        let mut cuts = Cuts::default();
        for lsn in [500, 100, 300, 200, 400] {
            cuts.push(lsn, 0);
        }
        let lowest: Vec<_> = (0..=5).map(|count| cuts.lowest_since(count)).collect();
        assert_eq!(lowest, [Some(100), Some(100), Some(200), Some(200), Some(400), None]);
    }

    #[test]
    fn cuts_before_the_start_of_the_log_take_no_memory() {
        let mut cuts = Cuts::default();
        for lsn in 1..1000 {
            cuts.push(lsn, lsn);
        }
        assert_eq!((cuts.lowest.len(), cuts.count()), (2, 999));
        assert_eq!((cuts.lowest_since(0), cuts.lowest_since(998)), (Some(1), Some(999)));
    }
}
