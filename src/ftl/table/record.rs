//! The records that commits and checkpoints are made of. `docs/format.md` has their bytes.
//!
//! A record starts with a varint of `count << 3 | type`. Type 7 takes three more bits of it.

use crate::bytes::{Reader, put_varint};
use crate::compress::RUN_BYTES;
use crate::error::Damage;
use crate::ftl::blocks::pool::{Age, Code, SlotId, Wear};
use crate::ftl::gc::policy::MAX_CLASSES;
use crate::ftl::page::LogicalPage;
use crate::nand::BlockId;
use crate::slot::Kind;

const MAP: u32 = 0;
const TRIM: u32 = 1;
const LOST: u32 = 2;
const DATA: u32 = 3;
const METADATA: u32 = 4;
const BLOCK: u32 = 5;
const SIGNAL: u32 = 6;
const BUNDLE: u32 = 7;
const MEMBERS: u32 = 7 + 8;
const MOVED: u32 = 7 + 2 * 8;
const RESERVE: u32 = 7 + 3 * 8;
const BLANK: u32 = 7 + 4 * 8;
const OPEN: u32 = 7 + 5 * 8;
const STAMP: u32 = 7 + 6 * 8;
const AGE: u32 = 7 + 7 * 8;

// The counts of a signal.
const CLOSED: u32 = 0;
const REBASE: u32 = 1;
const WORN_OUT: u32 = 2;
const TAGS: u32 = 3;
const LEARNT: u32 = 4;

/// Bounds the work that one map record can ask of a mount.
const MAX_EXTENT: u32 = 4096;
/// The most open blocks: one for each class, and four for other kinds of pages.
pub const OPEN_BLOCKS: usize = MAX_CLASSES + 4;
pub const BUNDLE_RUNS: usize = 32;
pub const BUNDLE_SLOTS: usize = 64;
pub const BUNDLES: u32 = 1 << 26;

/// Runs that were packed end to end, and cut into slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BundleId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId {
    pub bundle: BundleId,
    pub index: u8,
}

#[derive(Clone, Copy)]
pub struct RunSize {
    pub bytes: u16,
    pub pages: u8,
}

/// Names one unmount: the journal, and the commits that it had by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub epoch: u32,
    pub commits: u32,
}

/// What `auto` has found out about the host's writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Learnt {
    /// The code for pages that are written again and again, and for the others.
    pub codes: [Code; 2],
    /// The idle blocks that those were chosen for.
    pub idle_blocks: u32,
}

/// A record that says where pages are also drops their patches.
pub enum Record<'a> {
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
    /// Its members follow it.
    Bundle {
        id: BundleId,
        runs: Vec<RunSize>,
        slots: Vec<Option<SlotId>>,
    },
    Members {
        run: RunId,
        page: LogicalPage,
        count: u32,
    },
    Moved {
        bundle: BundleId,
        index: u8,
        slot: SlotId,
    },
    /// Behind a controller: 4 bytes of the detached tag of each slot from this one on.
    Tags(SlotId, &'a [[u8; 4]]),
    /// These pages keep the room for any data, until they are trimmed.
    Reserve {
        page: LogicalPage,
        count: u32,
    },
    Block(BlockId, Wear),
    Age(BlockId, Age),
    WornOut,
    /// The filesystem was unmounted. The next four come only with this one.
    Closed,
    Blank(BlockId),
    /// The next slot of a stream.
    Open(u8, SlotId),
    Stamp(Stamp),
    Learnt(Learnt),
}

/// The records of a commit that is being built.
#[derive(Default)]
pub struct Log {
    bytes: Vec<u8>,
    /// Pages are stored as their distance from here.
    end: u32,
    /// A record of pages in a row that may still grow.
    growing: Option<Record<'static>>,
}

/// Adds the records of one commit to those of another.
pub fn join(records: &mut Vec<u8>, more: &[u8]) {
    records.push((REBASE << 3 | SIGNAL) as u8);
    records.extend_from_slice(more);
}

impl Log {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.growing.is_none()
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    pub fn push(&mut self, record: &Record<'_>) {
        if self.grow(record) {
            return;
        }
        self.stop_growing();
        match *record {
            Record::Map { page, slot, count } => {
                self.growing = Some(Record::Map { page, slot, count })
            }
            Record::Members { run, page, count } => {
                self.growing = Some(Record::Members { run, page, count });
            }
            _ => self.write(record),
        }
    }

    fn grow(&mut self, next: &Record<'_>) -> bool {
        let (count, more) = match (&mut self.growing, next) {
            (
                Some(Record::Map { page, slot, count }),
                &Record::Map {
                    page: at,
                    slot: to,
                    count: more,
                },
            ) if (page.0 + *count, slot.0 + *count) == (at.0, to.0) => (count, more),
            (
                Some(Record::Members { run, page, count }),
                &Record::Members {
                    run: of,
                    page: at,
                    count: more,
                },
            ) if (*run, page.0 + *count) == (of, at.0) => (count, more),
            _ => return false,
        };
        let fits = *count + more <= MAX_EXTENT;
        *count += if fits { more } else { 0 };
        fits
    }

    fn stop_growing(&mut self) {
        if let Some(record) = self.growing.take() {
            self.write(&record);
        }
    }

    fn put(&mut self, numbers: impl IntoIterator<Item = u32>) {
        for number in numbers {
            put_varint(&mut self.bytes, number.into());
        }
    }

    fn start(&mut self, kind: u32, count: u32) {
        let shift = if kind & 7 == 7 { 6 } else { 3 };
        put_varint(&mut self.bytes, u64::from(count) << shift | u64::from(kind));
    }

    fn pages(&mut self, kind: u32, page: LogicalPage, count: u32) {
        self.start(kind, count);
        self.put([zigzag(page.0, self.end)]);
        self.end = page.0 + count;
    }

    fn write(&mut self, record: &Record<'_>) {
        match *record {
            Record::Map { page, slot, count } => {
                self.pages(MAP, page, count);
                self.put([slot.0]);
            }
            Record::Trim { page, count } => self.pages(TRIM, page, count),
            Record::Lost(page) => self.pages(LOST, page, 1),
            Record::Patch {
                page,
                kind,
                offset,
                bytes,
            } => {
                let kind = if kind == Kind::Metadata {
                    METADATA
                } else {
                    DATA
                };
                self.pages(kind, page, bytes.len() as u32);
                self.end = page.0;
                self.put([offset as u32]);
                self.bytes.extend_from_slice(bytes);
            }
            Record::Bundle {
                id,
                ref runs,
                ref slots,
            } => {
                self.start(BUNDLE, runs.len() as u32);
                self.put([id.0]);
                self.put(
                    runs.iter()
                        .flat_map(|run| [run.bytes.into(), run.pages.into()]),
                );
                let mut last = 0;
                self.put(slots.iter().map(|slot| {
                    slot.map_or(0, |slot| {
                        1 + zigzag(slot.0, std::mem::replace(&mut last, slot.0))
                    })
                }));
            }
            Record::Members { run, page, count } => {
                self.pages(MEMBERS, page, count);
                self.put([run.index.into()]);
            }
            Record::Moved {
                bundle,
                index,
                slot,
            } => {
                self.start(MOVED, index.into());
                self.put([bundle.0, slot.0]);
            }
            Record::Tags(slot, words) => {
                self.start(SIGNAL, TAGS);
                self.put([words.len() as u32, slot.0]);
                self.bytes.extend(words.as_flattened());
            }
            Record::Reserve { page, count } => self.pages(RESERVE, page, count),
            Record::Block(block, wear) => {
                let flags = u32::from(wear.bad) | u32::from(wear.reusable) << 1;
                self.start(BLOCK, flags | u32::from(wear.code.0) << 2);
                self.put([block.0, wear.erases]);
            }
            Record::Age(block, age) => {
                self.start(AGE, age.class.into());
                self.put([block.0, age.written]);
            }
            Record::Learnt(Learnt { codes, idle_blocks }) => {
                self.start(SIGNAL, LEARNT);
                self.put([codes[0].0.into(), codes[1].0.into(), idle_blocks]);
            }
            Record::WornOut => self.start(SIGNAL, WORN_OUT),
            Record::Closed => self.start(SIGNAL, CLOSED),
            Record::Blank(block) => self.start(BLANK, block.0),
            Record::Open(stream, slot) => {
                self.start(OPEN, stream.into());
                self.put([slot.0]);
            }
            Record::Stamp(stamp) => {
                self.start(STAMP, stamp.epoch);
                self.put([stamp.commits]);
            }
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.stop_growing();
        self.bytes
    }
}

fn zigzag(value: u32, from: u32) -> u32 {
    let step = value.wrapping_sub(from) as i32;
    (step << 1 ^ step >> 31) as u32
}

fn unzigzag(step: u32, from: u32) -> u32 {
    from.wrapping_add(step >> 1 ^ (step & 1).wrapping_neg())
}

/// What the records of a chip may refer to.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub pages: u32,
    pub slots: u32,
    pub blocks: u32,
    pub codes: u32,
    pub page_size: usize,
}

/// Reads a commit's records. Each one that it gives is within the bounds.
pub struct Records<'a> {
    fields: Reader<'a>,
    bounds: Bounds,
    end: u32,
    bundle: Option<BundleId>,
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], bounds: Bounds) -> Self {
        Self {
            fields: Reader::new(bytes, "a commit record"),
            bounds,
            end: 0,
            bundle: None,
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

    fn code(&mut self) -> Result<Code, Damage> {
        Ok(Code(self.below(1, self.bounds.codes)? as u8))
    }

    fn page(&mut self, count: u32) -> Result<LogicalPage, Damage> {
        let page = unzigzag(self.fields.varint32()?, self.end);
        self.end = self.within(page, count, self.bounds.pages)? + count;
        Ok(LogicalPage(page))
    }

    fn bundle(&mut self, runs: u32) -> Result<Record<'a>, Damage> {
        let (id, page_size) = (BundleId(self.below(1, BUNDLES)?), self.bounds.page_size);
        let run = |_| {
            let bytes = self.below(1, RUN_BYTES as u32)? as u16;
            let pages = self.below(1, (RUN_BYTES / page_size) as u32 + 1)? as u8;
            let run = RunSize { bytes, pages };
            (bytes > 0 && pages > 0)
                .then_some(run)
                .ok_or(self.fields.malformed())
        };
        let runs: Vec<RunSize> = (0..runs).map(run).collect::<Result<_, _>>()?;
        let bytes: usize = runs.iter().map(|run| usize::from(run.bytes)).sum();
        let count = self.within(bytes.div_ceil(page_size) as u32, 0, BUNDLE_SLOTS as u32 + 1)?;
        let mut last = 0;
        let slot = |_| match self.fields.varint32()?.checked_sub(1) {
            None => Ok(None),
            Some(step) => {
                last = self.within(unzigzag(step, last), 1, self.bounds.slots)?;
                Ok(Some(SlotId(last)))
            }
        };
        let slots = (0..count).map(slot).collect::<Result<_, Damage>>()?;
        self.bundle = Some(id);
        Ok(Record::Bundle { id, runs, slots })
    }

    pub fn next(&mut self) -> Result<Option<Record<'a>>, Damage> {
        let (kind, count) = loop {
            if self.fields.rest().is_empty() {
                return Ok(None);
            }
            let head = self.fields.varint()?;
            let shift = if head & 7 == 7 { 6 } else { 3 };
            let count = u32::try_from(head >> shift).map_err(|_| self.fields.malformed())?;
            match ((head % (1 << shift)) as u32, count) {
                (SIGNAL, REBASE) => self.end = 0,
                other => break other,
            }
        };
        let Bounds { slots, blocks, .. } = self.bounds;
        Ok(Some(match kind {
            MAP if count <= MAX_EXTENT => Record::Map {
                page: self.page(count)?,
                slot: SlotId(self.below(count, slots)?),
                count,
            },
            TRIM => Record::Trim {
                page: self.page(count)?,
                count,
            },
            LOST => Record::Lost(self.page(1)?),
            DATA | METADATA => Record::Patch {
                kind: if kind == DATA {
                    Kind::Data
                } else {
                    Kind::Metadata
                },
                page: self.page(0)?,
                offset: self.below(count, self.bounds.page_size as u32)? as usize,
                bytes: self.fields.take(count as usize)?,
            },
            BLOCK if count >> 2 < self.bounds.codes => Record::Block(
                BlockId(self.below(1, blocks)?),
                Wear {
                    erases: self.fields.varint32()?,
                    bad: count & 1 != 0,
                    reusable: count & 2 != 0,
                    code: Code((count >> 2) as u8),
                },
            ),
            AGE if count < MAX_CLASSES as u32 => Record::Age(
                BlockId(self.below(1, blocks)?),
                Age {
                    written: self.fields.varint32()?,
                    class: count as u8,
                },
            ),
            SIGNAL if count == LEARNT => Record::Learnt(Learnt {
                codes: [self.code()?, self.code()?],
                idle_blocks: self.fields.varint32()?,
            }),
            SIGNAL if count == CLOSED => Record::Closed,
            SIGNAL if count == WORN_OUT => Record::WornOut,
            BUNDLE if (1..=BUNDLE_RUNS as u32).contains(&count) => self.bundle(count)?,
            MEMBERS => Record::Members {
                page: self.page(count)?,
                run: RunId {
                    bundle: self.bundle.ok_or(self.fields.malformed())?,
                    index: self.below(1, BUNDLE_RUNS as u32)? as u8,
                },
                count,
            },
            MOVED if count < BUNDLE_SLOTS as u32 => Record::Moved {
                index: count as u8,
                bundle: BundleId(self.below(1, BUNDLES)?),
                slot: SlotId(self.below(1, slots)?),
            },
            SIGNAL if count == TAGS => {
                let count = self.fields.varint32()?;
                let slot = SlotId(self.below(count, slots)?);
                Record::Tags(slot, self.fields.take(4 * count as usize)?.as_chunks().0)
            }
            RESERVE => Record::Reserve {
                page: self.page(count)?,
                count,
            },
            BLANK if count < blocks => Record::Blank(BlockId(count)),
            OPEN if count < OPEN_BLOCKS as u32 => {
                Record::Open(count as u8, SlotId(self.below(1, slots)?))
            }
            STAMP => Record::Stamp(Stamp {
                epoch: count,
                commits: self.fields.varint32()?,
            }),
            _ => return Err(self.fields.malformed()),
        }))
    }
}
