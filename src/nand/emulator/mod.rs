//! The emulator: cells in a mapped file, the rules of NAND, a clock and faults.
//!
//! It refuses whatever a real chip forbids, so every wear figure is that of a legal sequence of
//! operations.

pub mod ageing;
mod controller;
mod device;
mod faults;
mod marks;
mod native;
mod raw_errors;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use super::counters::CounterFile;
use super::counters::record::{self, RECORD_COUNTERS};
use super::{
    Access, BlockCounters, BlockId, Cause, ChipError, ChipSpec, Counter, PageAddr, Profile, Span,
    lock,
};
use crate::bytes::is_zero;
use crate::{Error, Result};
use faults::{PowerCut, Tear};

/// An operation that a test has recorded, to replay it up to a cut.
#[cfg(test)]
#[derive(Clone)]
pub(crate) enum Event {
    Program(PageAddr, Vec<(usize, Vec<u8>)>),
    Raise(BlockId, u32, Vec<(usize, Vec<u8>)>),
    Erase(BlockId),
    Flush,
    /// The block begins to fail.
    Fail(BlockId),
    Mark(BlockId),
}

#[cfg(test)]
impl Span<'_> {
    fn recorded(spans: &[Self]) -> Vec<(usize, Vec<u8>)> {
        spans.iter().map(|s| (s.offset, s.cells.to_vec())).collect()
    }
}

/// An emulated NAND chip.
pub struct Chip {
    file: CounterFile,
    host_sync: bool,
    cut: Option<PowerCut>,
    powered: bool,
    /// Seeds what weak cells show at the next read.
    weak_reads: AtomicU64,
    #[cfg(test)]
    pub(crate) events: parking_lot::Mutex<Option<Vec<Event>>>,
}

impl Chip {
    fn new(file: CounterFile) -> Self {
        Self {
            weak_reads: file.backing.count(Counter::ClockNanos).into(),
            file,
            host_sync: true,
            cut: None,
            powered: true,
            #[cfg(test)]
            events: Default::default(),
        }
    }

    /// A blank chip that lives in memory.
    pub fn in_memory(spec: ChipSpec) -> Result<Self> {
        CounterFile::in_memory(spec, ChipSpec::image_bytes).map(Self::new)
    }

    /// Makes a blank chip in `file`, which is empty. `path` names it in messages.
    pub fn create(file: File, path: &Path, spec: ChipSpec, sparse: bool) -> Result<Self> {
        lock::acquire(&file, path, true)?;
        let mut file = CounterFile::create(file, path, spec, ChipSpec::image_bytes)?;
        if !sparse {
            file.backing.claim(0..file.spec.image_bytes())?;
        }
        Ok(Self::new(file))
    }

    /// Opens an image. A file that is refused is left untouched.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let writable = access == Access::Write;
        // O_NONBLOCK, so that a FIFO is refused and not waited for.
        let file = OpenOptions::new()
            .read(true)
            .write(writable)
            .custom_flags(libc::O_NONBLOCK)
            .open(path);
        let file = file.map_err(Error::host(path))?;
        if !file.metadata().map_err(Error::host(path))?.is_file() {
            return Err(Error::Invalid(format!(
                "{} is not a cflashfs image: it is not a regular file",
                path.display()
            )));
        }
        if access != Access::Observe {
            lock::acquire(&file, path, writable)?;
        }
        CounterFile::open(file, path, access, ChipSpec::image_bytes).map(Self::new)
    }

    pub fn spec(&self) -> &ChipSpec {
        &self.file.spec
    }

    pub fn profile(&self) -> &Profile {
        &self.file.spec.profile
    }

    pub fn writable(&self) -> bool {
        self.file.backing.writable()
    }

    /// Where `bytes` of a block, counted over its pages and spare areas, lie in the image.
    fn locate(&self, block: BlockId, bytes: Range<usize>) -> Result<Range<usize>, ChipError> {
        if block.0 >= self.file.spec.blocks
            || bytes.start > bytes.end
            || bytes.end > self.profile().raw_block()
        {
            return Err(ChipError::OutOfRange);
        }
        let base = self.file.spec.cells_offset(block);
        Ok(base + bytes.start..base + bytes.end)
    }

    fn page_bytes(&self, page: u32) -> Range<usize> {
        let raw = self.profile().raw_page();
        page as usize * raw..(page as usize + 1) * raw
    }

    fn tick(&self, micros: f64) {
        self.add(Counter::ClockNanos, (micros * 1000.0).round() as u64);
    }

    /// Fails once the power is cut.
    pub fn check_power(&self) -> Result<(), ChipError> {
        if self.powered {
            Ok(())
        } else {
            Err(ChipError::PowerCut)
        }
    }

    /// Reads a page with its spare area, past any controller.
    pub fn read(&self, at: PageAddr) -> Result<Cow<'_, [u8]>> {
        let mut cells = self.read_bytes(at.block, self.page_bytes(at.page))?;
        self.add_raw_errors(at, &mut cells)?;
        Ok(cells)
    }

    /// Reads a stretch of a block, at the cost of every page that it touches.
    pub fn read_bytes(&self, block: BlockId, bytes: Range<usize>) -> Result<Cow<'_, [u8]>> {
        self.check_power()?;
        let cells = self.peek(block, bytes.clone())?;
        let raw = self.profile().raw_page();
        self.count_reads(bytes.end.div_ceil(raw) - bytes.start / raw);
        Ok(cells)
    }

    fn count_reads(&self, pages: usize) {
        self.add(Counter::Reads, pages as u64);
        self.tick(self.profile().read_us * pages as f64);
    }

    /// Programs all of a page and its spare area, or their first `cells.len()` bytes.
    pub fn program(&mut self, at: PageAddr, cells: &[u8], cause: Cause) -> Result<()> {
        self.program_spans(at, &[Span { offset: 0, cells }], cause)
    }

    /// Programs parts of a page in one operation. A refused program changes nothing.
    pub fn program_spans(&mut self, at: PageAddr, spans: &[Span<'_>], cause: Cause) -> Result<()> {
        self.locate(at.block, self.page_bytes(at.page))?;
        self.check_turn(at)?;
        self.charge(at, spans, cause)
    }

    /// A program that only physics binds, and not the datasheet.
    pub(crate) fn charge(&mut self, at: PageAddr, spans: &[Span<'_>], cause: Cause) -> Result<()> {
        let page = self.locate(at.block, self.page_bytes(at.page))?;
        self.usable_record(at.block)?;
        let reprogram = self.check_charge(at, spans, page.clone())?;
        #[cfg(test)]
        self.record_event(|| Event::Program(at, Span::recorded(spans)));
        self.file.backing.claim(page.clone())?;
        let failing = self.count_program(at, reprogram, cause)?;

        let mut fault = self.fault(at.block, failing)?;
        self.note_weak_sectors(
            at,
            spans,
            reprogram,
            fault.as_ref().map(|(_, error)| *error),
        )?;
        let cells = self.file.backing.bytes_mut(page.clone())?;
        for span in spans {
            let cells = &mut cells[span.offset..][..span.cells.len()];
            match &mut fault {
                None => cells.copy_from_slice(span.cells),
                Some((tear, _)) => tear.apply(cells, |at, _| span.cells[at]),
            }
        }
        let Some((mut tear, error)) = fault else {
            return Ok(());
        };
        if error == ChipError::PowerCut {
            self.tear_sharers(at, spans, &mut tear)?;
        }
        Err(error.into())
    }

    /// Counts a program, and says whether its block is to fail it.
    fn count_program(&mut self, at: PageAddr, reprogram: bool, cause: Cause) -> Result<bool> {
        self.file.note_program(at, reprogram, cause)?;
        let flags = record::word(self.file.record_mut(at.block)?, record::FLAGS);
        self.tick(self.profile().program_us);
        Ok(flags & record::FAILING != 0)
    }

    /// Cells that stop between two levels read wrongly in their earlier pages too. Only those
    /// are safe that the program leaves out, or that are erased and were to stay so.
    fn tear_sharers(&mut self, at: PageAddr, spans: &[Span<'_>], tear: &mut Tear) -> Result<()> {
        let rows = self.profile().rows();
        let (row, bit) = rows.locate(at.page);
        for page in rows.pages(row).take(bit as usize) {
            let page = self.locate(at.block, self.page_bytes(page))?;
            let cells = self.file.backing.bytes_mut(page)?;
            for span in spans {
                let cells = &mut cells[span.offset..][..span.cells.len()];
                tear.apply(cells, |at, old| !old & span.cells[at]);
            }
        }
        Ok(())
    }

    /// Checks the datasheet's rules: the order of first programs, and the number of programs.
    fn check_turn(&self, at: PageAddr) -> Result<()> {
        let record = self.usable_record(at.block)?;
        let count = record[RECORD_COUNTERS + at.page as usize];
        if count == 0 && at.page < record::word(&record, record::TOP) {
            return Err(ChipError::OutOfOrder(at).into());
        }
        if self
            .file
            .spec
            .program_limit()
            .is_some_and(|limit| count >= limit)
        {
            return Err(ChipError::TooManyPrograms(at).into());
        }
        Ok(())
    }

    /// Checks that a program lowers no charge, and says whether it goes over charged cells.
    fn check_charge(&self, at: PageAddr, spans: &[Span<'_>], page: Range<usize>) -> Result<bool> {
        let cells = self.file.backing.bytes(page)?;
        let mut charged = false;
        for span in spans {
            let old = cells
                .get(span.offset..)
                .and_then(|rest| rest.get(..span.cells.len()));
            let old = old.ok_or(ChipError::OutOfRange)?;
            if !is_zero(old) {
                charged = true;
                if old
                    .iter()
                    .zip(span.cells)
                    .fold(0, |lost, (old, new)| lost | old & !new)
                    != 0
                {
                    return Err(ChipError::LowersCharge(at).into());
                }
            }
        }
        Ok(charged)
    }

    fn usable_record(&self, block: BlockId) -> Result<Cow<'_, [u8]>> {
        self.check_power()?;
        if !self.writable() {
            return Err(ChipError::ReadOnly.into());
        }
        let record = self.file.backing.bytes(self.file.spec.record(block))?;
        if record::word(&record, record::FLAGS) & record::FACTORY_BAD != 0 {
            return Err(ChipError::FactoryBad(block).into());
        }
        Ok(record)
    }

    /// Drains every cell of a block.
    pub fn erase(&mut self, block: BlockId) -> Result<()> {
        let cells = self.locate(block, 0..self.profile().raw_block())?;
        let record = self.usable_record(block)?;
        let worn = record::word(&record, record::ERASES)
            >= faults::lifetime(self.profile().endurance, block);
        let failing = worn || record::word(&record, record::FLAGS) & record::FAILING != 0;
        #[cfg(test)]
        self.record_event(|| Event::Erase(block));
        self.file.backing.prefault(cells.clone())?;
        self.file.note_erase(block)?;
        self.tick(self.profile().erase_us);
        if let Some((mut tear, error)) = self.fault(block, failing)? {
            tear.apply(self.file.backing.bytes_mut(cells)?, |_, _| 0);
            if error == ChipError::PowerCut && self.profile().has_controller() {
                self.file.set_flags(block, record::TORN_ERASE)?;
            }
            return Err(error.into());
        }
        self.file.backing.bytes_mut(cells)?.fill(0);
        self.file.note_blank(block)
    }

    /// Whether the operation that starts now is torn, and the error that it ends in.
    fn fault(&mut self, block: BlockId, failing: bool) -> Result<Option<(Tear, ChipError)>> {
        if let Some(cut) = &mut self.cut {
            cut.countdown = cut.countdown.saturating_sub(1);
            if cut.countdown == 0 {
                self.powered = false;
                return Ok(Some((Tear::new(cut.seed), ChipError::PowerCut)));
            }
        }
        if !failing {
            return Ok(None);
        }
        self.file
            .set_flags(block, record::FAILING | record::FAILED)?;
        Ok(Some((Tear::new(block.0.into()), ChipError::Failed(block))))
    }

    /// Returns once every operation so far would survive a crash of the host.
    pub fn flush(&self) -> Result<()> {
        self.check_power()?;
        #[cfg(test)]
        self.record_event(|| Event::Flush);
        if self.host_sync {
            self.file.backing.flush()
        } else {
            Ok(())
        }
    }

    /// Without host syncs, the image survives a killed process but not a crashed host.
    pub fn set_host_sync(&mut self, host_sync: bool) {
        self.host_sync = host_sync;
    }

    pub(super) fn locked_file(&self) -> Option<&File> {
        self.file.backing.file()
    }
}

/// The instruments. They cost no chip time.
impl Chip {
    pub fn count(&self, counter: Counter) -> u64 {
        self.file.backing.count(counter)
    }

    pub fn add(&self, counter: Counter, amount: u64) {
        self.file.backing.add(counter, amount);
    }

    /// The counters of every block.
    pub fn block_counters(&self) -> Result<Vec<BlockCounters>> {
        self.file.block_counters()
    }

    /// Looks at a stretch of a block without counting a read.
    pub fn peek(&self, block: BlockId, bytes: Range<usize>) -> Result<Cow<'_, [u8]>> {
        self.file.backing.bytes(self.locate(block, bytes)?)
    }
}

/// Faults.
impl Chip {
    /// Tears the `nth` program or erase from now, counted from 1, and then fails all I/O.
    pub fn cut_power_at(&mut self, nth: u64, seed: u64) {
        self.cut = Some(PowerCut {
            countdown: nth,
            seed,
        });
    }

    pub fn restore_power(&mut self) {
        (self.cut, self.powered) = (None, true);
    }

    /// Makes every later program and erase of `block` fail. Its cells stay readable.
    pub fn fail_block(&mut self, block: BlockId) -> Result<()> {
        #[cfg(test)]
        self.record_event(|| Event::Fail(block));
        self.file.set_flags(block, record::FAILING)
    }

    /// A block's cells, for physics that no rule binds: flipped bits and leaking charge.
    pub fn disturb(&mut self, block: BlockId) -> Result<&mut [u8]> {
        let cells = self.locate(block, 0..self.profile().raw_block())?;
        self.file.backing.bytes_mut(cells)
    }
}

#[cfg(test)]
impl Chip {
    fn record_event(&self, event: impl FnOnce() -> Event) {
        if let Some(events) = self.events.lock().as_mut() {
            events.push(event());
        }
    }

    /// The whole image of a chip in memory.
    pub(crate) fn image(&mut self) -> &mut [u8] {
        self.file.backing.whole()
    }
}
