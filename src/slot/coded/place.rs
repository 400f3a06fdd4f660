//! Where the cells of coded slots lie in a block.
//!
//! Slots follow each other through the block's *usable bytes*: row after row, each row's pages
//! from the lowest, and each page without its bad-block marker. Where pages share cells, a slot
//! is whole rows, so a torn program harms no other slot.
//!
//! On native levels a row is one page's worth of usable bytes, with a plane for each binary digit
//! of a level. A torn raise harms only the cells that it raises, so those slots share rows.

use std::ops::Range;

use crate::Result;
use crate::nand::{BlockId, Cause, ChipError, Device, Profile, Rows, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Placement {
    pub page_size: usize,
    /// The usable bytes of a page.
    pub usable: usize,
    marker: usize,
    pub rows: Rows,
    native: bool,
}

/// The part of a slot that lies in one page, or in one row of native cells.
struct Piece {
    /// Its place among the block's pages or rows, as slots pass through them.
    nth: u32,
    /// In the data area and in the spare area: the offset in the page, and the slot's bytes.
    parts: [(usize, Range<usize>); 2],
}

impl Placement {
    pub fn new(profile: &Profile, marker: usize) -> Self {
        Self {
            page_size: profile.page_size,
            usable: profile.raw_page() - marker,
            marker,
            rows: profile.rows(),
            native: false,
        }
    }

    /// The same block, for a code on its native levels if `native`.
    pub fn with_native(self, native: bool) -> Self {
        Self { native, ..self }
    }

    /// The planes of a slot's cells, each as long as its usable bytes.
    pub fn planes(self) -> usize {
        if self.native {
            self.rows.bits() as usize
        } else {
            1
        }
    }

    pub fn block_bytes(self) -> usize {
        self.usable * (self.rows.count() * self.rows.bits()) as usize / self.planes()
    }

    /// A slot is a whole number of these bytes.
    pub fn unit(self) -> usize {
        match self.rows.bits() {
            bits if bits > 1 && !self.native => bits as usize * self.usable,
            _ => 1,
        }
    }

    fn page(self, piece: &Piece) -> u32 {
        let bits = self.rows.bits();
        self.rows.page(piece.nth / bits, piece.nth % bits)
    }

    fn pieces(self, slot: Range<usize>) -> impl Iterator<Item = Piece> {
        let pages = slot.start / self.usable..slot.end.div_ceil(self.usable);
        pages.map(move |nth| {
            let start = nth * self.usable;
            let part = |area: Range<usize>, gap: usize| {
                let [from, to] =
                    [slot.start, slot.end].map(|at| at.saturating_sub(start).min(area.end));
                let [from, to] = [from.max(area.start), to.max(area.start)];
                let first = (start + from).clamp(slot.start, slot.end) - slot.start;
                (from + gap, first..first + to - from)
            };
            Piece {
                nth: nth as u32,
                parts: [
                    part(0..self.page_size, 0),
                    part(self.page_size..self.usable, self.marker),
                ],
            }
        })
    }

    /// The cells of the slot that has these usable bytes.
    pub fn read(self, chip: &dyn Device, block: BlockId, slot: Range<usize>) -> Result<Vec<u8>> {
        if self.native {
            return self.read_levels(chip, block, slot);
        }
        let mut cells = Vec::with_capacity(slot.len());
        for piece in self.pieces(slot) {
            let page = chip.read(block.page(self.page(&piece)))?;
            for (offset, bytes) in piece.parts {
                cells.extend_from_slice(&page[offset..][..bytes.len()]);
            }
        }
        Ok(cells)
    }

    fn read_levels(self, chip: &dyn Device, block: BlockId, slot: Range<usize>) -> Result<Vec<u8>> {
        let mut cells = vec![0; self.planes() * slot.len()];
        for piece in self.pieces(slot.clone()) {
            let row = chip
                .native_levels()
                .ok_or(ChipError::NoNativeLevels)?
                .read_levels(block, piece.nth)?;
            let planes = row.chunks(row.len() / self.planes());
            for (cells, plane) in cells.chunks_mut(slot.len()).zip(planes) {
                for (offset, bytes) in piece.parts.clone() {
                    cells[bytes.clone()].copy_from_slice(&plane[offset..][..bytes.len()]);
                }
            }
        }
        Ok(cells)
    }

    fn raise(
        self,
        chip: &mut dyn Device,
        block: BlockId,
        slot: Range<usize>,
        cells: &[u8],
        cause: Cause,
    ) -> Result<()> {
        for piece in self.pieces(slot.clone()) {
            let parts = piece.parts.map(|(offset, bytes)| {
                let planes = cells.chunks(slot.len()).map(|plane| &plane[bytes.clone()]);
                (offset, planes.collect::<Vec<_>>().concat())
            });
            let spans = parts.each_ref().map(|(offset, cells)| Span {
                offset: *offset,
                cells,
            });
            chip.native_levels_mut()
                .ok_or(ChipError::NoNativeLevels)?
                .raise(block, piece.nth, &spans, cause)?;
        }
        Ok(())
    }

    /// Programs a slot's pages, with no change if there are no `cells`.
    ///
    /// Pages have their first programs in order, and those of later slots may lie between this
    /// one's. So if this may be its `first` program, they get an empty one on the way.
    pub fn program(
        self,
        chip: &mut dyn Device,
        block: BlockId,
        slot: Range<usize>,
        cells: Option<&[u8]>,
        first: bool,
        cause: Cause,
    ) -> Result<()> {
        if self.native {
            return self.raise(chip, block, slot, cells.unwrap_or_default(), cause);
        }
        let bits = self.rows.bits();
        let mut unprogrammed = match (slot.start / self.usable) as u32 / bits {
            _ if !first => u32::MAX,
            0 => 0,
            row => self.rows.page(row - 1, bits - 1) + 1,
        };
        let mut pieces: Vec<_> = self
            .pieces(slot)
            .map(|piece| (self.page(&piece), piece))
            .collect();
        pieces.sort_unstable_by_key(|&(page, _)| page);
        for (own, piece) in pieces {
            for page in unprogrammed..own {
                chip.program_spans(block.page(page), &[], cause)?;
            }
            unprogrammed = unprogrammed.max(own + 1);
            let spans = piece.parts.map(|(offset, bytes)| Span {
                offset,
                cells: cells.map_or(&[], |cells| &cells[bytes]),
            });
            chip.program_spans(block.page(own), &spans, cause)?;
        }
        Ok(())
    }
}
