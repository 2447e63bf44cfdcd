//! A small key-value store made of the batch log and the pager, and its crash test.
//!
//! Writes go to the batch log and to a table in memory. Now and then the table is saved to the
//! pager, and the log lets go of what that covers. Run `cargo run --example kv_store`.

use std::collections::BTreeMap;
use std::sync::Mutex;

use wreckon::batch::{ApplyBatch, LoggedState};
use wreckon::vfs::Fs;
use wreckon::{Change, LogOptions, PageNo, Pager, PagerOptions, SyncLevel, WriteBatch};
use wreckon_sim::{Ack, CrashTest, Dice, Faults, Result, Subject};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Table(BTreeMap<Vec<u8>, Vec<u8>>);

impl ApplyBatch for Table {
    fn apply(&mut self, batch: &WriteBatch) {
        for change in batch.changes() {
            match change {
                Change::Put { key, value } => self.0.insert(key.into(), value.into()),
                Change::Delete { key } => self.0.remove(key),
            };
        }
    }
}

/// Any number of threads may share it.
struct KvStore {
    table: LoggedState<Table>,
    pager: Mutex<Pager>,
}

impl KvStore {
    fn open(fs: &Fs) -> wreckon::Result<Self> {
        // The log forgets what the pager has committed. Below `Extra`, a flipped bit in that commit
        // could pass for a torn write, and then neither would have it.
        let options = PagerOptions::new().page_size(512).zero_ahead(0).sync(SyncLevel::Extra);
        let pager = Pager::open(fs, "kv.db", options.checkpoint_after(4096))?;

        // Each page holds a length and then that much of one batch, which rebuilds the table.
        let mut saved = Vec::new();
        for page in 0..pager.page_count() {
            let page = pager.read(PageNo(page))?;
            saved.extend(page[1..].iter().take(page[0].into()));
        }
        let mut table = Table::default();
        table.apply(&WriteBatch::decode(&saved)?);

        let table = LoggedState::open(fs, "kv.log", LogOptions::new().segment_size(1024), table)?;
        Ok(Self { table, pager: Mutex::new(pager) })
    }

    fn write(&self, batch: &WriteBatch) -> wreckon::Result<()> {
        self.table.commit(batch).map(drop)
    }

    fn save(&self) -> wreckon::Result<()> {
        // A crash after the commit replays batches that the pager holds, which changes nothing.
        self.table.checkpoint(|table| {
            let mut all = WriteBatch::new();
            for (key, value) in &table.0 {
                all.put(key, value);
            }
            let mut pager = self.pager.lock().expect("no thread panics while it saves");
            let mut transaction = pager.begin()?;
            transaction.resize(0)?;
            for chunk in all.encode().chunks(u8::MAX.into()) {
                transaction.push(&[&chunk.len().to_le_bytes()[..1], chunk].concat())?;
            }
            transaction.commit()
        })
    }
}

#[derive(Clone, Debug)]
struct Kv;

#[derive(Debug)]
enum Op {
    Write(WriteBatch),
    Save,
}

impl Subject for Kv {
    type Store = KvStore;
    type Op = Op;
    type Model = Table;

    fn generate(&self, dice: &mut Dice<'_>, _: &Table) -> Op {
        if dice.one_in(4) {
            return Op::Save;
        }
        let mut batch = WriteBatch::new();
        for _ in 0..dice.size(1..4) {
            let key = [dice.pick(b"abcde")];
            if dice.one_in(4) {
                batch.delete(key);
            } else {
                batch.put(key, vec![dice.pick(b"xyz"); dice.size(0..200)]);
            }
        }
        Op::Write(batch)
    }

    fn predict(&self, model: &mut Table, op: &Op) {
        if let Op::Write(batch) = op {
            model.apply(batch);
        }
    }

    fn open(&self, fs: &Fs) -> Result<KvStore> {
        Ok(KvStore::open(fs)?)
    }

    fn apply(&self, store: &mut KvStore, op: &Op) -> Result<Ack> {
        match op {
            Op::Write(batch) => store.write(batch)?,
            Op::Save => store.save()?,
        }
        Ok(Ack::Durable)
    }

    fn read(&self, store: &mut KvStore) -> Result<Table> {
        Ok(store.table.read(Table::clone)?)
    }

    fn faults(&self) -> Faults {
        Faults::STANDARD
    }

    fn cut_unvouched_tail(&self, store: &KvStore) -> bool {
        store.table.recovery().cut_tail()
    }
}

fn main() {
    let report = CrashTest::subject(Kv).run();
    println!("{report}");
    report.assert();
}

#[test]
fn the_store_survives_every_default_fault() {
    CrashTest::subject(Kv).seeds(300).assert();
}
