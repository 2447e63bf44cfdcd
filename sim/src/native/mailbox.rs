//! A page of memory that a supervisor shares with its processes, one of which runs at a time.
//!
//! Stopping a process costs far more than most of what it has to say. So it finds its task here,
//! and leaves its [notices](super::protocol::Notice) here for the next time that it stops anyway.

#![expect(unsafe_code, reason = "it maps shared memory")]

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};

use smallvec::SmallVec;

use crate::supervisor::tracee::PAGE;

/// The most bytes of notices that wait.
const NOTICES_MAX: usize = 3000;
const TASK_MAX: usize = 1000;

/// Bytes that one side adds to, and the other reads.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Slot<const N: usize> {
    len: AtomicUsize,
    bytes: [AtomicU8; N],
}

impl<const N: usize> Slot<N> {
    /// Adds all of `bytes` or, if there is no room, none. Tells which.
    pub(super) fn add(&self, bytes: &[u8]) -> bool {
        let len = self.len.load(Relaxed);
        let Some(room) = self.bytes.get(len..).and_then(|rest| rest.get(..bytes.len())) else {
            return false;
        };
        room.iter().zip(bytes).for_each(|(place, byte)| place.store(*byte, Relaxed));
        self.len.store(len + bytes.len(), Release);
        true
    }

    /// A copy of the bytes from `offset` on.
    pub(super) fn read_from(&self, offset: usize) -> SmallVec<[u8; TASK_MAX]> {
        let bytes = self.bytes.get(offset..self.len.load(Acquire)).unwrap_or_default();
        bytes.iter().map(|byte| byte.load(Relaxed)).collect()
    }

    pub(super) fn clear(&self) {
        self.len.store(0, Relaxed);
    }
}

/// Any bytes are a valid one, and zeros are an empty one.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Mailbox {
    /// One more than the length of the trace, or 0 while notes and pauses cannot wait.
    trace_end: AtomicUsize,
    /// It is empty if the task is too long for it.
    pub(super) task: Slot<TASK_MAX>,
    pub(super) notices: Slot<NOTICES_MAX>,
}

const _: () = assert!(size_of::<Mailbox>() <= PAGE);

impl Mailbox {
    /// The length of the trace with the notes that wait, if more of them may wait.
    pub(super) fn trace_len(&self) -> Option<usize> {
        self.trace_end.load(Relaxed).checked_sub(1)
    }

    pub(super) fn set_trace_len(&self, len: Option<usize>) {
        self.trace_end.store(len.map_or(0, |len| len + 1), Relaxed);
    }
}

/// A page for a [`Mailbox`]. It is private to this process until it is [shared](Self::share).
#[derive(Debug)]
pub(super) struct MailboxPage(NonNull<Mailbox>);

// SAFETY: a mailbox holds nothing but atomics.
unsafe impl Send for MailboxPage {}
// SAFETY: as above.
unsafe impl Sync for MailboxPage {}

impl MailboxPage {
    pub(super) fn new() -> io::Result<Self> {
        map(std::ptr::null_mut(), libc::MAP_ANONYMOUS, -1).map(Self)
    }

    /// Replaces the page with that of the job whose directory is `disk`.
    pub(super) fn share(&self, disk: &Path) -> io::Result<()> {
        let mut options = File::options();
        let file =
            options.read(true).write(true).create(true).open(disk.with_extension("mailbox"))?;
        file.set_len(PAGE as u64)?;
        map(self.0.as_ptr(), libc::MAP_FIXED, file.as_raw_fd()).map(drop)
    }
}

fn map(address: *mut Mailbox, flags: i32, descriptor: i32) -> io::Result<NonNull<Mailbox>> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the page is new, or replaces one that holds nothing but atomics.
    let page = unsafe {
        libc::mmap(address.cast(), PAGE, access, libc::MAP_SHARED | flags, descriptor, 0)
    };
    NonNull::new(page.cast())
        .filter(|_| page != libc::MAP_FAILED)
        .ok_or_else(io::Error::last_os_error)
}

impl Deref for MailboxPage {
    type Target = Mailbox;

    fn deref(&self) -> &Mailbox {
        // SAFETY: the page is mapped for as long as `self` lives.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for MailboxPage {
    fn drop(&mut self) {
        // SAFETY: no reference to the page outlives `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast(), PAGE) };
    }
}
