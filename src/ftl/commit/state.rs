//! The whole state as records, and back: what the journal stores without understanding it.

use crate::error::Damage;
use crate::ftl::blocks::pool::{Pool, SlotId, Wear};
use crate::ftl::commit::journal::{Sink, Source, recover_displaced};
use crate::ftl::format::label::Format;
use crate::ftl::space::{Ledger, Terms};
use crate::ftl::table::Table;
use crate::ftl::table::record::{Bounds, Log, Record, Records, Stamp};
use crate::nand::{BlockId, Device};

/// What an unmount knew, and a cut would have made unsure.
#[derive(Default)]
pub(crate) struct Leftovers {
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
    pub worn_out: bool,
    pub leftovers: Leftovers,
    closed: bool,
    stamp: Option<Stamp>,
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
            table: Table::new(label.pages, page_size),
            wear: vec![Wear::default(); label.blocks as usize],
            worn_out: false,
            leftovers: Leftovers::default(),
            closed: false,
            stamp: None,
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

impl Sink for State {
    fn apply(&mut self, records: &[u8]) -> Result<(), Damage> {
        if !records.is_empty() {
            (self.closed, self.leftovers) = (false, Leftovers::default());
        }
        let mut records = Records::new(records, self.bounds);
        while let Some(record) = records.next()? {
            let Leftovers { blank, open } = &mut self.leftovers;
            match record {
                Record::Block(block, wear) => self.wear[block.index()] = wear,
                Record::WornOut => self.worn_out = true,
                Record::Closed => self.closed = true,
                Record::Stamp(stamp) => self.stamp = Some(stamp),
                Record::Blank(block) if blank.len() < BLANK_LIMIT => blank.push(block),
                Record::Open(stream, slot) if open.len() < 8 => open.push((stream, slot)),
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
pub(crate) struct Present<'a> {
    pub table: &'a Table,
    pub ledger: &'a Ledger,
    pub worn_out: bool,
}

impl Source for Present<'_> {
    fn snapshot(&self, pool: &Pool) -> Vec<u8> {
        let mut log = Log::default();
        self.table.snapshot(&mut log);
        pool.used()
            .for_each(|(block, wear)| log.push(&Record::Block(block, wear)));
        if self.worn_out {
            log.push(&Record::WornOut);
        }
        log.finish()
    }

    fn terms(&self, pool: &Pool) -> Terms {
        self.ledger.balance(pool, self.table).for_journal()
    }
}

/// Ends `log` with the blocks whose wear has changed.
pub(crate) fn with_wear(mut log: Log, pool: &mut Pool) -> Vec<u8> {
    for (block, wear) in pool.take_changed() {
        log.push(&Record::Block(block, wear));
    }
    log.finish()
}
