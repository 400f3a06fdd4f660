//! A filesystem that `nandwrite` can put on a chip with any bad blocks.
//!
//! `nandwrite` skips bad blocks, so nothing lands where the journal says. The dump therefore has
//! only the blocks that are needed, after a *manifest* that gives the number that each one had:
//!
//! ```text
//! manifest | the journal's blocks, in order | the blocks with live slots
//! ```
//!
//! A mount counts through the good blocks to see where each has landed. Its first change writes a
//! checkpoint with the true numbers, and no block gets a mark before that.

use std::sync::Arc;

use crate::bytes::Reader;
use crate::error::Damage;
use crate::ftl::blocks::pool::SlotId;
use crate::nand::{BlockId, Device};
use crate::slot::FrameCodec;
use crate::{Error, Result};

/// It starts each frame, where those of a journal have their epoch.
const MAGIC: &[u8; 8] = b"manifest";

pub struct Manifest {
    pub epoch: u32,
    /// How many of the blocks are the journal's.
    pub journal: usize,
    pub blocks: Vec<BlockId>,
}

/// Where a manifest's blocks have landed.
#[derive(Clone)]
pub struct Relocation {
    pub epoch: u32,
    pub manifest: BlockId,
    pub journal: Arc<[BlockId]>,
    /// For each block of the image, its place on this chip.
    places: Arc<[BlockId]>,
    block_slots: u32,
}

impl Manifest {
    /// The data areas of the manifest's block.
    pub fn to_cells(&self, chip: &dyn Device, frames: &FrameCodec) -> Result<Vec<u8>> {
        let head = [self.epoch, self.journal as u32, self.blocks.len() as u32];
        let words = head
            .into_iter()
            .chain(self.blocks.iter().map(|block| block.0));
        let bytes: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
        let mut cells = vec![0; chip.profile().block_size() as usize];
        let pieces = bytes.chunks(frames.capacity() - MAGIC.len());
        if pieces.len() > cells.len() / frames.size() {
            return Err(Error::Invalid(format!(
                "the filesystem has {} blocks in use, and one block cannot list so many; run `cflashfs pack` on the device",
                self.blocks.len()
            )));
        }
        for (n, piece) in pieces.enumerate() {
            frames.encode(
                n as u32,
                &[MAGIC, piece].concat(),
                0,
                &mut cells[n * frames.size()..],
            );
        }
        Ok(cells)
    }

    fn read(chip: &dyn Device, frames: &FrameCodec, block: BlockId) -> Result<Option<Self>> {
        let (mut bytes, mut content) = (Vec::new(), Vec::new());
        'pages: for page in 0..chip.profile().pages_per_block {
            let cells = chip.read(block.page(page))?;
            for n in 0..frames.per_page() {
                if frames.read(&cells, n, MAGIC, &mut content).is_none() {
                    break 'pages;
                }
                bytes.extend(&content[MAGIC.len()..]);
            }
        }
        // One that a cut erase has left in part belongs to a journal that is gone.
        let mut fields = Reader::new(&bytes, "the manifest");
        let mut parse = || {
            let (epoch, journal, count) = (fields.u32()?, fields.u32()? as usize, fields.u32()?);
            let blocks = (0..count).map(|_| fields.u32().map(BlockId));
            Ok::<_, Damage>(Self {
                epoch,
                journal,
                blocks: blocks.collect::<Result<_, _>>()?,
            })
        };
        Ok(parse().ok())
    }
}

impl Relocation {
    /// Reads the manifest in the chip's first good block, if one is there.
    pub fn find(chip: &dyn Device, frames: &FrameCodec) -> Result<Option<Self>> {
        let count = chip.spec().blocks;
        let good = |block| {
            chip.is_marked_bad(block)
                .map(|bad| (!bad).then_some(block))
                .transpose()
        };
        let mut good = (0..count).map(BlockId).filter_map(good);
        let Some(first) = good.next().transpose()? else {
            return Ok(None);
        };
        let Some(manifest) = Manifest::read(chip, frames, first)? else {
            return Ok(None);
        };
        let landed: Vec<BlockId> = good.take(manifest.blocks.len()).collect::<Result<_>>()?;
        let possible = landed.len() == manifest.blocks.len()
            && (1..=landed.len()).contains(&manifest.journal)
            && manifest.blocks.iter().all(|block| block.0 < count);
        // Older commits name blocks that were left out. Later ones supersede those slots.
        let mut places = vec![first; count as usize];
        Ok(possible.then(|| {
            for (block, &place) in manifest.blocks.iter().zip(&landed) {
                places[block.index()] = place;
            }
            Self {
                epoch: manifest.epoch,
                manifest: first,
                journal: landed[..manifest.journal].into(),
                places: places.into(),
                block_slots: chip.profile().pages_per_block,
            }
        }))
    }

    pub fn slot(&self, slot: SlotId) -> SlotId {
        let place = self.places[(slot.0 / self.block_slots) as usize];
        SlotId(place.0 * self.block_slots + slot.0 % self.block_slots)
    }
}
