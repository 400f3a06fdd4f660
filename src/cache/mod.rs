//! The C-lash write cache, over the FTL.
//!
//! Every write passes through it, and a read that misses is not cached. Changes come as
//! whole operations, and commits fall only between them. A page whose changes a commit logged
//! as a patch stays here, dirty, until it is flushed.

mod backlog;
mod policy;
mod spaces;

use std::ops::Range;

use rustc_hash::FxHashSet;

use crate::Result;
use crate::ftl::{Charge, Claim, Demand, Ftl, LogicalPage, Payer, STRAINED_LIMIT, Store, Update};
use crate::nand::{Cause, Counter};
use crate::slot::{Kind, Page};
use backlog::Backlog;
pub use policy::{Candidate, Policy, PolicySpec, register_policy};
pub use spaces::{Eviction, LogicalBlock, Spaces};

/// When the rest of a block is read from the flash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Merge {
    /// At the flush, and only if the mapping needs it.
    #[default]
    Late,
    /// As soon as the block enters b-space.
    Early,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheConfig {
    /// The pages of p-space: at least one.
    pub pages: usize,
    /// The blocks of b-space: at least one.
    pub blocks: usize,
    pub policy: PolicySpec,
    pub merge: Merge,
}

impl Default for CacheConfig {
    fn default() -> Self {
        Self {
            pages: 128,
            blocks: 2,
            policy: PolicySpec::default(),
            merge: Merge::default(),
        }
    }
}

struct Entry {
    bytes: Page,
    kind: Kind,
    /// For a changed page: what the FTL has, if that is known.
    base: Option<Page>,
    payer: Payer,
}

/// Changes that no commit splits.
#[derive(Default)]
pub struct Operation<'a> {
    pub trims: &'a [Range<LogicalPage>],
    /// After the trims, these pages keep room for any data.
    pub reserves: &'a [Range<LogicalPage>],
    /// Each is to another page.
    pub writes: Vec<Update>,
    /// The least that it may claim. What it writes can give it more.
    pub claim: Claim,
}

pub struct Cache {
    ftl: Ftl,
    spaces: Spaces<Entry>,
    merge: Merge,
    /// The cached pages that the FTL has not seen yet.
    changed: FxHashSet<LogicalPage>,
    backlog: Backlog,
    headroom: u32,
    payer: Payer,
    /// A commit comes before every operation, as on a chip that is always short of room.
    #[cfg(test)]
    pub(crate) eager: bool,
}

impl Cache {
    pub fn new(ftl: Ftl, config: CacheConfig) -> Self {
        let spaces = Spaces::new(&config, ftl.block_pages());
        Self {
            ftl,
            spaces,
            merge: config.merge,
            changed: FxHashSet::default(),
            backlog: Backlog::default(),
            headroom: 0,
            payer: Payer::default(),
            #[cfg(test)]
            eager: false,
        }
    }

    /// Lets flushes of this many bytes wait for [`Self::flush_backlog`].
    pub fn allow_backlog(&mut self, bytes: usize) {
        // An early merge reads from the FTL, which must then be up to date.
        if self.merge == Merge::Late {
            self.backlog.limit = bytes / self.ftl.page_size();
        }
    }

    /// The flushes that are waiting.
    pub fn backlog(&self) -> usize {
        self.backlog.flushes()
    }

    /// Carries out up to `flushes` of them.
    pub fn flush_backlog(&mut self, flushes: usize) {
        for stores in std::iter::from_fn(|| self.backlog.pop()).take(flushes) {
            self.ftl.write(stores);
        }
    }

    /// The pages that the next commit will bring to the FTL.
    pub(crate) fn pending(&self) -> u32 {
        (self.changed.len() + self.backlog.pages()) as u32
    }

    /// Names who pays for the operations and commits that follow.
    pub fn set_payer(&mut self, payer: Payer) {
        self.payer = payer;
    }

    /// The bytes of flash that each payer has used since the last call. A page's cost comes when
    /// it leaves the cache.
    pub fn take_costs(&mut self) -> Vec<(Charge, u64)> {
        self.ftl.take_costs()
    }

    /// Keeps this many more pages for assured operations, if the chip does not back them all.
    pub fn set_headroom(&mut self, pages: u32) {
        self.headroom = pages;
    }

    /// The pages of any data that are sure to find room, if the chip does not back them all.
    pub fn certain_pages(&self) -> Option<u32> {
        self.ftl.certain_pages(self.pending(), self.headroom)
    }

    pub fn ftl(&self) -> &Ftl {
        &self.ftl
    }

    pub fn ftl_mut(&mut self) -> &mut Ftl {
        &mut self.ftl
    }

    /// Drops the cache's content, as a cut does.
    pub fn into_ftl(self) -> Ftl {
        self.ftl
    }

    fn lookup(&self, page: LogicalPage) -> Result<Option<&Page>> {
        self.ftl.chip().check_power()?;
        let hit = self.spaces.get(page).map(|entry| &entry.bytes);
        let hit = hit.or_else(|| self.backlog.get(page));
        self.ftl.chip().add(
            if hit.is_some() {
                Counter::CacheReadHits
            } else {
                Counter::CacheReadMisses
            },
            1,
        );
        Ok(hit)
    }

    /// Whether a page was written and not trimmed.
    pub fn holds(&self, page: LogicalPage) -> bool {
        self.changed.contains(&page)
            || self.backlog.get(page).is_some()
            || self.ftl.is_written(page)
    }

    /// Reads a page into `out`.
    pub fn read(&self, page: LogicalPage, out: &mut [u8]) -> Result<()> {
        match self.lookup(page)? {
            Some(bytes) => out.copy_from_slice(bytes),
            None => drop(self.ftl.read(page, out)?),
        }
        Ok(())
    }

    /// Reads a page, without a copy if it is cached.
    pub fn page(&self, page: LogicalPage) -> Result<Page> {
        match self.lookup(page)? {
            Some(bytes) => Ok(bytes.clone()),
            None => Ok(self.ftl.read_page(page)?.0),
        }
    }

    /// Carries out one operation: its trims, then its writes, each to another page.
    pub fn apply(&mut self, trims: &[Range<LogicalPage>], writes: Vec<Update>) -> Result<()> {
        self.run(Operation {
            trims,
            writes,
            ..Operation::default()
        })
    }

    /// On an error, none of the operation has happened.
    pub fn run(
        &mut self,
        Operation {
            trims,
            reserves,
            writes,
            claim,
        }: Operation<'_>,
    ) -> Result<()> {
        let mut data = writes
            .iter()
            .filter(|update| update.kind == Kind::Data)
            .peekable();
        let reserved = data.peek().is_some() && data.all(|it| self.ftl.is_reserved(it.page));
        let claim = if reserved { Claim::Assured } else { claim };
        self.make_room(Demand {
            pages: writes.len() as u32,
            reserved: self.headroom,
            claim,
        })?;
        for pages in trims {
            self.flush_backlog(usize::MAX);
            for page in LogicalPage::each(pages) {
                self.spaces.remove(page);
                self.changed.remove(&page);
            }
            self.ftl.trim(pages)?;
        }
        reserves
            .iter()
            .try_for_each(|pages| self.ftl.reserve(pages))?;
        let (count, mut hits) = (writes.len(), 0);
        for (done, update) in writes.into_iter().enumerate() {
            hits += u64::from(self.write(update, count - done));
        }
        self.ftl.chip().add(Counter::CacheWriteHits, hits);
        self.ftl
            .chip()
            .add(Counter::CacheWriteMisses, count as u64 - hits);
        Ok(())
    }

    /// Fails unless these pages can be reserved, together with so many new pages of metadata.
    pub fn afford(&mut self, reserves: &[Range<LogicalPage>], metadata: u32) -> Result<()> {
        if self.certain_pages().is_none() {
            return Ok(());
        }
        let reserved: u32 = reserves
            .iter()
            .map(|pages| self.ftl.cost_of_reserving(pages))
            .sum();
        self.make_room(Demand {
            pages: 0,
            reserved: reserved + metadata + self.headroom,
            claim: Claim::Data,
        })
    }

    /// Sees to it that more pages can be committed, whatever C-lash does with them.
    fn make_room(&mut self, demand: Demand) -> Result<()> {
        self.ftl.check_writable()?;
        #[cfg(test)]
        if self.eager {
            self.commit()?;
        }
        if self.backlog() > 0 && self.commit_is_near() {
            self.flush_backlog(usize::MAX);
        }
        self.ftl.maintain(self.pending(), demand.pages)?;
        if self.ftl.wants_commit(self.pending(), demand) {
            self.commit_for(Payer::default())?;
            self.ftl.reclaim(demand)?;
        }
        self.drop_folded();
        Ok(())
    }

    /// Says whether it was a hit. `incoming` counts this page and those that follow it.
    fn write(
        &mut self,
        Update {
            page,
            bytes,
            kind,
            base,
        }: Update,
        incoming: usize,
    ) -> bool {
        if self.spaces.get(page).is_some()
            && let Some(entry) = self.spaces.peek_mut(page)
        {
            let old = std::mem::replace(&mut entry.bytes, bytes);
            (entry.kind, entry.payer) = (kind, self.payer);
            if self.changed.insert(page) {
                entry.base = Some(old);
            }
            return true;
        }
        let payer = self.payer;
        if let Some(eviction) = self.spaces.insert(
            page,
            Entry {
                bytes,
                kind,
                base,
                payer,
            },
        ) {
            self.ftl
                .chip()
                .add(Counter::CacheSwitches, eviction.switched.into());
            self.flush(eviction.flushed, incoming);
            if self.merge == Merge::Early {
                self.merge_early(eviction.promoted);
            }
        }
        self.changed.insert(page);
        false
    }

    fn merge_early(&mut self, block: LogicalBlock) {
        for page in self.spaces.missing(block) {
            // A page that cannot be read stays where it is, and gives its error to its reader.
            if self.ftl.is_written(page)
                && let Ok((bytes, kind)) = self.ftl.read_page(page)
            {
                self.spaces.fill(
                    page,
                    Entry {
                        bytes,
                        kind,
                        base: None,
                        payer: Payer::default(),
                    },
                );
            }
        }
    }

    fn flush(&mut self, pages: Vec<(LogicalPage, Entry)>, incoming: usize) {
        // Patched pages are safe in the journal, so they give way when room is short.
        let roomy = self
            .ftl
            .has_room(self.pending() + (incoming + pages.len()) as u32);
        let mut stores = Vec::with_capacity(pages.len());
        for (
            page,
            Entry {
                bytes,
                kind,
                payer,
                base,
            },
        ) in pages
        {
            if self.changed.remove(&page) {
                let store = Store::changed(page, bytes, kind, payer);
                // A flush that is still waiting would bring back the content before the base.
                let base = base.filter(|_| self.backlog.get(page).is_none());
                if !base.is_some_and(|base| self.ftl.log(&store, &base)) {
                    stores.push(store);
                }
            } else if roomy && self.ftl.is_patched(page) && !self.ftl.is_kept(page) {
                stores.push(Store::changed(page, bytes, kind, payer));
            } else if self.ftl.merges() {
                stores.push(Store::moved(page, bytes, kind, Cause::Merge));
            }
        }
        if stores.iter().any(|store| store.cause != Cause::Merge) {
            self.ftl.chip().add(Counter::CacheFlushes, 1);
            stores.sort_unstable_by_key(|store| store.page);
            let piece = self.ftl.piece_pages(&stores);
            self.backlog.push(stores, piece);
        }
        while self.backlog.pages() > self.backlog.limit {
            self.flush_backlog(1);
        }
    }

    /// Forgets the patched pages that the FTL has put into slots on its own.
    fn drop_folded(&mut self) {
        for page in self.ftl.take_folded() {
            if !self.changed.contains(&page) && !self.ftl.is_patched(page) {
                self.spaces.remove(page);
            }
        }
    }

    /// Makes every operation so far durable.
    pub fn commit(&mut self) -> Result<()> {
        self.commit_for(self.payer)
    }

    fn commit_for(&mut self, asker: Payer) -> Result<()> {
        self.flush_backlog(usize::MAX);
        let pages: Vec<LogicalPage> = self.changed.drain().collect();
        let updates = pages.iter().filter_map(|&page| {
            let entry = self.spaces.peek_mut(page)?;
            let (bytes, kind, base) = (entry.bytes.clone(), entry.kind, entry.base.take());
            Some((
                Update {
                    page,
                    bytes,
                    kind,
                    base,
                },
                entry.payer,
            ))
        });
        let committed = self.ftl.commit(updates.collect(), asker);
        for page in pages.into_iter().filter(|&page| !self.ftl.is_patched(page)) {
            self.spaces.remove(page);
        }
        committed
    }

    /// Whether one of the next operations will probably commit.
    pub fn commit_is_near(&self) -> bool {
        self.ftl.commit_is_near(self.pending())
    }

    /// For the timer: commits, or if there is nothing to commit, seals the last commit.
    pub fn tick(&mut self) -> Result<()> {
        let idle = self.pending() == 0 && !self.ftl.has_uncommitted();
        self.commit_for(Payer::default())?;
        if idle { self.ftl.seal() } else { Ok(()) }
    }

    /// Moves one block's worth of pages off failing cells. `false` once there are none.
    pub fn rescue_block(&mut self) -> Result<bool> {
        if !self.ftl.needs_rescue() {
            return Ok(false);
        }
        self.commit_for(Payer::default())?;
        self.ftl.rescue()
    }

    /// Commits, and ends the FTL's journal. Patches stay in it.
    pub fn close(&mut self) -> Result<()> {
        // Each round deals with a slot at least; a failure shows in the commit.
        for _ in 0..STRAINED_LIMIT {
            if !self.rescue_block().unwrap_or(false) {
                break;
            }
        }
        self.commit_for(Payer::default())?;
        self.ftl.close()
    }

    /// Sends every page to a slot, as if it had been evicted.
    pub fn drain(&mut self) -> Result<()> {
        for block in self.spaces.blocks() {
            // Each merge takes a spare block, and only a commit frees the one that it replaces.
            if self.ftl.merges() {
                self.make_room(Demand {
                    pages: 1,
                    reserved: 0,
                    claim: Claim::Assured,
                })?;
            }
            let pages = self.spaces.take_block(block);
            self.flush(pages, 0);
        }
        self.flush_backlog(usize::MAX);
        Ok(())
    }
}
