//! Frames: the journal's unit on the chip. A page holds as many as it may have programs.
//!
//! ```text
//! 0 epoch   4 commit   8 next block   12 the block after that   16 length   18 flags   19 payload
//! ```

use crate::bytes::Reader;
use crate::ftl::format::layout::SUCCESSORS;
use crate::nand::BlockId;

const NO_BLOCK: u32 = u32::MAX;

/// How a commit's records are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Plain,
    /// As the start of a compressed stream.
    Restart,
    /// As the next part of that stream.
    Continue,
}

pub struct Frame<'a> {
    pub epoch: u32,
    pub commit: u32,
    /// Its place in its commit. The slot's tag holds it.
    pub index: u32,
    pub last: bool,
    pub packing: Packing,
    pub successors: [Option<BlockId>; SUCCESSORS],
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn to_bytes(&self) -> Vec<u8> {
        let [next, after] = self
            .successors
            .map(|block| block.map_or(NO_BLOCK, |block| block.0));
        let words = [self.epoch, self.commit, next, after].map(u32::to_le_bytes);
        let len = (self.payload.len() as u16).to_le_bytes();
        let flags = u8::from(self.last) | (self.packing as u8) << 1;
        [words.as_flattened(), &len, &[flags], self.payload].concat()
    }

    pub fn parse(index: u32, bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Reader::new(bytes, "a frame");
        let mut word = || fields.u32().ok();
        let (epoch, commit, next) = (word()?, word()?, [word()?, word()?]);
        let (len, flags) = (fields.u16().ok()?, fields.u8().ok()?);
        Some(Self {
            epoch,
            commit,
            index,
            last: flags & 1 != 0,
            packing: *[Packing::Plain, Packing::Restart, Packing::Continue]
                .get(usize::from(flags >> 1))?,
            successors: next.map(|block| (block != NO_BLOCK).then_some(BlockId(block))),
            payload: fields.take(len.into()).ok()?,
        })
    }
}
