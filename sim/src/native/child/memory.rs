//! Saves the writable memory of the origin, and puts it back in a process that has finished.
//!
//! That resets every static of the program and of its libraries, and the allocator with them. Yet
//! what the process allocated stays where it is. glibc gives each new thread an arena of its own,
//! in a new mapping, and all of a process's threads are newer than the saved memory. Once the
//! allocator has been reset it knows nothing of those arenas, so it never hands them out again.
//!
//! Three things must hold for that. The test uses glibc's allocator. No arena from before is free
//! for a new thread to take. And threads cache no freed blocks, which might be from older arenas:
//! the binary is started with that turned off.

#![expect(unsafe_code, reason = "it reads and replaces the memory of its own process")]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc;

use crate::supervisor::arch::PAGE;
use crate::supervisor::tracee::memory::MemoryRegion;
use crate::supervisor::tracee::{Tracee, stat_fields};

/// How much an arena grows at a time. Each growth is a system call at which the process stops.
const ARENA_GROWTH: i32 = 16 << 20;

fn usize_of(address: u64) -> usize {
    usize::try_from(address).unwrap_or(usize::MAX)
}

fn span(region: &MemoryRegion) -> Range<usize> {
    usize_of(region.addresses.start)..usize_of(region.addresses.end)
}

/// Whether Rust's allocations go to glibc, perhaps through a wrapper.
pub(super) fn allocator_is_glibc() -> bool {
    // SAFETY: the call takes no arguments.
    let in_use = || unsafe { libc::mallinfo() }.uordblks;
    let before = in_use();
    let block = std::hint::black_box(Vec::<u8>::with_capacity(50_000));
    let differs = in_use() != before;
    drop(block);
    differs
}

/// Starts threads that sleep for ever, until they hold every arena that an earlier thread left.
fn occupy_free_arenas() -> io::Result<()> {
    let old = Tracee::own().regions();
    loop {
        let (sender, receiver) = mpsc::channel();
        std::thread::Builder::new().stack_size(64 << 10).spawn(move || {
            let block = Box::new(0_u8);
            let _ = sender.send((&raw const *block).addr());
            loop {
                std::thread::park();
            }
        })?;
        let address = receiver.recv().map_err(io::Error::other)?;
        if !old.iter().any(|mapping| span(mapping).contains(&address)) {
            return Ok(());
        }
    }
}

/// Waits a little for the other threads to fall asleep, so that none holds a lock in the forks.
fn wait_for_other_threads() {
    let running = || {
        let tasks = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let stats = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("stat")).ok());
        stats.filter(|stat| stat_fields(stat).first().is_some_and(|&state| state != "S")).count()
    };
    for _ in 0..2000 {
        if running() <= 1 {
            return;
        }
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
}

/// A copy of the origin's writable memory, in a file in memory.
#[derive(Debug)]
pub(super) struct SavedMemory {
    file: File,
    /// In the order in which the file holds them.
    regions: Vec<Range<usize>>,
}

impl SavedMemory {
    /// Gets the allocator ready, and lists what is to be saved in `file`.
    pub(super) fn prepare(file: OwnedFd) -> io::Result<Self> {
        occupy_free_arenas()?;
        wait_for_other_threads();
        // Listing the mappings may grow the heap, so it is repeated until it no longer does.
        let mut regions = Vec::with_capacity(4 * Tracee::own().regions().len());
        loop {
            // The first thread's stack holds the environment, and that thread never runs in a fork.
            let saved = |it: &MemoryRegion| it.access == "rw-p" && it.path != Path::new("[stack]");
            let now: Vec<_> =
                Tracee::own().regions().into_iter().filter(saved).map(|it| span(&it)).collect();
            if now == regions {
                return Ok(Self { file: file.into(), regions });
            }
            regions.clone_from(&now);
        }
    }

    /// Copies the memory. From here on this thread must allocate nothing that a fork relies on.
    pub(super) fn save(&self) -> io::Result<()> {
        // SAFETY: the calls take no pointer.
        unsafe {
            libc::mallopt(libc::M_TOP_PAD, ARENA_GROWTH);
            libc::mallopt(libc::M_MMAP_THRESHOLD, ARENA_GROWTH);
        }
        let mut offset = 0;
        for address in self.regions.iter().flat_map(|region| region.clone().step_by(PAGE)) {
            // SAFETY: the page is mapped and readable. It is copied through a raw pointer, since it
            // may be the very stack that this function runs on.
            let page =
                unsafe { std::ptr::with_exposed_provenance::<[u8; PAGE]>(address).read_volatile() };
            if page != [0; PAGE] {
                self.file.write_all_at(&page, offset)?;
            }
            offset += PAGE as u64;
        }
        self.file.set_len(offset)
    }

    /// Puts the saved memory back.
    ///
    /// # Safety
    ///
    /// No other thread of the process may ever run again, and the caller may hold no lock and no
    /// reference to a static that has changed since the memory was saved.
    pub(super) unsafe fn restore(&self) -> io::Result<()> {
        let mut offset = 0;
        for region in &self.regions {
            let (address, len) =
                (std::ptr::with_exposed_provenance_mut(region.start), region.len());
            let (access, flags) =
                (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_FIXED);
            // SAFETY: `self` is part of the saved memory, so it reads the same afterwards.
            let result =
                unsafe { libc::mmap(address, len, access, flags, self.file.as_raw_fd(), offset) };
            if result == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            offset += i64::try_from(len).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

/// Removes the mappings of the files under `dir`, which would keep their locks alive.
///
/// # Safety
///
/// Nothing may read those mappings afterwards.
pub(super) unsafe fn unmap_files_under(dir: &Path) {
    for addresses in Tracee::own().regions().iter().filter(|it| it.path.starts_with(dir)).map(span)
    {
        let start = std::ptr::with_exposed_provenance_mut(addresses.start);
        // SAFETY: the caller has promised it.
        unsafe { libc::munmap(start, addresses.len()) };
    }
}
