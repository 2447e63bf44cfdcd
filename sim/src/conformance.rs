//! Checks that a [`Vfs`](crate::vfs::Vfs) of your own behaves as the real one and the simulated one
//! do when nothing goes wrong. It cannot tell whether a sync really makes anything durable.
//!
//! ```
//! use wreckon_sim::{conformance, disk::Disk};
//!
//! assert_eq!(conformance::check(&Disk::new().fs(), "."), []);
//! ```

use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use wreckon::vfs::{File, Fs, OpenOptions};

use crate::oracle::panics::guard;
use crate::oracle::subject::Result;

/// A rule that a file system breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{rule}: {reason}")]
#[non_exhaustive]
pub struct Nonconformity {
    /// What should hold.
    pub rule: &'static str,
    /// What happened instead.
    pub reason: String,
}

/// Something that should hold, and a test of it.
struct Rule {
    text: &'static str,
    test: fn(&RuleDir<'_>) -> Result,
}

const RULES: &[Rule] = &[
    Rule { text: "reads give what was written, and end with the file", test: reads },
    Rule { text: "holes and regrown space read as zeros", test: holes },
    Rule { text: "opening honours its options", test: opening },
    Rule { text: "a handle does only what it was opened for", test: modes },
    Rule { text: "a handle follows its file and not its name", test: handles },
    Rule { text: "hard links share one file", test: links },
    Rule { text: "rename replaces, and refuses what Linux does", test: renames },
    Rule { text: "directories list sorted names, and refuse what Linux does", test: directories },
    Rule { text: "locks belong to handles", test: locks },
    Rule { text: "random bytes differ", test: random },
    Rule { text: "an open directory, if there is one, outlasts its name", test: open_directories },
];

/// Tries each rule in a new directory under `dir`, which must be empty, and gives those that are
/// broken. The files that it makes are left there.
#[must_use]
pub fn check(fs: &Fs, dir: impl AsRef<Path>) -> Vec<Nonconformity> {
    let broken = RULES.iter().enumerate().filter_map(|(index, &Rule { text: rule, test })| {
        let dir = RuleDir { fs, path: dir.as_ref().join(format!("rule-{index}")) };
        let run = || fs.create_dir(&dir.path).map_err(Into::into).and_then(|()| test(&dir));
        let reason =
            guard(run).and_then(|result| result.map_err(|error| error.to_string())).err()?;
        Some(Nonconformity { rule, reason })
    });
    broken.collect()
}

/// The directory in which one rule is tested. Its methods take names relative to it.
struct RuleDir<'a> {
    fs: &'a Fs,
    path: PathBuf,
}

impl RuleDir<'_> {
    fn at(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn create(&self, name: &str, bytes: &[u8]) -> io::Result<Box<dyn File>> {
        let file = self.fs.create(self.at(name))?;
        file.write_all_at(bytes, 0).map(|()| file)
    }

    fn open(&self, name: &str, options: OpenOptions) -> io::Result<Box<dyn File>> {
        self.fs.open(self.at(name), options)
    }

    fn expect_contents(&self, name: &str, bytes: &[u8]) -> Result {
        expect_eq(&format!("the contents of {name}"), &self.fs.read(self.at(name))?[..], bytes)
    }
}

fn expect_eq<T: PartialEq + Debug + ?Sized>(what: &str, found: &T, expected: &T) -> Result {
    if found == expected {
        Ok(())
    } else {
        Err(format!("{what}: {found:?}, not {expected:?}").into())
    }
}

fn expect_error<T>(what: &str, result: io::Result<T>, kind: ErrorKind) -> Result {
    expect_eq(what, &result.map(drop).map_err(|error| error.kind()), &Err(kind))
}

fn reads(dir: &RuleDir<'_>) -> Result {
    let (file, mut buf) = (dir.create("f", b"hello")?, [9; 8]);
    file.write_all_at(b"J", 0)?;
    file.write_all_at(b"", 100)?;
    file.sync_data().and(file.sync_all())?;
    expect_eq("the length", &(file.len()?, dir.fs.metadata(dir.at("f"))?.len()), &(5, 5))?;
    expect_eq("a read across the end", &file.read_up_to(&mut buf, 3)?, &2)?;
    expect_eq("a read past the end", &file.read_at(&mut buf, 100)?, &0)?;
    expect_error(
        "an exact read across the end",
        file.read_exact_at(&mut buf, 0),
        ErrorKind::UnexpectedEof,
    )?;
    dir.expect_contents("f", b"Jello")
}

fn holes(dir: &RuleDir<'_>) -> Result {
    let file = dir.create("f", b"abcd")?;
    file.sync_data()?;
    file.set_len(1)?;
    file.set_len(3)?;
    file.write_all_at(b"z", 5)?;
    file.allocate(0, 2)?;
    file.allocate(6, 2)?;
    dir.expect_contents("f", b"a\0\0\0\0z\0\0")
}

fn opening(dir: &RuleDir<'_>) -> Result {
    let options = OpenOptions::read_write();
    expect_error("opening a missing file", dir.open("f", options), ErrorKind::NotFound)?;
    expect_error(
        "creating in a missing directory",
        dir.open("d/f", options.create(true)),
        ErrorKind::NotFound,
    )?;
    dir.open("f", options.create_new(true))?.write_all_at(b"kept", 0)?;
    expect_error(
        "creating anew what exists",
        dir.open("f", options.create_new(true)),
        ErrorKind::AlreadyExists,
    )?;
    expect_error("opening below a file", dir.open("f/g", options), ErrorKind::NotADirectory)?;
    expect_error(
        "opening a directory",
        dir.open(".", OpenOptions::read_only()),
        ErrorKind::IsADirectory,
    )?;
    dir.open("f", options.create(true))?;
    dir.expect_contents("f", b"kept")?;
    dir.open("f", options.truncate(true))?;
    dir.expect_contents("f", b"")
}

fn modes(dir: &RuleDir<'_>) -> Result {
    dir.create("f", b"kept")?;
    let (reader, writer) =
        (dir.open("f", OpenOptions::read_only())?, dir.open("f", OpenOptions::write_only())?);
    let refused = [
        reader.write_at(b"x", 0).is_err(),
        reader.set_len(0).is_err(),
        writer.read_at(&mut [0], 0).is_err(),
        dir.open("f", OpenOptions::read_only().truncate(true)).is_err(),
    ];
    expect_eq("refusals of write, set_len, read and truncate", &refused, &[true; 4])?;
    dir.expect_contents("f", b"kept")
}

fn handles(dir: &RuleDir<'_>) -> Result {
    let file = dir.create("a", b"one")?;
    dir.fs.rename(dir.at("a"), dir.at("b"))?;
    file.write_all_at(b"two", 3)?;
    file.sync_data()?;
    dir.expect_contents("b", b"onetwo")?;
    dir.fs.remove_file(dir.at("b"))?;
    dir.open("b", OpenOptions::read_write().create(true))?;
    file.write_all_at(b"!", 6)?;
    expect_eq("an unlinked file", &file.read_all()?[..], b"onetwo!")?;
    dir.expect_contents("b", b"")
}

fn links(dir: &RuleDir<'_>) -> Result {
    let file = dir.create("a", b"one")?;
    dir.fs.hard_link(dir.at("a"), dir.at("b"))?;
    expect_error(
        "linking over a name",
        dir.fs.hard_link(dir.at("a"), dir.at("b")),
        ErrorKind::AlreadyExists,
    )?;
    dir.fs.remove_file(dir.at("a"))?;
    file.write_all_at(b"two", 0)?;
    dir.expect_contents("b", b"two")
}

fn renames(dir: &RuleDir<'_>) -> Result {
    let rename = |from, to| dir.fs.rename(dir.at(from), dir.at(to));
    dir.create("a", b"new").and(dir.create("b", b"older"))?;
    rename("a", "b")?;
    expect_error("renaming what is missing", rename("a", "b"), ErrorKind::NotFound)?;
    dir.fs.create_dir(dir.at("d"))?;
    expect_error("renaming a file over a directory", rename("b", "d"), ErrorKind::IsADirectory)?;
    expect_error("renaming a directory into itself", rename("d", "d/e"), ErrorKind::InvalidInput)?;
    rename("b", "d/c").and(rename("d", "e"))?;
    dir.expect_contents("e/c", b"new")
}

fn directories(dir: &RuleDir<'_>) -> Result {
    let fs = dir.fs;
    fs.create_dir(dir.at("d"))?;
    ["d/b", "d/c", "d/a"].iter().try_for_each(|name| dir.create(name, b"").map(drop))?;
    fs.sync_dir(dir.at("d"))?;
    expect_eq("the listing", &fs.list(dir.at("d"))?, &["a", "b", "c"].map(Into::into).to_vec())?;
    expect_eq("being a directory", &fs.metadata(dir.at("d"))?.is_dir(), &true)?;
    expect_error("creating it again", fs.create_dir(dir.at("d")), ErrorKind::AlreadyExists)?;
    match fs.remove_dir(dir.at("d")) {
        // POSIX allows this error as well.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        result => expect_error("removing it with files", result, ErrorKind::DirectoryNotEmpty)?,
    }
    expect_error("listing a file", fs.list(dir.at("d/a")), ErrorKind::NotADirectory)?;
    expect_error("syncing a missing directory", fs.sync_dir(dir.at("e")), ErrorKind::NotFound)?;
    fs.list(dir.at("d"))?.iter().try_for_each(|name| fs.remove_file(dir.at("d").join(name)))?;
    fs.remove_dir(dir.at("d"))?;
    expect_eq("existing after removal", &fs.exists(dir.at("d"))?, &false)
}

fn locks(dir: &RuleDir<'_>) -> Result {
    let (first, second) = (dir.create("f", b"")?, dir.open("f", OpenOptions::read_write())?);
    first.try_lock()?;
    expect_error("sharing an exclusive lock", second.try_lock_shared(), ErrorKind::WouldBlock)?;
    first.unlock()?;
    first.try_lock_shared().and(second.try_lock_shared())?;
    expect_error("excluding a sharer", second.try_lock(), ErrorKind::WouldBlock)?;
    drop(first);
    Ok(second.try_lock()?)
}

fn open_directories(dir: &RuleDir<'_>) -> Result {
    let fs = dir.fs;
    fs.create_dir(dir.at("d")).and(fs.create_dir(dir.at("outer")))?;
    let Some(held) = fs.open_dir(dir.at("d"))? else { return Ok(()) };
    expect_error("opening a missing directory", held.open_dir("e"), ErrorKind::NotFound)?;
    fs.rename(dir.at("d"), dir.at("outer/moved")).and(fs.create_dir(dir.at("d")))?;
    held.write("f", b"kept").and(held.sync_dir("."))?;
    dir.expect_contents("outer/moved/f", b"kept")?;
    expect_eq("the directory that took its name", &fs.list(dir.at("d"))?, &Vec::new())?;
    expect_eq("its new parent", &held.list("..")?, &vec!["moved".into()])?;
    expect_error("opening a file as a directory", held.open_dir("f"), ErrorKind::NotADirectory)?;
    held.remove_file("f").and(fs.remove_dir(dir.at("outer/moved")))?;
    expect_error("creating in it after its removal", held.create("f"), ErrorKind::NotFound)
}

fn random(dir: &RuleDir<'_>) -> Result {
    let (mut first, mut second) = ([0; 16], [0; 16]);
    dir.fs.random(&mut first).and(dir.fs.random(&mut second))?;
    expect_eq("two draws being equal", &(first == second), &false)
}
