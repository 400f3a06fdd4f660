//! The records that commits and checkpoints are made of.
//!
//! A record starts with a varint of `count << 3 | type`. A page is a zigzag varint, counted
//! from the page at which the previous record ended.
//!
//! | Type | Record | Count | Then |
//! |---|---|---|---|
//! | 0 | map | pages | page, first slot |
//! | 1 | trim | pages | page |
//! | 2 | lost | 1 | page |
//! | 3, 4 | patch of data, of metadata | bytes | page, offset, the bytes |
//! | 5 | block | 1 if bad, 2 if its slots may be reused | block, erases |
//! | 6 | closed | 0 | |

use super::LogicalPage;
use super::blocks::{SlotId, Wear};
use crate::bytes::{Reader, put_varint};
use crate::error::Damage;
use crate::nand::BlockId;
use crate::slot::Kind;

const MAP: u64 = 0;
const TRIM: u64 = 1;
const LOST: u64 = 2;
const DATA: u64 = 3;
const METADATA: u64 = 4;
const BLOCK: u64 = 5;
const CLOSED: u64 = 6;
/// Bounds the work that one map record can ask of a mount.
const MAX_RUN: u32 = 4096;

/// Mapping, trimming or losing a page also drops its patch.
pub(super) enum Record<'a> {
    Map {
        page: LogicalPage,
        slot: SlotId,
        count: u32,
    },
    Trim {
        page: LogicalPage,
        count: u32,
    },
    Lost(LogicalPage),
    Patch {
        page: LogicalPage,
        kind: Kind,
        offset: usize,
        bytes: &'a [u8],
    },
    Block(BlockId, Wear),
    /// The filesystem was unmounted, so nothing follows.
    Closed,
}

/// The records of a commit that is being built.
#[derive(Default)]
pub(super) struct Log {
    bytes: Vec<u8>,
    end: u32,
    /// A map record that may still grow: its page, slot and count.
    run: Option<(LogicalPage, SlotId, u32)>,
}

impl Log {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.run.is_none()
    }

    fn start(&mut self, kind: u64, count: u32) {
        self.end_run();
        put_varint(&mut self.bytes, u64::from(count) << 3 | kind);
    }

    fn page(&mut self, page: LogicalPage, advance: u32) {
        let step = i64::from(page.0) - i64::from(self.end);
        put_varint(&mut self.bytes, (step << 1 ^ step >> 63) as u64);
        self.end = page.0 + advance;
    }

    fn end_run(&mut self) {
        if let Some((page, slot, count)) = self.run.take() {
            self.start(MAP, count);
            self.page(page, count);
            put_varint(&mut self.bytes, slot.0.into());
        }
    }

    pub fn map(&mut self, page: LogicalPage, slot: SlotId) {
        match &mut self.run {
            Some((first, at, count))
                if *count < MAX_RUN && (first.0 + *count, at.0 + *count) == (page.0, slot.0) =>
            {
                *count += 1;
            }
            _ => {
                self.end_run();
                self.run = Some((page, slot, 1));
            }
        }
    }

    pub fn trim(&mut self, page: LogicalPage, count: u32) {
        self.start(TRIM, count);
        self.page(page, count);
    }

    pub fn lost(&mut self, page: LogicalPage) {
        self.start(LOST, 1);
        self.page(page, 1);
    }

    pub fn patch(&mut self, page: LogicalPage, kind: Kind, offset: usize, bytes: &[u8]) {
        self.start(
            if kind == Kind::Metadata {
                METADATA
            } else {
                DATA
            },
            bytes.len() as u32,
        );
        self.page(page, 0);
        put_varint(&mut self.bytes, offset as u64);
        self.bytes.extend_from_slice(bytes);
    }

    pub fn block(&mut self, block: BlockId, wear: Wear) {
        self.start(BLOCK, u32::from(wear.bad) | u32::from(wear.reusable) << 1);
        put_varint(&mut self.bytes, block.0.into());
        put_varint(&mut self.bytes, wear.erases.into());
    }

    pub fn closed(&mut self) {
        self.start(CLOSED, 0);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.end_run();
        self.bytes
    }
}

/// What the records of a chip may refer to.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub pages: u32,
    pub slots: u32,
    pub blocks: u32,
    pub page_size: usize,
}

/// Reads a commit's records. Each one that it gives is within the bounds.
pub(super) struct Records<'a> {
    fields: Reader<'a>,
    bounds: Bounds,
    end: u32,
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], bounds: Bounds) -> Self {
        Self {
            fields: Reader::new(bytes, "a commit record"),
            bounds,
            end: 0,
        }
    }

    fn within(&self, start: u32, count: u32, limit: u32) -> Result<u32, Damage> {
        if start < limit && count <= limit - start {
            Ok(start)
        } else {
            Err(self.fields.malformed())
        }
    }

    fn below(&mut self, count: u32, limit: u32) -> Result<u32, Damage> {
        let start = self.fields.varint32()?;
        self.within(start, count, limit)
    }

    fn page(&mut self, count: u32) -> Result<LogicalPage, Damage> {
        let step = self.fields.varint32()?;
        let page = self.end.wrapping_add(step >> 1 ^ (step & 1).wrapping_neg());
        self.end = self.within(page, count, self.bounds.pages)? + count;
        Ok(LogicalPage(page))
    }

    pub fn next(&mut self) -> Result<Option<Record<'a>>, Damage> {
        if self.fields.rest().is_empty() {
            return Ok(None);
        }
        let head = self.fields.varint32()?;
        let count = head >> 3;
        Ok(Some(match u64::from(head & 7) {
            MAP if count <= MAX_RUN => Record::Map {
                page: self.page(count)?,
                slot: SlotId(self.below(count, self.bounds.slots)?),
                count,
            },
            TRIM => Record::Trim {
                page: self.page(count)?,
                count,
            },
            LOST => Record::Lost(self.page(1)?),
            kind @ (DATA | METADATA) => Record::Patch {
                kind: if kind == DATA {
                    Kind::Data
                } else {
                    Kind::Metadata
                },
                page: self.page(0)?,
                offset: self.below(count, self.bounds.page_size as u32)? as usize,
                bytes: self.fields.take(count as usize)?,
            },
            BLOCK => {
                let block = BlockId(self.below(1, self.bounds.blocks)?);
                Record::Block(
                    block,
                    Wear {
                        erases: self.fields.varint32()?,
                        bad: count & 1 != 0,
                        reusable: count & 2 != 0,
                    },
                )
            }
            CLOSED => Record::Closed,
            _ => return Err(self.fields.malformed()),
        }))
    }
}
