//! The model and the operations that all the subjects share.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::{fmt, io};

use wreckon_sim::{Dice, Result};

/// The longest value is a few sectors, so that one write can tear.
const VALUE_LENGTHS: [usize; 4] = [1, 40, 700, 3000];

/// A value, which prints as its first byte and its length if all its bytes are the same.
#[derive(Clone, PartialEq)]
pub struct Value(pub Vec<u8>);

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.first() {
            Some(&first) if self.0.iter().all(|&byte| byte == first) => {
                write!(f, "{} x {}", self.0.len(), first.escape_ascii())
            }
            _ => write!(f, "\"{}\"", self.0.escape_ascii()),
        }
    }
}

/// What a store holds.
pub type Table = BTreeMap<String, Value>;

/// Keys to set or, with no value, to remove: all at once, and durably.
pub type Batch = Vec<(String, Option<Value>)>;

pub fn generate(dice: &mut Dice<'_>) -> Batch {
    let changes = 0..dice.size(1..4);
    let change = |_| {
        let key = format!("k{}", dice.below(6));
        let removes = dice.one_in(5);
        let value = || Value(vec![dice.pick(b"abcdefgh"); dice.pick(&VALUE_LENGTHS)]);
        (key, (!removes).then(value))
    };
    // Stores differ on which of two changes to one key wins.
    changes.map(change).collect::<BTreeMap<_, _>>().into_iter().collect()
}

pub fn predict(table: &mut Table, batch: &Batch) {
    for (key, value) in batch {
        match value {
            Some(value) => table.insert(key.clone(), value.clone()),
            None => table.remove(key),
        };
    }
}

/// One entry of a table, from the bytes that a store gave.
pub fn entry(key: &[u8], value: &[u8]) -> (String, Value) {
    (String::from_utf8_lossy(key).into_owned(), Value(value.to_vec()))
}

/// Makes sure that there is a store at `db`. If not, `create` makes one under another name, which
/// is synced and then renamed.
///
/// Few stores survive a crash during their own creation, and that would hide every later bug.
pub fn create_aside<T>(create: impl FnOnce(&str) -> Result<T>) -> Result {
    if !fs::exists("db")? {
        let _ = fs::remove_dir_all("new").or_else(|_| fs::remove_file("new"));
        drop(create("new")?);
        sync_tree(Path::new("new"))?;
        fs::rename("new", "db")?;
    }
    Ok(File::open(".")?.sync_all()?)
}

fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    File::open(path)?.sync_all()
}
