//! The whole state as records, and back: what the journal stores without understanding it.

use crate::error::Damage;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Age, Pool, SlotId, Wear};
use crate::ftl::blocks::tags::Tags;
use crate::ftl::commit::journal::{Relocation, Sink, Source, recover, recover_displaced};
use crate::ftl::format::label::Format;
use crate::ftl::page::LogicalPage;
use crate::ftl::space::{Budget, JournalLimits};
use crate::ftl::table::record::{Bounds, Learnt, Log, OPEN_BLOCKS, Record, Records, Stamp};
use crate::ftl::table::{Snapshot, Table};
use crate::nand::{BlockId, Device};
use crate::slot::Recipe;

/// What an unmount knew, and a cut would have made unsure.
#[derive(Default)]
pub(crate) struct UnmountState {
    pub blank: Vec<BlockId>,
    /// Each stream's next slot.
    pub open: Vec<(u8, SlotId)>,
}

/// The most blank blocks that an unmount names. The next mount reads them through.
pub(crate) const BLANK_LIMIT: usize = 8;

/// The state that a journal describes.
pub(crate) struct State {
    bounds: Bounds,
    pub table: Table,
    pub wear: Vec<Wear>,
    pub ages: Vec<Age>,
    pub learnt: Option<Learnt>,
    pub worn_out: bool,
    pub unmount_state: UnmountState,
    closed: bool,
    stamp: Option<Stamp>,
    pub tags: Tags,
    relocation: Option<Relocation>,
}

impl State {
    pub fn new(format: &Format, page_size: usize) -> Self {
        let label = &format.label;
        Self {
            bounds: Bounds {
                pages: label.pages,
                slots: label.blocks * format.codes[0].per_block(),
                blocks: label.blocks,
                codes: format.codes.len() as u32,
                page_size,
            },
            table: Table::new(label.pages, page_size, format.write_unit()),
            wear: vec![Wear::default(); label.blocks as usize],
            ages: vec![Age::default(); label.blocks as usize],
            learnt: None,
            worn_out: false,
            unmount_state: UnmountState::default(),
            closed: false,
            stamp: None,
            tags: match label.recipe {
                Recipe::Controller => Tags::new(label.blocks * label.pages_per_block),
                _ => Tags::default(),
            },
            relocation: None,
        }
    }
}

/// The blocks that the journal calls bad, although it may have been moved to other blocks.
pub fn recorded_bad_blocks(chip: &dyn Device) -> crate::Result<Vec<BlockId>> {
    let state = recover_displaced(chip, |format| State::new(format, chip.profile().page_size))?;
    let blocks = (0..).map(BlockId).zip(state.wear);
    Ok(blocks
        .filter_map(|(block, wear)| wear.bad.then_some(block))
        .collect())
}

/// Each block's erases, and whether it is bad, as the journal has them.
pub fn recorded_wear(chip: &dyn Device) -> crate::Result<Vec<(u32, bool)>> {
    let state = recover(chip, |format| State::new(format, chip.profile().page_size))?.sink;
    Ok(state
        .wear
        .iter()
        .map(|wear| (wear.erases, wear.bad))
        .collect())
}

impl State {
    /// Applies what a record says of pages and slots, in the blocks where they now are. What it
    /// says of blocks was about another chip.
    fn apply_relocated(&mut self, record: Record<'_>, to: &Relocation) -> Result<(), Damage> {
        match record {
            Record::Map { page, slot, count } => (0..count).try_for_each(|n| {
                let (page, slot) = (LogicalPage(page.0 + n), to.slot(SlotId(slot.0 + n)));
                self.table.apply(&Record::Map {
                    page,
                    slot,
                    count: 1,
                })
            }),
            Record::Bundle {
                id,
                runs,
                mut slots,
            } => {
                slots
                    .iter_mut()
                    .flatten()
                    .for_each(|slot| *slot = to.slot(*slot));
                self.table.apply(&Record::Bundle { id, runs, slots })
            }
            Record::Moved {
                bundle,
                index,
                slot,
            } => self.table.apply(&Record::Moved {
                bundle,
                index,
                slot: to.slot(slot),
            }),
            Record::Tags(first, words) => {
                for (slot, word) in (first.0..).map(SlotId).zip(words) {
                    self.tags.replay(to.slot(slot), &[*word]);
                }
                Ok(())
            }
            _ => self.table.apply(&record),
        }
    }
}

impl Sink for State {
    fn relocate(&mut self, relocation: Relocation) {
        self.relocation = Some(relocation);
    }

    fn apply(&mut self, records: &[u8]) -> Result<(), Damage> {
        if !records.is_empty() {
            (self.closed, self.unmount_state) = (false, UnmountState::default());
        }
        let mut records = Records::new(records, self.bounds);
        if let Some(relocation) = self.relocation.clone() {
            while let Some(record) = records.next()? {
                self.apply_relocated(record, &relocation)?;
                self.table.freed.clear();
            }
        }
        while let Some(record) = records.next()? {
            let UnmountState { blank, open } = &mut self.unmount_state;
            match record {
                Record::Block(block, wear) => self.wear[block.index()] = wear,
                Record::Age(block, age) => self.ages[block.index()] = age,
                Record::Learnt(learnt) => self.learnt = Some(learnt),
                Record::WornOut => self.worn_out = true,
                Record::Tags(slot, words) => self.tags.replay(slot, words),
                Record::Closed => self.closed = true,
                Record::Stamp(stamp) => self.stamp = Some(stamp),
                Record::Blank(block) if blank.len() < BLANK_LIMIT => blank.push(block),
                Record::Open(stream, slot) if open.len() < OPEN_BLOCKS => open.push((stream, slot)),
                _ => self.table.apply(&record)?,
            }
            self.table.freed.clear();
        }
        Ok(())
    }

    fn is_closed(&self) -> bool {
        self.closed
    }

    fn stamp(&self) -> Option<Stamp> {
        self.stamp
    }
}

/// The state of a mount, for the journal to take checkpoints of.
pub(crate) struct LiveState<'a> {
    pub table: &'a Table,
    pub budget: &'a Budget,
    pub worn_out: bool,
}

impl Source for LiveState<'_> {
    fn snapshot(&self, media: &Media) -> Snapshot<'_> {
        let (mut log, pool) = (Log::default(), &media.pool);
        media.tags.snapshot(self.table, &mut log);
        let mut log = Snapshot::after(log);
        self.table.snapshot(&mut log);
        pool.used()
            .for_each(|(block, wear)| log.push(&Record::Block(block, wear)));
        if self.budget.age_bytes > 0 {
            pool.ages()
                .for_each(|(block, age)| log.push(&Record::Age(block, age)));
        }
        if self.worn_out {
            log.push(&Record::WornOut);
        }
        log
    }

    fn limits(&self, pool: &Pool) -> JournalLimits {
        self.budget.room(pool, self.table, 0).for_journal()
    }
}

/// Ends `log` with the blocks whose wear has changed.
pub(crate) fn with_wear(mut log: Log, pool: &mut Pool) -> Vec<u8> {
    for (block, wear) in pool.take_changed() {
        log.push(&Record::Block(block, wear));
        pool.age(block)
            .inspect(|&age| log.push(&Record::Age(block, age)));
    }
    log.finish()
}
