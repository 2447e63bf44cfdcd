//! The states that a store may rightly recover to.
//!
//! The book lists the model after each operation of a history, and marks how far down that list
//! each kind of crash may take the store.

use std::fmt::Debug;

use rpds::List;
use smallvec::{SmallVec, smallvec};

use super::invariant::{BrokenInvariant, Invariant, debug};
use super::subject::Ack;

const STATE_TEXT_MAX: usize = 2000;

/// The store after one operation.
#[derive(Clone, Debug)]
struct StateAfterOp<M> {
    /// Its place in the list, from 0.
    depth: u32,
    /// The operation's number in the trace; 0 for the new store.
    op: u32,
    /// More than one if an operation failed, and so may be in or out.
    models: SmallVec<[M; 1]>,
    /// The later states that a recovery to this one passed over.
    dropped: Vec<M>,
}

/// How a state that was found is judged.
#[derive(Clone, Copy, Debug)]
pub(super) struct RecoveryRules {
    /// Whether recoveries must agree with each other.
    pub(super) stable: bool,
    /// Whether the newest commit group may be gone.
    pub(super) forgives_tail: bool,
}

#[derive(Clone, Debug)]
pub(super) struct AllowedStates<M> {
    /// Newest first, and never empty.
    entries: List<StateAfterOp<M>>,
    /// The depths that were acknowledged as durable and as written, and that a recovery showed.
    durable: u32,
    written: u32,
    shown: u32,
    /// The start and the end of the newest commit group that no clean close has vouched for.
    group: (u32, u32),
    ops: u32,
}

impl<M: Clone + Default + PartialEq + Debug> AllowedStates<M> {
    pub(super) fn new() -> Self {
        let first =
            StateAfterOp { depth: 0, op: 0, models: smallvec![M::default()], dropped: Vec::new() };
        let entries = List::new().push_front(first);
        Self { entries, durable: 0, written: 0, shown: 0, group: (0, 0), ops: 0 }
    }

    fn top(&self) -> &StateAfterOp<M> {
        self.entries.first().expect("the book is never empty")
    }

    fn at(&self, depth: u32) -> &StateAfterOp<M> {
        self.entries.iter().find(|entry| entry.depth <= depth).unwrap_or_else(|| self.top())
    }

    /// The model if no operation that failed took effect.
    pub(super) fn model(&self) -> &M {
        &self.top().models[0]
    }

    /// Adds an operation in flight, and returns its number.
    pub(super) fn begin(&mut self, predict: impl Fn(&mut M)) -> u32 {
        self.ops += 1;
        let top = self.top();
        let mut models = top.models.clone();
        models.iter_mut().for_each(predict);
        let entry =
            StateAfterOp { depth: top.depth + 1, op: self.ops, models, dropped: Vec::new() };
        self.entries.push_front_mut(entry);
        self.ops
    }

    /// The operation in flight failed: what follows builds on the state with it, or without.
    pub(super) fn fail(&mut self) {
        let mut entry = self.top().clone();
        self.entries.drop_first_mut();
        let with = std::mem::replace(&mut entry.models, self.top().models.clone());
        for model in with {
            if !entry.models.contains(&model) {
                entry.models.push(model);
            }
        }
        self.entries.push_front_mut(entry);
    }

    /// Records a promise about all operations so far. Returns whether the state differs from the
    /// one that was last promised as much.
    pub(super) fn ack(&mut self, ack: Ack) -> bool {
        let depth = self.top().depth;
        match ack {
            Ack::Buffered => false,
            Ack::Written => {
                let before = std::mem::replace(&mut self.written, depth).max(self.shown);
                self.at(before).models != self.top().models
            }
            Ack::Durable => {
                (self.durable, self.written) = (depth, depth);
                self.end_group()
            }
        }
    }

    /// A group that changed nothing may not have been written, and so vouches for nothing.
    fn end_group(&mut self) -> bool {
        let (start, end) = self.group;
        let changed = self.top().models.iter().all(|model| !self.at(end).models.contains(model));
        let depth = self.top().depth;
        self.group = (if changed { end } else { start }.min(depth), depth);
        changed
    }

    /// A clean close vouches for everything.
    pub(super) fn vouch(&mut self) {
        self.group = (self.durable, self.durable);
    }

    /// The page cache is gone or in doubt: what was only written may be lost.
    pub(super) fn forget_written(&mut self) {
        self.written = self.durable;
    }

    /// Judges what a running store shows.
    pub(super) fn observe(&self, found: &M) -> Result<(), BrokenInvariant> {
        if self.top().models.contains(found) {
            return Ok(());
        }
        let message = format!("a read does not show {}", state_after(self.top().op));
        Err(self.with_states(
            BrokenInvariant::new(Invariant::Atomic, message),
            self.top().depth,
            found,
        ))
    }

    /// Judges what a recovery shows, and goes on from there. Returns whether a loss was forgiven.
    pub(super) fn recover(
        &mut self,
        found: M,
        rules: RecoveryRules,
    ) -> Result<bool, BrokenInvariant> {
        let floor = self.written.max(if rules.stable { self.shown } else { 0 });
        let lowest = if rules.forgives_tail { floor.min(self.group.0) } else { floor };
        let allowed = |entry: &&StateAfterOp<M>| {
            entry.models.contains(&found) || (!rules.stable && entry.dropped.contains(&found))
        };
        let mut candidates = self.entries.iter().take_while(|entry| entry.depth >= lowest);
        let Some((depth, op)) = candidates.find(allowed).map(|it| (it.depth, it.op)) else {
            return Err(self.with_states(self.blame(&found, floor), floor, &found));
        };
        let mut dropped = Vec::new();
        while let Some(entry) = self.entries.first().filter(|entry| entry.depth >= depth) {
            let others = entry.models.iter().chain(&entry.dropped).filter(|&model| *model != found);
            dropped.extend(others.cloned());
            self.entries.drop_first_mut();
        }
        let group_end = self.entries.iter().any(|entry| entry.depth == self.group.1);
        self.entries.push_front_mut(StateAfterOp { depth, op, models: smallvec![found], dropped });
        (self.durable, self.written) = (self.durable.min(depth), self.written.min(depth));
        self.shown = depth;
        if group_end {
            self.end_group();
        } else {
            self.group = (self.group.0.min(depth), depth);
        }
        Ok(depth < floor)
    }

    /// Names the invariant that a recovery to `found` breaks.
    fn blame(&self, found: &M, floor: u32) -> BrokenInvariant {
        let older = self.entries.iter().find(|entry| entry.models.contains(found));
        let revived = self.entries.iter().find(|entry| entry.dropped.contains(found));
        let (invariant, message) = match (older, revived) {
            (Some(older), _) if older.depth < self.written => {
                let (op, shows) = (self.at(self.written).op, state_after(older.op));
                let message =
                    format!("operation {op} was acknowledged, but recovery shows {shows}");
                (Invariant::Durable, message)
            }
            (Some(older), _) => {
                let (showed, shows) = (state_after(self.at(floor).op), state_after(older.op));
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

    fn with_states(&self, mut broken: BrokenInvariant, floor: u32, found: &M) -> BrokenInvariant {
        let allowed = self.entries.iter().take_while(|entry| entry.depth >= floor);
        let mut allowed: Vec<_> = allowed.flat_map(|entry| entry.models.iter().rev()).collect();
        allowed.reverse();
        allowed.dedup();
        broken.expected = allowed.iter().take(4).map(|it| debug(it, STATE_TEXT_MAX)).collect();
        if allowed.len() > 4 {
            broken.expected.push(format!("one of {} later states", allowed.len() - 4));
        }
        broken.found = Some(debug(found, STATE_TEXT_MAX));
        broken
    }
}

fn state_after(op: u32) -> String {
    if op == 0 { "an empty store".to_owned() } else { format!("the state after operation {op}") }
}
