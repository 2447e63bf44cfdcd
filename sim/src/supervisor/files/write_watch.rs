//! Asks the kernel which pages of its mappings a process has stored to.
//!
//! Since Linux 6.7 a `userfaultfd` can write-protect pages so that a store merely marks its page,
//! and `PAGEMAP_SCAN` lists the marked pages and protects them again. Only the process itself can
//! make that descriptor, so it is made to call for one while it is stopped.

#![expect(unsafe_code, reason = "ioctls and ptrace requests that no crate wraps")]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::sys::ptrace;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};

use crate::supervisor::arch::{Registers, sys};
use crate::supervisor::tracee::{Tracee, stat_fields};

// From linux/userfaultfd.h and linux/fs.h.
const UFFD_USER_MODE_ONLY: u64 = 1;
const UFFD_API: u64 = 0xaa;
const UFFD_FEATURE_WP_HUGETLBFS_SHMEM: u64 = 1 << 12;
const UFFD_FEATURE_WP_ASYNC: u64 = 1 << 15;
const UFFDIO_API: libc::Ioctl = 0xc018_aa3f;
const UFFDIO_REGISTER: libc::Ioctl = 0xc020_aa00;
const UFFDIO_REGISTER_MODE_WP: u64 = 1 << 1;
const PAGEMAP_SCAN: libc::Ioctl = 0xc060_6610;
const PM_SCAN_WP_MATCHING: u64 = 1;
const PAGE_IS_WRITTEN: u64 = 1 << 1;
const PAGE_IS_PRESENT: u64 = 1 << 3;

/// Protecting pages that were never touched takes 2 MiB of page tables for each GiB. Past this many
/// bytes only the pages in memory are watched, which is slower for each of them.
const DENSE_BYTES_MAX: u64 = 4 << 30;
/// How many ranges one scan can report.
const REGIONS_AT_ONCE: usize = 256;

#[repr(C)]
#[derive(Default)]
struct ScanRequest {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    vec: u64,
    vec_len: u64,
    max_pages: u64,
    category_inverted: u64,
    category_mask: u64,
    category_anyof_mask: u64,
    return_mask: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct PageRegion {
    start: u64,
    end: u64,
    categories: u64,
}

/// # Safety
///
/// `argument` must be what the kernel expects for `request`.
unsafe fn ioctl<T>(file: &File, request: libc::Ioctl, argument: &mut T) -> nix::Result<i32> {
    // SAFETY: as the caller promises.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) })
}

/// Gets or sets the signals that a stopped thread blocks.
fn signal_mask(request: libc::c_uint, tracee: Tracee, mut mask: u64) -> nix::Result<u64> {
    // SAFETY: both requests touch just the eight bytes of `mask`.
    let result =
        unsafe { libc::ptrace(request, tracee.0.as_raw(), size_of::<u64>(), &raw mut mask) };
    Errno::result(result).map(|_| mask)
}

/// Makes a thread that is stopped just after a system call, with the registers `after`, make another.
fn call_in(tracee: Tracee, after: &Registers, number: i64, argument: u64) -> io::Result<i64> {
    tracee.set_registers(&after.calling(number, [argument, 0, 0, 0, 0, 0]).rewound())?;
    let (mut stops, mut postponed) = (0, Vec::new());
    // It stops once as it enters the call, and once as it leaves.
    while stops < 2 {
        ptrace::syscall(tracee.0, None)?;
        // Its death is not asked for, so that whoever runs the tracee still gets to hear of that.
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::__WALL;
        loop {
            match waitid(Id::Pid(tracee.0), flags)? {
                WaitStatus::StillAlive => {
                    std::thread::yield_now();
                    continue;
                }
                WaitStatus::PtraceSyscall(_) => stops += 1,
                WaitStatus::PtraceEvent(_, Signal::SIGSTOP, 0) => postponed.push(Signal::SIGSTOP),
                _ => {}
            }
            break;
        }
    }
    let result = tracee.registers()?.result();
    tracee.set_registers(after)?;
    postponed.into_iter().try_for_each(|signal| kill(tracee.0, signal))?;
    Ok(result)
}

/// A `userfaultfd` for the memory of a thread that is stopped just after a system call.
fn fault_descriptor(tracee: Tracee) -> io::Result<File> {
    let after = tracee.registers()?;
    let blocked = signal_mask(libc::PTRACE_GETSIGMASK, tracee, 0)?;
    signal_mask(libc::PTRACE_SETSIGMASK, tracee, u64::MAX)?;
    let flags = UFFD_USER_MODE_ONLY | u64::from(libc::O_CLOEXEC.cast_unsigned());
    let made = u32::try_from(call_in(tracee, &after, sys::SYS_userfaultfd, flags)?).ok();
    let own = made.and_then(|fd| tracee.borrow(fd.cast_signed()));
    made.map(|fd| call_in(tracee, &after, sys::SYS_close, fd.into())).transpose()?;
    signal_mask(libc::PTRACE_SETSIGMASK, tracee, blocked)?;
    own.ok_or(io::ErrorKind::Unsupported.into())
}

/// Knows which pages one process has stored to.
#[derive(Debug)]
pub(crate) struct WriteWatch {
    faults: File,
    pagemap: File,
    /// The process's entry `stat` in /proc, and its count of page faults at the last scan.
    stat: File,
    faults_seen: Option<u64>,
    bytes_watched: u64,
}

impl WriteWatch {
    /// `tracee` is a thread of `process` that is stopped just after a system call. This fails on an
    /// older kernel, and where a container forbids `userfaultfd`.
    pub(crate) fn new(process: Tracee, tracee: Tracee) -> io::Result<Self> {
        let faults = fault_descriptor(tracee)?;
        let mut api = [UFFD_API, UFFD_FEATURE_WP_ASYNC | UFFD_FEATURE_WP_HUGETLBFS_SHMEM, 0];
        // SAFETY: `struct uffdio_api` is three such numbers.
        unsafe { ioctl(&faults, UFFDIO_API, &mut api) }?;
        let (pagemap, stat) =
            (File::open(tracee.proc("pagemap"))?, File::open(process.proc("stat"))?);
        Ok(Self { faults, pagemap, stat, faults_seen: None, bytes_watched: 0 })
    }

    /// Watches `addresses` from now on. `EBUSY` means that another watch has them already.
    pub(crate) fn add(&mut self, addresses: &Range<u64>) -> nix::Result<()> {
        let len = addresses.end - addresses.start;
        let mut request = [addresses.start, len, UFFDIO_REGISTER_MODE_WP, 0];
        // SAFETY: `struct uffdio_register` is four such numbers.
        unsafe { ioctl(&self.faults, UFFDIO_REGISTER, &mut request) }?;
        self.bytes_watched = self.bytes_watched.saturating_add(len);
        self.scan(addresses).map(drop)
    }

    /// The parts of `addresses` that were stored to since the last call, or since they were added.
    pub(crate) fn take_written(&mut self, addresses: &Range<u64>) -> nix::Result<Vec<Range<u64>>> {
        // The first store to a protected page is a page fault, and counting those is far quicker.
        let faults = self.page_faults();
        if std::mem::replace(&mut self.faults_seen, faults) == faults && faults.is_some() {
            return Ok(Vec::new());
        }
        self.scan(addresses)
    }

    fn page_faults(&self) -> Option<u64> {
        // The places of the minor and the major faults, among the fields after the program's name.
        const FIELDS: [usize; 2] = [7, 9];
        let mut text = [0; 256];
        let len = self.stat.read_at(&mut text, 0).ok()?;
        let text = String::from_utf8_lossy(&text[..len]);
        let fields = stat_fields(&text);
        // A fault is ours if we write to the process's memory, as when we answer its read.
        let ours = getrusage(UsageWho::RUSAGE_THREAD).ok()?;
        let ours = (ours.minor_page_faults() + ours.major_page_faults()).cast_unsigned();
        FIELDS.iter().map(|&index| fields.get(index)?.parse::<u64>().ok()).chain([Some(ours)]).sum()
    }

    fn scan(&self, addresses: &Range<u64>) -> nix::Result<Vec<Range<u64>>> {
        let sparse = if self.bytes_watched > DENSE_BYTES_MAX { PAGE_IS_PRESENT } else { 0 };
        let mut regions = [PageRegion::default(); REGIONS_AT_ONCE];
        let (mut written, mut start) = (Vec::new(), addresses.start);
        while start < addresses.end {
            let mut request = ScanRequest {
                size: size_of::<ScanRequest>() as u64,
                flags: PM_SCAN_WP_MATCHING,
                start,
                end: addresses.end,
                vec: regions.as_mut_ptr() as u64,
                vec_len: REGIONS_AT_ONCE as u64,
                category_mask: PAGE_IS_WRITTEN | sparse,
                return_mask: PAGE_IS_WRITTEN,
                ..ScanRequest::default()
            };
            // SAFETY: this is `struct pm_scan_arg`, and `regions` outlives the call.
            let count = unsafe { ioctl(&self.pagemap, PAGEMAP_SCAN, &mut request) }?;
            let found = regions.iter().take(usize::try_from(count).unwrap_or(0));
            written.extend(found.map(|region| region.start..region.end));
            if request.walk_end <= start {
                // The process has ended.
                return Err(Errno::ESRCH);
            }
            start = request.walk_end;
        }
        Ok(written)
    }
}
