//! Storage and its journal: the order of programs and flushes that makes a commit atomic.
//!
//! Slots reach the host's disk first, then the record, and only then are the held slots free.

use crate::error::Damage;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Pool, Shape};
use crate::ftl::commit::journal::{Found, Journal, Recovered, recover};
use crate::ftl::commit::state::{BLANK_LIMIT, LiveState, State, UnmountState, with_wear};
use crate::ftl::format::label::{Format, Label, head_stride};
use crate::ftl::format::layout::SUCCESSORS;
use crate::ftl::format::plan::Plan;
use crate::ftl::io::bundler::Bundler;
use crate::ftl::io::reader::Reader;
use crate::ftl::io::storage::{Committable, Storage};
use crate::ftl::page::Payer;
use crate::ftl::placement::mapper;
use crate::ftl::space::Budget;
use crate::ftl::table::patch::MAX_PAGES;
use crate::ftl::table::record::{Log, Record};
use crate::nand::{BlockId, Counter, Device};
use crate::slot::SlotAddr;
use crate::{Error, Result};

/// What to do about a commit that is beyond repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Fail.
    Strict,
    /// Skip it, with a warning. Pages may then be out of date, so this is only for reading.
    Salvage,
}

/// Why a chip is worn out.
#[derive(Clone, Copy, Debug)]
pub struct WearOut {
    blocks: u32,
    bad: u32,
    /// The bad blocks that did not come so from the factory.
    failed: u32,
    needed: u32,
}

impl std::fmt::Display for WearOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            blocks,
            bad,
            failed,
            needed,
        } = *self;
        write!(
            f,
            "{} ({bad} of its {blocks} blocks are bad, {failed} of them from use, ",
            Error::WornOut
        )?;
        match blocks - bad < needed {
            true => write!(f, "and it needs {needed} good ones)"),
            false => write!(f, "and those were the free ones that collection needs)"),
        }
    }
}

/// Whether writing can go on.
enum Health {
    Sound,
    /// A failure left the state whole in memory: it may be committed, but not changed.
    Draining(String),
    /// A commit failed, so nothing is known about what is durable.
    Stopped(String),
}

pub(crate) struct Durable {
    pub storage: Storage,
    pub label: Label,
    /// What recovery found and worked around.
    pub warnings: Vec<Damage>,
    journal: Journal,
    /// With the blocks whose stale slots may be used again.
    unmount_state: (UnmountState, Vec<BlockId>),
    health: Health,
    /// Failures have left no room to go on, although enough blocks may seem good.
    exhausted: bool,
}

impl Durable {
    pub fn format(mut chip: Box<dyn Device>, plan: &Plan) -> Result<Self> {
        let format = Format::new(chip.spec(), &plan.label)?;
        let mut state = State::new(&format, chip.profile().page_size);
        for &block in &plan.bad_blocks {
            chip.mark_bad(block)?;
        }
        for (wear, &erases) in state.wear.iter_mut().zip(&plan.erases) {
            wear.erases = erases;
        }
        for block in chip.marked_bad()? {
            state.wear[block.index()].bad = true;
        }
        Self::assemble(chip, format, state, None, Vec::new())
    }

    pub fn open(chip: Box<dyn Device>, recovery: Recovery) -> Result<Self> {
        let page_size = chip.profile().page_size;
        let Recovered {
            format,
            mut sink,
            found,
            damage,
            used_copy,
        } = recover(&*chip, |format| State::new(format, page_size))?;
        if let Some(damage) = damage
            .first()
            .filter(|_| recovery == Recovery::Strict || chip.writable())
        {
            return Err(damage.clone().into());
        }
        // A killed daemon may have left its last commit in the host's cache only.
        chip.flush()?;
        let (after_cut, aborted) = (!found.resumable, found.aborted.clone());
        if found.relocated {
            for block in chip.marked_bad()? {
                sink.wear[block.index()].bad = true;
            }
        }
        let mut durable = Self::assemble(chip, format, sink, Some(found), damage)?;
        durable.warnings.extend(used_copy.then_some(Damage::Copy));
        for (block, _) in aborted {
            let Committable { media, .. } = durable.storage.committable();
            media.pool.count_erase(block);
        }
        if after_cut {
            durable.look_for_marks()?;
        }
        Ok(durable)
    }

    fn assemble(
        mut chip: Box<dyn Device>,
        format: Format,
        mut state: State,
        found: Option<Found>,
        damage: Vec<Damage>,
    ) -> Result<Self> {
        let (salvaged, page_size) = (!damage.is_empty(), chip.profile().page_size);
        let shape = Shape {
            codes: format
                .codes
                .iter()
                .map(|slots| (slots.per_block() as u16, slots.rewritable()))
                .collect(),
            head_stride: head_stride(chip.spec()),
            endurance: (format.label.part).map_or(chip.profile().endurance, |part| part.endurance),
        };
        for (block, wear) in (0..).map(BlockId).zip(&state.wear) {
            chip.note_wear(block, wear.erases, wear.bad)?;
        }
        state.tags.fill_addresses(&state.table);
        let journal_blocks = found.as_ref().map(Found::blocks).unwrap_or_default();
        let (pool, possible) = Pool::restore(
            shape,
            &state.wear,
            &state.ages,
            &journal_blocks,
            state.table.live_slots(),
        );
        let sound = possible && state.table.bundles.are_whole();
        if !sound && !salvaged {
            return Err(Damage::Malformed("the map").into());
        }
        let budget = Budget::new(chip.spec(), &format);
        let mut mapper = mapper(&format, &budget);
        state.learnt.inspect(|&learnt| mapper.recall(learnt));
        // Version 2 also recorded this of healthy chips, when its accounting had run short.
        let exhausted = state.worn_out
            && pool.failed() > 0
            && (pool.has_worn_blocks() || pool.free() < budget.layout.checkpoint_blocks);
        let Format {
            label,
            layout,
            codes,
            frames,
        } = format;
        if label.compression.level().is_some() {
            state
                .table
                .patches
                .keep_beyond(budget.bytes(layout.patch_cap));
        }
        let reusable = (0..)
            .map(BlockId)
            .zip(&state.wear)
            .filter(|(_, wear)| wear.reusable);
        Ok(Self {
            unmount_state: (
                state.unmount_state,
                reusable.map(|(block, _)| block).collect(),
            ),
            storage: Storage::new(
                Media::new(chip, pool, codes, state.tags, label.recipe),
                state.table,
                mapper,
                budget,
                Bundler::new(label.compression, page_size, layout.step_pages),
                Reader::new(salvaged),
            ),
            journal: Journal::new(label.clone(), frames, found),
            label,
            warnings: damage,
            health: Health::Sound,
            exhausted,
        })
    }

    /// If the free blocks have failed, no commit could say so. Their marks do. The blocks that
    /// the journal had set aside were not tried, so they prove nothing.
    fn look_for_marks(&mut self) -> Result<()> {
        let (media, mut good) = (self.storage.committable().media, 0);
        while good <= SUCCESSORS {
            let Some(block) = media.pool.free_blocks().nth(good) else {
                break;
            };
            good += usize::from(!media.retire_if_marked(block)?);
        }
        self.exhausted |= good == 0 && media.pool.failed() > 0;
        Ok(())
    }

    /// Whether so many blocks have failed that writing is no longer safe.
    pub fn worn_out(&self) -> bool {
        self.exhausted || self.storage.budget().lacks_blocks(self.storage.pool())
    }

    /// The blocks that explain it, if so.
    pub fn wear_out(&self) -> Option<WearOut> {
        let pool = self.storage.pool();
        self.worn_out().then(|| WearOut {
            blocks: self.label.blocks,
            bad: pool.sums().bad,
            failed: pool.failed(),
            needed: self.storage.budget().blocks_needed,
        })
    }

    /// Ends all changes for good, if it is failures that have used up the reserve.
    pub fn give_up(&mut self) {
        if self.storage.pool().failed() > 0 && !std::mem::replace(&mut self.exhausted, true) {
            self.storage.committable().log.push(&Record::WornOut);
        }
    }

    /// Fails, with the reason, if no more changes are taken.
    pub fn check_writable(&self) -> Result<()> {
        let chip = self.storage.device();
        chip.check_power()?;
        match &self.health {
            _ if !chip.writable() => Err(Error::Posix(libc::EROFS)),
            _ if self.worn_out() => Err(Error::WornOut),
            Health::Sound => Ok(()),
            Health::Draining(why) | Health::Stopped(why) => Err(Error::Stopped(why.clone())),
        }
    }

    /// Runs a step whose failure loses nothing, and refuses further changes after one.
    pub fn careful<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = step(self);
        if let (Err(error), Health::Sound) = (&result, &self.health) {
            log::error!("writing stops: {error}");
            self.health = Health::Draining(error.to_string());
        }
        self.report_wear();
        result
    }

    fn report_wear(&self) {
        let chip = self.storage.device();
        match (self.wear_out(), chip.count(Counter::WornOut)) {
            (Some(why), 0) => {
                log::error!("{why}");
                chip.add(Counter::WornOut, 1);
            }
            // Counters wrap, so this clears what version 2 said of a healthy chip.
            (None, stale @ 1..) => chip.add(Counter::WornOut, stale.wrapping_neg()),
            _ => {}
        }
    }

    /// Runs a step of the journal, after whose failure nobody knows what is durable.
    fn guarded<T>(
        &mut self,
        step: impl FnOnce(&mut Journal, &mut Media, &LiveState<'_>) -> Result<T>,
    ) -> Result<T> {
        let Committable {
            media,
            table,
            budget,
            ..
        } = self.storage.committable();
        media.chip.check_power()?;
        if let Health::Stopped(why) = &self.health {
            return Err(Error::Stopped(why.clone()));
        }
        let (worn_out, checkpoints) = (self.exhausted, self.journal.epoch());
        let result = step(
            &mut self.journal,
            media,
            &LiveState {
                table,
                budget,
                worn_out,
            },
        );
        if self.journal.epoch() != checkpoints {
            table.patches.note_checkpoint();
        }
        let result = result.map_err(|error| match error {
            Error::WornOut if media.pool.failed() == 0 => Error::Posix(libc::ENOSPC),
            other => other,
        });
        if let Err(error) = &result {
            log::error!("a commit failed, so writing stops: {error}");
            self.health = Health::Stopped(error.to_string());
            self.exhausted |= matches!(error, Error::WornOut);
        }
        self.report_wear();
        result
    }

    /// Comes before a mount's first change, so that one that only reads costs nothing.
    pub fn begin(&mut self) -> Result<()> {
        if self.journal.has_begun() {
            return Ok(());
        }
        let (unmount_state, reusable) = std::mem::take(&mut self.unmount_state);
        if !self.guarded(|journal, media, live| journal.begin(media, live))? {
            return Ok(());
        }
        let Committable { media, mapper, .. } = self.storage.committable();
        for block in reusable {
            media.pool.trust_reusable(block);
        }
        for (stream, slot) in unmount_state.open {
            let at: SlotAddr = media.pool.addr(slot);
            mapper.open_blocks_mut().resume(media, stream, at)?;
        }
        for block in unmount_state.blank {
            if media.pool.is_free(block) && media.is_blank_from(block, 0)? {
                media.pool.trust_blank(block);
            }
        }
        Ok(())
    }

    /// Makes all changes since the last commit durable at once, if there are any.
    pub fn commit(&mut self, asker: Payer) -> Result<()> {
        if !self.storage.has_uncommitted() {
            return self.guarded(|_, _, _| Ok(()));
        }
        self.append(asker)
    }

    fn append(&mut self, asker: Payer) -> Result<()> {
        self.begin()?;
        let Committable {
            media, mapper, log, ..
        } = self.storage.committable();
        let given_up = mapper.open_blocks_mut().protect(media) * media.page_size();
        media.tags.log_new(log);
        let (records, mut exhausted) = (with_wear(std::mem::take(log), &mut media.pool), false);
        let cost = self.guarded(|journal, media, live| {
            if live.table.patches.len() > MAX_PAGES {
                return Err(Error::Posix(libc::ENOSPC));
            }
            // The host writes pages back in any order, and the slots must be there before the record.
            media.flush_slots()?;
            journal.commit(media, &records, live, |pool| {
                let mut log = Log::default();
                exhausted = pool.failed() > 0;
                if exhausted {
                    log.push(&Record::WornOut);
                }
                with_wear(log, pool)
            })
        })?;
        self.exhausted |= exhausted;
        self.report_wear();
        let cost = cost.unwrap_or_default();
        let Committable { media, bill, .. } = self.storage.committable();
        bill.settle(cost.content, cost.flash + given_up, asker);
        media.pool.release_held();
        media.chip.add(Counter::Commits, 1);
        self.guarded(|journal, media, _| media.mark_emptied(|block| journal.holds(block)))
    }

    /// Replaces a journal that needed much correction, or follows the last commit with another,
    /// so that damage to it cannot pass for a cut.
    pub fn seal(&mut self) -> Result<()> {
        if self.journal.is_strained() && self.check_writable().is_ok() {
            self.begin()
        } else if self.journal.is_unsealed() {
            self.append(Payer::default())
        } else {
            Ok(())
        }
    }

    /// Frees blocks that the journal holds beyond its budget, and says whether there were any.
    /// Everything must be committed.
    pub fn shrink_journal(&mut self) -> Result<bool> {
        let Committable { media, .. } = self.storage.committable();
        if self.journal.drop_copy(&mut media.pool) {
            return Ok(true);
        }
        let room = self.storage.room(0);
        let overgrown = self.journal.is_overgrown(room.for_journal()) && !room.lacks_reserve();
        if overgrown {
            self.guarded(|journal, media, live| journal.checkpoint(media, live))?;
        }
        Ok(overgrown)
    }

    pub fn has_begun(&self) -> bool {
        self.journal.has_begun()
    }

    /// Commits, and notes all that the next mount needs to go on from here. A mount that changed
    /// nothing writes nothing.
    pub fn close(&mut self) -> Result<()> {
        self.commit(Payer::default())?;
        if self.journal.is_strained() {
            self.seal()?;
        }
        if !self.journal.has_begun() {
            return Ok(());
        }
        // The copy, too, must know which blocks have failed.
        if self.storage.pool().has_changed() {
            self.append(Payer::default())?;
        }
        let learnt = self.storage.mapper().learnt();
        let open: Vec<_> = self.storage.mapper().open_blocks().iter().collect();
        self.guarded(|journal, media, live| {
            journal.close(media, live, |stamp, pool| {
                let mut log = Log::default();
                log.push(&Record::Closed);
                log.push(&Record::Stamp(stamp));
                let Some(pool) = pool else {
                    return log.finish();
                };
                learnt.inspect(|&learnt| log.push(&Record::Learnt(learnt)));
                pool.blank_blocks()
                    .take(BLANK_LIMIT)
                    .for_each(|block| log.push(&Record::Blank(block)));
                open.iter()
                    .for_each(|&(stream, at)| log.push(&Record::Open(stream, pool.id(at))));
                with_wear(log, pool)
            })
        })
    }
}
