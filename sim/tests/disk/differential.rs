//! With no faults, the simulated disk answers every call as the real one does.
//!
//! Where several errors apply to one call, kernels differ in which they give: renaming `d/a` to
//! `d/` gives `ENOTDIR` on Linux 6.18 and `ENOTEMPTY` on 7.3. Any of those is accepted then.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use wreckon_sim::conformance;
use wreckon_sim::disk::Disk;
use wreckon_sim::vfs::{File, Fs, OpenOptions};

const NAMES: &[&[u8]] = &[
    b"a",
    b"a",
    b"a",
    b"b",
    b"b",
    b"d",
    b"d",
    b"e",
    b"d/a",
    b"d/e",
    b"d/e/a",
    b"\xff\xfe",
    b"a/b",
    b"missing/a",
    b"d/../a",
    b"./b",
    b"d/",
    b"a/",
    b"d/.",
    b"nul\0",
    &[b'x'; 256],
];

/// The names that a call may take in an open directory. None leads further out than its parent.
const INNER_NAMES: &[&[u8]] = &[b"a", b"a", b"e", b"e/a", b".", b"..", b"../a", b"../b", b"../e"];

#[derive(Clone, Copy, Debug)]
enum Kind {
    Open,
    Unlink,
    Rename,
    Link,
    CreateDir,
    RemoveDir,
    List,
    Stat,
    SyncDir,
    ReadWhole,
    OpenDir,
    Write,
    Read,
    SetLen,
    Allocate,
    Sync,
    Lock,
    LockShared,
    Unlock,
}

/// The kinds to draw from. The likelier ones stand more than once.
const KINDS: &[Kind] = {
    use Kind::*;
    &[
        Open, Open, Open, Open, Unlink, Rename, Rename, Link, CreateDir, CreateDir, RemoveDir,
        List, Stat, SyncDir, ReadWhole, OpenDir, OpenDir, Write, Write, Write, Read, SetLen,
        Allocate, Sync, Lock, LockShared, Unlock,
    ]
};

/// A kind of call and its arguments, of which each kind uses some.
#[derive(Clone, Debug)]
struct Call {
    kind: Kind,
    names: [&'static OsStr; 2],
    /// The names to take in the open directory instead, if there is one.
    inner_names: Option<[&'static OsStr; 2]>,
    flags: u8,
    handle: usize,
    offset: u64,
    len: usize,
}

impl Call {
    fn options(&self) -> OpenOptions {
        let access = [OpenOptions::read_only(), OpenOptions::write_only()];
        let options = access.get(usize::from(self.flags % 5)).copied();
        (options.unwrap_or(OpenOptions::read_write()))
            .create(self.flags & 0x18 != 0)
            .create_new(self.flags & 0xe0 == 0)
            .truncate(self.flags >= 0xd0)
    }
}

fn calls() -> impl Strategy<Value = Vec<Call>> {
    let two = |names| [(); 2].map(|()| prop::sample::select(names).prop_map(OsStr::from_bytes));
    let inner = prop::option::weighted(0.3, two(INNER_NAMES));
    let offset = prop_oneof![0..20_u64, 4090..4100_u64, 0..30_000_u64];
    let len = prop_oneof![0..3_usize, 0..9000_usize];
    let kind = prop::sample::select(KINDS);
    let call = (kind, two(NAMES), inner, any::<u8>(), 0..3_usize, offset, len);
    let call = call.prop_map(|(kind, names, inner_names, flags, handle, offset, len)| Call {
        kind,
        names,
        inner_names,
        flags,
        handle,
        offset,
        len,
    });
    prop::collection::vec(call, 1..120)
}

/// A file system, and what the calls have opened on it.
struct Side {
    fs: Fs,
    root: PathBuf,
    files: [Option<Box<dyn File>>; 3],
    /// A directory below the root, which later calls may move or remove.
    dir: Option<Fs>,
}

impl Side {
    fn new(fs: Fs, root: &Path) -> Self {
        Self { fs, root: root.into(), files: [None, None, None], dir: None }
    }

    /// The file system that `call` is made on, and its paths there.
    fn place(&self, call: &Call) -> (Fs, [PathBuf; 2]) {
        match (&self.dir, call.inner_names) {
            (Some(dir), Some(names)) => (dir.clone(), names.map(PathBuf::from)),
            _ => (self.fs.clone(), call.names.map(|name| self.root.join(name))),
        }
    }

    fn make(&mut self, call: &Call) -> io::Result<String> {
        let &Call { kind, flags, offset, len, .. } = call;
        let (fs, [path, other]) = self.place(call);
        let done = |()| String::new();
        let digest = |count, bytes: &[u8]| format!("{count} {}", crc32c::crc32c(bytes));
        match (kind, &self.files[call.handle]) {
            (Kind::Open, _) => {
                let file = fs.open(path, call.options());
                file.map(|file| self.files[call.handle] = Some(file)).map(done)
            }
            (Kind::Unlink, _) => fs.remove_file(path).map(done),
            (Kind::Rename, _) => fs.rename(path, other).map(done),
            (Kind::Link, _) => fs.hard_link(path, other).map(done),
            (Kind::CreateDir, _) => fs.create_dir(path).map(done),
            (Kind::RemoveDir, _) => fs.remove_dir(path).map(done),
            (Kind::List, _) => fs.list(path).map(|names| format!("{names:?}")),
            (Kind::Stat, _) => fs.metadata(path).map(|metadata| format!("{metadata:?}")),
            (Kind::SyncDir, _) => fs.sync_dir(path).map(done),
            // Only Linux has it. Holding the root would let later calls out of it.
            (Kind::OpenDir, _) if cfg!(target_os = "linux") && path != Path::new("..") => {
                fs.open_dir(path).map(|dir| self.dir = dir).map(done)
            }
            (Kind::Write, Some(file)) => {
                file.write_at(&vec![flags; len], offset).map(|count| count.to_string())
            }
            (Kind::Read, Some(file)) => {
                let mut buf = vec![1; len];
                file.read_at(&mut buf, offset).map(|count| digest(count, &buf))
            }
            (Kind::SetLen, Some(file)) => file.set_len(offset).map(done),
            (Kind::Allocate, Some(file)) => file.allocate(offset, len as u64).map(done),
            (Kind::Sync, Some(file)) => {
                file.sync_data().and_then(|()| file.len()).map(|len| len.to_string())
            }
            (Kind::Lock, Some(file)) => file.try_lock().map(done),
            (Kind::LockShared, Some(file)) => file.try_lock_shared().map(done),
            (Kind::Unlock, Some(file)) => file.unlock().map(done),
            _ => fs.read(path).map(|bytes| digest(bytes.len(), &bytes)),
        }
    }

    /// The errors whose conditions, as the manual pages give them, hold for a `call` that failed.
    fn errors_that_apply(&self, call: &Call) -> Vec<ErrorKind> {
        use ErrorKind::*;
        let (fs, paths) = self.place(call);
        let [first, second] = paths.map(|path| Named::look_up(&fs, &path));
        let options = call.options();
        let missing = (first.is_missing, NotFound);
        let conditions = match call.kind {
            Kind::Open => vec![
                (!options.writes() && (options.creates() || options.truncates()), InvalidInput),
                (first.is_missing && !options.creates(), NotFound),
                (first.is_dir || (first.ends_in_slash && options.creates()), IsADirectory),
                (first.exists() && options.creates_new(), AlreadyExists),
            ],
            Kind::CreateDir => vec![(first.exists(), AlreadyExists)],
            Kind::Unlink => vec![missing, (first.is_dir, IsADirectory)],
            Kind::RemoveDir => vec![
                missing,
                (first.is_file, NotADirectory),
                (first.has_entries, DirectoryNotEmpty),
                (first.ends_in_dots, InvalidInput),
            ],
            Kind::Link => vec![
                missing,
                (first.is_dir, PermissionDenied),
                (second.exists(), AlreadyExists),
                (second.is_missing && second.ends_in_slash, NotFound),
            ],
            Kind::Rename => vec![
                missing,
                (first.ends_in_dots || second.ends_in_dots, ResourceBusy),
                (first.is_file && second.ends_in_slash, NotADirectory),
                (first.is_dir && second.is_file, NotADirectory),
                (first.is_file && second.is_dir, IsADirectory),
                (
                    first.is_dir
                        && second.path.parent().is_some_and(|it| it.starts_with(&first.path)),
                    InvalidInput,
                ),
                (second.has_entries, DirectoryNotEmpty),
            ],
            _ => return Vec::new(),
        };
        let of_second = second.error.filter(|_| matches!(call.kind, Kind::Link | Kind::Rename));
        let held = conditions.into_iter().filter_map(|(holds, error)| holds.then_some(error));
        held.chain(first.error).chain(of_second).collect()
    }
}

/// What a path names.
#[expect(clippy::struct_excessive_bools, reason = "they are the conditions of errors")]
struct Named {
    path: PathBuf,
    /// Why the path cannot be followed, unless only its last name is missing.
    error: Option<ErrorKind>,
    is_missing: bool,
    is_file: bool,
    is_dir: bool,
    has_entries: bool,
    ends_in_slash: bool,
    ends_in_dots: bool,
}

impl Named {
    fn look_up(fs: &Fs, path: &Path) -> Self {
        let bytes = path.as_os_str().as_bytes();
        let bare = Path::new(OsStr::from_bytes(bytes.strip_suffix(b"/").unwrap_or(bytes)));
        let ends_in_dots = bytes.ends_with(b".");
        let error = fs.metadata(path).err().map(|error| error.kind());
        // An open directory that has been removed can still be looked at, but takes no new name.
        let has_parent = |parent: &Path| {
            let probe = parent.join("probe");
            fs.create_dir(&probe).and_then(|()| fs.remove_dir(&probe)).is_ok()
        };
        let is_missing = error == Some(ErrorKind::NotFound)
            && !ends_in_dots
            && path.parent().is_some_and(has_parent);
        let is_dir = fs.metadata(bare).ok().map(|metadata| metadata.is_dir());
        Self {
            path: path.into(),
            error: error.filter(|_| !is_missing),
            is_missing,
            is_file: is_dir == Some(false),
            is_dir: is_dir == Some(true),
            has_entries: fs.list(path).is_ok_and(|names| !names.is_empty()),
            ends_in_slash: bytes.ends_with(b"/"),
            ends_in_dots,
        }
    }

    fn exists(&self) -> bool {
        self.is_file || self.is_dir
    }
}

#[test]
fn only_the_errors_whose_conditions_hold_apply() {
    use ErrorKind::{DirectoryNotEmpty, IsADirectory, NotADirectory, NotFound};
    let side = Side::new(Disk::new().fs(), Path::new("/"));
    side.fs.create_dir("d").and_then(|()| side.fs.write("d/a", [])).unwrap();
    let renaming = |names: [&'static str; 2]| {
        let (kind, names) = (Kind::Rename, names.map(OsStr::new));
        let call = Call { kind, names, inner_names: None, flags: 0, handle: 0, offset: 0, len: 0 };
        side.errors_that_apply(&call)
    };
    assert_eq!(renaming(["d/a", "d/"]), [NotADirectory, IsADirectory, DirectoryNotEmpty]);
    assert_eq!(renaming(["a", "b"]), [NotFound]);
    assert_eq!(renaming(["d/a", "b"]), []);
}

proptest! {
    #![proptest_config(crate::seeded(500))]

    #[test]
    fn any_calls_give_the_same_results_and_errors(calls in calls()) {
        let (dir, disk) = (tempfile::tempdir().unwrap(), Disk::new());
        let mut sides = [Side::new(Fs::os(), dir.path()), Side::new(disk.fs(), Path::new("/"))];
        for call in &calls {
            match sides.each_mut().map(|side| side.make(call).map_err(|error| error.kind())) {
                [Err(real), Err(simulated)] if real != simulated => {
                    let apply = sides[0].errors_that_apply(call);
                    let both = apply.contains(&real) && apply.contains(&simulated);
                    prop_assert!(both, "{real:?} and {simulated:?} of {apply:?}, from {call:?}");
                }
                [real, simulated] => prop_assert_eq!(real, simulated, "{:?}", call),
            }
        }
        let loaded = wreckon_sim::disk::Image::load(dir.path(), wreckon_sim::DiskSettings::new()).unwrap();
        let contents = |image: &wreckon_sim::disk::Image| -> Vec<_> {
            image.paths().into_iter().map(|path| (image.read(&path).ok(), path)).collect()
        };
        prop_assert!(contents(&loaded) == contents(&disk.snapshot()));
    }
}

#[test]
fn the_real_file_system_conforms() {
    assert_eq!(conformance::check(&Fs::os(), tempfile::tempdir().unwrap().path()), []);
}
