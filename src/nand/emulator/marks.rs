//! Bad-block marks: charge at the start of the spare area, in the pages that the profile names.
//!
//! Format version 1 stored its tags there, so its used blocks all seem bad.

use std::ops::Range;

use super::{Chip, record};
use crate::Result;
use crate::nand::{BlockId, MARKER_BYTES};

impl Chip {
    fn marker(&self, page: u32) -> Range<usize> {
        let start = self.page_bytes(page).start + self.profile().page_size;
        start..start + MARKER_BYTES
    }

    /// Whether a mark is more than a few flipped cells, as that of [`Self::mark_bad`] is.
    pub(super) fn has_mark(&self, block: BlockId) -> Result<bool> {
        for page in self.profile().mark_pages() {
            if self.peek(block, self.marker(page))?[0].count_ones() >= 4 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes the mark as a driver does, past the rules for programs. Behind a controller the block
    /// is drained first, since Linux erases it.
    pub fn mark_bad(&mut self, block: BlockId) -> Result<()> {
        self.check_power()?;
        if self.profile().has_controller() {
            self.disturb(block)?.fill(0);
        }
        #[cfg(test)]
        self.record_event(|| super::Event::Mark(block));
        for page in self.profile().mark_pages() {
            let marker = self.locate(block, self.marker(page))?;
            self.file.backing.bytes_mut(marker)?.fill(0xFF);
        }
        // A block that is marked before its first erase came so from the factory.
        let words = self.file.record_mut(block)?;
        match record::word(words, record::ERASES) | record::word(words, record::TOP) {
            0 => self
                .file
                .set_flags(block, record::FAILED | record::FACTORY_BAD),
            _ => self.file.set_flags(block, record::FAILED),
        }
    }

    /// Makes `block` refuse every program and erase, and marks it as the factory does.
    pub fn mark_factory_bad(&mut self, block: BlockId) -> Result<()> {
        self.mark_bad(block)?;
        self.file.set_flags(block, record::FACTORY_BAD)
    }

    /// Reads the marks of the whole chip.
    pub fn marked_bad(&self) -> Result<Vec<BlockId>> {
        // On a large new chip, the host need not fetch a page of each untouched block.
        let touched = self.file.map_records(|words| {
            record::word(words, record::TOP) | record::word(words, record::FLAGS) != 0
        })?;
        let mut marked = Vec::new();
        for (block, touched) in (0..).map(BlockId).zip(touched) {
            if touched && self.has_mark(block)? {
                marked.push(block);
            }
        }
        Ok(marked)
    }
}
