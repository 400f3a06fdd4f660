//! The emulator as the FTL sees it, and the way back for those who inject faults.

use std::any::Any;

use super::Chip;
use super::controller::Controller;
use crate::Result;
use crate::nand::{
    Access, BlockCounters, BlockId, Cause, ChipError, ChipSpec, Counter, Device, Meter,
    NativeLevels, PageAddr, Readout, Span,
};

impl Device for Chip {
    fn spec(&self) -> &ChipSpec {
        Chip::spec(self)
    }

    fn status(&self) -> Result<Access, ChipError> {
        self.check_power().map(|()| self.file.backing.access())
    }

    fn read(&self, at: PageAddr) -> Result<Readout<'_>> {
        let cells = Chip::read(self, at)?;
        match Controller::of(self.profile()) {
            Some(controller) => self.correct(&controller, at, cells.into_owned()),
            None => Ok(Readout {
                cells,
                strained: false,
            }),
        }
    }

    fn program_spans(&mut self, at: PageAddr, spans: &[Span<'_>], cause: Cause) -> Result<()> {
        if !self.profile().has_controller() {
            return Chip::program_spans(self, at, spans, cause);
        }
        self.locate(at.block, self.page_bytes(at.page))?;
        self.check_turn(at)?;
        self.add_charge(at, spans, cause)
    }

    fn reprogram(&mut self, at: PageAddr, span: Span<'_>) -> Result<()> {
        self.add_charge(at, &[span], Cause::Commit)
    }

    fn erase(&mut self, block: BlockId) -> Result<()> {
        Chip::erase(self, block)
    }

    fn is_marked_bad(&self, block: BlockId) -> Result<bool> {
        self.has_mark(block)
    }

    fn mark_bad(&mut self, block: BlockId) -> Result<()> {
        Chip::mark_bad(self, block)
    }

    fn flush(&self) -> Result<()> {
        Chip::flush(self)
    }

    fn marked_bad(&self) -> Result<Vec<BlockId>> {
        Chip::marked_bad(self)
    }

    fn native_levels(&self) -> Option<&dyn NativeLevels> {
        Some(self)
    }

    fn native_levels_mut(&mut self) -> Option<&mut dyn NativeLevels> {
        Some(self)
    }
}

impl Meter for Chip {
    fn add(&self, counter: Counter, amount: u64) {
        Chip::add(self, counter, amount);
    }

    fn count(&self, counter: Counter) -> u64 {
        Chip::count(self, counter)
    }

    fn note_slot_write(&mut self, block: BlockId) -> Result<()> {
        self.file.note_slot_write(block)
    }

    fn note_code(&mut self, block: BlockId, code: u8) -> Result<()> {
        self.file.note_code(block, code)
    }

    fn block_counters(&self) -> Result<Vec<BlockCounters>> {
        Chip::block_counters(self)
    }
}

/// Each gives `None` for another kind of device.
impl dyn Device {
    pub fn emulator(&self) -> Option<&Chip> {
        (self as &dyn Any).downcast_ref()
    }

    pub fn emulator_mut(&mut self) -> Option<&mut Chip> {
        (self as &mut dyn Any).downcast_mut()
    }

    pub fn into_emulator(self: Box<Self>) -> Option<Chip> {
        (self as Box<dyn Any>).downcast().ok().map(|chip| *chip)
    }
}
