//! heed, and so LMDB, with a transaction for each batch.

use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions};
use wreckon_sim::{Ack, Dice, Result, Subject, vfs::Fs};

use crate::table::{self, Batch, Table};

#[derive(Clone, Copy, Debug)]
pub struct Heed;

impl Subject for Heed {
    type Store = (Env, Database<'static, Bytes, Bytes>);
    type Op = Batch;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Batch {
        table::generate(dice)
    }

    fn predict(&self, model: &mut Table, batch: &Batch) {
        table::predict(model, batch);
    }

    fn open(&self, _: &Fs) -> Result<Self::Store> {
        // SAFETY: nothing else changes the files while they are mapped.
        let env = unsafe { EnvOpenOptions::new().open(".")? };
        std::fs::File::open(".")?.sync_all()?;
        let items = env.open_databases_and_commit(env.read_txn()?, |opener, transaction| {
            opener.open_database(transaction, None).map(CommitOrAbort::<_, ()>::Commit)
        })?;
        let items = items.unwrap_commit().ok_or("the unnamed database is missing")?;
        Ok((env, items))
    }

    fn apply(&self, (env, items): &mut Self::Store, changes: &Batch) -> Result<Ack> {
        let mut transaction = env.write_txn()?;
        for (key, value) in changes {
            match value {
                Some(value) => items.put(&mut transaction, key.as_bytes(), &value.0)?,
                None => drop(items.delete(&mut transaction, key.as_bytes())?),
            }
        }
        transaction.commit()?;
        Ok(Ack::Durable)
    }

    fn read(&self, (env, items): &mut Self::Store) -> Result<Table> {
        let transaction = env.read_txn()?;
        let pairs = items.iter(&transaction)?;
        pairs.map(|pair| Ok(pair.map(|(key, value)| table::entry(key, value))?)).collect()
    }
}
