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

type Rule = (&'static str, fn(&Dir<'_>) -> Result);

const RULES: &[Rule] = &[
    ("reads give what was written, and end with the file", reads),
    ("holes and regrown space read as zeros", holes),
    ("opening honours its options", opening),
    ("a handle does only what it was opened for", modes),
    ("a handle follows its file and not its name", handles),
    ("hard links share one file", links),
    ("rename replaces, and refuses what Linux does", renames),
    ("directories list sorted names, and refuse what Linux does", directories),
    ("locks belong to handles", locks),
    ("random bytes differ", random),
];

/// Tries each rule in a new directory under `dir`, which must be empty, and gives those that are
/// broken. The files that it makes are left there.
#[must_use]
pub fn check(fs: &Fs, dir: impl AsRef<Path>) -> Vec<Nonconformity> {
    let broken = RULES.iter().enumerate().filter_map(|(index, &(rule, test))| {
        let dir = Dir { fs, path: dir.as_ref().join(format!("rule-{index}")) };
        let run = || fs.create_dir(&dir.path).map_err(Into::into).and_then(|()| test(&dir));
        let reason =
            guard(run).and_then(|result| result.map_err(|error| error.to_string())).err()?;
        Some(Nonconformity { rule, reason })
    });
    broken.collect()
}

struct Dir<'a> {
    fs: &'a Fs,
    path: PathBuf,
}

impl Dir<'_> {
    fn at(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn file(&self, name: &str, bytes: &[u8]) -> io::Result<Box<dyn File>> {
        let file = self.fs.create(self.at(name))?;
        file.write_all_at(bytes, 0).map(|()| file)
    }

    fn open(&self, name: &str, options: OpenOptions) -> io::Result<Box<dyn File>> {
        self.fs.open(self.at(name), options)
    }

    fn holds(&self, name: &str, bytes: &[u8]) -> Result {
        same(&format!("the contents of {name}"), &self.fs.read(self.at(name))?[..], bytes)
    }
}

fn same<T: PartialEq + Debug + ?Sized>(what: &str, found: &T, expected: &T) -> Result {
    if found == expected {
        Ok(())
    } else {
        Err(format!("{what}: {found:?}, not {expected:?}").into())
    }
}

fn fails<T>(what: &str, result: io::Result<T>, kind: ErrorKind) -> Result {
    same(what, &result.map(drop).map_err(|error| error.kind()), &Err(kind))
}

fn reads(dir: &Dir<'_>) -> Result {
    let (file, mut buf) = (dir.file("f", b"hello")?, [9; 8]);
    file.write_all_at(b"J", 0)?;
    file.write_all_at(b"", 100)?;
    file.sync_data().and(file.sync_all())?;
    same("the length", &(file.len()?, dir.fs.metadata(dir.at("f"))?.len()), &(5, 5))?;
    same("a read across the end", &file.read_up_to(&mut buf, 3)?, &2)?;
    same("a read past the end", &file.read_at(&mut buf, 100)?, &0)?;
    fails(
        "an exact read across the end",
        file.read_exact_at(&mut buf, 0),
        ErrorKind::UnexpectedEof,
    )?;
    dir.holds("f", b"Jello")
}

fn holes(dir: &Dir<'_>) -> Result {
    let file = dir.file("f", b"abcd")?;
    file.sync_data()?;
    file.set_len(1)?;
    file.set_len(3)?;
    file.write_all_at(b"z", 5)?;
    file.allocate(0, 2)?;
    file.allocate(6, 2)?;
    dir.holds("f", b"a\0\0\0\0z\0\0")
}

fn opening(dir: &Dir<'_>) -> Result {
    let options = OpenOptions::read_write();
    fails("opening a missing file", dir.open("f", options), ErrorKind::NotFound)?;
    fails(
        "creating in a missing directory",
        dir.open("d/f", options.create(true)),
        ErrorKind::NotFound,
    )?;
    dir.open("f", options.create_new(true))?.write_all_at(b"kept", 0)?;
    fails(
        "creating anew what exists",
        dir.open("f", options.create_new(true)),
        ErrorKind::AlreadyExists,
    )?;
    fails("opening below a file", dir.open("f/g", options), ErrorKind::NotADirectory)?;
    fails("opening a directory", dir.open(".", OpenOptions::read_only()), ErrorKind::IsADirectory)?;
    dir.open("f", options.create(true))?;
    dir.holds("f", b"kept")?;
    dir.open("f", options.truncate(true))?;
    dir.holds("f", b"")
}

fn modes(dir: &Dir<'_>) -> Result {
    dir.file("f", b"kept")?;
    let (reader, writer) =
        (dir.open("f", OpenOptions::read_only())?, dir.open("f", OpenOptions::write_only())?);
    let refused = [
        reader.write_at(b"x", 0).is_err(),
        reader.set_len(0).is_err(),
        writer.read_at(&mut [0], 0).is_err(),
        dir.open("f", OpenOptions::read_only().truncate(true)).is_err(),
    ];
    same("refusals of write, set_len, read and truncate", &refused, &[true; 4])?;
    dir.holds("f", b"kept")
}

fn handles(dir: &Dir<'_>) -> Result {
    let file = dir.file("a", b"one")?;
    dir.fs.rename(dir.at("a"), dir.at("b"))?;
    file.write_all_at(b"two", 3)?;
    file.sync_data()?;
    dir.holds("b", b"onetwo")?;
    dir.fs.remove_file(dir.at("b"))?;
    dir.open("b", OpenOptions::read_write().create(true))?;
    file.write_all_at(b"!", 6)?;
    same("an unlinked file", &file.read_all()?[..], b"onetwo!")?;
    dir.holds("b", b"")
}

fn links(dir: &Dir<'_>) -> Result {
    let file = dir.file("a", b"one")?;
    dir.fs.hard_link(dir.at("a"), dir.at("b"))?;
    fails(
        "linking over a name",
        dir.fs.hard_link(dir.at("a"), dir.at("b")),
        ErrorKind::AlreadyExists,
    )?;
    dir.fs.remove_file(dir.at("a"))?;
    file.write_all_at(b"two", 0)?;
    dir.holds("b", b"two")
}

fn renames(dir: &Dir<'_>) -> Result {
    let rename = |from, to| dir.fs.rename(dir.at(from), dir.at(to));
    dir.file("a", b"new").and(dir.file("b", b"older"))?;
    rename("a", "b")?;
    fails("renaming what is missing", rename("a", "b"), ErrorKind::NotFound)?;
    dir.fs.create_dir(dir.at("d"))?;
    fails("renaming a file over a directory", rename("b", "d"), ErrorKind::IsADirectory)?;
    fails("renaming a directory into itself", rename("d", "d/e"), ErrorKind::InvalidInput)?;
    rename("b", "d/c").and(rename("d", "e"))?;
    dir.holds("e/c", b"new")
}

fn directories(dir: &Dir<'_>) -> Result {
    let fs = dir.fs;
    fs.create_dir(dir.at("d"))?;
    ["d/b", "d/c", "d/a"].iter().try_for_each(|name| dir.file(name, b"").map(drop))?;
    fs.sync_dir(dir.at("d"))?;
    same("the listing", &fs.list(dir.at("d"))?, &["a", "b", "c"].map(Into::into).to_vec())?;
    same("being a directory", &fs.metadata(dir.at("d"))?.is_dir(), &true)?;
    fails("creating it again", fs.create_dir(dir.at("d")), ErrorKind::AlreadyExists)?;
    fails(
        "removing it while it has files",
        fs.remove_dir(dir.at("d")),
        ErrorKind::DirectoryNotEmpty,
    )?;
    fails("listing a file", fs.list(dir.at("d/a")), ErrorKind::NotADirectory)?;
    fails("syncing a missing directory", fs.sync_dir(dir.at("e")), ErrorKind::NotFound)?;
    fs.list(dir.at("d"))?.iter().try_for_each(|name| fs.remove_file(dir.at("d").join(name)))?;
    fs.remove_dir(dir.at("d"))?;
    same("existing after removal", &fs.exists(dir.at("d"))?, &false)
}

fn locks(dir: &Dir<'_>) -> Result {
    let (first, second) = (dir.file("f", b"")?, dir.open("f", OpenOptions::read_write())?);
    first.try_lock()?;
    fails("sharing an exclusive lock", second.try_lock_shared(), ErrorKind::WouldBlock)?;
    first.unlock()?;
    first.try_lock_shared().and(second.try_lock_shared())?;
    fails("excluding a sharer", second.try_lock(), ErrorKind::WouldBlock)?;
    drop(first);
    Ok(second.try_lock()?)
}

fn random(dir: &Dir<'_>) -> Result {
    let (mut first, mut second) = ([0; 16], [0; 16]);
    dir.fs.random(&mut first).and(dir.fs.random(&mut second))?;
    same("two draws being equal", &(first == second), &false)
}
