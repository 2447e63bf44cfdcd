//! A table in memory that a [`LoggedState`] makes durable, and the file that it is saved to.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use wreckon::batch::{ApplyBatch, LoggedState};
use wreckon::vfs::Fs;
use wreckon::{LogOptions, WriteBatch};

use super::{Edit, decode};
use crate::oracle::reached::reached;
use crate::oracle::subject::{Result, WrongData};
use crate::subjects::checks::{expect_refusal, expect_stopped};

/// The length of each key's value.
pub(super) type Table = BTreeMap<u8, usize>;

pub(super) fn edit_table(table: &mut Table, edit: Edit) {
    match edit {
        Edit::Put(key, len) => table.insert(key, len),
        Edit::Delete(key) => table.remove(&key),
    };
}

/// The name of the saved table. It is as long as a name may be, so no suffix can be added to it.
fn saved_path() -> String {
    format!("{:-<255}", "table")
}

#[derive(Debug)]
struct State {
    table: Table,
    /// The first change that it was given and that nobody had made.
    wrong: Option<String>,
    /// Makes `apply` panic, as a bug in an application would.
    panics: Arc<AtomicBool>,
}

/// What `apply` panics with.
struct ApplicationBug;

impl ApplyBatch for State {
    fn apply(&mut self, batch: &WriteBatch) {
        if self.panics.load(Ordering::Relaxed) {
            // Unlike `panic!`, this prints nothing, and a fuzzer does not take it for a crash.
            panic::resume_unwind(Box::new(ApplicationBug));
        }
        for change in batch.changes() {
            match decode(change) {
                Ok(edit) => edit_table(&mut self.table, edit),
                Err(error) => _ = self.wrong.get_or_insert(error.to_string()),
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct LoggedTable {
    logged: LoggedState<State>,
    fs: Fs,
    panics: Arc<AtomicBool>,
}

impl LoggedTable {
    pub(super) fn open(fs: &Fs, path: &str, options: LogOptions) -> Result<Self> {
        let panics = Arc::<AtomicBool>::default();
        let state = State { table: load(fs)?, wrong: None, panics: panics.clone() };
        let logged = LoggedState::open(fs, path, options, state)?;
        reached("logged state");
        Ok(Self { logged, fs: fs.clone(), panics })
    }

    pub(super) fn logged(&self) -> &LoggedState<impl ApplyBatch> {
        &self.logged
    }

    pub(super) fn read(&self) -> Result<Table> {
        let (table, wrong) =
            self.logged.read(|state| (state.table.clone(), state.wrong.clone()))?;
        wrong.map_or(Ok(table), |wrong| Err(WrongData::new(wrong).into()))
    }

    pub(super) fn checkpoint(&self) -> Result {
        self.logged.checkpoint(|state| {
            self.check_reentry()?;
            save(&self.fs, &state.table)
        })?;
        reached("saved state");
        Ok(())
    }

    /// Makes calls from inside a callback. They must be refused, and not wait for it for ever.
    fn check_reentry(&self) -> Result {
        reached("call from a callback");
        let is_reentry = |error: &_| matches!(error, wreckon::Error::Reentered { .. });
        expect_refusal("a read in a callback", self.logged.read(|_| ()), is_reentry)?;
        expect_refusal("a commit in a callback", self.commit_unwanted(), is_reentry)
    }

    /// Commits to a key that no operation uses. The next recovery shows if that was logged.
    fn commit_unwanted(&self) -> wreckon::Result<()> {
        self.logged.commit(WriteBatch::new().put([u8::MAX], [])).map(drop)
    }

    /// Checks that every call is refused.
    pub(super) fn check_stopped(&self) -> Result {
        expect_stopped([
            ("commit", self.commit_unwanted()),
            ("read", self.logged.read(|_| ())),
            ("checkpoint", self.logged.checkpoint(|_| Ok(()))),
        ])
    }

    /// Has the state panic as it applies a batch, which must stop the store.
    pub(super) fn poison(&self) -> Result {
        self.panics.store(true, Ordering::Relaxed);
        match panic::catch_unwind(AssertUnwindSafe(|| self.logged.commit(&WriteBatch::new()))) {
            Err(payload) if payload.is::<ApplicationBug>() => reached("poisoned state"),
            Err(payload) => panic::resume_unwind(payload),
            Ok(result) => {
                result?;
                return Err(WrongData::new("a batch was committed and never applied").into());
            }
        }
        self.check_stopped()
    }

    pub(super) fn close(self) -> wreckon::Result<()> {
        self.logged.close()
    }
}

/// Writes the table as a checksum and then JSON.
fn save(fs: &Fs, table: &Table) -> Result {
    let json = serde_json::to_vec(table)?;
    Ok(fs.replace(saved_path(), [&crc32c::crc32c(&json).to_le_bytes(), &json[..]].concat())?)
}

fn load(fs: &Fs) -> Result<Table> {
    let bytes = match fs.read(saved_path()) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Table::new()),
        bytes => bytes?,
    };
    match bytes.split_first_chunk() {
        Some((checksum, json)) if *checksum == crc32c::crc32c(json).to_le_bytes() => {
            Ok(serde_json::from_slice(json)?)
        }
        _ => Err(io::Error::new(ErrorKind::InvalidData, "the saved table is damaged").into()),
    }
}
