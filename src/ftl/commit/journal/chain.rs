//! Appends commits to one chain of blocks.
//!
//! No program can harm an earlier commit: a page that shares cells with one is left out.

use std::collections::VecDeque;

use super::frame::{Frame, Packing};
use crate::Result;
use crate::compress::{COMMIT_BYTES, JournalCompressor};
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::Pool;
use crate::ftl::format::layout::{FRAME_HEADER, SUCCESSORS};
use crate::nand::{BlockId, Counter, Device, PageAddr, Profile};
use crate::slot::{FrameCodec, LabelPages};

/// The most that the compressed commits of a chain expand to. It bounds the time of a mount.
pub const CHAIN_BYTES: usize = 128 << 20;
const CRC_BYTES: usize = 4;

/// What a commit cost, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub content: usize,
    /// With the frames' padding, and the pages that were left out.
    pub flash: usize,
}

/// How commits are stored on this chip: in which frames, and at which level of compression.
pub struct Encoding {
    pub frames: FrameCodec,
    pub level: Option<u8>,
}

struct Stream {
    compressor: JournalCompressor,
    /// The block in which it began. It begins anew in each, so that damage ends there.
    block: Option<BlockId>,
}

pub struct Chain {
    pub epoch: u32,
    /// The number of the next commit.
    pub commits: u32,
    pub blocks: Vec<BlockId>,
    /// The blocks that frames name as the next ones. They are not erased yet.
    pub successors: VecDeque<BlockId>,
    /// The next frame's page in the last block, and its place in that page.
    page: u32,
    frame: usize,
    /// The pages of that block below this one belong to whole commits.
    sealed: u32,
    /// The blocks that the checkpoint took.
    pub checkpoint_blocks: u32,
    pub expanded: usize,
    /// It ends in part of a commit, so nothing more can follow.
    pub broken: bool,
    stream: Option<Stream>,
}

fn total_len(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

impl Chain {
    /// A chain whose first block holds only the label.
    pub fn new(epoch: u32, head: BlockId, profile: &Profile) -> Self {
        let mut chain = Self::found(epoch);
        chain.blocks.push(head);
        chain.ends_at(LabelPages::of(profile).end);
        chain
    }

    /// A chain for recovery to fill in.
    pub fn found(epoch: u32) -> Self {
        Self {
            epoch,
            commits: 0,
            blocks: Vec::new(),
            successors: VecDeque::new(),
            page: 0,
            frame: 0,
            sealed: 0,
            checkpoint_blocks: 0,
            expanded: 0,
            broken: false,
            stream: None,
        }
    }

    /// Leaves the pages below `page` as they are.
    pub fn ends_at(&mut self, page: u32) {
        (self.page, self.frame, self.sealed) = (page, 0, page);
    }

    /// A damaged frame may name a block that the chip lacks, or that the chain has already.
    pub fn drop_impossible_successors(&mut self, chip_blocks: u32) {
        for block in std::mem::take(&mut self.successors) {
            if block.0 < chip_blocks && self.held().all(|held| held != block) {
                self.successors.push_back(block);
            }
        }
    }

    pub fn held(&self) -> impl Iterator<Item = BlockId> {
        self.blocks.iter().chain(&self.successors).copied()
    }

    pub fn release(self, pool: &mut Pool) {
        self.held().for_each(|block| pool.release(block));
    }

    fn usable_pages(&self, profile: &Profile, from: u32) -> impl Iterator<Item = u32> {
        (from..profile.pages_per_block).filter(|&page| profile.first_sharer(page) >= self.sealed)
    }

    /// The page that the next mount programs before all else: the first that no frame is in.
    pub fn marker(&self, profile: &Profile) -> Option<PageAddr> {
        let page = self
            .usable_pages(profile, self.page + u32::from(self.frame > 0))
            .next()?;
        Some(self.blocks.last()?.page(page))
    }

    /// Whether no mount has begun to write since the chain ended.
    pub fn is_unopened(&self, chip: &dyn Device) -> Result<bool> {
        let marker = self.marker(chip.profile());
        marker.map_or(Ok(false), |at| chip.is_blank(at))
    }

    /// Programs the marker, and says whether the chain can go on after it. A torn marker may look
    /// blank, but it holds nothing, and until it is flushed nothing else happens.
    pub fn reopen(&mut self, media: &mut Media) -> Result<bool> {
        let Some(at) = self.marker(media.chip.profile()) else {
            return Ok(false);
        };
        let programmed = media.chip.invalidate(at, 0);
        let programmed = media.retire_on_failure(programmed)?;
        self.ends_at(at.page + 1);
        self.stream = None;
        Ok(programmed.is_some() && media.is_blank_from(at.block, self.page)?)
    }

    /// Chooses the next blocks, as far as more than `reserve` are free. Recovery finds only
    /// those that a frame names, so it is too late for that once the last block is full.
    fn look_ahead(&mut self, media: &mut Media, reserve: u32) {
        let takes_frames = self
            .usable_pages(media.chip.profile(), self.page)
            .next()
            .is_some();
        let pool = &mut media.pool;
        while takes_frames
            && self.successors.len() < SUCCESSORS
            && pool.free() > reserve
            && let Some(block) = pool.free_for_erase()
        {
            pool.give_to_journal(block);
            self.successors.push_back(block);
        }
    }

    /// Compresses records, unless they fit one frame as they are.
    fn pack(
        &mut self,
        encoding: &Encoding,
        profile: &Profile,
        records: &[&[u8]],
    ) -> Option<(Packing, Vec<u8>)> {
        let (level, len) = (encoding.level?, total_len(records));
        if len + CRC_BYTES + FRAME_HEADER <= encoding.frames.capacity()
            || len > COMMIT_BYTES.min(CHAIN_BYTES - self.expanded)
        {
            return None;
        }
        let block = match self.usable_pages(profile, self.page).next() {
            Some(_) => self.blocks.last().copied(),
            None => self.successors.front().copied(),
        };
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => Stream {
                compressor: JournalCompressor::new(level, 8 * profile.block_size() as usize)?,
                block: None,
            },
        };
        let packing = match stream.block.is_some() && stream.block == block {
            true => Packing::Continue,
            false => stream.compressor.restart().map(|()| Packing::Restart)?,
        };
        let packed = stream.compressor.compress(records)?;
        self.stream = Some(Stream { block, ..stream });
        self.expanded += len;
        Some((packing, packed))
    }

    /// Whether the chain has expanded so far that a checkpoint should follow.
    pub fn is_bloated(&self) -> bool {
        self.expanded > CHAIN_BYTES - COMMIT_BYTES
    }

    /// Appends a commit, whose bytes come in parts. The caller flushes it. `None` means that the chain
    /// would exceed `limit` blocks, or that it is now broken.
    pub fn append(
        &mut self,
        media: &mut Media,
        encoding: &Encoding,
        records: &[&[u8]],
        limit: u32,
        reserve: u32,
    ) -> Result<Option<Cost>> {
        if self.broken {
            return Ok(None);
        }
        self.look_ahead(media, reserve);
        let profile = media.chip.profile();
        let packed = self.pack(encoding, profile, records);
        let (packing, mut body) = packed.unwrap_or_else(|| (Packing::Plain, records.concat()));
        let content = body.len();
        body.extend(crc32fast::hash(&body).to_le_bytes());

        let (per_page, page_size) = (encoding.frames.per_page(), profile.page_size);
        let count = body
            .len()
            .div_ceil(encoding.frames.capacity() - FRAME_HEADER);
        let pages = (self.frame + count).div_ceil(per_page);
        let beyond = pages - self.usable_pages(profile, self.page).take(pages).count();
        let more = beyond.div_ceil(profile.pages_per_block as usize);
        if more > 0 && (self.blocks.len() + more > limit as usize || self.successors.is_empty()) {
            self.stream = None;
            return Ok(None);
        }
        self.broken = true;
        let Some(skipped) = self.write(media, encoding, packing, &body, reserve)? else {
            return Ok(None);
        };
        (self.broken, self.commits, self.sealed) = (false, self.commits + 1, self.page);
        if encoding.level.is_some() {
            media
                .chip
                .add(Counter::OfferedBytes, total_len(records) as u64);
            media.chip.add(Counter::PackedBytes, content as u64);
        }
        let flash = count * page_size / per_page + skipped as usize * page_size;
        Ok(Some(Cost { content, flash }))
    }

    /// Programs a commit's frames, and gives the pages that it left out.
    fn write(
        &mut self,
        media: &mut Media,
        encoding: &Encoding,
        packing: Packing,
        body: &[u8],
        reserve: u32,
    ) -> Result<Option<u32>> {
        let (per_page, mut skipped) = (encoding.frames.per_page(), 0);
        let payloads = body.chunks(encoding.frames.capacity() - FRAME_HEADER);
        let (count, mut payloads) = (payloads.len() as u32, (0..).zip(payloads).peekable());
        while payloads.peek().is_some() {
            // Behind a controller, a commit's last page may be programmed again, which must harm no other.
            let profile = media.chip.profile();
            let lower_only = profile.has_controller()
                && payloads.peek().is_some_and(|(index, _)| index + 1 == count);
            let next = self
                .usable_pages(profile, self.page)
                .find(|&page| !lower_only || profile.first_sharer(page) == page);
            let Some((page, &block)) = next.zip(self.blocks.last()) else {
                let Some(next) = self.successors.pop_front() else {
                    return Ok(None);
                };
                self.blocks.push(next);
                if !media.erase(next)? {
                    return Ok(None);
                }
                // A crash of the host must not leave an unmount's commit in a half-erased block,
                // where the next mount would go on.
                media.chip.flush()?;
                media.pool.spend(next);
                self.ends_at(0);
                self.look_ahead(media, reserve);
                continue;
            };
            skipped += page - self.page;
            let frame = |(index, payload)| {
                let frame = Frame {
                    epoch: self.epoch,
                    commit: self.commits,
                    index,
                    last: index + 1 == count,
                    packing,
                    successors: std::array::from_fn(|n| self.successors.get(n).copied()),
                    payload,
                };
                (index, frame.to_bytes())
            };
            let batch: Vec<_> = payloads
                .by_ref()
                .take(per_page - self.frame)
                .map(frame)
                .collect();
            let programmed =
                encoding
                    .frames
                    .program(&mut *media.chip, block.page(page), self.frame, &batch);
            if media.retire_on_failure(programmed)?.is_none() {
                return Ok(None);
            }
            self.frame = (self.frame + batch.len()) % per_page;
            self.page = page + u32::from(self.frame == 0);
        }
        Ok(Some(skipped))
    }
}
