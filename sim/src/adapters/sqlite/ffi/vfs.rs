//! `sqlite3_vfs`: registration, and the callbacks that take a path.

use std::ffi::{CStr, CString, c_char, c_int};
use std::path::{Component, Path, PathBuf};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_vfs};

use super::super::file::OpenFile;
use super::super::mutex::lock;
use super::super::result::{SqliteResult, checked};
use super::super::vfs_state::VfsState;
use super::io_methods::SqliteFileHandle;
use super::seeding;

/// The longest path, as in the Unix VFS.
const PATH_BYTES_MAX: c_int = 512;

/// What a registered VFS points to.
#[derive(Debug)]
struct RegisteredVfs {
    name: CString,
    state: Mutex<Weak<VfsState>>,
}

/// The registered VFSes that nothing is using.
static IDLE: Mutex<Vec<&'static RegisteredVfs>> = Mutex::new(Vec::new());
static REGISTERED: AtomicUsize = AtomicUsize::new(0);

/// The exclusive use of one registered VFS, until this is dropped.
///
/// SQLite does not say when it has finished with a VFS, so none is ever freed. They are reused
/// instead, and there are only as many as were ever needed at once.
#[derive(Debug)]
pub(super) struct VfsSlot(&'static RegisteredVfs);

impl VfsSlot {
    /// Takes an idle VFS, or registers a new one.
    pub(super) fn take() -> rusqlite::Result<Self> {
        if let Some(registered) = lock(&IDLE).pop() {
            return Ok(Self(registered));
        }
        let name = CString::new(format!("wreckon-{}", REGISTERED.fetch_add(1, Ordering::Relaxed)))?;
        let registered: &RegisteredVfs =
            Box::leak(Box::new(RegisteredVfs { name, state: Mutex::default() }));
        let vfs = Box::into_raw(Box::new(sqlite3_vfs {
            iVersion: 2,
            szOsFile: SqliteFileHandle::SIZE,
            mxPathname: PATH_BYTES_MAX,
            pNext: ptr::null_mut(),
            zName: registered.name.as_ptr(),
            pAppData: ptr::from_ref(registered).cast_mut().cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_pathname),
            xDlOpen: Some(load_library),
            xDlError: Some(load_error),
            xDlSym: None,
            xDlClose: None,
            xRandomness: Some(seeding::randomness),
            xSleep: Some(sleep),
            xCurrentTime: None,
            xGetLastError: None,
            xCurrentTimeInt64: Some(current_time),
            xSetSystemCall: None,
            xGetSystemCall: None,
            xNextSystemCall: None,
        }));
        // SAFETY: the VFS and all that it points to are never freed.
        checked(unsafe { ffi::sqlite3_vfs_register(vfs, 0) }, "cannot register a VFS")?;
        Ok(Self(registered))
    }

    /// Sends this VFS's calls to `state`.
    pub(super) fn serve(&self, state: Weak<VfsState>) {
        *lock(&self.0.state) = state;
    }

    pub(super) fn name(&self) -> &'static str {
        self.0.name.to_str().unwrap_or_default()
    }
}

impl Drop for VfsSlot {
    fn drop(&mut self) {
        *lock(&self.0.state) = Weak::new();
        lock(&IDLE).push(self.0);
    }
}

/// # Safety
///
/// `vfs` must have been registered by [`VfsSlot::take`].
unsafe fn answer(
    vfs: *mut sqlite3_vfs,
    call: impl FnOnce(&Arc<VfsState>) -> SqliteResult,
) -> c_int {
    // SAFETY: such a VFS points to a `RegisteredVfs`, which is never freed.
    let registered = unsafe { &*(*vfs).pAppData.cast::<RegisteredVfs>() };
    let state = lock(&registered.state).upgrade();
    state.map_or(ffi::SQLITE_MISUSE, |state| state.answer(|| call(&state)))
}

/// # Safety
///
/// `name` must end in a nul, and outlive the result.
unsafe fn path<'a>(name: *const c_char) -> SqliteResult<&'a Path> {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(name) }.to_str().map(Path::new).map_err(|_| ffi::SQLITE_CANTOPEN)
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    handle: *mut sqlite3_file,
    flags: c_int,
    flags_out: *mut c_int,
) -> c_int {
    // SAFETY: `handle` has room for `szOsFile` bytes. `name` and `flags_out` may be null.
    unsafe {
        // Tells SQLite that there is nothing to close, should this fail.
        (*handle).pMethods = ptr::null();
        answer(vfs, |state| {
            let path = (!name.is_null()).then(|| path(name)).transpose()?;
            let mut file = OpenFile::open(state, path, flags)?;
            if flags & ffi::SQLITE_OPEN_URI != 0 {
                file.powersafe_overwrite = ffi::sqlite3_uri_boolean(name, c"psow".as_ptr(), 1) != 0;
            }
            if !flags_out.is_null() {
                flags_out.write(file.flags);
            }
            handle.cast::<SqliteFileHandle>().write(SqliteFileHandle::new(file));
            Ok(())
        })
    }
}

unsafe extern "C" fn delete(vfs: *mut sqlite3_vfs, name: *const c_char, sync_dir: c_int) -> c_int {
    // SAFETY: `name` is a string.
    unsafe { answer(vfs, |state| state.delete(path(name)?, sync_dir & 1 != 0)) }
}

unsafe extern "C" fn access(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    question: c_int,
    out: *mut c_int,
) -> c_int {
    // SAFETY: `name` is a string, and `out` has room for the answer.
    unsafe {
        answer(vfs, |state| {
            out.write(state.access(path(name)?, question != ffi::SQLITE_ACCESS_EXISTS).into());
            Ok(())
        })
    }
}

/// A relative path stays relative: only the file system knows its current directory.
unsafe extern "C" fn full_pathname(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: `name` is a string, and `out` has `room` bytes, which is checked to be enough.
    unsafe {
        answer(vfs, |_| {
            let parts = path(name)?.components().filter(|&part| part != Component::CurDir);
            let full: PathBuf = parts.collect();
            let bytes = full.as_os_str().as_encoded_bytes();
            if bytes.len() >= usize::try_from(room).unwrap_or(0) {
                return Err(ffi::SQLITE_CANTOPEN);
            }
            out.copy_from(bytes.as_ptr().cast(), bytes.len());
            out.add(bytes.len()).write(0);
            Ok(())
        })
    }
}

/// With no library ever loaded, SQLite has no use for `xDlSym` or `xDlClose`.
extern "C" fn load_library(_: *mut sqlite3_vfs, _: *const c_char) -> *mut std::ffi::c_void {
    ptr::null_mut()
}

unsafe extern "C" fn load_error(_: *mut sqlite3_vfs, room: c_int, out: *mut c_char) {
    // SAFETY: `out` has `room` bytes, and the format takes no arguments.
    unsafe { ffi::sqlite3_snprintf(room, out, c"Wreckon's VFS loads no extensions".as_ptr()) };
}

unsafe extern "C" fn sleep(vfs: *mut sqlite3_vfs, micros: c_int) -> c_int {
    let sleep = |state: &Arc<VfsState>| {
        state.sleep(micros);
        Ok(())
    };
    // SAFETY: the VFS is ours.
    unsafe { answer(vfs, sleep) };
    micros
}

unsafe extern "C" fn current_time(vfs: *mut sqlite3_vfs, out: *mut i64) -> c_int {
    // SAFETY: `out` has room for the answer.
    unsafe {
        answer(vfs, |state| {
            out.write(state.now_ms());
            Ok(())
        })
    }
}
