//! A page of memory that a supervisor shares with its processes, one of which runs at a time.
//!
//! Stopping a process costs far more than most of what it has to say. So it leaves its
//! [notices](super::protocol::Notice) here for its next request.

#![expect(unsafe_code, reason = "it maps shared memory")]

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};

use crate::supervisor::arch::PAGE;

/// Bytes that a process adds to, and its supervisor takes. Zeros are an empty one.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Mailbox {
    len: AtomicUsize,
    bytes: [AtomicU8; PAGE - size_of::<usize>()],
}

impl Mailbox {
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

    pub(super) fn take(&self) -> Vec<u8> {
        self.bytes.iter().take(self.len.swap(0, Acquire)).map(|byte| byte.load(Relaxed)).collect()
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
