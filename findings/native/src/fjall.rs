//! fjall, with each batch persisted by `SyncAll`.

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use wreckon_sim::{Ack, Dice, Result, Subject, vfs::Fs};

use crate::table::{self, Batch, Table};

#[derive(Clone, Copy, Debug)]
pub struct Fjall;

impl Subject for Fjall {
    type Store = (Database, Keyspace);
    type Op = Batch;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Batch {
        table::generate(dice)
    }

    fn predict(&self, model: &mut Table, batch: &Batch) {
        table::predict(model, batch);
    }

    fn open(&self, _: &Fs) -> Result<Self::Store> {
        let open = |path: &str| {
            let db = Database::builder(path).open()?;
            let items = db.keyspace("items", KeyspaceCreateOptions::default)?;
            Ok((db, items))
        };
        table::create_aside(open)?;
        open("db")
    }

    fn apply(&self, (db, items): &mut Self::Store, changes: &Batch) -> Result<Ack> {
        let mut batch = db.batch().durability(Some(PersistMode::SyncAll));
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(items, key.as_str(), &value.0[..]),
                None => batch.remove(items, key.as_str()),
            }
        }
        batch.commit()?;
        Ok(Ack::Durable)
    }

    fn read(&self, (_, items): &mut Self::Store) -> Result<Table> {
        let pairs = items.iter().map(fjall::Guard::into_inner);
        pairs.map(|pair| Ok(pair.map(|(key, value)| table::entry(&key, &value))?)).collect()
    }
}
