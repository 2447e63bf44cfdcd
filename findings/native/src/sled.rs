//! sled, with a `flush` after each batch.

use wreckon_sim::{Ack, Dice, Result, Subject, vfs::Fs};

use crate::table::{self, Batch, Table};

#[derive(Clone, Copy, Debug)]
pub struct Sled;

impl Subject for Sled {
    type Store = sled::Db;
    type Op = Batch;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Batch {
        table::generate(dice)
    }

    fn predict(&self, model: &mut Table, batch: &Batch) {
        table::predict(model, batch);
    }

    fn open(&self, _: &Fs) -> Result<sled::Db> {
        table::create_aside(|path| {
            sled::open(path)?.flush()?;
            // Its threads may hold the file's lock for a moment after it has been dropped.
            std::thread::sleep(std::time::Duration::from_millis(10));
            Ok(())
        })?;
        Ok(sled::open("db")?)
    }

    fn apply(&self, db: &mut sled::Db, changes: &Batch) -> Result<Ack> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(key.as_str(), &value.0[..]),
                None => batch.remove(key.as_str()),
            }
        }
        db.apply_batch(batch)?;
        db.flush()?;
        Ok(Ack::Durable)
    }

    fn read(&self, db: &mut sled::Db) -> Result<Table> {
        db.iter().map(|pair| Ok(pair.map(|(key, value)| table::entry(&key, &value))?)).collect()
    }
}
