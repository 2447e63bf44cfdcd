//! Moves the origin's code and constants into huge pages, which makes its forks much cheaper.
//!
//! A fork inherits no page tables for what is mapped from a file. So each would fault its code in
//! again, and unmap it page by page as it ends. A huge page of anonymous memory is inherited whole.

#![expect(unsafe_code, reason = "it replaces the code of its own process with a copy")]

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::ptr::{null_mut, with_exposed_provenance_mut};

use super::memory::{Mapping, mappings};

const HUGE_PAGE: usize = 2 << 20;
/// A file that has more than this to copy is left as it is.
const COPY_LEN_MAX: usize = 256 << 20;
/// `madvise` knows this since Linux 6.1.
const MADV_COLLAPSE: i32 = 25;

/// Moves the code of the test's binary and of the C library, if the system has huge pages to give.
pub(super) fn move_code() -> io::Result<()> {
    let all = mappings()?;
    for function in [move_code as *const (), libc::malloc as *const ()] {
        let Some(index) = all.iter().position(|it| it.addresses.contains(&function.addr())) else {
            continue;
        };
        let constant = constant_neighbours(&all, index);
        let free_from = constant.start.checked_sub(1).map_or(0, |it| all[it].addresses.end);
        let addresses = all[constant.start].addresses.start..all[constant.end - 1].addresses.end;
        // The first huge page can be whole only if nothing lies in the rest of it.
        let aligned = addresses.start - addresses.start % HUGE_PAGE;
        let start = if free_from <= aligned { aligned } else { addresses.start };
        if addresses.len() <= COPY_LEN_MAX {
            // SAFETY: the addresses are mapped and read-only, and those before them are free.
            unsafe { replace_with_copy(start, addresses) };
        }
    }
    Ok(())
}

/// The indices of the read-only mappings of one file that lie side by side around `index`.
fn constant_neighbours(all: &[Mapping], index: usize) -> Range<usize> {
    let joins = |pair: &&[Mapping]| {
        pair[0].addresses.end == pair[1].addresses.start
            && pair.iter().all(|it| it.name == all[index].name && it.access.starts_with("r-"))
    };
    let before = all[..=index].windows(2).rev().take_while(joins).count();
    index - before..index + 1 + all[index..].windows(2).take_while(joins).count()
}

/// Maps a copy of `addresses` over them, and zeros from `start` up to them.
///
/// # Safety
///
/// Nothing may write to `addresses`, and nothing else may be mapped from `start` up to them.
unsafe fn replace_with_copy(start: usize, addresses: Range<usize>) {
    let first = start - start % HUGE_PAGE;
    let len = (addresses.end - first).next_multiple_of(HUGE_PAGE);
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the copy lies within the new mapping. `mremap` replaces the original in one step, so
    // code that runs there, as this does, finds the same bytes before and after.
    unsafe {
        let room = libc::mmap(null_mut(), len + HUGE_PAGE, access, flags, -1, 0);
        if room == libc::MAP_FAILED {
            return;
        }
        let pages = room.map_addr(|it| it.next_multiple_of(HUGE_PAGE));
        let copy_of = |address: usize| pages.byte_add(address - first);
        let original = with_exposed_provenance_mut::<c_void>;
        libc::madvise(pages, len, libc::MADV_HUGEPAGE);
        copy_of(addresses.start).copy_from(original(addresses.start), addresses.len());
        // A copy in small pages would make forks slower, and this fails unless all are huge.
        if libc::madvise(pages, len, MADV_COLLAPSE) == 0
            && libc::mprotect(pages, len, libc::PROT_READ | libc::PROT_EXEC) == 0
        {
            let (moved, flags) = (addresses.end - start, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
            libc::mremap(copy_of(start), moved, moved, flags, original(start));
        }
        libc::munmap(room, len + HUGE_PAGE);
    }
}
