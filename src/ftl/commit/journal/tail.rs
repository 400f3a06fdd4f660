//! Makes the end of a journal certain, on a chip whose torn pages read differently each time.
//!
//! A commit whose last program was cut may be whole for one mount and not for the next. Each
//! mount erases blocks that its own view does not need, so two views would ruin each other. Before
//! it erases anything, a mount therefore makes its view the only one:
//!
//! - it programs the last page of the last whole commit once more, which firms its weak cells;
//! - it invalidates the place where the next commit would begin, and the first frame of each
//!   checkpoint that did not finish.

use crate::Result;
use crate::bytes::is_zero;
use crate::ftl::blocks::media::Media;
use crate::nand::{BlockId, PageAddr, Span};
use crate::slot::LabelPages;

/// The last page of the last whole commit.
pub struct Tail {
    pub at: PageAddr,
    /// Its cells, up to the end of that commit's last frame.
    pub cells: Vec<u8>,
    /// The block in which the chain would go on.
    pub successor: Option<BlockId>,
}

/// Whether the page was invalidated. Frames start with 4 bytes of which 17 cells have charge.
fn is_invalid(media: &Media, at: PageAddr) -> Result<bool> {
    let page = media.chip.read(at)?;
    Ok(page[..4].iter().map(|byte| byte.count_ones()).sum::<u32>() >= 28)
}

/// A block that fails here is retired, and the checkpoint that follows leaves it behind.
fn invalidate(media: &mut Media, at: PageAddr, offset: usize) -> Result<()> {
    let done = media.chip.invalidate(at, offset);
    media.retire_on_failure(done).map(drop)
}

impl Tail {
    /// Those in which a marker may lie, or a commit begin.
    fn later_pages(&self, media: &Media) -> Vec<PageAddr> {
        let (PageAddr { block, page }, profile) = (self.at, media.chip.profile());
        let later = page + 1..profile.pages_per_block;
        let apart = later.filter(|&later| profile.first_sharer(later) == later);
        apart.map(|page| block.page(page)).collect()
    }

    /// Makes sure that the commit stays whole, and that no other follows it in its page.
    pub fn firm(&self, media: &mut Media) -> Result<()> {
        let (at, cells) = (self.at, &self.cells[..]);
        // Once anything has followed, its program had come to an end.
        let next = self.later_pages(media).first().copied();
        if next.map_or(Ok(true), |next| media.chip.is_blank(next))? {
            let done = media.chip.reprogram(at, Span { offset: 0, cells });
            media.retire_on_failure(done)?;
        }
        if !is_zero(&media.chip.read(at)?[cells.len()..media.page_size()]) {
            invalidate(media, at, cells.len())?;
        }
        media.chip.flush()
    }

    /// Makes sure that no commit follows it in a later page either.
    pub fn end_chain(&self, media: &mut Media) -> Result<()> {
        // The next commit comes after the marker, if there is one.
        for at in self.later_pages(media) {
            if !is_invalid(media, at)? {
                return invalidate(media, at, 0);
            }
        }
        let exists = |block: &BlockId| block.0 < media.chip.spec().blocks;
        match self.successor.filter(exists) {
            Some(block) if block != self.at.block && media.pool.live(block) == 0 => {
                media.erase(block).map(drop)
            }
            _ => Ok(()),
        }
    }
}

/// Makes sure that the journal which begins in `head` never gets a whole checkpoint.
pub fn end_aborted(media: &mut Media, head: BlockId) -> Result<()> {
    let at = head.page(LabelPages::of(media.chip.profile()).end);
    match media.chip.is_blank(at)? || is_invalid(media, at)? {
        true => Ok(()),
        false => invalidate(media, at, 0),
    }
}
