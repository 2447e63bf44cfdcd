//! Operations on a few names and descriptors.

use std::ffi::{CStr, CString};
use std::os::unix::fs::MetadataExt;
use std::{env, fs, mem};

use libc::*;

use super::{Operation, World};

const NAMES: [&str; 7] = ["a", "b", "c", "a", "d", "d/a", "e"];
const OPEN_FLAGS: [i32; 9] = [
    O_RDONLY,
    O_RDWR,
    O_RDWR | O_CREAT,
    O_RDWR | O_CREAT,
    O_WRONLY | O_CREAT | O_APPEND,
    O_RDWR | O_CREAT | O_EXCL,
    O_RDWR | O_CREAT | O_TRUNC,
    O_RDWR | O_CREAT | O_DSYNC,
    O_PATH,
];

impl World {
    fn path(&self) -> CString {
        self.path_of(self.pick(&NAMES))
    }

    fn fd(&self) -> i32 {
        self.descriptors[self.below(4)].get()
    }

    /// Keeps a new descriptor in place of an old one.
    fn keep(&self, result: i64) {
        if result >= 0 {
            call!(self, ?SYS_close, self.descriptors[self.below(4)].replace(result as i32));
        }
    }

    fn size(&self) -> usize {
        self.pick(&[0, 1, 7, 512, 4096, 5000])
    }

    fn data(&self) -> Vec<u8> {
        vec![self.below(256) as u8; self.size()]
    }

    /// Has `transfer` move the bytes of two buffers, and notes what they hold afterwards.
    fn transfer(&self, transfer: impl Fn(&[iovec; 2]) -> i64) {
        let mut buffers = [self.data(), self.data()];
        transfer(
            &buffers
                .each_mut()
                .map(|it| iovec { iov_base: it.as_mut_ptr().cast(), iov_len: it.len() }),
        );
        self.note(runs(&buffers.concat()));
    }

    /// Notes what `ask` puts into a `stat`.  Which calls change a time differs between kernels.
    fn stat(&self, ask: impl Fn(*mut stat) -> i64) {
        // SAFETY: it is plain numbers.
        let mut it: stat = unsafe { mem::zeroed() };
        ask(&raw mut it);
        let is_file = it.st_mode & S_IFMT == S_IFREG;
        self.note((it.st_mode, is_file.then_some((it.st_size, it.st_nlink))));
    }

    fn text(&self, ask: impl Fn(*mut u8) -> i64) {
        let mut bytes = [0; 256];
        ask(bytes.as_mut_ptr());
        self.note(CStr::from_bytes_until_nul(&bytes));
    }

    /// Sets two times through `set`, and notes what the file at `path` then has.
    fn set_times(&self, set: impl Fn(&CStr, &[i64; 4]) -> i64) {
        let (path, times) = (self.path(), [100, 200, 300, 400].map(|it| it + self.below(9) as i64));
        if set(&path, &times) == 0 {
            self.note(
                fs::metadata(path.to_str().unwrap())
                    .map(|it| (it.atime(), it.mtime(), it.mtime_nsec()))
                    .ok(),
            );
        }
    }
}

fn is_file(fd: i32) -> bool {
    fs::metadata(format!("/proc/self/fd/{fd}")).is_ok_and(|it| it.is_file())
}

/// Each byte that is repeated, and how often.
fn runs(bytes: &[u8]) -> Vec<(u8, usize)> {
    bytes.chunk_by(u8::eq).map(|run| (run[0], run.len())).collect()
}

pub(super) fn prepare(w: &World) {
    call!(w, ?SYS_umask, 0o022);
    fs::create_dir("d").unwrap();
    for (slot, name) in w.descriptors.iter().zip(["a", "b", "d/a", "a"]) {
        slot.set(call!(w, ?SYS_open, w.path_of(name).as_ptr(), O_RDWR | O_CREAT, 0o644) as i32);
        call!(w, SYS_write, slot.get(), [7_u8; 600].as_ptr(), 600);
    }
}

/// Notes the length and the position of each open file, so that a difference shows where it arises.
pub(super) fn note_lengths(w: &World) {
    let of = |fd: &std::cell::Cell<i32>| {
        let file =
            fs::metadata(format!("/proc/self/fd/{}", fd.get())).ok().filter(fs::Metadata::is_file);
        file.map(|it| (it.len(), call!(@make SYS_lseek, fd.get(), 0, SEEK_CUR)))
    };
    w.note(w.descriptors.each_ref().map(of));
}

pub(super) fn finish(w: &World) {
    for name in NAMES {
        w.note(fs::read(name).map(|bytes| runs(&bytes)).ok());
    }
    w.descriptors.iter().for_each(|fd| _ = call!(w, ?SYS_close, fd.get()));
}

/// Lists a directory in small pieces through two copies of a descriptor, and then again from the
/// middle.
fn list(w: &World) {
    let first = call!(w, ?SYS_open, w.path_of(w.pick(&[".", "d"])).as_ptr(), O_DIRECTORY);
    let copies = [first, call!(w, ?SYS_dup, first)];
    let read = || {
        let mut entries = Vec::new();
        loop {
            let mut bytes = [0_u8; 40];
            // How many entries fit depends on their order.
            if call!(@make SYS_getdents64, copies[entries.len() % 2], bytes.as_mut_ptr(), 40) <= 0 {
                return entries;
            }
            let name = CStr::from_bytes_until_nul(&bytes[19..]).unwrap().to_owned();
            entries.push((name, bytes[18], i64::from_ne_bytes(bytes[8..16].try_into().unwrap())));
        }
    };
    let mut all = read();
    call!(w, SYS_getdents64, first, [0_u8; 40].as_mut_ptr(), 40);
    if let Some(&(_, _, position)) = all.get(1) {
        call!(w, ?SYS_lseek, copies[1], position, SEEK_SET);
        w.note(read() == all[2..]);
    }
    all.sort();
    w.note(all.iter().map(|(name, kind, _)| (name, kind)).collect::<Vec<_>>());
    for fd in copies {
        call!(w, ?SYS_close, fd);
    }
}

fn map(w: &World) {
    let (fd, access) = (w.fd(), PROT_READ | PROT_WRITE);
    let sharing = w.pick(&[MAP_SHARED, MAP_SHARED, MAP_PRIVATE]);
    let start = call!(w, ?SYS_mmap, 0, 4096, PROT_READ, sharing, fd, 0);
    if start < 0 {
        return;
    }
    call!(w, SYS_pkey_mprotect, start, 4096, access, -1);
    if call!(w, SYS_mprotect, start, 4096, access) == 0 {
        // The kernel stores there, and fails where a store of ours would be past the file's end.
        call!(w, SYS_pread64, w.fd(), start, 1, w.size());
    }
    call!(w, SYS_msync, start + w.pick(&[0, 0, 1]), 4096, w.pick(&[MS_SYNC, MS_ASYNC]));
    let start = call!(w, ?SYS_mremap, start, 4096, 8192, MREMAP_MAYMOVE);
    call!(w, SYS_munmap, start, 8192);
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    for _ in 0..2 {
        call!(w, SYS_mmap, 0x7000_0000, 4096, access, flags, -1, 0);
    }
    call!(w, SYS_munmap, 0x7000_0000, 4096);
}

fn splice(w: &World) {
    let mut ends = [0; 2];
    call!(w, SYS_pipe, ends.as_mut_ptr());
    if call!(w, SYS_splice, w.fd(), &raw mut *Box::new(0_i64), ends[1], 0, 300, 0) > 0 {
        call!(w, SYS_splice, ends[0], 0, w.fd(), 0, 1000, 0);
    }
    for fd in ends {
        call!(w, SYS_close, fd);
    }
}

fn lock(w: &World) {
    let kind = w.pick(&[F_RDLCK, F_WRLCK, F_UNLCK]) as i16;
    let mut lock = flock { l_type: kind, l_whence: 0, l_start: 0, l_len: 9, l_pid: 0 };
    call!(w, SYS_fcntl, w.fd(), w.pick(&[F_SETLK, F_OFD_SETLK]), &raw mut lock);
    lock.l_type = F_WRLCK as i16;
    call!(w, SYS_fcntl, w.fd(), F_OFD_GETLK, &raw mut lock);
    w.note((lock.l_type, lock.l_pid == std::process::id() as i32));
}

fn change_directory(w: &World) {
    let home = call!(w, ?SYS_open, c".".as_ptr(), O_DIRECTORY);
    let (inner, mut bytes) = (w.path_of("inner"), [0_u8; 256]);
    let whole = CString::new(env::current_dir().unwrap().join("inner").to_str().unwrap()).unwrap();
    call!(w, SYS_mkdir, inner.as_ptr(), 0o755);
    call!(w, SYS_chdir, inner.as_ptr());
    call!(w, ?SYS_getcwd, bytes.as_mut_ptr(), 256);
    call!(w, SYS_getcwd, bytes.as_mut_ptr(), 3);
    call!(w, SYS_rmdir, whole.as_ptr());
    call!(w, ?SYS_getcwd, bytes.as_mut_ptr(), 256);
    call!(w, SYS_fchdir, home);
    call!(w, SYS_close, home);
    w.note(CStr::from_bytes_until_nul(&bytes));
}

fn watch(w: &World) {
    let (queue, mut event) = (call!(w, ?SYS_inotify_init1, 0), [0_u32; 16]);
    let watch = call!(w, SYS_inotify_add_watch, queue, w.path_of(".").as_ptr(), IN_CREATE);
    fs::write("watched", "").and_then(|()| fs::remove_file("watched")).unwrap();
    call!(w, SYS_read, queue, event.as_mut_ptr(), 64);
    w.note(event);
    call!(w, SYS_inotify_rm_watch, queue, watch);
    call!(w, SYS_close, queue);
}

/// A write stops at the limit on a file's size, and the next one fails.
fn outgrow_limit(w: &World) {
    let (mut old, fd) = ([0_u64; 2], w.fd());
    // SAFETY: it sets no handler.
    unsafe { signal(SIGXFSZ, SIG_IGN) };
    call!(w, SYS_prlimit64, std::process::id(), RLIMIT_FSIZE, 0, old.as_mut_ptr());
    call!(w, SYS_setrlimit, RLIMIT_FSIZE, [4000, old[1]].as_ptr());
    for offset in [3990, 4000] {
        call!(w, SYS_pwrite64, fd, [9_u8; 20].as_ptr(), 20, offset);
    }
    call!(w, SYS_setrlimit, RLIMIT_FSIZE, old.as_ptr());
}

#[rustfmt::skip]
pub(super) const OPERATIONS: &[Operation] = &[
    |w| w.keep(call!(w, ?SYS_open, w.path().as_ptr(), w.pick(&OPEN_FLAGS), 0o644)),
    |w| w.keep(call!(w, ?SYS_openat, AT_FDCWD, w.path().as_ptr(), w.pick(&OPEN_FLAGS), 0o600)),
    |w| w.keep(call!(w, ?SYS_openat2, AT_FDCWD, w.path().as_ptr(), [(O_RDWR | O_CREAT) as u64, 0o644, 0].as_ptr(), 24)),
    |w| w.keep(call!(w, ?SYS_creat, w.path().as_ptr(), 0o644)),
    |w| w.keep(call!(w, ?SYS_dup, w.fd())),
    |w| w.keep(call!(w, ?SYS_fcntl, w.fd(), F_DUPFD, 0)),
    |w| _ = call!(w, ?SYS_dup2, w.fd(), w.fd()),
    |w| _ = call!(w, ?SYS_dup3, w.fd(), w.fd(), O_CLOEXEC),

    |w| w.transfer(|it| call!(w, SYS_read, w.fd(), it[0].iov_base, it[0].iov_len)),
    |w| w.transfer(|it| call!(w, SYS_pread64, w.fd(), it[0].iov_base, it[0].iov_len, w.size())),
    |w| w.transfer(|it| call!(w, SYS_readv, w.fd(), it.as_ptr(), 2)),
    |w| w.transfer(|it| call!(w, SYS_preadv, w.fd(), it.as_ptr(), 2, w.size(), 0)),
    |w| w.transfer(|it| call!(w, SYS_preadv2, w.fd(), it.as_ptr(), 2, w.pick(&[-1_i64, 9]), 0, 0)),
    |w| w.transfer(|it| call!(w, SYS_write, w.fd(), it[0].iov_base, it[0].iov_len)),
    |w| w.transfer(|it| call!(w, SYS_pwrite64, w.fd(), it[0].iov_base, it[0].iov_len, w.pick(&[-1_i64, 9, 9000]))),
    |w| w.transfer(|it| call!(w, SYS_writev, w.fd(), it.as_ptr(), 2)),
    |w| w.transfer(|it| call!(w, SYS_pwritev, w.fd(), it.as_ptr(), 2, w.size(), 0)),
    |w| w.transfer(|it| call!(w, SYS_pwritev2, w.fd(), it.as_ptr(), 2, w.pick(&[-1_i64, 9]), 0, w.pick(&[0, RWF_APPEND, RWF_DSYNC]))),
    |w| _ = call!(w, SYS_pwrite64, w.fd(), 0, 9, 0),
    |w| _ = call!(w, SYS_copy_file_range, w.fd(), &raw mut *Box::new(0_i64), w.fd(), 0, w.pick(&[0, 9, 500]), 0),
    |w| _ = call!(w, SYS_sendfile, w.fd(), w.fd(), &raw mut *Box::new(3_i64), w.pick(&[0, 9, 500])),
    |w| _ = call!(w, SYS_readahead, w.fd(), 0, 9),
    |w| _ = Some(w.fd()).filter(|&fd| is_file(fd)).map(|fd| call!(w, SYS_lseek, fd, w.size(), w.pick(&[SEEK_SET, SEEK_SET, SEEK_CUR, SEEK_END]))),
    |w| _ = call!(w, SYS_ftruncate, w.fd(), w.size()),
    |w| _ = call!(w, SYS_truncate, w.path().as_ptr(), w.size()),
    |w| _ = call!(w, SYS_fallocate, w.fd(), w.pick(&[0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE]), w.size(), w.size()),
    |w| _ = call!(w, SYS_fsync, w.fd()),
    |w| _ = call!(w, SYS_fdatasync, w.fd()),
    |w| _ = call!(w, SYS_syncfs, -1),
    |w| _ = call!(w, SYS_sync_file_range, w.fd(), 0, w.size(), SYNC_FILE_RANGE_WRITE),

    |w| _ = call!(w, SYS_rename, w.path().as_ptr(), w.path().as_ptr()),
    |w| _ = call!(w, SYS_renameat, AT_FDCWD, w.path().as_ptr(), AT_FDCWD, w.path().as_ptr()),
    |w| _ = call!(w, SYS_renameat2, AT_FDCWD, w.path().as_ptr(), AT_FDCWD, w.path().as_ptr(), w.pick(&[RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_EXCHANGE])),
    |w| _ = call!(w, SYS_link, w.path().as_ptr(), w.path().as_ptr()),
    |w| _ = call!(w, SYS_linkat, AT_FDCWD, w.path().as_ptr(), AT_FDCWD, w.path().as_ptr(), w.pick(&[0, AT_SYMLINK_FOLLOW])),
    |w| _ = call!(w, SYS_symlink, w.path().as_ptr(), w.path().as_ptr()),
    |w| _ = call!(w, SYS_symlinkat, w.path().as_ptr(), AT_FDCWD, w.path().as_ptr()),
    |w| _ = call!(w, SYS_unlink, w.path().as_ptr()),
    |w| _ = call!(w, SYS_unlinkat, AT_FDCWD, w.path().as_ptr(), w.pick(&[0, 0, AT_REMOVEDIR])),
    |w| _ = call!(w, SYS_rmdir, w.path().as_ptr()),
    |w| _ = call!(w, SYS_mkdir, w.path_of("d").as_ptr(), 0o755),
    |w| _ = call!(w, SYS_mkdirat, AT_FDCWD, w.path_of("e").as_ptr(), 0o700),
    |w| _ = call!(w, SYS_mknod, w.path().as_ptr(), S_IFREG | 0o644, 0),
    |w| _ = call!(w, SYS_mknodat, AT_FDCWD, w.path().as_ptr(), S_IFREG | 0o600, 0),

    |w| _ = call!(w, SYS_chmod, w.path().as_ptr(), 0o750),
    |w| _ = call!(w, SYS_fchmod, w.fd(), 0o740),
    |w| _ = call!(w, SYS_fchmodat, AT_FDCWD, w.path().as_ptr(), 0o700),
    |w| _ = call!(w, SYS_fchmodat2, AT_FDCWD, w.path().as_ptr(), 0o711, 0),
    |w| _ = call!(w, SYS_chown, w.path().as_ptr(), -1, -1),
    |w| _ = call!(w, SYS_lchown, w.path().as_ptr(), -1, -1),
    |w| _ = call!(w, SYS_fchown, w.fd(), -1, -1),
    |w| _ = call!(w, SYS_fchownat, AT_FDCWD, w.path().as_ptr(), -1, -1, 0),
    |w| w.set_times(|path, times| call!(w, SYS_utime, path.as_ptr(), times.as_ptr())),
    |w| w.set_times(|path, times| call!(w, SYS_utimes, path.as_ptr(), times.as_ptr())),
    |w| w.set_times(|path, times| call!(w, SYS_futimesat, AT_FDCWD, path.as_ptr(), times.as_ptr())),
    |w| w.set_times(|path, times| {
        call!(w, SYS_utimensat, AT_FDCWD, path.as_ptr(), times.as_ptr(), 0);
        call!(w, SYS_utimensat, AT_FDCWD, path.as_ptr(), [55, 0, 0, UTIME_OMIT].as_ptr(), 0)
    }),
    |w| _ = call!(w, SYS_setxattr, w.path().as_ptr(), c"no.such".as_ptr(), 0, 0, 0),
    |w| _ = call!(w, SYS_lsetxattr, w.path_of("none").as_ptr(), c"no.such".as_ptr(), 0, 0, 0),
    |w| _ = call!(w, SYS_fsetxattr, w.fd(), c"no.such".as_ptr(), 0, 0, 0),
    |w| _ = call!(w, SYS_getxattr, w.path().as_ptr(), c"no.such".as_ptr(), 0, 0),
    |w| _ = call!(w, SYS_lgetxattr, w.path().as_ptr(), c"no.such".as_ptr(), 0, 0),
    |w| _ = call!(w, SYS_fgetxattr, w.fd(), c"no.such".as_ptr(), 0, 0),
    |w| _ = call!(w, ?SYS_listxattr, w.path().as_ptr(), 0, 0),
    |w| _ = call!(w, ?SYS_llistxattr, w.path().as_ptr(), 0, 0),
    |w| _ = call!(w, ?SYS_flistxattr, w.fd(), 0, 0),

    |w| w.stat(|it| call!(w, SYS_stat, w.path().as_ptr(), it)),
    |w| w.stat(|it| call!(w, SYS_lstat, w.path().as_ptr(), it)),
    |w| w.stat(|it| call!(w, SYS_fstat, w.fd(), it)),
    |w| w.stat(|it| call!(w, SYS_newfstatat, AT_FDCWD, w.path().as_ptr(), it, 0)),
    |w| _ = call!(w, SYS_statx, AT_FDCWD, w.path().as_ptr(), 0, STATX_BASIC_STATS, [0_u64; 32].as_mut_ptr()),
    |w| _ = call!(w, SYS_fstatfs, w.fd(), [0_u64; 15].as_mut_ptr()),
    |w| {
        let mut about = [0_u64; 15];
        call!(w, SYS_statfs, w.path().as_ptr(), about.as_mut_ptr());
        call!(w, SYS_statfs, c"/proc".as_ptr(), about.as_mut_ptr());
        w.note(&about[..3]);
    },
    |w| _ = call!(w, SYS_access, w.path().as_ptr(), R_OK),
    |w| _ = call!(w, SYS_faccessat, AT_FDCWD, w.path().as_ptr(), W_OK),
    |w| _ = call!(w, SYS_faccessat2, AT_FDCWD, w.path().as_ptr(), F_OK, AT_SYMLINK_NOFOLLOW),
    |w| w.text(|it| call!(w, ?SYS_readlink, w.path().as_ptr(), it, w.pick(&[0, 255, 255]))),
    |w| w.text(|it| call!(w, ?SYS_readlinkat, AT_FDCWD, w.path().as_ptr(), it, 255)),
    |w| _ = call!(w, SYS_flock, w.fd(), w.pick(&[LOCK_SH, LOCK_EX, LOCK_UN]) | LOCK_NB),
    |w| _ = call!(w, SYS_fcntl, w.fd(), F_SETFL, w.pick(&[0, 0, O_APPEND])),
    |w| _ = call!(w, SYS_fcntl, w.fd(), F_GETFL),
    |w| _ = call!(w, SYS_ioctl, w.fd(), FIONREAD, &raw mut *Box::new(0)),
    list, map, splice, lock, change_directory, watch, outgrow_limit,
];
