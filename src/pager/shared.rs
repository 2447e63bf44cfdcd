//! What the writer and the snapshots share, and the path of every committed read.
//!
//! One lock guards it all, and is never held across a call to the file system. A reader notes where
//! its page is, reads it unlocked, and starts again if a checkpoint has moved things meanwhile.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::PoisonError;

use lru::LruCache;

use super::frame::{Commit, read_page};
use super::index::{Index, Location, Version};
use super::main_file::MainFile;
use super::options::PagerOptions;
use super::page::Page;
use super::report::PagerStats;
use crate::error::{Error, Result};
use crate::format::{Lsn, PageNo};
use crate::log::Log;
use crate::sync::{Mutex, MutexGuard};

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) main: MainFile,
    pub(crate) wal: Log,
    pub(crate) options: PagerOptions,
    state: Mutex<State>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) index: Index,
    pub(crate) snapshots: BTreeMap<Version, HeldVersion>,
    /// Goes up before a checkpoint overwrites anything that a reader may have located.
    pub(crate) moves: u64,
    pub(crate) stats: PagerStats,
    /// The latest contents of pages, each with a version since which it has not changed.
    cache: LruCache<PageNo, (Version, Page)>,
    cache_pages: usize,
}

/// A version that snapshots hold.
#[derive(Debug, Default)]
pub(crate) struct HeldVersion {
    pub(crate) holders: usize,
    /// Pages of this version that a checkpoint has since overwritten on disk.
    pub(crate) old_pages: BTreeMap<PageNo, Page>,
}

impl State {
    /// Makes the commit at `lsn` visible. `fresh` has the contents of some of its `frames`.
    pub(crate) fn commit(
        &mut self,
        lsn: Lsn,
        commit: Commit,
        frames: BTreeMap<PageNo, Lsn>,
        fresh: BTreeMap<PageNo, Page>,
    ) {
        self.uncache(commit.floor..self.index.latest.count);
        for page in frames.keys() {
            self.cache.pop(page);
        }
        self.stats.commits += 1;
        self.stats.pages_committed += frames.len() as u64;
        self.index.commit(lsn, commit, frames);
        for (page, contents) in fresh {
            self.remember(page, self.index.latest, contents);
        }
    }

    /// Removes `pages` from the cache, by going through them or through it, whichever is shorter.
    fn uncache(&mut self, pages: Range<u32>) {
        let doomed: Vec<PageNo> = if pages.len() <= self.cache.len() {
            pages.map(PageNo).collect()
        } else {
            self.cache
                .iter()
                .map(|(page, _)| *page)
                .filter(|page| pages.contains(&page.0))
                .collect()
        };
        for page in doomed {
            self.cache.pop(&page);
        }
    }

    fn remember(&mut self, page: PageNo, since: Version, contents: Page) {
        self.cache.put(page, (since, contents));
        if self.cache.len() > self.cache_pages {
            self.cache.pop_lru();
        }
    }

    fn cached(&mut self, page: PageNo, version: Version, purpose: Purpose) -> Option<Page> {
        if let Some(old) = self.snapshots.get(&version).and_then(|held| held.old_pages.get(&page)) {
            return Some(old.clone());
        }
        let (since, contents) = match purpose {
            Purpose::Read => self.cache.get(&page)?,
            Purpose::Copy => self.cache.peek(&page)?,
        };
        (*since <= version).then(|| contents.clone())
    }
}

/// Why a page is wanted. What the pager reads for itself does not displace what the user reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    Copy,
}

impl Shared {
    pub(crate) fn new(main: MainFile, wal: Log, index: Index, options: PagerOptions) -> Self {
        let state = State {
            index,
            snapshots: BTreeMap::new(),
            moves: 0,
            stats: PagerStats::default(),
            cache: LruCache::unbounded(),
            cache_pages: options.cache_size / main.layout.page_size,
        };
        Self { main, wal, options, state: Mutex::new(state) }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How many pages a transaction may stage, and how many may be pinned for snapshots.
    pub(crate) fn allowance(&self) -> usize {
        (self.options.cache_size / 4 / self.main.layout.page_size).max(1)
    }

    pub(crate) fn check_page(&self, page: PageNo, count: u32) -> Result<()> {
        self.wal.check()?;
        if page.0 >= count {
            return Err(Error::NoSuchPage { path: self.main.file.path.clone(), page, count });
        }
        Ok(())
    }

    /// A page of `version`, which is the latest or is held by a snapshot.
    pub(crate) fn read(&self, page: PageNo, version: Version, purpose: Purpose) -> Result<Page> {
        self.check_page(page, version.count)?;
        let counted = u64::from(purpose == Purpose::Read);
        let mut state = self.lock();
        loop {
            if let Some(contents) = state.cached(page, version, purpose) {
                state.stats.cache_hits += counted;
                return Ok(contents);
            }
            let (location, moves) = (state.index.locate(page, version), state.moves);
            drop(state);
            let result = match location {
                Location::Zeros => return Ok(self.zeros()),
                Location::Main => self.main.read_page(page),
                Location::Wal(lsn) => self.read_frame(page, lsn),
            };
            state = self.lock();
            if state.moves == moves {
                let contents = result?;
                state.stats.cache_misses += counted;
                if purpose == Purpose::Read
                    && state.index.locate(page, state.index.latest) == location
                {
                    state.remember(page, version, contents.clone());
                }
                return Ok(contents);
            }
        }
    }

    pub(crate) fn read_frame(&self, page: PageNo, lsn: Lsn) -> Result<Page> {
        read_page(self.wal.source_for(lsn)?, page, lsn, self.main.capacity())
    }

    pub(crate) fn zeros(&self) -> Page {
        Page::padded(&[], self.main.capacity())
    }
}
