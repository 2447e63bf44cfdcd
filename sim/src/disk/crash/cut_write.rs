//! A kill in the middle of a write.
//!
//! Linux copies a write into its cache a page at a time, and looks for a fatal signal before each.
//! So a kill can leave any number of the write's first pages, and never a part of one.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::power_loss::{Loss, LossEffect};
use crate::choice::choices::Choices;
use crate::choice::entropy::{Entropy, Odds};
use crate::choice::enumerator::Reduction;
use crate::choice::key::DecisionKind;
use crate::disk::calls::trace::Event;
use crate::disk::geometry::Geometry;
use crate::disk::model::state::DiskChange;

/// How often a kill that is drawn for the end of a write comes in the middle of it.
const CUT_ODDS: Odds = Odds::new(1, 2);
/// Tells this decision from the one about the write's sectors in a later power loss.
const PAGES_PART: u64 = 1;

/// What a kill leaves of a write.
#[derive(Debug)]
pub(crate) struct CutWrite {
    /// What happens to the disk in place of the whole write.
    pub(crate) change: DiskChange,
    pub(crate) loss: Loss,
}

impl Loss {
    /// Whether it is the rest of a write that a kill cut short. Any other tear is a fault of its own.
    pub(crate) fn is_cut_write(&self) -> bool {
        self.fault.is_none() && matches!(self.effect, LossEffect::Torn(_))
    }
}

impl CutWrite {
    /// Decides whether a process whose last event was `event` was killed before that had ended.
    pub(crate) fn decide(event: &Event, geometry: Geometry, choices: &mut Choices) -> Option<Self> {
        let DiskChange::Edit(ino, edit) = event.change.as_ref().filter(|_| event.interruptible)?
        else {
            return None;
        };
        let pages = edit.runs.len() as u64;
        let representatives = || {
            let kept = BTreeSet::from([0, 1, pages / 2, pages - 1]);
            Some((Reduction::Amount.unless(kept.len() as u64 == pages), kept.into_iter().collect()))
        };
        let sample = |entropy: &mut Entropy| {
            if entropy.chance(CUT_ODDS) { 1 + entropy.below(pages - 1) } else { 0 }
        };
        let key = event.position.part(DecisionKind::Prefix, PAGES_PART);
        let kept =
            Some(choices.ask_reduced(key, pages, representatives, sample)).filter(|&it| it > 0)?;
        let part = edit.first_pages(geometry, kept);
        let lost = part.range.end..edit.range.end;
        let loss =
            Loss { position: event.position, effect: LossEffect::Torn(vec![lost]), fault: None };
        Some(Self { change: DiskChange::Edit(*ino, Arc::new(part)), loss })
    }
}
