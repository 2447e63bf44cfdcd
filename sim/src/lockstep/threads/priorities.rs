//! How a seed leans when it chooses the next thread.
//!
//! A coin at each call would almost never let one thread run far while another stands still, and
//! most races need just that. So each thread gets a random priority, the highest that can run does,
//! and at a few random places the running thread drops to the lowest. This is probabilistic
//! concurrency testing (PCT; Burckhardt and others, ASPLOS 2010). The length of a run is not known
//! beforehand, so each process draws the mean distance between those places.

use crate::choice::entropy::Entropy;

/// The mean distances, in choices, that a process draws from.
const DISTANCES: [u64; 5] = [4, 16, 64, 256, 4096];
/// Priorities are drawn from `1..=PRIORITY_MAX`, and those of demoted threads fall from 0.
const PRIORITY_MAX: u64 = 1 << 16;

/// How the current thread came to a choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SwitchPoint {
    /// It stands before a call, or after one.
    Call,
    /// It is in the middle of a sync. A real one takes long, so others are likely to run.
    MidCall,
    /// It gives way.
    Yield,
}

#[derive(Debug)]
pub(super) struct Priorities {
    /// By thread. Drawn when the thread is first seen.
    of_thread: Vec<i64>,
    lowest: i64,
    distance: u64,
    /// How often in 4 a thread is demoted in the middle of a sync.
    mid_call_odds: u64,
}

impl Priorities {
    pub(super) fn draw(entropy: &mut Entropy) -> Self {
        let distance = DISTANCES[entropy.index(DISTANCES.len())];
        Self { of_thread: Vec::new(), lowest: 0, distance, mid_call_odds: entropy.below(5) }
    }

    pub(super) fn demote(&mut self, thread: usize) {
        self.lowest -= 1;
        if let Some(priority) = self.of_thread.get_mut(thread) {
            *priority = self.lowest;
        }
    }

    /// The index in `able` of the thread that should run after `current`.
    pub(super) fn choose(
        &mut self,
        able: &[usize],
        current: usize,
        point: SwitchPoint,
        entropy: &mut Entropy,
    ) -> usize {
        let threads = able.iter().fold(current, |last, &thread| last.max(thread)) + 1;
        while self.of_thread.len() < threads {
            self.of_thread.push((1 + entropy.below(PRIORITY_MAX)).cast_signed());
        }
        let demoted = match point {
            SwitchPoint::Call => entropy.odds(1, self.distance),
            SwitchPoint::MidCall => entropy.odds(self.mid_call_odds, 4),
            SwitchPoint::Yield => false,
        };
        if demoted {
            self.demote(current);
        }
        // Of equals the first wins, so that a fuzzer with no bytes left switches nothing.
        (0..able.len()).min_by_key(|&index| -self.of_thread[able[index]]).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The threads that run in 200 choices between two that can always run.
    fn schedule(mut entropy: Entropy) -> Vec<usize> {
        let (mut priorities, mut current) = (Priorities::draw(&mut entropy), 0);
        let next = |_| {
            let able = [current, 1 - current];
            current = able[priorities.choose(&able, current, SwitchPoint::Call, &mut entropy)];
            current
        };
        (0..200).map(next).collect()
    }

    #[test]
    fn most_seeds_switch_seldom_and_some_switch_often() {
        let switches = |seed| schedule(Entropy::seeded(seed)).chunk_by(usize::eq).count() - 1;
        let counts: Vec<_> = (0..200).map(switches).collect();
        assert!(counts.iter().filter(|&&count| count <= 5).count() > 100);
        assert!(counts.iter().filter(|&&count| count > 30).count() > 20);
    }

    #[test]
    fn without_entropy_the_current_thread_goes_on() {
        assert_eq!(schedule(Entropy::default()), [0; 200]);
    }
}
