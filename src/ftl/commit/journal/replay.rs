//! Reads one chain to its end, past any gaps.
//!
//! A commit that is incomplete is a cut's doing only if nothing was committed after it.
//! Otherwise it is damage, and is reported.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::chain::{CHAIN_BYTES, Chain};
use super::frame::{Frame, Packing};
use super::manifest::Relocation;
use super::tail::Tail;
use crate::Result;
use crate::compress::JournalDecompressor;
use crate::error::Damage;
use crate::ftl::format::label::Head;
use crate::ftl::table::record::Stamp;
use crate::nand::{BlockId, Counter, Device};
use crate::slot::{FrameCodec, LabelPages};

/// What commits are replayed into.
pub trait Sink {
    /// The commits to come name blocks that are now elsewhere.
    fn relocate(&mut self, relocation: Relocation);

    fn apply(&mut self, records: &[u8]) -> Result<(), Damage>;

    /// Whether the last commit was an unmount's.
    fn is_closed(&self) -> bool;

    /// The latest unmount that the commits name.
    fn stamp(&self) -> Option<Stamp>;
}

pub struct Replay<S> {
    pub sink: S,
    /// Its commits are those that were applied, or skipped as damaged.
    pub chain: Chain,
    pub damage: Vec<Damage>,
    /// The commits that ended a mount.
    pub unmounts: u32,
    /// Behind a controller, where the last whole commit ends.
    pub tail: Option<Tail>,
    pub corrected: bool,
    pub strained: bool,
    /// The frames of the current commit, up to the first gap.
    body: Vec<u8>,
    frames: u32,
    packing: Packing,
    decompressor: JournalDecompressor,
}

impl<S: Sink> Replay<S> {
    /// A `route` gives the blocks after the head's, in place of those that the frames name.
    pub fn run(
        chip: &dyn Device,
        frames: &FrameCodec,
        head: &Head,
        route: Option<&[BlockId]>,
        sink: S,
    ) -> Result<Self> {
        let mut replay = Self {
            sink,
            chain: Chain::found(head.epoch),
            damage: Vec::new(),
            unmounts: 0,
            tail: None,
            corrected: false,
            strained: false,
            body: Vec::new(),
            frames: 0,
            packing: Packing::Plain,
            decompressor: JournalDecompressor::default(),
        };
        let (mut ahead, mut seen) = (VecDeque::from([head.block]), FxHashSet::default());
        ahead.extend(route.into_iter().flatten());
        let (profile, mut content) = (chip.profile(), Vec::new());
        while let Some(block) = ahead.pop_front() {
            if block.0 >= chip.spec().blocks || !seen.insert(block) {
                continue;
            }
            let first = if block == head.block {
                LabelPages::of(profile).end
            } else {
                0
            };
            for page in first..profile.pages_per_block {
                let cells = chip.read(block.page(page))?;
                for n in 0..frames.per_page() {
                    let Some(decoded) =
                        frames.read(&cells, n, &head.epoch.to_le_bytes(), &mut content)
                    else {
                        continue;
                    };
                    // An earlier commit here is left from a torn journal that had the same number.
                    let frame = Frame::parse(decoded.tag.address, &content);
                    let Some(frame) = frame.filter(|frame| frame.commit >= replay.chain.commits)
                    else {
                        continue;
                    };
                    chip.add(Counter::CorrectedErrors, decoded.corrected.into());
                    replay.corrected |= decoded.corrected > 0 || cells.strained;
                    replay.strained |= decoded.strained || cells.strained;
                    if replay.chain.blocks.last() != Some(&block) {
                        replay.chain.blocks.push(block);
                    }
                    if route.is_none() {
                        ahead.clear();
                        ahead.extend(frame.successors.into_iter().flatten());
                        replay.chain.successors.clone_from(&ahead);
                    }
                    replay.chain.ends_at(page + 1);
                    replay.push(&frame);
                    if profile.has_controller() && !replay.chain.broken {
                        replay.tail = Some(Tail {
                            at: block.page(page),
                            cells: cells[..(n + 1) * frames.size()].to_vec(),
                            successor: frame.successors[0],
                        });
                    }
                }
            }
        }
        replay.chain.drop_impossible_successors(chip.spec().blocks);
        replay.decompressor = JournalDecompressor::default();
        Ok(replay)
    }

    /// Whether it ends with an unmount, and nothing is wrong with it.
    pub fn is_closed(&self) -> bool {
        self.sink.is_closed() && self.damage.is_empty() && !self.chain.broken
    }

    fn push(&mut self, frame: &Frame<'_>) {
        if frame.commit > self.chain.commits {
            self.note(Damage::Commit {
                epoch: frame.epoch,
                commit: self.chain.commits,
            });
            // Its readable start is still worth having; it ends inside a record.
            let _ = self.apply();
            self.decompressor.lose_track();
            (self.chain.commits, self.frames) = (frame.commit, 0);
        }
        self.chain.broken = true;
        if frame.index != self.frames {
            return;
        }
        self.body.extend(frame.payload);
        (self.frames, self.packing) = (self.frames + 1, frame.packing);
        if frame.last
            && let Some((stored, crc)) = self.body.split_last_chunk()
            && crc32fast::hash(stored) == u32::from_le_bytes(*crc)
        {
            self.body.truncate(stored.len());
            if let Err(damage) = self.apply() {
                self.note(damage);
            }
            self.unmounts += u32::from(self.sink.is_closed());
            if frame.commit == 0 {
                self.chain.checkpoint_blocks = self.chain.blocks.len() as u32;
            }
            (self.chain.commits, self.chain.broken, self.frames) =
                (frame.commit.saturating_add(1), false, 0);
        }
    }

    fn apply(&mut self) -> Result<(), Damage> {
        let (body, mut records) = (std::mem::take(&mut self.body), Vec::new());
        if self.packing == Packing::Plain {
            return self.sink.apply(&body);
        }
        let whole = self.chain.expanded < CHAIN_BYTES
            && self
                .decompressor
                .decompress(&body, self.packing == Packing::Restart, &mut records);
        self.chain.expanded = CHAIN_BYTES.min(self.chain.expanded + records.len());
        self.sink.apply(&records)?;
        match whole {
            // After a gap, the rest of a stream is part of the same damage.
            false if self.damage.is_empty() => Err(Damage::Malformed("a compressed commit")),
            _ => Ok(()),
        }
    }

    fn note(&mut self, damage: Damage) {
        if self.damage.len() < 100 {
            self.damage.push(damage);
        }
    }
}
