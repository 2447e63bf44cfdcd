//! The main file, whose contents only checkpoints change.
//!
//! ```text
//! 0         4096                8192
//! | header  | stamp and intents | page 0, crc | page 1, crc | ...
//! ```

use crc32c::crc32c_append;

use super::page::Page;
use super::stamp::{STAMP_AT, STAMP_LEN, Stamp, Stamps};
use crate::codec::{BLOCK, CRC_LEN, Fields, at_most, seed_of};
use crate::error::{Damage, Error, Result};
use crate::format::{Kind, PAGE_SIZES, PageNo, is_page_size};
use crate::handle::{Handle, Writeback};
use crate::identity::{DamagedHeader, Identity, seed_for};
use crate::log::LogOptions;

const PAGES_AT: u64 = 2 * BLOCK;

/// How a database's pages are laid out in its main file, and what their checksums start from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) page_size: usize,
    seed: u32,
}

impl Layout {
    pub(crate) fn of(identity: Identity) -> Self {
        Self { page_size: at_most(identity.unit, usize::MAX), seed: identity.seed() }
    }

    pub(crate) fn offset(self, page: PageNo) -> u64 {
        PAGES_AT + u64::from(page.0) * self.page_size as u64
    }

    /// Appends `contents` to `buf` as a file stores them.
    fn encode_page(self, page: PageNo, contents: &[u8], buf: &mut Vec<u8>) {
        buf.extend_from_slice(contents);
        buf.extend(crc32c_append(self.page_seed(page), contents).to_le_bytes());
    }

    fn read_page(self, file: &Handle, page: PageNo) -> Result<Page> {
        let (offset, mut stored) = (self.offset(page), vec![0; self.page_size]);
        let damage = if file.read(&mut stored, offset)? < stored.len() {
            Damage::Truncated
        } else if let Some(Fields(contents)) = Fields::unseal(self.page_seed(page), &stored) {
            return Ok(Page::padded(contents, contents.len()));
        } else {
            Damage::Page(page)
        };
        Err(Error::corrupt(&file.path, offset, damage))
    }

    fn page_seed(self, page: PageNo) -> u32 {
        crc32c_append(self.seed, &page.0.to_le_bytes())
    }
}

#[derive(Debug)]
pub(crate) struct MainFile {
    pub(crate) file: Handle,
    pub(crate) identity: Identity,
    pub(crate) layout: Layout,
    pub(crate) seed: u32,
}

impl MainFile {
    pub(crate) fn new(file: Handle, identity: Identity) -> Self {
        Self { file, identity, layout: Layout::of(identity), seed: identity.seed() }
    }

    /// Writes what a new main file starts with. Its `count` pages are the caller's to write.
    pub(crate) fn write_headers(file: &Handle, identity: Identity, count: u32) -> Result<()> {
        file.write(&identity.encode(), 0)?;
        file.write(&Stamp { count, ..Stamp::default() }.encode(identity.seed()), STAMP_AT)
    }

    /// How many bytes of a page are the user's.
    pub(crate) fn capacity(&self) -> usize {
        self.layout.page_size - CRC_LEN
    }

    pub(crate) fn read_stamps(&self) -> Result<Stamps> {
        Stamps::read(&self.file, self.seed)
    }

    pub(crate) fn bad_stamp(&self) -> Error {
        Error::corrupt(&self.file.path, STAMP_AT, Damage::Stamp)
    }

    pub(crate) fn read_page(&self, page: PageNo) -> Result<Page> {
        self.layout.read_page(&self.file, page)
    }

    /// How many pages the file is long enough for.
    pub(crate) fn whole_pages(&self) -> Result<u32> {
        let stored = self.file.len()?.saturating_sub(PAGES_AT);
        Ok(u32::try_from(stored / self.identity.unit).unwrap_or(u32::MAX))
    }

    /// Cuts off whatever lies past the first `count` pages.
    pub(crate) fn cut_to(&self, count: u32) -> Result<()> {
        let len = self.layout.offset(PageNo(count));
        if self.file.len()? > len { self.file.set_len(len) } else { Ok(()) }
    }

    /// What the damaged header of `file` must have said, if it is a main file and its stamp or its
    /// first pages prove that. `wal_id` is the id of the WAL beside it.
    pub(crate) fn reconstruct(file: &Handle, wal_id: Option<u64>) -> Result<Option<Identity>> {
        /// Enough to get past a few damaged blocks, at the smallest page size.
        const PAGES_TRIED: u32 = 32;
        let header = DamagedHeader::read(file)?;
        let mut stamp = [0; STAMP_LEN];
        file.read(&mut stamp, STAMP_AT)?;
        let stamp_id = seed_of(&stamp).map(Identity::id_with_seed);
        let identity = |id, unit| Identity { kind: Kind::Database, id, unit };
        for id in wal_id.into_iter().chain([header.id]).chain(stamp_id) {
            for unit in PAGE_SIZES {
                let layout = Layout::of(identity(id, unit));
                for page in (0..PAGES_TRIED).map(PageNo) {
                    match layout.read_page(file, page) {
                        Ok(_) => return Ok(Some(identity(id, unit))),
                        Err(Error::Corrupt { damage: Damage::Page(_), .. }) => {}
                        Err(Error::Corrupt { .. }) => break,
                        Err(error) => return Err(error),
                    }
                }
            }
        }
        // No page is there to prove the size, but the stamp can still prove an id.
        let unit = Some(header.unit).filter(|unit| is_page_size(*unit)).unwrap_or(BLOCK);
        let mut ids = wal_id.into_iter().chain([header.id]);
        Ok(ids.find(|id| seed_of(&stamp) == Some(seed_for(*id))).map(|id| identity(id, unit)))
    }
}

/// Writes ascending pages to a main file, neighbours together.
pub(crate) struct PageWriter<'a> {
    file: &'a Handle,
    layout: Layout,
    buffer_size: usize,
    /// Encoded pages that have not been written yet, and the offset at which they end.
    run: Vec<u8>,
    end: u64,
    /// Scattered pages keep a device busy for long, so it is started early if a sync is to follow.
    writeback: Option<Writeback<{ 128 << 10 }>>,
}

impl<'a> PageWriter<'a> {
    pub(crate) fn new(file: &'a Handle, layout: Layout, options: &LogOptions) -> Self {
        let writeback = options.syncs().then(Writeback::default);
        Self { file, layout, buffer_size: options.buffer_size, run: Vec::new(), end: 0, writeback }
    }

    pub(crate) fn write(&mut self, page: PageNo, contents: &[u8]) -> Result<()> {
        let offset = self.layout.offset(page);
        if offset != self.end || self.run.len() >= self.buffer_size {
            self.write_run()?;
        }
        self.layout.encode_page(page, contents, &mut self.run);
        self.end = offset + self.layout.page_size as u64;
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.write_run()?;
        if let Some(writeback) = self.writeback {
            writeback.finish(self.file, self.end);
        }
        Ok(())
    }

    fn write_run(&mut self) -> Result<()> {
        if self.run.is_empty() {
            return Ok(());
        }
        let offset = self.end - self.run.len() as u64;
        self.file.write(&self.run, offset)?;
        if let Some(writeback) = &mut self.writeback {
            writeback.add(self.file, offset, self.run.len());
        }
        self.run.clear();
        Ok(())
    }
}
