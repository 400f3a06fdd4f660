//! A transaction: one operation's view of the filesystem, and the changes that it has made so far.
//!
//! Changes reach the cache together at the end. So an operation that fails changes nothing,
//! and no commit sees half of one.

use std::ops::Range;
use std::time::SystemTime;

use rustc_hash::FxHashMap;

use super::Filesystem;
use super::node::Node;
use super::superblock::{Geometry, Hints, SUPERBLOCK_PAGE, Superblock};
use crate::Result;
use crate::cache::Operation;
use crate::error::Damage;
use crate::ftl::{Claim, LogicalPage, Update};
use crate::slot::{Kind, Page};

/// The memory for metadata. It holds the tree of about 90,000 files.
const RECENT_BYTES: usize = 12 << 20;

pub(super) struct Txn<'a> {
    pub fs: &'a Filesystem,
    pub superblock: Superblock,
    pub hints: Hints,
    /// The operation frees space, so it may take from the reserve.
    pub removing: bool,
    /// It makes two extents of one.
    pub splits: bool,
    /// It writes a small file's content, which is data although it lies in the tree.
    pub writes_small: bool,
    metadata: FxHashMap<LogicalPage, Update>,
    data: Vec<Update>,
    trims: Vec<Range<LogicalPage>>,
    /// The pages that keep room for any data, even where the chip does not back the capacity.
    pub reserves: Vec<Range<LogicalPage>>,
}

impl Txn<'_> {
    pub fn geometry(&self) -> Geometry {
        self.fs.geometry
    }

    pub fn page_size(&self) -> usize {
        self.fs.geometry.page_size
    }

    pub fn now(&self) -> SystemTime {
        self.fs.fixed_time.unwrap_or_else(SystemTime::now)
    }

    /// A metadata page. `check` sees it when it comes from below.
    fn load(
        &self,
        page: LogicalPage,
        check: impl FnOnce(Page) -> Result<Page, Damage>,
    ) -> Result<Page> {
        if let Some(update) = self.metadata.get(&page) {
            return Ok(update.bytes.clone());
        }
        self.fs.cache.ftl().chip().check_power()?;
        let recent = self.fs.recent.lock().get(&page).cloned();
        if let Some(bytes) = recent {
            return Ok(bytes);
        }
        let bytes = check(self.fs.cache.page(page)?)?;
        self.fs.remember(page, bytes.clone());
        Ok(bytes)
    }

    pub fn node(&self, page: LogicalPage) -> Result<Node> {
        if !self.geometry().holds(page, 1) {
            return Err(Damage::Malformed("the tree").into());
        }
        self.load(page, |bytes| Node::validate(bytes).map(|node| node.0))
            .map(Node)
    }

    /// The nth page of the bitmap.
    pub fn bitmap(&self, n: u32) -> Result<Page> {
        self.load(LogicalPage(1 + n), Ok)
    }

    /// Replaces a node or a page of the bitmap.
    pub fn set_metadata(&mut self, page: LogicalPage, bytes: Page) -> Result<()> {
        match self.metadata.get_mut(&page) {
            Some(update) => update.bytes = bytes,
            None => {
                let base = if page.0 < self.geometry().first {
                    self.bitmap(page.0 - 1)?
                } else {
                    self.node(page)?.0
                };
                self.metadata.insert(
                    page,
                    Update {
                        page,
                        bytes,
                        kind: Kind::Metadata,
                        base: Some(base),
                    },
                );
            }
        }
        Ok(())
    }

    /// Fills a page that was free, and so holds zeros.
    pub fn set_fresh_metadata(&mut self, page: LogicalPage, bytes: Page) {
        self.metadata.insert(
            page,
            Update {
                page,
                bytes,
                kind: Kind::Metadata,
                base: Some(self.fs.zeros.clone()),
            },
        );
    }

    /// Sets a page of file data, which this operation does not read again.
    pub fn set_data(&mut self, page: LogicalPage, bytes: Page, base: Option<Page>) {
        self.data.push(Update {
            page,
            bytes,
            kind: Kind::Data,
            base,
        });
    }

    pub fn changed_metadata(&self) -> u32 {
        self.metadata.len() as u32
    }

    /// How far it may draw on the reserves of a chip that does not back the capacity.
    fn claim(&self) -> Claim {
        match self.removing {
            // The room for a reservation is made sure of before its first step.
            _ if !self.reserves.is_empty() => Claim::Assured,
            // What is left may compress worse, without bound, and removals must stay possible.
            true if self.splits || !self.data.is_empty() => Claim::Metadata,
            true => Claim::Assured,
            false if self.writes_small || !self.data.is_empty() => Claim::Data,
            // So a disk that data has filled still takes the files that an overlay makes to mount.
            false => Claim::Metadata,
        }
    }

    /// Returns pages to zeros.
    pub fn trim(&mut self, pages: Range<LogicalPage>) {
        self.metadata.retain(|page, _| !pages.contains(page));
        self.data.retain(|update| !pages.contains(&update.page));
        self.trims.push(pages);
    }
}

impl Filesystem {
    /// Keeps a checked page of metadata in memory.
    fn remember(&self, page: LogicalPage, bytes: Page) {
        let mut recent = self.recent.lock();
        recent.put(page, bytes);
        if recent.len() * self.geometry.page_size > self.chip().spec().share_of_memory(RECENT_BYTES)
        {
            recent.pop_lru();
        }
    }

    /// A view for reading.
    pub(super) fn view(&self) -> Txn<'_> {
        let (superblock, hints) = (self.superblock, self.hints);
        Txn {
            fs: self,
            superblock,
            hints,
            removing: false,
            splits: false,
            writes_small: false,
            metadata: FxHashMap::default(),
            data: Vec::new(),
            trims: Vec::new(),
            reserves: Vec::new(),
        }
    }

    /// Runs `operation`, and applies all of its changes or none.
    pub(super) fn change<T>(
        &mut self,
        operation: impl FnOnce(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        self.cache.ftl().check_writable()?;
        let mut txn = self.view();
        let result = operation(&mut txn)?;
        let claim = txn.claim();
        let Txn {
            superblock,
            hints,
            metadata,
            data: mut updates,
            trims,
            reserves,
            ..
        } = txn;
        let data_pages: Vec<LogicalPage> = updates.iter().map(|update| update.page).collect();
        let metadata_pages: Vec<(LogicalPage, Page)> = metadata
            .iter()
            .map(|(page, update)| (*page, update.bytes.clone()))
            .collect();
        updates.extend(metadata.into_values());
        let superblock_page =
            (superblock != self.superblock).then(|| superblock.to_page(self.geometry.page_size));
        if let Some(bytes) = superblock_page.clone() {
            updates.push(Update {
                page: SUPERBLOCK_PAGE,
                bytes,
                kind: Kind::Metadata,
                base: Some(self.superblock_page.clone()),
            });
        }
        self.cache.run(Operation {
            trims: &trims,
            reserves: &reserves,
            writes: updates,
            claim,
        })?;

        (self.superblock, self.hints) = (superblock, hints);
        self.keep_headroom();
        if let Some(bytes) = superblock_page {
            self.superblock_page = bytes;
        }
        let recent = self.recent.get_mut();
        let trimmed = trims
            .iter()
            .flat_map(|pages| pages.start.0..pages.end.0)
            .map(LogicalPage);
        trimmed
            .chain(data_pages)
            .for_each(|page| drop(recent.pop(&page)));
        metadata_pages
            .into_iter()
            .for_each(|(page, bytes)| self.remember(page, bytes));
        Ok(result)
    }
}
