//! An executable or a shared library: its unwinding tables, symbols and debug information.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use addr2line::Loader;
use framehop::{ExplicitModuleSectionInfo, Module};
use object::read::StringTable;
use object::read::elf::{ElfFile64, ElfSymbolIterator64};
use object::{Endianness, Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache};
use xxhash_rust::xxh3::xxh3_64;

use super::location::Frame;
use crate::disk::calls::trace::SourceLine;
use crate::disk::geometry::overlap;
use crate::supervisor::locks::lock;
use crate::supervisor::tracee::memory::MemoryRegion;

/// The bytes of one section of a binary.
pub(super) type Section = Arc<[u8]>;

type Elf<'a> = ElfFile64<'a, Endianness, &'a ReadCache<File>>;

/// The libraries whose frames never tell a user anything, by the start of their file names.
const SYSTEM_LIBRARIES: &[&str] = &[
    "ld-",
    "libasan",
    "libc-",
    "libc.",
    "libc++",
    "libclang_rt",
    "libgcc",
    "liblsan",
    "libpthread",
    "libstd-",
    "libstdbuf",
    "libstdc++",
    "libtsan",
    "libubsan",
];

/// Each binary that has been seen, by its identity. `None` for a file that could not be read.
static BINARIES: Mutex<BTreeMap<u64, Option<Arc<Binary>>>> = Mutex::new(BTreeMap::new());

/// A part of a file that is loaded into memory.
struct Segment {
    bytes: Range<u64>,
    address: u64,
}

struct Symbol {
    addresses: Range<u64>,
    name: String,
}

/// What is read only when a frame has to be named.
struct Names {
    /// In order of address.
    symbols: Vec<Symbol>,
    debug: Option<Mutex<Loader>>,
}

pub(super) struct Binary {
    /// A hash of the file's path, inode and time of change.
    pub(super) identity: u64,
    path: PathBuf,
    segments: Vec<Segment>,
    tables: ExplicitModuleSectionInfo<Section>,
    names: OnceLock<Option<Names>>,
}

fn with_elf<T>(path: &Path, read: impl FnOnce(&Elf<'_>) -> T) -> Option<T> {
    let file = ReadCache::new(File::open(path).ok()?);
    Some(read(&Elf::parse(&file).ok()?))
}

/// Where distributions install the debug information that they have split off a binary.
fn separate_debug_file(elf: &Elf<'_>) -> Option<PathBuf> {
    let (first, rest) = elf.build_id().ok()??.split_first()?;
    let mut path = format!("/usr/lib/debug/.build-id/{first:02x}/");
    rest.iter().try_for_each(|byte| write!(path, "{byte:02x}")).ok()?;
    Some(PathBuf::from(path + ".debug")).filter(|path| path.exists())
}

impl Binary {
    /// The file that `region` maps, unless that has been replaced since.
    pub(super) fn mapped_as(region: &MemoryRegion) -> Option<Arc<Self>> {
        let path = &region.path;
        let file = path.metadata().ok().filter(|file| path.is_absolute() && file.is_file())?;
        let identity = (path, file.ino(), file.ctime(), file.ctime_nsec());
        let identity = xxh3_64(format!("{identity:?}").as_bytes());
        let read = || with_elf(path, |elf| Arc::new(Self::new(identity, path, elf)));
        lock(&BINARIES).entry(identity).or_insert_with(read).clone()
    }

    fn new(identity: u64, path: &Path, elf: &Elf<'_>) -> Self {
        let addresses = |name| {
            let section = elf.section_by_name(name)?;
            Some(section.address()..section.address().saturating_add(section.size()))
        };
        let bytes = |name| Some(Section::from(elf.section_by_name(name)?.data().ok()?));
        let segments = elf.segments().map(|segment| {
            let (start, len) = segment.file_range();
            Segment { bytes: start..start.saturating_add(len), address: segment.address() }
        });
        let tables = ExplicitModuleSectionInfo {
            text_svma: addresses(".text"),
            got_svma: addresses(".got"),
            eh_frame_svma: addresses(".eh_frame"),
            eh_frame: bytes(".eh_frame"),
            eh_frame_hdr_svma: addresses(".eh_frame_hdr"),
            eh_frame_hdr: bytes(".eh_frame_hdr"),
            ..ExplicitModuleSectionInfo::default()
        };
        let (path, names) = (path.to_owned(), OnceLock::new());
        Self { identity, path, segments: segments.collect(), tables, names }
    }

    /// What the loader added to this file's addresses, given its executable `region`.
    pub(super) fn bias(&self, region: &MemoryRegion) -> Option<u64> {
        let mapped = region.offset..region.offset + (region.addresses.end - region.addresses.start);
        // Neighbouring segments may share a page of the file, so the largest overlap decides.
        let shared = |segment: &&Segment| {
            let bytes = overlap(&segment.bytes, &mapped);
            (bytes.end - bytes.start) * 1024 / (segment.bytes.end - segment.bytes.start).max(1)
        };
        let segment =
            self.segments.iter().max_by_key(|it| (shared(it), it.bytes.end - it.bytes.start))?;
        let file_start = region.addresses.start.wrapping_sub(region.offset);
        Some(file_start.wrapping_add(segment.bytes.start).wrapping_sub(segment.address))
    }

    pub(super) fn module(&self, addresses: Range<u64>, bias: u64) -> Module<Section> {
        Module::new(String::new(), addresses, bias, self.tables.clone())
    }

    fn read_names(&self) -> Option<Names> {
        with_elf(&self.path, |elf| {
            // One read for all the names, where the cache would make one for each.
            let table = |name| elf.section_by_name(name).and_then(|it| it.data().ok());
            let named = |symbols: ElfSymbolIterator64<'_, '_, _, _>, strings| {
                let strings = table(strings).unwrap_or_default();
                let strings = StringTable::new(strings, 0, strings.len() as u64);
                let defined = symbols.filter(|it| it.size() > 0).filter_map(|symbol| {
                    let addresses =
                        symbol.address()..symbol.address().saturating_add(symbol.size());
                    let name = strings.get(symbol.elf_symbol().st_name.get(elf.endian())).ok()?;
                    Some(Symbol { addresses, name: String::from_utf8_lossy(name).into_owned() })
                });
                defined.collect::<Vec<_>>()
            };
            let mut symbols = named(elf.symbols(), ".strtab");
            symbols.extend(named(elf.dynamic_symbols(), ".dynstr"));
            symbols.sort_by_key(|symbol| symbol.addresses.start);
            let own = elf.has_debug_symbols().then(|| self.path.clone());
            let debug = own.or_else(|| separate_debug_file(elf));
            Names { symbols, debug: debug.and_then(|it| Loader::new(it).ok()).map(Mutex::new) }
        })
    }

    /// The frames at `address`: those that were inlined there, and then the function's own.
    pub(super) fn frames(&self, address: u64) -> Vec<Frame> {
        let file_name = self.path.file_name().unwrap_or_default().to_string_lossy();
        if SYSTEM_LIBRARIES.iter().any(|prefix| file_name.starts_with(prefix)) {
            return Vec::new();
        }
        let names = self.names.get_or_init(|| self.read_names()).as_ref();
        let frame =
            |function, line| Frame { binary: file_name.to_string(), address, function, line };
        let mut frames = Vec::new();
        if let Some(debug) = names.and_then(|names| names.debug.as_ref()).map(lock)
            && let Ok(mut found) = debug.find_frames(address)
        {
            while let Ok(Some(found)) = found.next() {
                let function = found.function.and_then(|it| Some(it.demangle().ok()?.into_owned()));
                let line = found.location.and_then(|location| {
                    Some(SourceLine { file: location.file?.into(), line: location.line? })
                });
                frames.push(frame(function, line));
            }
        }
        if frames.is_empty() {
            frames.push(frame(names.and_then(|names| names.function(address)), None));
        }
        frames
    }
}

impl Names {
    fn function(&self, address: u64) -> Option<String> {
        let after = self.symbols.partition_point(|symbol| symbol.addresses.start <= address);
        let symbol = self.symbols[..after].last().filter(|it| it.addresses.contains(&address))?;
        Some(addr2line::demangle_auto(symbol.name.as_str().into(), None).into_owned())
    }
}
