//! A store and its model, as a user describes them.

use std::fmt::{self, Debug};
use std::io;

use wreckon::vfs::Fs;

use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;

/// Any error. `?` converts to it from every error type, and `.into()` from a string.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// What a workload, a check or a [`Subject`]'s method returns.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// What a store promises about an operation that succeeded, and about all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Ack {
    /// Nothing: any crash may take it, and the store may roll it back when it reports an error.
    Buffered,
    /// It survives the death of the process, but not a power loss or a failed sync.
    Written,
    /// It survives any crash.
    Durable,
    /// It is durable, and the store has also left a mark behind it, by which recovery tells damage
    /// to it from a torn write. [`Subject::cut_unvouched_tail`] no longer forgives its loss.
    Sealed,
}

/// An error that no fault excuses. Return it from a [`Subject`] that finds its store returning
/// wrong data.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WrongData(String);

impl WrongData {
    /// Says what was wrong.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }
}

/// A store under test, beside a plain model of what it should hold.
///
/// The search generates operations, applies each to both, crashes the store, and holds what it
/// recovers to each [`Invariant`](crate::Invariant). Everything here must be deterministic: take
/// randomness from [`Dice`] or [`Fs::random`], and keep clocks and hash order out.
///
/// ```
/// use wreckon_sim::{Ack, CrashTest, Dice, Result, Subject, vfs::Fs};
///
/// /// One byte in a file that is replaced on each change.
/// #[derive(Clone, Debug)]
/// struct Register;
///
/// impl Subject for Register {
///     type Store = Fs;
///     type Op = u8;
///     type Model = Vec<u8>;
///
///     fn generate(&self, dice: &mut Dice<'_>, _: &Vec<u8>) -> u8 {
///         dice.pick(b"abc")
///     }
///     fn predict(&self, model: &mut Vec<u8>, op: &u8) {
///         *model = vec![*op];
///     }
///     fn open(&self, fs: &Fs) -> Result<Fs> {
///         fs.sync_dir(".")?; // A killed process may have left its rename unsynced.
///         Ok(fs.clone())
///     }
///     fn apply(&self, fs: &mut Fs, op: &u8) -> Result<Ack> {
///         let file = fs.create("value.tmp")?;
///         file.write_all_at(&[*op], 0)?;
///         file.sync_data()?;
///         fs.rename("value.tmp", "value")?;
///         fs.sync_dir(".")?;
///         Ok(Ack::Durable)
///     }
///     fn read(&self, fs: &mut Fs) -> Result<Vec<u8>> {
///         Ok(if fs.exists("value")? { fs.read("value")? } else { Vec::new() })
///     }
/// }
///
/// CrashTest::subject(Register).assert();
/// ```
///
/// # Errors
///
/// A method may fail if a fault made one of its own calls fail, and with a
/// [corruption error](Self::is_corruption) once stored data is damaged. A store may also stop after
/// such an error and refuse further work. Any other error is a violation, as is any panic. A store
/// that reports an error may roll back the operations that were only [`Ack::Buffered`].
#[expect(clippy::missing_errors_doc, reason = "stated once, for the trait")]
pub trait Subject: Clone + Debug + Send + Sync + 'static {
    /// The open store. At a crash it is dropped, after its files have stopped working.
    type Store;
    /// Something to do to it.
    type Op: Debug;
    /// All that it holds. The default is what a new store holds.
    type Model: Clone + Default + PartialEq + Debug + 'static;

    /// Draws the next operation.
    fn generate(&self, dice: &mut Dice<'_>, model: &Self::Model) -> Self::Op;

    /// Does to the model what `op` should do to the store.
    ///
    /// After an operation has failed, the store may hold it or not, and later operations are
    /// applied to both models. So `model` is not always the one that `op` was generated for.
    fn predict(&self, model: &mut Self::Model, op: &Self::Op);

    /// Creates the store, or recovers it.
    fn open(&self, fs: &Fs) -> Result<Self::Store>;

    /// Does `op` to the store, and says what the store then promises.
    fn apply(&self, store: &mut Self::Store, op: &Self::Op) -> Result<Ack>;

    /// Reads all that the store holds: after each recovery, and now and then between operations.
    fn read(&self, store: &mut Self::Store) -> Result<Self::Model>;

    /// Shuts the store down cleanly. By default it is dropped, and promises nothing.
    fn close(&self, store: Self::Store) -> Result<Ack> {
        drop(store);
        Ok(Ack::Buffered)
    }

    /// The faults that the store claims to survive, which a search uses unless told otherwise.
    fn faults(&self) -> Faults {
        Faults::CRASHES
    }

    /// Draws the settings for one seed, in which only `faults` are on. It is called on a fresh
    /// clone of the subject, whose `Debug` form a report then shows.
    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        let _ = (dice, faults);
    }

    /// Whether the store is exempt from [`Invariant::Stable`](crate::Invariant::Stable), which
    /// takes a sync during recovery. The report says so.
    fn waives_stable(&self) -> bool {
        false
    }

    /// Whether `error` says that stored data is damaged. By default, whether it is or was caused by
    /// an [`io::Error`] of the kind [`InvalidData`](io::ErrorKind::InvalidData), or a
    /// [`wreckon::Error::Corrupt`] or [`WrongWal`](wreckon::Error::WrongWal).
    fn is_corruption(&self, error: &Error) -> bool {
        is_corruption(error)
    }

    /// Whether this store, just opened, told its user that it cut a torn tail off its log.
    ///
    /// If the last commit before a crash is corrupted, recovery cannot tell it from a half-finished
    /// write, and drops it. After a flip, a store that answers `true` is forgiven the loss of that
    /// one commit, unless it was [`Ack::Sealed`], and the report counts it. If the recovery that made
    /// the cut crashes before it can tell its user, the next one must.
    fn cut_unvouched_tail(&self, store: &Self::Store) -> bool {
        let _ = store;
        false
    }

    /// Whether all that [`open`](Self::open) shows is then [`Ack::Sealed`].
    fn seals_on_open(&self) -> bool {
        false
    }

    /// Whether [`Fault::Erase`](crate::Fault::Erase) may take what is not yet [`Ack::Sealed`]
    /// without a trace. That is so for any log that commits with one sync: if its end goes missing,
    /// it looks just as it did earlier. The store is then forgiven that loss, and the report counts it.
    fn erase_may_take_unsealed(&self) -> bool {
        false
    }
}

/// The default of [`Subject::is_corruption`].
pub(crate) fn is_corruption(error: &Error) -> bool {
    error_chain(error).any(|error| {
        let is_invalid_data = |it: &io::Error| it.kind() == io::ErrorKind::InvalidData;
        let is_ours = |it: &wreckon::Error| {
            it.is_corruption() || matches!(it, wreckon::Error::WrongWal { .. })
        };
        error.downcast_ref().is_some_and(is_ours)
            || error.downcast_ref().is_some_and(is_invalid_data)
    })
}

/// `error` and each of its sources.
pub(crate) fn error_chain(
    error: &Error,
) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    let first: &(dyn std::error::Error + 'static) = &**error;
    std::iter::successors(Some(first), |error| error.source())
}
