//! A sound store that counts, and runs a specimen while it stands at one particular count.
//!
//! The count is the name of an empty file, which no flip or failed sync can harm. Counting on
//! abandons the specimen's files, so the specimen is judged only while it is in use.

use std::any::Any;
use std::sync::Arc;

use wreckon::vfs::Fs;

use super::erased::{AnyValue, ErasedModel, ErasedSubject};
use super::prefixed::Prefixed;
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::{Ack, Result, Subject};

/// About how many operations a rare path lasts.
const RARE_OPS: u64 = 12;

#[derive(Clone, Debug)]
pub(super) struct RarePath {
    pub(super) count: u64,
    pub(super) prefix: &'static str,
    pub(super) subject: Arc<dyn ErasedSubject>,
}

#[derive(Clone, Debug)]
pub(super) struct Host(pub(super) Vec<RarePath>);

#[derive(Debug)]
pub(super) enum Op {
    Count,
    /// An operation of the specimen at this count.
    Rare(u64, Box<dyn AnyValue>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Model {
    count: u64,
    rare: ErasedModel,
}

pub(super) struct Store {
    fs: Fs,
    count: u64,
    rare: Option<Box<dyn Any>>,
    failed: bool,
}

impl Host {
    fn at(&self, count: u64) -> Option<&RarePath> {
        self.0.iter().find(|path| path.count == count)
    }

    fn open_rare(&self, store: &mut Store) -> Result {
        store.rare = None;
        if let Some(path) = self.at(store.count) {
            store.rare =
                Some(path.subject.open(&Fs::new(Prefixed(store.fs.clone(), path.prefix)))?);
        }
        Ok(())
    }

    fn count(&self, store: &mut Store) -> Result {
        store.fs.rename(format!("count/{}", store.count), format!("count/{}", store.count + 1))?;
        store.fs.sync_dir("count")?;
        store.count += 1;
        self.open_rare(store)
    }
}

impl Subject for Host {
    type Store = Store;
    type Op = Op;
    type Model = Model;

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        for path in &mut self.0 {
            path.subject = path.subject.varied(dice, faults);
        }
    }

    fn generate(&self, dice: &mut Dice<'_>, model: &Model) -> Op {
        match self.at(model.count).filter(|_| !dice.one_in(RARE_OPS)) {
            Some(path) => Op::Rare(model.count, path.subject.generate(dice, &model.rare)),
            None => Op::Count,
        }
    }

    fn predict(&self, model: &mut Model, op: &Op) {
        match (op, self.at(model.count)) {
            (Op::Count, _) => *model = Model { count: model.count + 1, ..Model::default() },
            (Op::Rare(count, op), Some(path)) if *count == path.count => {
                model.rare = path.subject.predict(&model.rare, &**op);
            }
            (Op::Rare(..), _) => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        if !fs.exists("count")? {
            fs.create_dir("count")?;
        }
        let mut count = 0;
        if let Some(name) = fs.list("count")?.first() {
            count = name.to_string_lossy().parse()?;
        } else {
            fs.sync_dir(".")?;
            fs.create("count/0")?;
        }
        fs.sync_dir("count")?;
        let mut store = Store { fs: fs.clone(), count, rare: None, failed: false };
        self.open_rare(&mut store).map(|()| store)
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        match (op, self.at(store.count).zip(store.rare.as_mut())) {
            _ if store.failed => Err("an earlier step failed".into()),
            (Op::Rare(count, op), Some((path, rare))) if *count == path.count => {
                path.subject.apply(&mut **rare, &**op)
            }
            (Op::Rare(..), _) => Ok(Ack::Buffered),
            (Op::Count, _) => {
                self.count(store).inspect_err(|_| store.failed = true).map(|()| Ack::Durable)
            }
        }
    }

    fn read(&self, store: &mut Store) -> Result<Model> {
        let rare = self.at(store.count).zip(store.rare.as_mut());
        let rare = rare.map(|(path, rare)| path.subject.read(&mut **rare)).transpose()?;
        Ok(Model { count: store.count, rare: rare.unwrap_or_default() })
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        let rare = self.at(store.count).zip(store.rare.as_ref());
        rare.is_some_and(|(path, rare)| path.subject.cut_unvouched_tail(&**rare))
    }
}
