//! All that the FTL knows of a chip. A port to another kind of device implements [`Device`].
//!
//! # What the FTL promises
//!
//! Between two erases, a block's pages have their first programs in rising order, and none has
//! more than the spec allows. Only [`Device::reprogram`] goes beyond that.
//!
//! # What a power cut may damage
//!
//! - Any program or erase since the last flush may be lost, wholly or in part.
//! - A cut program leaves its own cells anywhere between old and new. It may also harm the earlier
//!   pages that share those cells, which `Profile::first_sharer` names.
//! - A cut erase leaves every page of its block anywhere between old and blank.
//! - Such a *torn* page may read as blank, as whole, or as neither. Behind a controller, it may
//!   also read differently each time, until it is programmed again or erased.
//!
//! Nothing else changes.

use std::any::Any;
use std::borrow::Cow;
use std::ops::Deref;

use super::{BlockId, Cause, ChipError, ChipSpec, Meter, PageAddr, Profile};
use crate::Result;
use crate::bytes::is_zero;

/// How a device is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// As its only user.
    Write,
    /// Beside other readers. Not even the counters change.
    Read,
    /// Without a lock, so perhaps beside a running mount: cells may change under a read.
    Observe,
}

/// The charge that part of a page shall have. Offsets run on into the spare area.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    pub offset: usize,
    pub cells: &'a [u8],
}

/// A page as it was read: its data area, and the spare bytes that are the host's.
pub struct Readout<'a> {
    pub cells: Cow<'a, [u8]>,
    /// The device's own ECC came near its limit, or went past it. Only a checksum tells which.
    pub strained: bool,
}

impl Deref for Readout<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.cells
    }
}

/// A NAND chip. A program or an erase that its block fails gives [`ChipError::Failed`].
pub trait Device: Meter + Any + Send + Sync {
    fn spec(&self) -> &ChipSpec;

    /// Whether it was opened for writing. It fails once the device answers no more.
    fn status(&self) -> Result<Access, ChipError>;

    fn read(&self, at: PageAddr) -> Result<Readout<'_>>;

    /// Programs parts of a page in one operation. `cause` is only for the meter.
    fn program_spans(&mut self, at: PageAddr, spans: &[Span<'_>], cause: Cause) -> Result<()>;

    /// Adds charge to part of a page's data area, whatever programs the page has had. The FTL uses
    /// it to finish a program that a cut may have torn, and to spoil a page for good.
    fn reprogram(&mut self, at: PageAddr, span: Span<'_>) -> Result<()>;

    fn erase(&mut self, block: BlockId) -> Result<()>;

    fn is_marked_bad(&self, block: BlockId) -> Result<bool>;

    /// Behind a controller, this may erase the block.
    fn mark_bad(&mut self, block: BlockId) -> Result<()>;

    /// Returns once every operation so far would survive a cut.
    fn flush(&self) -> Result<()>;

    /// Every marked block, for a device that has a quicker way than to ask for each.
    fn marked_bad(&self) -> Result<Vec<BlockId>> {
        let mut marked = Vec::new();
        for block in (0..self.spec().blocks).map(BlockId) {
            marked.extend(self.is_marked_bad(block)?.then_some(block));
        }
        Ok(marked)
    }

    fn native_levels(&self) -> Option<&dyn NativeLevels> {
        None
    }

    fn native_levels_mut(&mut self) -> Option<&mut dyn NativeLevels> {
        None
    }
}

/// Raising any cell to any higher level, as the papers on rewrite codes assume. No real chip has
/// these commands. Levels pass as a plane for each binary digit, the lowest first.
pub trait NativeLevels {
    /// The levels of a row's cells, at the cost of reading each of its pages.
    fn read_levels(&self, block: BlockId, row: u32) -> Result<Vec<u8>>;

    /// Raises parts of a row to the levels that `spans` give, as planes of equal length. It is
    /// one operation, at the cost of a program of each page. A refused raise changes nothing.
    fn raise(&mut self, block: BlockId, row: u32, spans: &[Span<'_>], cause: Cause) -> Result<()>;
}

impl dyn Device {
    pub fn profile(&self) -> &Profile {
        &self.spec().profile
    }

    pub fn writable(&self) -> bool {
        self.status() == Ok(Access::Write)
    }

    /// Fails once the power is cut.
    pub fn check_power(&self) -> Result<(), ChipError> {
        self.status().map(drop)
    }

    /// Charges a page's data area from byte `offset` on. That part then neither holds anything
    /// nor looks blank.
    pub fn invalidate(&mut self, at: PageAddr, offset: usize) -> Result<()> {
        let cells = &vec![0xFF; self.profile().page_size - offset];
        self.reprogram(at, Span { offset, cells })
    }

    /// Whether a page shows no charge. A controller's free spare bytes have no ECC, and do not count.
    pub fn is_blank(&self, at: PageAddr) -> Result<bool> {
        let (page, profile) = (self.read(at)?, self.profile());
        Ok(is_zero(match profile.has_controller() {
            true => &page[..profile.page_size],
            false => &page,
        }))
    }

    /// Programs a page from its start.
    pub fn program(&mut self, at: PageAddr, cells: &[u8], cause: Cause) -> Result<()> {
        self.program_spans(at, &[Span { offset: 0, cells }], cause)
    }
}

impl<D: Device> From<D> for Box<dyn Device> {
    fn from(device: D) -> Self {
        Box::new(device)
    }
}
