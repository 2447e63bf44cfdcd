//! Each fault strikes each call that it can strike, under `.native()` and under `exec` alike.

#![expect(unsafe_code, reason = "calls that the standard library does not make")]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, fchown, symlink};
use std::ptr::null_mut;
use std::time::UNIX_EPOCH;

use wreckon_sim::Fault::{self, Eio, Enospc, Fsync, Short};
use wreckon_sim::exec::Exec;
use wreckon_sim::{CrashTest, Run, Verdict, reached};

/// Each write is of a page that the file does not have yet.
const PAGE: [u8; 4096] = [1; 4096];
const WRITES: &[Fault] = &[Eio, Enospc, Short];

struct Files {
    full: File,
    growing: File,
    synchronous: File,
}

/// Gives how many bytes the call has moved. One that moves none gives a whole page too.
type Attempt = fn(&Files) -> io::Result<usize>;

fn whole<T>(result: io::Result<T>) -> io::Result<usize> {
    result.map(|_| PAGE.len())
}

fn checked(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

/// Moves a page of the full file to `target` by one call, which the standard library would repeat.
fn send(files: &Files, target: &impl AsRawFd) -> io::Result<usize> {
    // SAFETY: the offset outlives the call.
    checked(unsafe {
        libc::sendfile(target.as_raw_fd(), files.full.as_raw_fd(), &mut 0, PAGE.len())
    })
}

fn copy(files: &Files) -> io::Result<usize> {
    let (from, to) = (files.full.as_raw_fd(), files.growing.as_raw_fd());
    // SAFETY: the offset outlives the call.
    checked(unsafe { libc::copy_file_range(from, &mut 0, to, null_mut(), PAGE.len(), 0) })
}

fn splice(files: &Files) -> io::Result<usize> {
    let (reader, mut writer) = io::pipe()?;
    writer.write_all(&PAGE)?;
    let (from, to) = (reader.as_raw_fd(), files.growing.as_raw_fd());
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::splice(from, null_mut(), to, null_mut(), PAGE.len(), 0) })
}

fn allocate(files: &Files, mode: i32) -> io::Result<usize> {
    // SAFETY: the call takes no pointer.
    whole(checked(unsafe { libc::fallocate(files.full.as_raw_fd(), mode, 1 << 16, 4096) }))
}

fn sync_mapping(files: &Files) -> io::Result<usize> {
    // SAFETY: the mapping is new, and is never read.
    whole(checked(unsafe {
        let start =
            libc::mmap(null_mut(), 1, libc::PROT_READ, libc::MAP_SHARED, files.full.as_raw_fd(), 0);
        libc::msync(start, 1, libc::MS_SYNC)
    }))
}

fn exchange(_: &Files) -> io::Result<usize> {
    let (here, flags) = (libc::AT_FDCWD, libc::RENAME_EXCHANGE);
    // SAFETY: both are C strings.
    whole(checked(unsafe {
        libc::renameat2(here, c"full".as_ptr(), here, c"growing".as_ptr(), flags)
    }))
}

#[rustfmt::skip]
const CALLS: &[(&str, &[Fault], Attempt)] = &[
    ("open", &[Eio], |_| whole(File::open("full"))),
    ("create", &[Eio, Enospc], |_| whole(File::create("new"))),
    ("stat", &[Eio], |_| whole(fs::metadata("full"))),
    ("list", &[Eio], |_| whole(fs::read_dir(".").map_or(Ok(None), |mut it| it.next().transpose()))),
    ("read", &[Eio, Short], |it| (&it.full).read(&mut { PAGE })),
    ("pread", &[Eio, Short], |it| it.full.read_at(&mut { PAGE }, 0)),
    ("readv", &[Eio, Short], |it| (&it.full).read_vectored(&mut [IoSliceMut::new(&mut { PAGE })])),
    ("write", WRITES, |it| (&it.growing).write(&PAGE)),
    ("pwrite", WRITES, |it| it.growing.write_at(&PAGE, 1 << 16)),
    ("writev", WRITES, |it| (&it.growing).write_vectored(&[IoSlice::new(&PAGE)])),
    ("synchronous write", &[Eio, Enospc, Short, Fsync], |it| (&it.synchronous).write(&PAGE)),
    ("copy_file_range", WRITES, copy),
    ("sendfile", WRITES, |it| send(it, &it.growing)),
    ("sendfile to a pipe", &[Eio], |it| io::pipe().and_then(|(_reader, writer)| send(it, &writer))),
    ("splice", &[Eio, Enospc], splice),
    ("truncate", &[Eio], |it| whole(it.growing.set_len(1))),
    ("allocate", &[Eio, Enospc], |it| allocate(it, 0)),
    ("punch", &[Eio], |it| allocate(it, libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE)),
    ("write into a hole", WRITES, |it| it.full.write_at(&PAGE, 1 << 16)),
    ("fsync", &[Fsync], |it| whole(it.growing.sync_all())),
    ("fdatasync", &[Fsync], |it| whole(it.growing.sync_data())),
    ("sync of a directory", &[Fsync], |_| whole(File::open(".").map_or(Ok(()), |it| it.sync_all()))),
    ("msync", &[Fsync], sync_mapping),
    ("chmod", &[Eio], |it| whole(it.full.set_permissions(it.full.metadata()?.permissions()))),
    ("chown", &[Eio], |it| whole(fchown(&it.full, None, None))),
    ("utimens", &[Eio], |it| whole(it.full.set_modified(UNIX_EPOCH))),
    ("mkdir", &[Eio, Enospc], |_| whole(fs::create_dir("dir"))),
    ("rmdir", &[Eio], |_| whole(fs::remove_dir("dir"))),
    ("link", &[Eio, Enospc], |_| whole(fs::hard_link("full", "link"))),
    ("symlink", &[Eio, Enospc], |_| whole(symlink("full", "symlink"))),
    ("exchange", &[Eio], exchange),
    ("rename", &[Eio, Enospc], |_| whole(fs::rename("full", "moved"))),
    ("unlink", &[Eio], |_| whole(fs::remove_file("growing"))),
];

/// The first call that goes wrong, if it does so as `fault` would make it.
fn first_struck(fault: Fault) -> Option<&'static str> {
    let open = |name, flags| {
        File::options().read(true).write(true).create(true).custom_flags(flags).open(name).ok()
    };
    let (full, growing) = (open("full", 0)?, open("growing", 0)?);
    let files = Files { full, growing, synchronous: open("synchronous", libc::O_DSYNC)? };
    files.full.write_at(&PAGE.repeat(2), 0).ok().filter(|&count| count == 2 * PAGE.len())?;
    let mut results = CALLS
        .iter()
        .map(|&(name, _, attempt)| (name, attempt(&files).map_err(|it| it.raw_os_error())));
    match (results.find(|(_, result)| *result != Ok(PAGE.len()))?, fault) {
        ((name, Ok(_)), Short)
        | ((name, Err(Some(libc::EIO))), Eio | Fsync)
        | ((name, Err(Some(libc::ENOSPC))), Enospc) => Some(name),
        _ => None,
    }
}

fn expected(fault: Fault) -> BTreeSet<String> {
    CALLS
        .iter()
        .filter(|(_, faults, _)| faults.contains(&fault))
        .map(|it| it.0.to_owned())
        .collect()
}

#[test]
fn natively() {
    for fault in [Eio, Enospc, Short, Fsync] {
        let workload = move |run: &Run<()>| {
            first_struck(fault).into_iter().for_each(reached);
            run.ack(());
            Ok(())
        };
        let report = CrashTest::new(workload, |_| Ok(())).native().faults(fault).exhaustive().run();
        assert_eq!(report.verdict, Verdict::Pass, "{report}");
        assert_eq!(report.reached.into_keys().collect::<BTreeSet<_>>(), expected(fault), "{fault}");
    }
}

#[test]
#[ignore = "the next test runs it as its program"]
fn reports_what_is_struck() {
    let (Ok(fault), Some(path)) = (std::env::var("FAULT"), std::env::var_os("STRUCK")) else {
        return;
    };
    let mut struck = File::options().append(true).open(path).unwrap();
    first_struck(fault.parse().unwrap()).inspect(|name| writeln!(struck, "{name}").unwrap());
}

#[test]
fn under_exec() {
    for fault in [Eio, Enospc, Short, Fsync] {
        let (struck, binary) =
            (tempfile::NamedTempFile::new().unwrap(), std::env::current_exe().unwrap());
        let run = format!(
            "FAULT={fault} STRUCK='{}' '{}' --exact --ignored strikes::reports_what_is_struck >&2",
            struck.path().display(),
            binary.display()
        );
        let report = Exec::new(run, "true").faults(fault).rounds(1).run();
        assert_eq!(report.verdict, Verdict::Pass, "{report}");
        let found = fs::read_to_string(&struck).unwrap();
        assert_eq!(
            found.lines().map(str::to_owned).collect::<BTreeSet<_>>(),
            expected(fault),
            "{fault}"
        );
    }
}
