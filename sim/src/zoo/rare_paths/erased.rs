//! The specimens behind one type, so that any two can be parts of one subject.

use std::any::Any;
use std::fmt::Debug;
use std::rc::Rc;
use std::sync::Arc;

use wreckon::vfs::Fs;

use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::{Ack, Result, Subject};
use crate::zoo::catalog::Specimen;
use crate::zoo::flat_log::FlatLog;
use crate::zoo::growing_file::GrowingFile;
use crate::zoo::page_store::PageStore;
use crate::zoo::replaced_file::ReplacedFile;
use crate::zoo::segmented_log::SegmentedLog;
use crate::zoo::undo_journal::UndoJournal;
use crate::zoo::variant::Variant;

/// An operation or a model of any specimen.
pub(super) trait AnyValue: Any + Debug {}

impl<T: Any + Debug> AnyValue for T {}

/// What a specimen holds. `None` stands for a new store.
#[derive(Clone, Debug, Default)]
pub(super) struct ErasedModel(Option<(Rc<dyn AnyValue>, Comparison)>);

type Comparison = fn(&dyn Any, &dyn Any) -> bool;

impl PartialEq for ErasedModel {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Some((one, equal)), Some((other, _))) => equal(&**one, &**other),
            (one, other) => one.is_none() && other.is_none(),
        }
    }
}

impl ErasedModel {
    fn of<M: Default + PartialEq + Debug + 'static>(model: M) -> Self {
        let equal: Comparison = |one, other| one.downcast_ref::<M>() == other.downcast_ref();
        Self((model != M::default()).then(|| (Rc::new(model) as _, equal)))
    }

    fn get<M: Clone + Default + 'static>(&self) -> M {
        self.0.as_ref().map(|(model, _)| cast::<M>(&**model).clone()).unwrap_or_default()
    }
}

fn cast<T: 'static>(value: &dyn Any) -> &T {
    value.downcast_ref().expect("a specimen gets only its own values")
}

/// [`Subject`], without its associated types.
pub(super) trait ErasedSubject: Debug + Send + Sync {
    fn varied(&self, dice: &mut Dice<'_>, faults: Faults) -> Arc<dyn ErasedSubject>;
    fn generate(&self, dice: &mut Dice<'_>, model: &ErasedModel) -> Box<dyn AnyValue>;
    fn predict(&self, model: &ErasedModel, op: &dyn Any) -> ErasedModel;
    fn open(&self, fs: &Fs) -> Result<Box<dyn Any>>;
    fn apply(&self, store: &mut dyn Any, op: &dyn Any) -> Result<Ack>;
    fn read(&self, store: &mut dyn Any) -> Result<ErasedModel>;
    fn cut_unvouched_tail(&self, store: &dyn Any) -> bool;
}

impl<S: Subject> ErasedSubject for S {
    fn varied(&self, dice: &mut Dice<'_>, faults: Faults) -> Arc<dyn ErasedSubject> {
        let mut subject = self.clone();
        subject.vary(dice, faults);
        Arc::new(subject)
    }

    fn generate(&self, dice: &mut Dice<'_>, model: &ErasedModel) -> Box<dyn AnyValue> {
        Box::new(Subject::generate(self, dice, &model.get()))
    }

    fn predict(&self, model: &ErasedModel, op: &dyn Any) -> ErasedModel {
        let mut model = model.get();
        Subject::predict(self, &mut model, cast(op));
        ErasedModel::of(model)
    }

    fn open(&self, fs: &Fs) -> Result<Box<dyn Any>> {
        Ok(Box::new(Subject::open(self, fs)?))
    }

    fn apply(&self, store: &mut dyn Any, op: &dyn Any) -> Result<Ack> {
        Subject::apply(self, store.downcast_mut().expect("its own store"), cast(op))
    }

    fn read(&self, store: &mut dyn Any) -> Result<ErasedModel> {
        Subject::read(self, store.downcast_mut().expect("its own store")).map(ErasedModel::of)
    }

    fn cut_unvouched_tail(&self, store: &dyn Any) -> bool {
        Subject::cut_unvouched_tail(self, cast(store))
    }
}

/// `specimen` or its twin, unless it is made of closures or of a protocol that is not listed here.
pub(super) fn erase(specimen: &Specimen, broken: bool) -> Option<Arc<dyn ErasedSubject>> {
    let variant = Variant { bug: specimen.bug, broken };
    // A subject's test is named after its type.
    Some(match (specimen.build)(variant).name() {
        "FlatLog" => Arc::new(FlatLog(variant)),
        "GrowingFile" => Arc::new(GrowingFile(variant)),
        "PageStore" => Arc::new(PageStore(variant)),
        "ReplacedFile" => Arc::new(ReplacedFile(variant)),
        "SegmentedLog" => Arc::new(SegmentedLog::new(variant)),
        "UndoJournal" => Arc::new(UndoJournal(variant)),
        _ => return None,
    })
}
