//! A `LoggedState` whose callbacks misbehave.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use wreckon::batch::{ApplyBatch, LoggedState};
use wreckon::vfs::Fs;
use wreckon::{Error, Result, WriteBatch};

use crate::support::{Dir, ONE_FILE};

/// Counts batches, and panics on an empty one. It is not `Sync`.
struct Count(Cell<u32>);

impl ApplyBatch for Count {
    fn apply(&mut self, batch: &WriteBatch) {
        assert!(!batch.is_empty());
        self.0.set(self.0.get() + 1);
    }
}

type Store = LoggedState<Count>;

fn open(dir: &Dir) -> Store {
    LoggedState::open(&Fs::os(), dir.store(), ONE_FILE, Count(Cell::new(0))).unwrap()
}

fn each_call(store: &Store) -> [Result<()>; 3] {
    let commit = store.commit(WriteBatch::new().delete("key")).map(drop);
    [commit, store.read(|_| ()), store.checkpoint(|_| Ok(()))]
}

#[test]
fn after_a_panic_in_any_callback_every_call_is_refused_and_nothing_is_written() {
    let panics: [fn(&Store); 3] = [
        |store| drop(store.commit(&WriteBatch::new())),
        |store| drop(store.read(|_| panic!("a bug"))),
        |store| drop(store.checkpoint(|_| -> Result<()> { panic!("a bug") })),
    ];
    for panic in panics {
        let dir = Dir::new();
        let store = open(&dir);
        catch_unwind(AssertUnwindSafe(|| panic(&store))).unwrap_err();
        let before = dir.files();
        let elsewhere = std::thread::scope(|scope| scope.spawn(|| each_call(&store)).join());
        let calls = each_call(&store).into_iter().chain(elsewhere.unwrap());
        assert!(calls.chain([store.close()]).all(|it| matches!(it, Err(Error::Poisoned { .. }))));
        assert!(dir.files() == before);
    }
}

#[test]
fn a_callback_that_calls_back_is_refused_and_the_store_goes_on() {
    let dir = Dir::new();
    let store = open(&dir);
    let is_refused =
        || each_call(&store).iter().all(|it| matches!(it, Err(Error::Reentered { .. })));
    assert!(store.read(|_| is_refused()).unwrap());
    let save = |_: &mut Count| -> Result<()> {
        assert!(is_refused());
        Ok(())
    };
    store.checkpoint(save).unwrap();
    store.commit(WriteBatch::new().delete("key")).and_then(|_| store.close()).unwrap();
    assert_eq!(open(&dir).read(|count| count.0.get()).unwrap(), 1);
}
