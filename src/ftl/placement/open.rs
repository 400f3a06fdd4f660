//! Open blocks, and the next slot in each.

use crate::Result;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Code, Pool, Slot};
use crate::ftl::gc::policy::MAX_CLASSES;
use crate::ftl::table::record::OPEN_BLOCKS;
use crate::nand::{BlockId, CellKind};
use crate::slot::SlotAddr;

/// Pages that are likely to die together share blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    /// Pages that the collection policy has given this class.
    Class(u8),
    Metadata,
    /// Cold pages on their way to one worn block.
    Levelled,
    /// Under codes that borrow their room: pages that are written again and again, and other new ones.
    Hot,
    Warm,
}

impl Stream {
    /// The only one under a mapping, or on a chip, that keeps nothing apart.
    pub const FIRST: Self = Self::Class(0);

    /// As the journal stores it.
    pub fn number(self) -> u8 {
        match self {
            Self::FIRST => 0,
            Self::Metadata => 1,
            Self::Class(1) => 2,
            Self::Levelled => 3,
            Self::Hot => 4,
            Self::Warm => 5,
            Self::Class(class) => class + 4,
        }
    }

    /// The class of the blocks that it opens. Levelling moves the coldest pages of all.
    fn class(self) -> u8 {
        match self {
            Self::Class(class) => class,
            Self::Levelled => MAX_CLASSES as u8 - 1,
            Self::Metadata | Self::Hot | Self::Warm => 0,
        }
    }
}

pub fn start(block: BlockId) -> SlotAddr {
    SlotAddr { block, index: 0 }
}

/// Opens a free block for `code`, if more than `floor` are free. It is erased if it must be, or
/// if `whole`.
pub fn open_free(
    media: &mut Media,
    code: Code,
    floor: u32,
    whole: bool,
    mut target: Option<BlockId>,
) -> Result<Option<BlockId>> {
    while media.pool.free() > floor {
        let pool = &media.pool;
        let chosen = || {
            if whole {
                pool.free_for_erase()
            } else {
                pool.free_for_slots(code)
            }
        };
        let Some(block) = target
            .take()
            .filter(|&block| pool.is_free(block))
            .or_else(chosen)
        else {
            break;
        };
        if !whole && pool.is_reusable(block, code) || media.divide(block, code)? {
            media.pool.open(block);
            return Ok(Some(block));
        }
    }
    Ok(None)
}

/// Each stream's next slot, which is writable.
#[derive(Default)]
pub struct OpenBlocks {
    next: [Option<SlotAddr>; OPEN_BLOCKS],
    /// Blocks that have run out of slots, and stay open until those have been programmed.
    full: Vec<BlockId>,
}

impl OpenBlocks {
    pub fn get(&self, stream: Stream) -> Option<SlotAddr> {
        self.next[usize::from(stream.number())]
    }

    /// The streams that have a block, by their numbers.
    pub fn iter(&self) -> impl Iterator<Item = (u8, SlotAddr)> {
        (0..)
            .zip(self.next)
            .filter_map(|(stream, at)| Some((stream, at?)))
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.iter().map(|(_, at)| at.block)
    }

    fn seek(&mut self, pool: &Pool, stream: usize, from: SlotAddr) {
        self.next[stream] = pool.find(from, Slot::Writable).next();
        if self.next[stream].is_none() {
            self.full.push(from.block);
        }
    }

    /// Gives a stream that has no block an open one.
    pub fn assign(&mut self, pool: &mut Pool, stream: Stream, block: BlockId) {
        pool.assign(block, stream.class());
        self.seek(pool, stream.number().into(), start(block));
    }

    /// Takes a stream's next slot, which is spent unless it is programmed.
    pub fn take(&mut self, pool: &mut Pool, stream: u8) -> Option<SlotAddr> {
        let at = self.next[usize::from(stream)]?;
        pool.set(at, Slot::Spent);
        self.seek(pool, stream.into(), at);
        Some(at)
    }

    /// Closes the blocks that have no writable slot left, or have failed.
    pub fn settle(&mut self, pool: &mut Pool) {
        for stream in 0..OPEN_BLOCKS {
            self.next[stream].inspect(|&at| self.seek(pool, stream, at));
        }
        self.full.drain(..).for_each(|block| pool.close(block));
    }

    /// Closes a block if it is open. Slots that were never programmed are given up, as the
    /// chip takes first programs only in order.
    pub fn close(&mut self, pool: &mut Pool, block: BlockId) {
        for next in &mut self.next {
            if next.take_if(|at| at.block == block).is_some() {
                if !pool.rewrites(pool.code(block)) {
                    pool.spend(block);
                }
                pool.close(block);
            }
        }
    }

    /// Before a commit: gives up the slots that share cells with those it will need, since a
    /// cut in the one damages the other. Says how many those are.
    pub fn protect(&mut self, media: &mut Media) -> usize {
        let mut given_up = 0;
        if media.chip.profile().cell == CellKind::Slc {
            return given_up;
        }
        for next in self.next.into_iter().flatten() {
            let (slots, ahead) = (
                media.slots(next.block),
                media.pool.find(next, Slot::Writable),
            );
            let sharers: Vec<SlotAddr> = ahead
                .filter(|at| slots.first_sharer(at.index) < next.index)
                .collect();
            given_up += sharers.len();
            sharers
                .into_iter()
                .for_each(|at| media.pool.set(at, Slot::Spent));
        }
        self.settle(&mut media.pool);
        given_up
    }

    /// Goes on where a clean unmount left a stream, if the cells are as it says.
    pub fn resume(&mut self, media: &mut Media, stream: u8, at: SlotAddr) -> Result<()> {
        let (pool, stream) = (&media.pool, usize::from(stream));
        let code = pool.code(at.block);
        if self.next.get(stream) != Some(&None) || !pool.holds_data(at.block) {
            return Ok(());
        }
        if !pool.rewrites(code) && media.is_blank_from(at.block, at.index)? {
            media.pool.trust_slots(at);
        }
        media.pool.open(at.block);
        self.seek(&media.pool, stream, at);
        self.protect(media);
        self.settle(&mut media.pool);
        Ok(())
    }
}
