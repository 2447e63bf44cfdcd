//! Finds the source line from which a stopped thread made its system call.
//!
//! Unwinding a stack takes a few microseconds, and is done at each call. Reading debug information
//! takes far longer, so it is done once for each distinct stack. Binaries and stacks are remembered
//! for as long as this process lives, so further runs of a program find them ready.
//!
//! ```text
//!  registers, stack memory ──► return addresses ──► frames, with inlined ones ──► CodeLocation
//!                     `framehop`            `binary`                       `location`
//! ```

mod binary;
pub(crate) mod location;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::Hasher;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use framehop::Unwinder as _;
use xxhash_rust::xxh3::Xxh3Default;

use super::arch::{PAGE, Registers, UnwindCache, Unwinder};
use super::locks::lock;
use super::tracee::Tracee;
use binary::{Binary, Section};
use location::CodeLocation;

/// How many frames are unwound, from the innermost.
const FRAMES_MAX: usize = 48;
/// How much of a stack is copied at a time.
const STACK_CHUNK: usize = 2 * PAGE;
/// How many stacks are remembered before all are forgotten.
const STACKS_MAX: usize = 100_000;

/// The location of each stack that has been seen, by a hash of its binaries and addresses.
static LOCATIONS: Mutex<BTreeMap<u64, Arc<CodeLocation>>> = Mutex::new(BTreeMap::new());

/// Executable memory of a process.
struct CodeRegion {
    addresses: Range<u64>,
    /// The file that it comes from, and what was added to that file's addresses when it was loaded.
    binary: Option<(Arc<Binary>, u64)>,
}

/// The code of one process.
struct AddressSpace {
    /// In order of address.
    regions: Vec<CodeRegion>,
    unwinder: Unwinder<Section>,
    /// Addresses that were in no region even after the regions had been read again.
    unknown: HashSet<u64>,
}

impl AddressSpace {
    fn of(tracee: Tracee, unknown: HashSet<u64>) -> Self {
        let (mut regions, mut unwinder) = (Vec::new(), Unwinder::new());
        for region in tracee.regions().into_iter().filter(|it| it.access.contains('x')) {
            let binary = Binary::mapped_as(&region).and_then(|binary| {
                let bias = binary.bias(&region)?;
                unwinder.add_module(binary.module(region.addresses.clone(), bias));
                Some((binary, bias))
            });
            regions.push(CodeRegion { addresses: region.addresses, binary });
        }
        Self { regions, unwinder, unknown }
    }

    fn region(&self, address: u64) -> Option<&CodeRegion> {
        let index = self.regions.partition_point(|region| region.addresses.end <= address);
        self.regions.get(index).filter(|region| region.addresses.contains(&address))
    }

    /// An address within the call instruction of each frame, the innermost first.
    fn unwind(&self, tracee: Tracee, registers: &Registers, cache: &mut UnwindCache) -> Vec<u64> {
        let (next, top) = (registers.instruction_pointer(), registers.stack_pointer());
        let (mut start, mut chunk) = (0, Vec::new());
        let mut read = |address: u64| {
            if address < start || address - start >= chunk.len().saturating_sub(7) as u64 {
                // Saved registers are not read in order, so the chunk starts a little lower.
                start = address.saturating_sub(128).max(top.min(address));
                chunk = tracee.readable(start, STACK_CHUNK);
            }
            let bytes = chunk.get(usize::try_from(address - start).or(Err(()))?..).ok_or(())?;
            bytes.first_chunk().copied().map(u64::from_ne_bytes).ok_or(())
        };
        let registers = registers.for_unwinding();
        let mut frames = self.unwinder.iter_frames(next, registers, cache, &mut read);
        let frames = std::iter::from_fn(|| frames.next().ok().flatten());
        frames.take(FRAMES_MAX).map(|frame| frame.address().saturating_sub(1)).collect()
    }
}

/// Reads the stacks of the threads of one run.
#[derive(Default)]
pub(crate) struct StackReader {
    /// By the first thread of each process.
    spaces: HashMap<Tracee, AddressSpace>,
    cache: UnwindCache,
}

impl std::fmt::Debug for StackReader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StackReader").finish_non_exhaustive()
    }
}

impl StackReader {
    /// Notes that a process has ended, or has become another program.
    pub(crate) fn forget(&mut self, process: Tracee) {
        self.spaces.remove(&process);
    }

    /// Where `tracee`, a thread of `process`, is stopped in a system call.
    pub(crate) fn locate(
        &mut self,
        process: Tracee,
        tracee: Tracee,
        registers: &Registers,
    ) -> Arc<CodeLocation> {
        let read_space = |unknown| AddressSpace::of(tracee, unknown);
        let space = self.spaces.entry(process).or_insert_with(|| read_space(HashSet::new()));
        let mut addresses = space.unwind(tracee, registers, &mut self.cache);
        let stray = addresses.iter().copied().find(|&address| space.region(address).is_none());
        if stray.is_some_and(|address| space.unknown.insert(address)) {
            // A library may have been loaded since the regions were read.
            *space = read_space(std::mem::take(&mut space.unknown));
            addresses = space.unwind(tracee, registers, &mut self.cache);
        }
        let frames = || {
            addresses.iter().filter_map(|&address| {
                let (binary, bias) = space.region(address)?.binary.as_ref()?;
                Some((binary, address.wrapping_sub(*bias)))
            })
        };
        let mut hasher = Xxh3Default::new();
        for (binary, address) in frames() {
            hasher.write_u64(binary.identity);
            hasher.write_u64(address);
        }
        let mut known = lock(&LOCATIONS);
        if known.len() >= STACKS_MAX {
            known.clear();
        }
        let resolve = || CodeLocation::of(frames().flat_map(|(it, address)| it.frames(address)));
        known.entry(hasher.finish()).or_insert_with(|| Arc::new(resolve())).clone()
    }
}
