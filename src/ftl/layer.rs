//! The FTL as the cache sees it: pages are admitted, written, and committed.

use std::ops::Range;

use crate::Result;
use crate::compress::looks_compressible;
use crate::error::Damage;
use crate::ftl::bill::Charge;
use crate::ftl::commit::durable::{Durable, Recovery, WearOut};
use crate::ftl::commit::triage::Triage;
use crate::ftl::format::label::Label;
use crate::ftl::format::plan::Plan;
use crate::ftl::gc::background::{Background, needs_rescue, rescue};
use crate::ftl::gc::policy::CollectorSpec;
use crate::ftl::gc::reclaim::{fold_kept, reclaim};
use crate::ftl::io::staging::Staging;
use crate::ftl::io::storage::{Form, Storage};
use crate::ftl::page::{LogicalPage, Payer, Store, Update, zeros};
use crate::ftl::space::{Claim, Demand};
#[cfg(feature = "mount")]
use crate::ftl::table::Entry;
use crate::ftl::table::patch::{self, PatchKind};
use crate::ftl::table::record::Record;
use crate::nand::{BlockId, Cause, Device};
use crate::slot::{Kind, Page};

/// Uncommitted records beyond this many bytes ask for a commit.
const LOG_LIMIT: usize = 1 << 20;
const PIECE_BYTES: usize = 64 << 10;

pub struct Ftl {
    durable: Durable,
    triage: Triage,
    background: Background,
    staged: Staging,
    /// The pages that have been promised room, as of the last operation.
    promised: u32,
}

impl Ftl {
    fn new(durable: Durable) -> Self {
        Self {
            durable,
            triage: Triage::default(),
            background: Background::default(),
            staged: Staging::default(),
            promised: 0,
        }
    }

    /// Formats a blank chip. The first change puts the label on it.
    pub fn format(chip: impl Into<Box<dyn Device>>, plan: &Plan) -> Result<Self> {
        Durable::format(chip.into(), plan).map(Self::new)
    }

    /// Finds the last commit. It programs and erases nothing.
    pub fn open(chip: impl Into<Box<dyn Device>>, recovery: Recovery) -> Result<Self> {
        Durable::open(chip.into(), recovery).map(Self::new)
    }

    fn storage(&self) -> &Storage {
        &self.durable.storage
    }

    pub fn chip(&self) -> &dyn Device {
        self.storage().device()
    }

    pub fn device_mut(&mut self) -> &mut dyn Device {
        self.durable.storage.device_mut()
    }

    /// Gives up the chip without a commit, as a cut does.
    pub fn into_device(self) -> Box<dyn Device> {
        self.durable.storage.into_device()
    }

    /// Lets `collector` choose the victims and the open blocks from now on.
    pub fn set_collector(&mut self, collector: &CollectorSpec) {
        self.durable.storage.set_collector(collector.start());
    }

    pub fn label(&self) -> &Label {
        &self.durable.label
    }

    pub fn page_size(&self) -> usize {
        self.chip().profile().page_size
    }

    /// The logical pages that C-lash treats as one block.
    pub fn block_pages(&self) -> u32 {
        self.storage().budget().layout.logical_block
    }

    /// Whether a flush rewrites the rest of its block too.
    pub fn merges(&self) -> bool {
        self.storage().mapper().merges()
    }

    /// How many pages of a long write make one operation.
    pub fn step_pages(&self) -> u32 {
        self.storage().budget().layout.step_pages
    }

    /// How many of these pages to write at a time. Readers wait for each piece, so it is small,
    /// unless the pages gain from coming together: in a run, a merge, or a rewrite code's batch.
    pub fn piece_pages(&self, pages: &[Store]) -> usize {
        let (label, compresses) = (self.label(), self.storage().compresses());
        let together = self.merges()
            || label.code.is_rewrite()
            || !label.lent.is_empty()
            || compresses
                && pages
                    .iter()
                    .step_by(16)
                    .any(|store| looks_compressible(&store.bytes));
        match together {
            true => usize::MAX,
            false => PIECE_BYTES.div_ceil(self.page_size()),
        }
    }

    pub fn warnings(&self) -> &[Damage] {
        &self.durable.warnings
    }

    pub fn worn_out(&self) -> bool {
        self.durable.worn_out()
    }

    /// The blocks that explain it, if so.
    pub fn wear_out(&self) -> Option<WearOut> {
        self.durable.wear_out()
    }

    /// The blocks that the journal knows to be bad.
    pub fn bad_blocks(&self) -> Vec<BlockId> {
        let used = self.storage().pool().used();
        used.filter(|(_, wear)| wear.bad)
            .map(|(block, _)| block)
            .collect()
    }

    /// Whether any page's present content is in this block's slots.
    pub fn has_pages_in(&self, block: BlockId) -> bool {
        self.storage().pool().live(block) > 0
    }

    /// Fails, with the reason, if no more changes are taken.
    pub fn check_writable(&self) -> Result<()> {
        self.durable.check_writable()
    }

    /// Whether the page's latest content is partly in the journal.
    pub fn is_patched(&self, page: LogicalPage) -> bool {
        self.storage().table().is_patched(page)
    }

    /// Whether its patch is better left there than flushed.
    pub fn is_kept(&self, page: LogicalPage) -> bool {
        self.storage()
            .table()
            .patches
            .get(page)
            .is_some_and(|patch| patch.class == PatchKind::Kept)
    }

    pub fn is_reserved(&self, page: LogicalPage) -> bool {
        self.storage().table().is_reserved(page)
    }

    /// Whether the page holds anything.
    pub fn is_written(&self, page: LogicalPage) -> bool {
        self.storage().table().is_written(page) || self.staged.get(page).is_some()
    }

    pub fn has_uncommitted(&self) -> bool {
        !self.storage().log().is_empty() || self.staged.len() > 0
    }

    pub fn has_unflushed(&self) -> bool {
        self.storage().has_unflushed()
    }

    /// Flushes the slots written so far. It needs no exclusive access, so readers can go on.
    pub fn flush_ahead(&self) {
        self.storage().flush_ahead();
    }

    /// The patched pages that have reached a slot since the last call.
    pub fn take_folded(&mut self) -> Vec<LogicalPage> {
        self.durable.storage.take_folded()
    }

    /// The bytes of flash that each payer has used since the last call.
    pub fn take_costs(&mut self) -> Vec<(Charge, u64)> {
        self.durable.storage.take_costs()
    }

    /// Reads a page into `out`, and says what kind it is.
    pub fn read(&self, page: LogicalPage, out: &mut [u8]) -> Result<Kind> {
        if page.0 >= self.label().pages {
            return Err(Damage::Malformed("a page number").into());
        }
        let Some(store) = self.staged.get(page) else {
            return self.storage().read(page, out);
        };
        out.copy_from_slice(&store.bytes);
        Ok(store.kind)
    }

    /// The live pages of the compressed run that holds a page, if one does, in rising order.
    #[cfg(feature = "mount")]
    pub(crate) fn run_around(&self, page: LogicalPage) -> Result<Vec<LogicalPage>> {
        let table = self.storage().table();
        match table.get(page) {
            Entry::Run(run) => self.storage().live_pages_of(run),
            _ => Ok(Vec::new()),
        }
    }

    /// Reads a page into a buffer of its own.
    pub fn read_page(&self, page: LogicalPage) -> Result<(Page, Kind)> {
        let mut bytes = zeros(self.page_size());
        let kind = self.read(page, Page::make_mut(&mut bytes))?;
        Ok((bytes, kind))
    }

    /// Writes pages out of place. They count once the next commit is made.
    ///
    /// What finds no slot becomes a patch, so the pages are never lost; a failure shows in
    /// [`Self::check_writable`].
    pub fn write(&mut self, mut pages: Vec<Store>) {
        if !self.storage().compresses() || self.merges() {
            return self.store(pages);
        }
        for store in &pages {
            self.staged.remove(store.page);
        }
        let compressible = pages.extract_if(.., |store| looks_compressible(&store.bytes));
        self.staged.gather(compressible);
        let Some(due) = self.staged.rotate(self.step_pages() as usize * 3 / 4) else {
            return self.store(pages);
        };
        pages.extend(due);
        self.store(pages);
        self.durable
            .storage
            .compress_ahead(&self.staged.compressing());
    }

    /// Puts a page that differs little from `base`, its last content, into the journal instead of
    /// a slot, if that is cheaper. Says whether it did.
    pub fn log(&mut self, store: &Store, base: &[u8]) -> bool {
        store.kind == Kind::Metadata
            && self.staged.get(store.page).is_none()
            && Triage::keep_small(&mut self.durable.storage, store, base, self.promised)
    }

    fn store(&mut self, mut pages: Vec<Store>) {
        if pages.is_empty() {
            return;
        }
        let promised = self.promised;
        let _ = self.durable.careful(|durable| {
            durable.begin()?;
            let limits = |storage: &Storage| storage.room(promised).for_host();
            durable
                .storage
                .store(&mut pages, Form::Smallest(promised), limits)
        });
        let storage = &mut self.durable.storage;
        for store in pages
            .into_iter()
            .filter(|store| store.cause != Cause::Merge)
        {
            let logged = storage.table().patches.get(store.page);
            if !logged.is_some_and(|patch| Page::ptr_eq(&patch.bytes, &store.bytes)) {
                storage.patch(
                    &store,
                    &patch::whole(store.bytes.len()),
                    PatchKind::Usual,
                    store.bytes.len(),
                );
            }
        }
    }

    fn clamp(&self, pages: &Range<LogicalPage>) -> Range<u32> {
        let end = pages.end.0.min(self.label().pages);
        pages.start.0.min(end)..end
    }

    /// Forgets pages, which then read as zeros.
    pub fn trim(&mut self, pages: &Range<LogicalPage>) -> Result<()> {
        self.staged.trim(pages);
        let pages = self.clamp(pages);
        if !self.storage().table().knows_any(pages.clone()) {
            return Ok(());
        }
        let (page, count) = (LogicalPage(pages.start), pages.len() as u32);
        self.durable
            .storage
            .record(&Record::Trim { page, count }, false)
    }

    /// The slots that [`Self::reserve`] would set aside. Where the chip backs every page, none.
    pub fn cost_of_reserving(&self, pages: &Range<LogicalPage>) -> u32 {
        match self.storage().budget().overcommitted {
            true => self.storage().table().cost_of_reserving(self.clamp(pages)),
            false => 0,
        }
    }

    /// Keeps room for any data in these pages, until they are trimmed.
    pub fn reserve(&mut self, pages: &Range<LogicalPage>) -> Result<()> {
        let pages = self.clamp(pages);
        if !self.storage().budget().overcommitted || pages.is_empty() {
            return Ok(());
        }
        let (page, count) = (LogicalPage(pages.start), pages.len() as u32);
        self.durable
            .storage
            .record(&Record::Reserve { page, count }, false)
    }

    /// Makes `updates`, and all writes and trims since the last commit, durable at once.
    pub fn commit(&mut self, mut updates: Vec<(Update, Payer)>, asker: Payer) -> Result<()> {
        for (update, _) in &mut updates {
            // Its base was the staged content, which the table has never had.
            if self.staged.remove(update.page) {
                update.base = None;
            }
        }
        updates.extend(self.staged.take_all().map(Store::into_update));
        if !updates.is_empty() {
            self.durable.begin()?;
            self.promised = updates.len() as u32;
            let stores = self.triage.sort(&mut self.durable.storage, updates);
            self.store(stores);
        }
        self.durable.commit(asker)
    }

    /// Follows the last commit with another, so that damage to it cannot pass for a cut.
    pub fn seal(&mut self) -> Result<()> {
        self.durable.seal()
    }

    /// Commits, and leaves the chip for the next mount to go on with.
    pub fn close(&mut self) -> Result<()> {
        self.commit(Vec::new(), Payer::default())?;
        if self.durable.has_begun() && self.check_writable().is_ok() {
            // A failure shows in the commit.
            let _ = self
                .durable
                .careful(|durable| fold_kept(&mut durable.storage));
        }
        self.durable.close()
    }
}

/// Room. `owed` is the number of pages that the next commit will bring.
impl Ftl {
    fn owed(&self, owed: u32) -> u32 {
        owed + self.staged.len() as u32
    }

    /// Whether `owed` pages are sure to fit into the next commit.
    pub fn has_room(&self, owed: u32) -> bool {
        self.storage().room(self.owed(owed)).fits()
    }

    /// The pages of any data that are sure to find room, if the chip does not back them all.
    pub fn certain_pages(&self, owed: u32, reserved: u32) -> Option<u32> {
        let storage = self.storage();
        storage
            .budget()
            .overcommitted
            .then(|| storage.room(self.owed(owed)).certain(reserved))
    }

    /// Whether a commit, and [`Self::reclaim`], must come before `demand`.
    pub fn wants_commit(&self, owed: u32, demand: Demand) -> bool {
        let room = self.storage().room(self.owed(owed) + demand.pages);
        !room.fits()
            || room.short_of(0)
            || room.is_crowded()
            || room.refuses(demand)
            || self.storage().log().len() > LOG_LIMIT
    }

    /// Whether a commit, and with it a flush of the host's disk, is not far off.
    pub fn commit_is_near(&self, owed: u32) -> bool {
        let pages = 2 * self.step_pages();
        self.wants_commit(
            owed,
            Demand {
                pages,
                ..Demand::default()
            },
        )
    }

    /// Does a bounded amount of background work before an operation of `incoming` pages.
    pub fn maintain(&mut self, owed: u32, incoming: u32) -> Result<()> {
        let owed = self.owed(owed);
        self.promised = owed + incoming;
        self.durable.begin()?;
        self.durable.careful(|durable| {
            self.background
                .maintain(&mut durable.storage, owed, incoming)
        })?;
        self.check_writable()
    }

    /// Whether pages are waiting to leave failing cells.
    pub fn needs_rescue(&self) -> bool {
        needs_rescue(self.storage()) && self.check_writable().is_ok()
    }

    /// Moves up to a block of them, and says whether it could. The caller has nothing uncommitted.
    pub fn rescue(&mut self) -> Result<bool> {
        self.durable.begin()?;
        let (pages, claim) = (self.step_pages(), Claim::Assured);
        self.reclaim(Demand {
            pages,
            claim,
            reserved: 0,
        })?;
        self.durable
            .careful(|durable| rescue(&mut durable.storage, 0))
    }

    /// Collects and commits until `demand` fits. The caller has nothing uncommitted.
    pub fn reclaim(&mut self, demand: Demand) -> Result<()> {
        self.promised = demand.pages;
        reclaim(&mut self.durable, demand)
    }

    #[cfg(test)]
    pub(crate) fn failed_blocks(&self) -> u32 {
        self.storage().pool().failed()
    }

    /// Says which part of the invariant on room does not hold, if any.
    #[cfg(test)]
    pub(crate) fn breach(&self, failed: u32) -> Option<String> {
        let (mut budget, table) = (*self.storage().budget(), self.storage().table());
        // The invariant is about what there is, not about the next step.
        budget.layout.step_pages = 0;
        budget.room(self.storage().pool(), table, 0).breach(failed)
    }
}
