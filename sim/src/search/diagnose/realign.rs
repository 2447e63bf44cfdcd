//! Keeps a script's decisions with their calls when a failed call is taken out of it.
//!
//! Decisions are filed under the number of a call within its step. A failed call is often followed
//! by a retry or a clean-up, so without it the later calls have other numbers. The script would
//! then lose the wrong change and pass, and a needless fault would seem to be needed.

use std::collections::{BTreeMap, BTreeSet};

use super::variants::VariantRunner;
use crate::choice::key::{DecisionKey, DecisionLayer, Position};
use crate::choice::script::DecisionScript;
use crate::disk::calls::trace::Event;
use crate::search::walk::history::History;

/// Where `new` has the call that `old` has at `position`: the same call from the same line on the
/// same file, after as many healthy ones.
fn same_call(old: &[Event], position: Position, new: &[Event]) -> Option<Position> {
    let index =
        old.iter().rposition(|event| event.position == position && !event.is_mere_wait())?;
    let wanted = &old[index];
    let alike = |event: &&Event| {
        event.fault.is_none()
            && (event.position.step, event.what) == (position.step, wanted.what)
            && (&event.site, &event.path) == (&wanted.site, &wanted.path)
    };
    let earlier = old[..index].iter().filter(alike).count();
    Some(new.iter().filter(alike).nth(earlier)?.position)
}

impl VariantRunner<'_> {
    /// `script`, with its faults and its crash in `round` moved to the calls that they were on in
    /// `history`. That had one more failed call in this round.
    pub(crate) fn realign(
        &mut self,
        script: &DecisionScript,
        history: &History,
        round: u32,
    ) -> Option<DecisionScript> {
        let old = history.processes().get((round as usize).checked_sub(1)?)?.events;
        let is_on_a_call = |key: DecisionKey| {
            let Position { round: its_round, call, .. } = key.position;
            its_round == round && call > 0 && key.kind.layer() != DecisionLayer::Workload
        };
        let fails_call =
            |key: DecisionKey| is_on_a_call(key) && key.kind.layer() == DecisionLayer::Call;
        let positions = |wanted: &dyn Fn(DecisionKey) -> bool| -> BTreeSet<_> {
            script.iter().filter(|&(key, _)| wanted(key)).map(|(key, _)| key.position).collect()
        };
        let moved_script = |moved: &BTreeMap<Position, Position>,
                            kept: &dyn Fn(DecisionKey) -> bool| {
            let decisions = script.iter().filter_map(|(key, value)| {
                if !is_on_a_call(key) {
                    return Some((key, value));
                }
                let position = *moved.get(&key.position).filter(|_| kept(key))?;
                Some((DecisionKey { position, ..key }, value))
            });
            DecisionScript::new(script.seed, decisions)
        };

        // Each failed call that is put back moves the later ones again, so they go one at a time.
        let mut moved = BTreeMap::new();
        self.exact(&moved_script(&moved, &fails_call));
        for position in positions(&fails_call) {
            moved.extend(same_call(old, position, &self.last.last).map(|new| (position, new)));
            self.exact(&moved_script(&moved, &fails_call));
        }
        for position in positions(&is_on_a_call) {
            if let Some(new) = same_call(old, position, &self.last.last) {
                moved.entry(position).or_insert(new);
            }
        }
        Some(moved_script(&moved, &|_| true))
    }
}
