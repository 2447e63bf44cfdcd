//! Notices a model that is not equal to itself across the processes of a native test.
//!
//! Interned names are equal if they have one address, and their table is a static, which a crash
//! empties. So the keys of a model from before the crash differ from the same keys after it. Such
//! models can be compared only by how they print. That is weaker, so it is done only on proof: an
//! earlier operation, drawn and predicted again, must give another model than it did then.

use std::sync::Arc;

use rpds::List;

use super::subject::Subject;
use crate::choice::choices::Choices;
use crate::choice::dice::{Dice, Draws};

/// The operations of a history so far: the model before each, its draws, and the model after it.
#[derive(Clone, Debug)]
pub(super) struct PastOperations<M>(List<(M, Draws, M)>);

impl<M: Clone + PartialEq> PastOperations<M> {
    pub(super) fn new() -> Self {
        Self(List::new())
    }

    pub(super) fn add(&mut self, before: M, draws: Draws, after: M) {
        self.0.push_front_mut((before, draws, after));
    }

    /// Whether one of them gives another model in this process than it did in its own.
    pub(super) fn differ_now(&self, subject: &impl Subject<Model = M>) -> bool {
        self.0.iter().any(|(before, Draws { script, position }, after)| {
            let mut choices = Choices::scripted(Arc::clone(script));
            let op = subject.generate(&mut Dice::new(&mut choices, *position, &mut 0), before);
            let mut again = before.clone();
            subject.predict(&mut again, &op);
            again != *after
        })
    }
}
