//! jammdb, with a transaction for each batch.

use wreckon_sim::{Ack, Dice, Result, Subject, vfs::Fs};

use crate::table::{self, Batch, Table};

#[derive(Clone, Copy, Debug)]
pub struct Jammdb;

impl Subject for Jammdb {
    type Store = jammdb::DB;
    type Op = Batch;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Batch {
        table::generate(dice)
    }

    fn predict(&self, model: &mut Table, batch: &Batch) {
        table::predict(model, batch);
    }

    fn open(&self, _: &Fs) -> Result<jammdb::DB> {
        table::create_aside(|path| Ok(jammdb::DB::open(path)?))?;
        Ok(jammdb::DB::open("db")?)
    }

    fn apply(&self, db: &mut jammdb::DB, changes: &Batch) -> Result<Ack> {
        let transaction = db.tx(true)?;
        let items = transaction.get_or_create_bucket("items")?;
        for (key, value) in changes {
            match value {
                Some(value) => drop(items.put(key.clone(), value.0.clone())?),
                None if items.get(key).is_some() => drop(items.delete(key)?),
                None => {}
            }
        }
        transaction.commit()?;
        Ok(Ack::Durable)
    }

    fn read(&self, db: &mut jammdb::DB) -> Result<Table> {
        Ok(match db.tx(false)?.get_bucket("items") {
            Err(jammdb::Error::BucketMissing) => Table::new(),
            items => items?.kv_pairs().map(|it| table::entry(it.key(), it.value())).collect(),
        })
    }
}
