//! Persy, with an index for the table and a transaction for each batch.

use persy::{ByteVec, Config, ValueMode};
use wreckon_sim::{Ack, Dice, Result, Subject, vfs::Fs};

use crate::table::{self, Batch, Table};

#[derive(Clone, Copy, Debug)]
pub struct Persy;

impl Subject for Persy {
    type Store = persy::Persy;
    type Op = Batch;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Batch {
        table::generate(dice)
    }

    fn predict(&self, model: &mut Table, batch: &Batch) {
        table::predict(model, batch);
    }

    fn open(&self, _: &Fs) -> Result<persy::Persy> {
        table::create_aside(|path| {
            persy::Persy::create(path)?;
            let db = persy::Persy::open(path, Config::new())?;
            let mut transaction = db.begin()?;
            transaction.create_index::<String, ByteVec>("items", ValueMode::Replace)?;
            Ok(transaction.prepare()?.commit()?)
        })?;
        Ok(persy::Persy::open("db", Config::new())?)
    }

    fn apply(&self, db: &mut persy::Persy, changes: &Batch) -> Result<Ack> {
        let mut transaction = db.begin()?;
        for (key, value) in changes.iter().cloned() {
            match value {
                Some(value) => transaction.put("items", key, ByteVec::new(value.0))?,
                None => transaction.remove::<_, ByteVec>("items", key, None)?,
            }
        }
        transaction.prepare()?.commit()?;
        Ok(Ack::Durable)
    }

    fn read(&self, db: &mut persy::Persy) -> Result<Table> {
        let items = db.range::<String, ByteVec, _>("items", ..)?;
        let pairs = items.flat_map(|(key, values)| values.map(move |it| (key.clone(), it)));
        Ok(pairs.map(|(key, value)| table::entry(key.as_bytes(), &value)).collect())
    }
}
