//! `sqlite3_io_methods`: the callbacks that take an open file.

use std::ffi::{c_int, c_void};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{Ordering, fence};
use std::{ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods};

use super::super::file::OpenFile;
use super::super::locks::{ConnectionLocks, IndexLock};
use super::super::result::SqliteResult;

/// What the Unix VFS reports, whatever the device.
const SECTOR_BYTES: c_int = 4096;

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    // Version 3 would add memory-mapped reads, which no fault could strike.
    iVersion: 2,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(file_size),
    xLock: Some(lock),
    xUnlock: Some(unlock),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: Some(shm_map),
    xShmLock: Some(shm_lock),
    xShmBarrier: Some(shm_barrier),
    xShmUnmap: Some(shm_unmap),
    xFetch: None,
    xUnfetch: None,
};

/// Our `sqlite3_file`, in memory that SQLite owns.
#[repr(C)]
pub(super) struct SqliteFileHandle {
    base: sqlite3_file,
    file: Box<OpenFile>,
}

impl SqliteFileHandle {
    #[expect(clippy::cast_possible_truncation, clippy::cast_possible_wrap, reason = "two pointers")]
    pub(super) const SIZE: c_int = size_of::<Self>() as c_int;

    pub(super) fn new(file: OpenFile) -> Self {
        Self { base: sqlite3_file { pMethods: &raw const METHODS }, file: Box::new(file) }
    }
}

/// # Safety
///
/// `handle` must be an open [`SqliteFileHandle`] that nothing else uses while the result lives.
unsafe fn file<'a>(handle: *mut sqlite3_file) -> &'a mut OpenFile {
    // SAFETY: the caller's promise.
    unsafe { &mut (*handle.cast::<SqliteFileHandle>()).file }
}

/// # Safety
///
/// As for [`file()`].
unsafe fn answer(
    handle: *mut sqlite3_file,
    call: impl FnOnce(&mut OpenFile) -> SqliteResult,
) -> c_int {
    // SAFETY: the caller's promise.
    let file = unsafe { file(handle) };
    file.state.clone().answer(|| call(file))
}

fn unsigned<T: TryFrom<i64>>(number: impl Into<i64>) -> SqliteResult<T> {
    T::try_from(number.into()).map_err(|_| ffi::SQLITE_MISUSE)
}

fn locks(file: &OpenFile) -> SqliteResult<&ConnectionLocks> {
    file.locks.as_ref().ok_or(ffi::SQLITE_IOERR_SHMOPEN)
}

unsafe extern "C" fn close(handle: *mut sqlite3_file) -> c_int {
    // SAFETY: SQLite closes a file once, and does not use it afterwards.
    let handle = unsafe { handle.cast::<SqliteFileHandle>().read() };
    let closed = panic::catch_unwind(AssertUnwindSafe(|| drop(handle)));
    closed.map_or(ffi::SQLITE_IOERR_CLOSE, |()| ffi::SQLITE_OK)
}

unsafe extern "C" fn read(
    handle: *mut sqlite3_file,
    buf: *mut c_void,
    len: c_int,
    at: i64,
) -> c_int {
    // SAFETY: `buf` has room for `len` bytes, which are initialised before they are borrowed.
    unsafe {
        answer(handle, |file| {
            let (buf, len) = (buf.cast::<u8>(), unsigned(len)?);
            buf.write_bytes(0, len);
            file.read(slice::from_raw_parts_mut(buf, len), unsigned(at)?)
        })
    }
}

unsafe extern "C" fn write(
    handle: *mut sqlite3_file,
    buf: *const c_void,
    len: c_int,
    at: i64,
) -> c_int {
    // SAFETY: `buf` holds `len` bytes.
    unsafe {
        answer(handle, |file| {
            file.write(slice::from_raw_parts(buf.cast(), unsigned(len)?), unsigned(at)?)
        })
    }
}

unsafe extern "C" fn truncate(handle: *mut sqlite3_file, len: i64) -> c_int {
    // SAFETY: the file is open.
    unsafe { answer(handle, |file| file.truncate(unsigned(len)?)) }
}

/// The flags choose among syncs only on macOS.
unsafe extern "C" fn sync(handle: *mut sqlite3_file, _flags: c_int) -> c_int {
    // SAFETY: the file is open.
    unsafe { answer(handle, OpenFile::sync) }
}

unsafe extern "C" fn file_size(handle: *mut sqlite3_file, out: *mut i64) -> c_int {
    // SAFETY: the file is open, and `out` has room for the answer.
    unsafe {
        answer(handle, |file| {
            out.write(file.len()?.try_into().map_err(|_| ffi::SQLITE_IOERR_FSTAT)?);
            Ok(())
        })
    }
}

unsafe extern "C" fn lock(handle: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: the file is open.
    unsafe { answer(handle, |file| file.locks.as_ref().map_or(Ok(()), |locks| locks.lock(level))) }
}

unsafe extern "C" fn unlock(handle: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: the file is open.
    unsafe {
        answer(handle, |file| {
            file.locks.iter().for_each(|locks| locks.unlock(level));
            Ok(())
        })
    }
}

unsafe extern "C" fn check_reserved_lock(handle: *mut sqlite3_file, out: *mut c_int) -> c_int {
    // SAFETY: the file is open, and `out` has room for the answer.
    unsafe {
        answer(handle, |file| {
            out.write(file.locks.as_ref().is_some_and(ConnectionLocks::is_reserved).into());
            Ok(())
        })
    }
}

unsafe extern "C" fn file_control(handle: *mut sqlite3_file, op: c_int, arg: *mut c_void) -> c_int {
    let int = arg.cast::<c_int>();
    // SAFETY: the file is open, and `arg` points to the type that is documented for `op`.
    unsafe {
        // A negative argument asks for the setting, and any other changes it.
        let switch = |setting: &mut bool| match int.read() {
            ..0 => int.write((*setting).into()),
            value => *setting = value != 0,
        };
        answer(handle, |file| {
            match op {
                ffi::SQLITE_FCNTL_LOCKSTATE => {
                    int.write(file.locks.as_ref().map_or(0, ConnectionLocks::level));
                }
                ffi::SQLITE_FCNTL_CHUNK_SIZE => file.chunk_size = unsigned(int.read()).unwrap_or(0),
                ffi::SQLITE_FCNTL_SIZE_HINT => {
                    file.grow_for_hint(unsigned(arg.cast::<i64>().read())?)?;
                }
                ffi::SQLITE_FCNTL_PERSIST_WAL => switch(&mut file.persists_wal),
                ffi::SQLITE_FCNTL_POWERSAFE_OVERWRITE => switch(&mut file.powersafe_overwrite),
                _ => return Err(ffi::SQLITE_NOTFOUND),
            }
            Ok(())
        })
    }
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    SECTOR_BYTES
}

unsafe extern "C" fn device_characteristics(handle: *mut sqlite3_file) -> c_int {
    // SAFETY: the file is open.
    let powersafe = unsafe { file(handle) }.powersafe_overwrite;
    ffi::SQLITE_IOCAP_SUBPAGE_READ
        | if powersafe { ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE } else { 0 }
}

unsafe extern "C" fn shm_map(
    handle: *mut sqlite3_file,
    region: c_int,
    bytes: c_int,
    extend: c_int,
    out: *mut *mut c_void,
) -> c_int {
    // SAFETY: the file is open, and `out` has room for the answer. A region is made of atomics, so
    // SQLite may write to it, and it lasts until this file has unmapped it.
    unsafe {
        out.write(ptr::null_mut());
        answer(handle, |file| {
            if let Some(start) = locks(file)?.map(unsigned(region)?, unsigned(bytes)?, extend != 0)
            {
                out.write(start.cast_mut().cast());
            }
            Ok(())
        })
    }
}

unsafe extern "C" fn shm_lock(
    handle: *mut sqlite3_file,
    first: c_int,
    count: c_int,
    flags: c_int,
) -> c_int {
    let how = if flags & ffi::SQLITE_SHM_UNLOCK != 0 {
        IndexLock::Release
    } else if flags & ffi::SQLITE_SHM_SHARED != 0 {
        IndexLock::Shared
    } else {
        IndexLock::Exclusive
    };
    // SAFETY: the file is open.
    unsafe { answer(handle, |file| locks(file)?.lock_index(first..first + count, how)) }
}

extern "C" fn shm_barrier(_: *mut sqlite3_file) {
    fence(Ordering::SeqCst);
}

unsafe extern "C" fn shm_unmap(handle: *mut sqlite3_file, _delete: c_int) -> c_int {
    // SAFETY: the file is open.
    unsafe { answer(handle, |file| locks(file).map(ConnectionLocks::unmap)) }
}
