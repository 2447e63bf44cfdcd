//! The states that a store may rightly show, to a read or after a crash.
//!
//! The model's state after each operation is kept in a list. Each acknowledgement marks a place in
//! that list, and a crash may take the store back as far as the mark that applies to it.
//!
//! ```text
//! empty ── op 1 ── op 2 ── op 3 ── op 4
//!           ^ durable        ^ written
//! after a power loss: 1, 2, 3 or 4      after a kill: 3 or 4      to a read: 4
//! ```
//!
//! A failed operation makes the state uncertain, so one place in the list may hold several models.
//! The next read or recovery settles which of them is real.

use std::fmt::Debug;

use rpds::List;
use smallvec::{SmallVec, smallvec};

use super::invariant::{BrokenInvariant, Invariant, debug};
use super::subject::Ack;

/// How much of one state a report shows, in bytes.
const STATE_TEXT_MAX: usize = 2000;
/// How many of the allowed states a report shows.
const STATES_SHOWN: usize = 4;

/// What the store may hold after one operation, or after a read that settled a failure.
#[derive(Clone, Debug)]
struct StateAfterOp<M> {
    /// Its place in the list, from 0.
    depth: u32,
    /// The operation's number in the trace; 0 for the new store.
    op: u32,
    /// The states that a read may show. The first is the one in which no failed operation took
    /// effect and nothing was rolled back.
    models: SmallVec<[M; 1]>,
    /// Further states that only a recovery may show. An operation that failed after it had written
    /// can be on the disk although the running store has forgotten it.
    on_disk_only: Vec<M>,
    /// The later states that a recovery to this one dropped.
    dropped: Vec<M>,
}

impl<M: PartialEq> StateAfterOp<M> {
    fn recovers_to(&self, found: &M) -> bool {
        self.models.contains(found) || self.on_disk_only.contains(found)
    }

    /// Whether this state is certainly not `earlier`.
    fn differs_from(&self, earlier: &Self) -> bool {
        self.models.iter().all(|model| !earlier.models.contains(model))
    }
}

/// How the state that a recovery shows is judged.
#[derive(Clone, Copy, Debug)]
pub(super) struct RecoveryRules {
    /// Whether recoveries must agree with each other.
    pub(super) stable: bool,
    /// Whether the last commit may be gone, because a flip in it looks like a torn write.
    pub(super) forgives_last_commit: bool,
    /// The depth back to which `erase` or `stale` may have taken the store without a trace.
    pub(super) lost_back_to: Option<u32>,
}

/// The operations that the latest durable acknowledgement added, as depths in the list.
#[derive(Clone, Copy, Debug, Default)]
struct LastCommit {
    before: u32,
    after: u32,
}

/// The states that one history allows. A copy is cheap, and the oracle keeps one for each moment.
#[derive(Clone, Debug)]
pub(super) struct AllowedStates<M> {
    /// Newest first, and never empty.
    entries: List<StateAfterOp<M>>,
    /// The depth that was acknowledged as durable.
    durable: u32,
    /// The depth that was acknowledged as sealed.
    sealed: u32,
    /// The depth that survives a kill.
    written: u32,
    /// The depth that the latest recovery showed.
    shown: u32,
    /// Whether pages that a failed sync never wrote have left the cache. What was only written
    /// may then be gone, with all that was built on it.
    lost_pages: bool,
    last_commit: LastCommit,
    ops: u32,
}

fn add_distinct<M: PartialEq, S>(set: &mut S, models: impl IntoIterator<Item = M>)
where
    S: Extend<M> + AsRef<[M]>,
{
    for model in models {
        if !set.as_ref().contains(&model) {
            set.extend([model]);
        }
    }
}

impl<M: Clone + Default + PartialEq + Debug> AllowedStates<M> {
    pub(super) fn new() -> Self {
        let (models, on_disk_only, dropped) = (smallvec![M::default()], Vec::new(), Vec::new());
        let empty = StateAfterOp { depth: 0, op: 0, models, on_disk_only, dropped };
        Self {
            entries: List::new().push_front(empty),
            durable: 0,
            sealed: 0,
            written: 0,
            shown: 0,
            lost_pages: false,
            last_commit: LastCommit::default(),
            ops: 0,
        }
    }

    fn newest(&self) -> &StateAfterOp<M> {
        self.entries.first().expect("the list is never empty")
    }

    fn at(&self, depth: u32) -> &StateAfterOp<M> {
        self.entries.iter().find(|entry| entry.depth <= depth).unwrap_or_else(|| self.newest())
    }

    fn since(&self, depth: u32) -> impl Iterator<Item = &StateAfterOp<M>> {
        self.entries.iter().take_while(move |entry| entry.depth >= depth)
    }

    /// A copy of the newest entry, to go after it.
    fn next_entry(&self) -> StateAfterOp<M> {
        let StateAfterOp { depth, op, models, on_disk_only, .. } = self.newest();
        let (models, on_disk_only) = (models.clone(), on_disk_only.clone());
        StateAfterOp { depth: depth + 1, op: *op, models, on_disk_only, dropped: Vec::new() }
    }

    /// The model that the next operation is generated for.
    pub(super) fn model(&self) -> &M {
        &self.newest().models[0]
    }

    /// How many states a read may show.
    pub(super) fn readable_states(&self) -> usize {
        self.newest().models.len()
    }

    /// How many states the next operation has to be applied to.
    pub(super) fn tracked_states(&self) -> usize {
        self.readable_states() + self.newest().on_disk_only.len()
    }

    /// Adds an operation that is about to start, and returns its number.
    pub(super) fn begin(&mut self, predict: impl Fn(&mut M)) -> u32 {
        self.ops += 1;
        let mut entry = StateAfterOp { op: self.ops, ..self.next_entry() };
        entry.models.iter_mut().chain(&mut entry.on_disk_only).for_each(predict);
        self.entries.push_front_mut(entry);
        self.ops
    }

    /// Whether the operation that was last begun changes the model.
    pub(super) fn operation_changes_model(&self) -> bool {
        self.entries.iter().nth(1).is_some_and(|before| self.newest().models[0] != before.models[0])
    }

    /// The operation that was last begun has failed, so it may be in or out. If it `wrote` to the
    /// disk, a recovery may show it whatever reads say.
    pub(super) fn fail(&mut self, wrote: bool) {
        let with = self.newest().clone();
        self.entries.drop_first_mut();
        let mut entry = StateAfterOp { op: with.op, ..self.next_entry() };
        if wrote {
            let written = with.models.iter().cloned().chain(with.on_disk_only);
            add_distinct(&mut entry.on_disk_only, written);
        }
        add_distinct(&mut entry.models, with.models);
        self.entries.push_front_mut(entry);
    }

    /// The store has reported an error, and may have gone back to any state that it has not
    /// promised to keep.
    pub(super) fn allow_rollback(&mut self) {
        self.allow_states_since(self.written.max(self.shown));
    }

    fn allow_states_since(&mut self, depth: u32) {
        let mut entry = self.next_entry();
        add_distinct(&mut entry.models, self.since(depth).flat_map(|it| it.models.iter().cloned()));
        if entry.models.len() > self.readable_states() {
            self.entries.push_front_mut(entry);
        }
    }

    /// Records a promise about all operations so far. Returns whether the state differs from the
    /// one that was last promised as much.
    pub(super) fn ack(&mut self, ack: Ack) -> bool {
        let depth = self.newest().depth;
        let changed = match ack {
            Ack::Buffered => false,
            Ack::Written => {
                let before = std::mem::replace(&mut self.written, depth).max(self.shown);
                self.newest().differs_from(self.at(before))
            }
            Ack::Durable | Ack::Sealed => {
                (self.durable, self.written, self.lost_pages) = (depth, depth, false);
                self.end_commit()
            }
        };
        if ack == Ack::Sealed {
            self.seal();
        }
        // The store has now stored a state of its own choosing, with or without the failures.
        if changed && !self.newest().on_disk_only.is_empty() {
            let entry = StateAfterOp { on_disk_only: Vec::new(), ..self.newest().clone() };
            self.entries.drop_first_mut();
            self.entries.push_front_mut(entry);
        }
        changed
    }

    /// From now on, the loss of any operation so far must be reported.
    pub(super) fn seal(&mut self) {
        self.sealed = self.newest().depth;
        self.last_commit.before = self.sealed;
    }

    /// The depths that were acknowledged as durable and as sealed.
    pub(super) fn durable_and_sealed(&self) -> (u32, u32) {
        (self.durable, self.sealed)
    }

    /// Ends the last commit here, and tells whether it changed anything. One that did not may
    /// have written nothing, so the commit before it is still the last on the disk.
    fn end_commit(&mut self) -> bool {
        let LastCommit { before, after } = self.last_commit;
        let (changed, depth) = (self.newest().differs_from(self.at(after)), self.newest().depth);
        let before = if changed { after } else { before }.min(depth);
        self.last_commit = LastCommit { before, after: depth };
        changed
    }

    /// The power or a sync has failed, so what was only written is no longer promised.
    pub(super) fn forget_written(&mut self) {
        self.written = self.durable;
    }

    /// Pages that a failed sync never wrote have left the cache.
    pub(super) fn lose_pages(&mut self) {
        self.lost_pages = true;
    }

    /// The oldest depth that a crash, or the loss of pages, may take the store back to.
    fn floor(&self, stable: bool) -> u32 {
        let promised = if self.lost_pages { self.durable } else { self.written };
        promised.max(if stable { self.shown } else { 0 })
    }

    /// Judges what a running store shows. Later reads must agree with it.
    pub(super) fn observe(&mut self, found: M, stable: bool) -> Result<(), BrokenInvariant> {
        if self.lost_pages && !self.newest().models.contains(&found) {
            self.allow_states_since(self.floor(stable));
        }
        let newest = self.newest();
        if !newest.models.contains(&found) {
            let message = format!("a read does not show {}", state_after(newest.op));
            let broken = BrokenInvariant::new(Invariant::Atomic, message);
            return Err(self.with_states(broken, newest.depth, &found));
        }
        if newest.models.len() > 1 {
            let entry = StateAfterOp { models: smallvec![found], ..self.next_entry() };
            self.entries.push_front_mut(entry);
        }
        Ok(())
    }

    /// Judges what a recovery shows, and goes on from there. Returns whether a loss was forgiven.
    pub(super) fn recover(
        &mut self,
        found: M,
        rules: RecoveryRules,
    ) -> Result<bool, BrokenInvariant> {
        let floor = self.floor(rules.stable);
        let lowest =
            if rules.forgives_last_commit { floor.min(self.last_commit.before) } else { floor };
        let lowest = lowest.min(rules.lost_back_to.unwrap_or(lowest));
        // An older file may also bring back what a recovery has dropped since.
        let may_revive = !rules.stable || rules.lost_back_to.is_some();
        let allowed = |entry: &&StateAfterOp<M>| {
            entry.recovers_to(&found) || (may_revive && entry.dropped.contains(&found))
        };
        let Some((depth, op)) = self.since(lowest).find(allowed).map(|it| (it.depth, it.op)) else {
            return Err(self.with_states(self.blame(&found, floor), floor, &found));
        };
        let mut dropped = Vec::new();
        while let Some(entry) = self.entries.first().filter(|entry| entry.depth >= depth) {
            let states = entry.models.iter().chain(&entry.on_disk_only).chain(&entry.dropped);
            dropped.extend(states.filter(|&model| *model != found).cloned());
            self.entries.drop_first_mut();
        }
        let commit_kept = self.entries.iter().any(|entry| entry.depth == self.last_commit.after);
        let (models, on_disk_only) = (smallvec![found], Vec::new());
        self.entries.push_front_mut(StateAfterOp { depth, op, models, on_disk_only, dropped });
        if std::mem::take(&mut self.lost_pages) {
            self.forget_written();
        }
        (self.durable, self.written) = (self.durable.min(depth), self.written.min(depth));
        (self.shown, self.sealed) = (depth, self.sealed.min(depth));
        if commit_kept {
            self.end_commit();
        } else {
            let before = self.last_commit.before.min(depth);
            self.last_commit = LastCommit { before, after: depth };
        }
        Ok(depth < floor)
    }

    /// Whether some state prints as `found` does, although none is equal to it.
    pub(super) fn has_lookalike(&self, found: &M) -> bool {
        let mut states =
            self.entries.iter().flat_map(|it| it.models.iter().chain(&it.on_disk_only));
        !self.entries.iter().any(|entry| entry.recovers_to(found)) && {
            let text = format!("{found:?}");
            states.any(|state| format!("{state:?}") == text)
        }
    }

    /// Puts `found` in place of each state that prints as it does.
    pub(super) fn replace_lookalikes(&mut self, found: &M) {
        let text = format!("{found:?}");
        let replaced = self.entries.iter().cloned().map(|mut entry| {
            let states =
                entry.models.iter_mut().chain(&mut entry.on_disk_only).chain(&mut entry.dropped);
            states
                .filter(|state| format!("{state:?}") == text)
                .for_each(|state| state.clone_from(found));
            entry
        });
        self.entries = replaced.collect();
    }

    /// Names the invariant that a recovery to `found` breaks.
    fn blame(&self, found: &M, floor: u32) -> BrokenInvariant {
        // An operation that failed or changed nothing has the state of the one before it. Naming
        // it would suggest that it took effect.
        let holds = |entry: &&StateAfterOp<M>| entry.models.contains(found);
        let mut matching = self.entries.iter().skip_while(|it| !holds(it)).take_while(holds);
        let newest_and_oldest = matching.next().map(|it| (it, matching.last().unwrap_or(it)));
        let revived = self.entries.iter().find(|entry| entry.dropped.contains(found));
        let promised = self.floor(false);
        let (invariant, message) = match (newest_and_oldest, revived) {
            (Some((newest, oldest)), _) if newest.depth < promised => {
                let (op, shows) = (self.at(promised).op, state_after(oldest.op));
                let message =
                    format!("operation {op} was acknowledged, but recovery shows {shows}");
                (Invariant::Durable, message)
            }
            (Some((_, oldest)), _) => {
                let (showed, shows) = (state_after(self.at(floor).op), state_after(oldest.op));
                (Invariant::Stable, format!("one recovery showed {showed}, and the next {shows}"))
            }
            (None, Some(entry)) => {
                let showed = state_after(entry.op);
                let message = format!("one recovery showed {showed}, but what it dropped is back");
                (Invariant::Stable, message)
            }
            (None, None) => {
                let message = "recovery shows a state that no prefix of the operations gives";
                (Invariant::Atomic, message.to_owned())
            }
        };
        BrokenInvariant::new(invariant, message)
    }

    /// Adds to `broken` the state that was found, and those from `floor` on that would have done.
    fn with_states(&self, mut broken: BrokenInvariant, floor: u32, found: &M) -> BrokenInvariant {
        let mut entries: Vec<_> = self.since(floor).collect();
        entries.reverse();
        let mut allowed = Vec::new();
        add_distinct(&mut allowed, entries.into_iter().flat_map(|entry| &entry.models));
        let shown = allowed.iter().take(STATES_SHOWN);
        broken.expected = shown.map(|state| debug(state, STATE_TEXT_MAX)).collect();
        if allowed.len() > STATES_SHOWN {
            broken.expected.push(format!("one of {} later states", allowed.len() - STATES_SHOWN));
        }
        broken.found = Some(debug(found, STATE_TEXT_MAX));
        broken
    }
}

fn state_after(op: u32) -> String {
    if op == 0 { "an empty store".to_owned() } else { format!("the state after operation {op}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STRICT: RecoveryRules =
        RecoveryRules { stable: true, forgives_last_commit: false, lost_back_to: None };

    fn append(allowed: &mut AllowedStates<String>, letter: char, ack: Ack) {
        allowed.begin(|text| text.push(letter));
        allowed.ack(ack);
    }

    fn fail(allowed: &mut AllowedStates<String>, letter: char, wrote: bool) {
        allowed.begin(|text| text.push(letter));
        allowed.fail(wrote);
        allowed.allow_rollback();
    }

    /// Those of `states` that a recovery may show.
    fn recoverable<'a>(allowed: &AllowedStates<String>, states: &[&'a str]) -> Vec<&'a str> {
        let accepts = |state: &&str| allowed.clone().recover((*state).into(), STRICT).is_ok();
        states.iter().copied().filter(accepts).collect()
    }

    #[test]
    fn a_failure_may_roll_back_what_was_buffered_but_not_what_was_written() {
        let mut allowed = AllowedStates::new();
        append(&mut allowed, 'a', Ack::Written);
        append(&mut allowed, 'b', Ack::Buffered);
        fail(&mut allowed, 'c', false);
        let reads = |state: &str| allowed.clone().observe(state.into(), true).is_ok();
        assert_eq!(["", "a", "ab", "abc", "ac"].map(reads), [false, true, true, true, false]);
    }

    #[test]
    fn a_failed_write_that_a_read_denied_may_return_only_until_the_next_commit() {
        let mut allowed = AllowedStates::new();
        fail(&mut allowed, 'a', true);
        allowed.observe(String::new(), true).unwrap();
        assert!(allowed.clone().observe("a".into(), true).is_err());
        allowed.ack(Ack::Durable);
        assert_eq!(recoverable(&allowed, &["", "a"]), ["", "a"]);
        append(&mut allowed, 'b', Ack::Durable);
        assert_eq!(recoverable(&allowed, &["", "a", "b", "ab"]), ["b"]);
    }

    #[test]
    fn what_is_written_after_a_failed_sync_is_promised_until_pages_are_lost() {
        let mut allowed = AllowedStates::new();
        append(&mut allowed, 'a', Ack::Written);
        allowed.forget_written();
        append(&mut allowed, 'b', Ack::Written);
        assert_eq!(recoverable(&allowed, &["", "a", "ab"]), ["ab"]);
        allowed.lose_pages();
        assert_eq!(recoverable(&allowed, &["", "a", "ab"]), ["", "a", "ab"]);
    }
}
