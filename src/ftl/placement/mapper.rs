//! What every mapping does.

use super::open::OpenBlocks;
use crate::Result;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Pool, SlotId};
use crate::ftl::gc::policy::Collector;
use crate::ftl::table::record::Learnt;
use crate::nand::{BlockId, Cause};
use crate::slot::{Draft, Page, SlotAddr, Tag};

/// The content of one slot: a page, or a piece of a bundle.
pub struct Payload {
    pub tag: Tag,
    pub bytes: Page,
    pub cause: Cause,
    pub metadata: bool,
    /// The block that has its last version.
    pub from: Option<BlockId>,
}

impl Payload {
    pub(super) fn draft(&self, at: SlotAddr) -> Draft<'_> {
        Draft {
            at,
            tag: self.tag,
            data: &self.bytes,
        }
    }
}

/// The terms on which the accounting of room lets payloads be placed.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The free blocks to leave.
    pub floor: u32,
    /// The free blocks to leave when no open block has room either.
    pub last_floor: u32,
    /// The free blocks to leave when a rewrite code borrows one.
    pub lending_floor: u32,
    /// The blocks that would be free if all live slots were plain and close together.
    pub idle_blocks: u32,
    /// The FTL moves these pages on its own.
    pub moving: bool,
    /// The free block that they should go to.
    pub target: Option<BlockId>,
}

pub trait Mapper: Send + Sync {
    /// The logical pages that are only written together, into one block.
    fn unit(&self) -> u32;

    /// Whether writing a page rewrites the rest of its unit too.
    fn merges(&self) -> bool {
        self.unit() > 1
    }

    /// Programs payloads into slots, which become live, and notes those in `placed`. A payload that
    /// finds no room keeps its `None`.
    fn place(
        &mut self,
        media: &mut Media,
        payloads: &[Payload],
        limits: Limits,
        placed: &mut [Option<SlotId>],
    ) -> Result<()>;

    fn open_blocks(&self) -> &OpenBlocks;

    fn open_blocks_mut(&mut self) -> &mut OpenBlocks;

    /// Whether new data and new metadata go to different blocks.
    fn separates_metadata(&self) -> bool {
        false
    }

    /// The block to collect next, under a mapping that leaves dead slots beside live ones.
    fn victim(&mut self, _pool: &Pool) -> Option<BlockId> {
        None
    }

    fn set_collector(&mut self, _collector: Box<dyn Collector>) {}

    /// What the next mount should know of the host's writes.
    fn learnt(&self) -> Option<Learnt> {
        None
    }

    fn recall(&mut self, _learnt: Learnt) {}

    /// Hears that the host has superseded a slot, or else that its content has moved.
    fn note_freed(&mut self, _slot: SlotId, _moved: bool) {}
}
