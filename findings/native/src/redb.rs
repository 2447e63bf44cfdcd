//! redb on its own file backend, with a transaction for each batch.

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use wreckon_sim::{Ack, Dice, Result, Subject, vfs::Fs};

use crate::table::{self, Batch, Table};

const ITEMS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("items");

#[derive(Clone, Copy, Debug)]
pub struct Redb;

impl Subject for Redb {
    type Store = Database;
    type Op = Batch;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Batch {
        table::generate(dice)
    }

    fn predict(&self, model: &mut Table, batch: &Batch) {
        table::predict(model, batch);
    }

    fn open(&self, _: &Fs) -> Result<Database> {
        let db = Database::create("db")?;
        std::fs::File::open(".")?.sync_all()?;
        Ok(db)
    }

    fn apply(&self, db: &mut Database, changes: &Batch) -> Result<Ack> {
        let transaction = db.begin_write()?;
        for (key, value) in changes {
            let mut items = transaction.open_table(ITEMS)?;
            match value {
                Some(value) => items.insert(key.as_bytes(), &value.0[..])?,
                None => items.remove(key.as_bytes())?,
            };
        }
        transaction.commit()?;
        Ok(Ack::Durable)
    }

    fn read(&self, db: &mut Database) -> Result<Table> {
        let items = match db.begin_read()?.open_table(ITEMS) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(Table::new()),
            items => items?,
        };
        items.iter()?.map(|it| Ok(it.map(|(k, v)| table::entry(k.value(), v.value()))?)).collect()
    }
}
