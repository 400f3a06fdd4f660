//! DFTL: a page map that lives in translation pages on the flash, with a part of it cached.
//!
//! The cached mapping table is a segmented LRU. Evicting a dirty entry writes back all dirty
//! entries of its translation page. Collection updates cached entries in place, and the others
//! in one write for each translation page.

use crate::Result;
use crate::ftl::LogicalPage;
use crate::ftl::policy::CollectorSpec;
use crate::nand::PageAddr;
use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::Baseline;
use super::flash::{Content, Flash, Stamp};
use super::log::{Log, Stream};

/// Collection keeps this many blocks free. Collecting one data block may open a block in each
/// stream, and so may the host's operation before it.
const RESERVE: u32 = 4;

#[derive(Clone, Copy)]
struct Entry {
    at: Option<PageAddr>,
    dirty: bool,
}

type Segment = LruCache<LogicalPage, Entry, FxBuildHasher>;

#[derive(Clone, Default)]
struct TranslationPage {
    /// Its entry in the global translation directory.
    at: Option<PageAddr>,
    /// Its entries that are dirty in the cache.
    dirty: Vec<LogicalPage>,
}

pub struct Dftl {
    log: Log,
    /// What the translation pages say, since the chip's pages are short. An entry is used only
    /// after its page was read, and changed only when its page is programmed.
    stored: Vec<Option<PageAddr>>,
    directory: Vec<TranslationPage>,
    page_entries: u32,
    /// Entries that were used once, and those that were used again.
    probation: Segment,
    protected: Segment,
    cache_entries: usize,
    /// The translation page that a run of trims has read.
    trimming: Option<PageAddr>,
}

impl Dftl {
    /// A translation page holds `page_entries`, and the cache `cache_entries`.
    pub fn new(
        flash: Flash,
        pages: u32,
        page_entries: u32,
        cache_entries: usize,
        collector: &CollectorSpec,
    ) -> Result<Self> {
        let translation_pages = pages.div_ceil(page_entries);
        let translation_blocks = translation_pages.div_ceil(flash.block_pages());
        let needed = translation_blocks + RESERVE + 2;
        let spare = flash.spare_blocks("DFTL", pages, needed)?;
        Ok(Self {
            log: Log::new(flash, collector, spare - needed),
            stored: vec![None; pages as usize],
            directory: vec![TranslationPage::default(); translation_pages as usize],
            page_entries,
            probation: Segment::unbounded_with_hasher(FxBuildHasher),
            protected: Segment::unbounded_with_hasher(FxBuildHasher),
            cache_entries,
            trimming: None,
        })
    }

    fn translation_page(&self, page: LogicalPage) -> usize {
        (page.0 / self.page_entries) as usize
    }

    fn cached(&mut self, page: LogicalPage) -> Option<&mut Entry> {
        self.probation
            .peek_mut(&page)
            .or_else(|| self.protected.peek_mut(&page))
    }

    /// Reads the translation page that has a page's entry, unless a trim holds it.
    fn fetch(&self, page: LogicalPage) -> Result<Option<PageAddr>> {
        let at = self.directory[self.translation_page(page)].at;
        if at != self.trimming {
            self.flash().stamp(at)?;
        }
        Ok(at)
    }

    /// Brings a page's entry into the cache, and returns its place.
    fn translate(&mut self, page: LogicalPage) -> Result<Option<PageAddr>> {
        self.make_room()?;
        if let Some(entry) = self.protected.get(&page) {
            return Ok(entry.at);
        }
        if let Some(entry) = self.probation.pop(&page) {
            self.protected.push(page, entry);
            if self.protected.len() > self.cache_entries / 2
                && let Some((page, entry)) = self.protected.pop_lru()
            {
                self.probation.push(page, entry);
            }
            return Ok(entry.at);
        }
        if self.probation.len() + self.protected.len() >= self.cache_entries {
            if let Some((&victim, Entry { dirty: true, .. })) = self.probation.peek_lru() {
                self.write_back(self.translation_page(victim))?;
            }
            self.probation.pop_lru();
        }
        self.fetch(page)?;
        let at = self.stored[page.0 as usize];
        self.probation.push(page, Entry { at, dirty: false });
        Ok(at)
    }

    /// Changes a page's entry in the cache. `false` if it is not there.
    fn update_cached(&mut self, page: LogicalPage, at: Option<PageAddr>) -> bool {
        let Some(entry) = self.cached(page) else {
            return false;
        };
        if !std::mem::replace(entry, Entry { at, dirty: true }).dirty {
            let index = self.translation_page(page);
            self.directory[index].dirty.push(page);
        }
        true
    }

    /// Reads a translation page and programs it anew, with its dirty entries.
    fn write_back(&mut self, index: usize) -> Result<()> {
        let old = self.directory[index].at;
        self.flash().stamp(old)?;
        for page in std::mem::take(&mut self.directory[index].dirty) {
            if let Some(entry) = self.cached(page) {
                entry.dirty = false;
                self.stored[page.0 as usize] = entry.at;
            }
        }
        let content = Content {
            stamp: Stamp::default(),
            owner: LogicalPage(index as u32 * self.page_entries),
        };
        self.log.invalidate(old);
        let at = self.log.write_translation(content)?;
        self.directory[index].at = Some(at);
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        while self.log.free_blocks() < RESERVE {
            // Collecting data can cost more translation pages than it frees. Their stale
            // copies are then the way to win the ground back.
            let cornered = self.log.free_blocks() < RESERVE - 1;
            match [Stream::Translation, Stream::Data].map(|stream| self.log.least_cost(stream)) {
                [Some(table), data] if cornered || data.is_none_or(|data| table < data) => {
                    for (content, at) in self.log.collect(Stream::Translation)? {
                        let index = self.translation_page(content.owner);
                        self.directory[index].at = Some(at);
                    }
                }
                _ => self.collect_data()?,
            }
        }
        Ok(())
    }

    fn collect_data(&mut self) -> Result<()> {
        let mut outdated = Vec::new();
        for (Content { owner, .. }, at) in self.log.collect(Stream::Data)? {
            if !self.update_cached(owner, Some(at)) {
                self.stored[owner.0 as usize] = Some(at);
                outdated.push(self.translation_page(owner));
            }
        }
        outdated.sort_unstable();
        outdated.dedup();
        outdated
            .into_iter()
            .try_for_each(|index| self.write_back(index))
    }
}

impl Baseline for Dftl {
    fn flash(&self) -> &Flash {
        self.log.flash()
    }

    fn read(&mut self, page: LogicalPage) -> Result<Option<Stamp>> {
        self.trimming = None;
        let at = self.translate(page)?;
        self.flash().stamp(at)
    }

    fn write(&mut self, page: LogicalPage, stamp: Stamp) -> Result<()> {
        self.trimming = None;
        let old = self.translate(page)?;
        let from = self.log.invalidate(old);
        let content = Content { stamp, owner: page };
        let at = self.log.write_data(content, from)?;
        self.update_cached(page, Some(at));
        Ok(())
    }

    fn trim(&mut self, page: LogicalPage) -> Result<()> {
        if self.cached(page).is_none() {
            self.trimming = self.fetch(page)?;
            // An empty entry stays out of the cache, where it would only evict useful ones.
            if self.stored[page.0 as usize].is_none() {
                return Ok(());
            }
        }
        if let Some(old) = self.translate(page)? {
            self.log.invalidate(Some(old));
            self.update_cached(page, None);
        }
        Ok(())
    }
}
