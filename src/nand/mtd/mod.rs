//! Real NAND, through Linux's MTD character device.
//!
//! The kernel's driver owns the ECC and the bad-block marks. It carries out any program, legal or
//! not, so nothing here referees: the same layout runs under the emulator's rules in the tests.

mod ioctl;
mod sysfs;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::counters::{CounterFile, record};
use super::{
    Access, BlockCounters, BlockId, Cause, ChipError, ChipSpec, Counter, Device, Meter, PageAddr,
    Profile, Readout, Span, lock,
};
use crate::{Error, Result};
use ioctl::Corrections;
use sysfs::Number;

/// Where a writer keeps its counters for `flashstat`.
const RUN_FOLDER: &str = "/run/cflashfs";
/// A page beyond the ECC is read this often, since noise differs from one read to the next.
const READ_TRIES: usize = 3;

/// One MTD device or partition.
pub struct Mtd {
    file: File,
    path: PathBuf,
    number: Number,
    access: Access,
    counters: CounterFile,
    /// The corrected bits of a sector from which its data should move.
    threshold: u32,
    /// Before Linux 6.1, a read's corrections show only in the device's totals, so reads take turns.
    old_kernel: Option<Mutex<()>>,
}

fn complement(cells: &[u8]) -> Vec<u8> {
    cells.iter().map(|byte| !byte).collect()
}

impl Mtd {
    /// The node of the device that `/dev/mtdN` or `mtd:NAME` means, or `None` if `path` means a file.
    pub fn find(path: &Path) -> Result<Option<PathBuf>> {
        Ok(sysfs::find(path)?.map(|(node, _)| node))
    }

    /// Opens a device, with the profile that Linux reports. `None` if `path` means a file.
    pub fn open(path: &Path, access: Access) -> Result<Option<Self>> {
        let Some((path, number)) = sysfs::find(path)? else {
            return Ok(None);
        };
        let refuse = |why: String| Error::Invalid(format!("{} {why}", path.display()));
        let (mut spec, writable) = (number.spec().map_err(refuse)?, access == Access::Write);
        if let Some(user) = number.user() {
            return Err(refuse(format!("is in use by {user}")));
        }
        let file = File::options().read(true).write(writable).open(&path);
        let file = file.map_err(Error::host(&path))?;
        if access != Access::Observe {
            lock::acquire(&file, &path, writable)?;
        }
        let old_kernel = ioctl::read(&file, 0, &mut [], 0).err() == Some(Errno::ENOTTY);
        if old_kernel {
            spec.profile.free_spare = 0;
        }
        Ok(Some(Self {
            counters: CounterFile::in_memory(spec, ChipSpec::counter_bytes)?,
            threshold: number.attribute("bitflip_threshold").unwrap_or(1).max(1),
            old_kernel: old_kernel.then(Mutex::default),
            file,
            path,
            number,
            access,
        }))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn locked_file(&self) -> &File {
        &self.file
    }

    fn counter_path(&self) -> PathBuf {
        Path::new(RUN_FOLDER).join(format!("mtd{}", self.number.0))
    }

    /// Takes on what Linux does not know of the part, and starts the counters. `profile` has the
    /// device's geometry.
    pub fn set_profile(&mut self, profile: Profile) -> Result<()> {
        let (spec, path) = (
            ChipSpec::new(profile, self.spec().size(), false)?,
            self.counter_path(),
        );
        let publish = || {
            fs::create_dir_all(RUN_FOLDER).ok()?;
            // An observer may still have the old one mapped, so that is never cut short.
            let _ = fs::remove_file(&path);
            let file = File::create_new(&path).ok()?;
            CounterFile::create(file, &path, spec.clone(), ChipSpec::counter_bytes).ok()
        };
        self.counters = match (self.access == Access::Write).then(publish).flatten() {
            Some(published) => published,
            None => CounterFile::in_memory(spec, ChipSpec::counter_bytes)?,
        };
        Ok(())
    }

    /// Shows the counters of the process that is writing the device, and says whether there is one.
    pub fn follow_writer(&mut self) -> bool {
        if self.file.try_lock_shared().is_ok() {
            let _ = self.file.unlock();
            return false;
        }
        let path = self.counter_path();
        let open =
            |file| CounterFile::open(file, &path, Access::Observe, ChipSpec::counter_bytes).ok();
        let found = File::open(&path).ok().and_then(open);
        found.map(|counters| self.counters = counters).is_some()
    }

    fn offset(&self, at: PageAddr) -> Result<u64, ChipError> {
        let ChipSpec {
            profile, blocks, ..
        } = self.spec();
        if at.block.0 >= *blocks || at.page >= profile.pages_per_block {
            return Err(ChipError::OutOfRange);
        }
        Ok(u64::from(at.block.0) * profile.block_size()
            + u64::from(at.page) * profile.page_size as u64)
    }

    fn timed<T>(&self, call: impl FnOnce() -> T) -> T {
        let (start, result) = (Instant::now(), call());
        self.add(Counter::ClockNanos, start.elapsed().as_nanos() as u64);
        result
    }

    fn read_once(&self, start: u64, bytes: &mut [u8]) -> std::io::Result<Corrections> {
        let Some(turn) = &self.old_kernel else {
            return Ok(ioctl::read(
                &self.file,
                start,
                bytes,
                self.spec().profile.page_size,
            )?);
        };
        let (_turn, before) = (turn.lock(), ioctl::totals(&self.file)?);
        self.file.read_exact_at(bytes, start)?;
        let after = ioctl::totals(&self.file)?;
        let corrected = after.corrected.wrapping_sub(before.corrected);
        Ok(Corrections {
            failed: after.failed.wrapping_sub(before.failed),
            corrected,
            // No sector had more than the whole page.
            most: corrected,
        })
    }

    /// A page's bit values, and what the ECC did for them.
    fn read_bits(&self, at: PageAddr) -> Result<(Vec<u8>, Corrections)> {
        let (profile, start) = (&self.spec().profile, self.offset(at)?);
        let mut bytes = vec![0xFF; profile.page_size + profile.free_spare];
        let mut found = Corrections::default();
        for _ in 0..READ_TRIES {
            found = (self.timed(|| self.read_once(start, &mut bytes)))
                .map_err(Error::host(&self.path))?;
            self.add(Counter::Reads, 1);
            if found.failed == 0 {
                break;
            }
        }
        self.add(Counter::CorrectedErrors, found.corrected.into());
        Ok((bytes, found))
    }

    /// `EIO` is how Linux says that the block failed.
    fn outcome(&self, block: BlockId, result: std::io::Result<()>) -> Result<()> {
        result.map_err(|error| match error.raw_os_error() {
            Some(libc::EIO) => ChipError::Failed(block).into(),
            _ => Error::host(&self.path)(error),
        })
    }

    /// Programs a span, and gives the bit values of its part of the data area.
    fn write(
        &mut self,
        at: PageAddr,
        span: Span<'_>,
        again: bool,
        cause: Cause,
    ) -> Result<Vec<u8>> {
        if self.access != Access::Write {
            return Err(ChipError::ReadOnly.into());
        }
        let (start, mut bits) = (
            self.offset(at)? + span.offset as u64,
            complement(span.cells),
        );
        let data_len = bits.len().min(self.spec().profile.page_size - span.offset);
        self.counters.note_program(at, again, cause)?;
        let written = self.timed(|| match bits.len() > data_len {
            true => Ok(ioctl::write(&self.file, start, &bits, data_len)?),
            false => self.file.write_all_at(&bits, start),
        });
        bits.truncate(data_len);
        self.outcome(at.block, written).map(|()| bits)
    }
}

impl Device for Mtd {
    fn spec(&self) -> &ChipSpec {
        &self.counters.spec
    }

    fn status(&self) -> Result<Access, ChipError> {
        Ok(self.access)
    }

    fn read(&self, at: PageAddr) -> Result<Readout<'_>> {
        let (bits, found) = self.read_bits(at)?;
        Ok(Readout {
            cells: complement(&bits).into(),
            strained: found.failed > 0 || found.most >= self.threshold,
        })
    }

    /// A page can pass its program and still not hold the data, so it is read back.
    fn program_spans(&mut self, at: PageAddr, spans: &[Span<'_>], cause: Cause) -> Result<()> {
        let &[span] = spans else {
            return Err(ChipError::OutOfRange.into());
        };
        let written = self.write(at, span, false, cause)?;
        for _ in 0..READ_TRIES {
            if self.read_bits(at)?.0[span.offset..].starts_with(&written) {
                return Ok(());
            }
        }
        Err(ChipError::Failed(at.block).into())
    }

    fn reprogram(&mut self, at: PageAddr, span: Span<'_>) -> Result<()> {
        self.write(at, span, true, Cause::Commit).map(drop)
    }

    fn erase(&mut self, block: BlockId) -> Result<()> {
        let (start, len) = (
            self.offset(block.page(0))?,
            self.spec().profile.block_size(),
        );
        self.counters.note_erase(block)?;
        let erased = self.timed(|| ioctl::erase(&self.file, start, len));
        self.outcome(block, erased.map_err(Into::into))?;
        self.counters.note_blank(block)
    }

    fn is_marked_bad(&self, block: BlockId) -> Result<bool> {
        ioctl::is_bad(&self.file, self.offset(block.page(0))?).map_err(Error::host(&self.path))
    }

    fn mark_bad(&mut self, block: BlockId) -> Result<()> {
        match ioctl::mark_bad(&self.file, self.offset(block.page(0))?) {
            // A failing block may not take its mark. The journal still has it as bad.
            Ok(()) | Err(Errno::EIO) => self.counters.set_flags(block, record::FAILED),
            Err(error) => Err(Error::host(&self.path)(error)),
        }
    }

    /// Each program and erase is on the chip when its call returns.
    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

/// The counts are those of one opening, but for each block's erases, which the journal has.
impl Meter for Mtd {
    fn add(&self, counter: Counter, amount: u64) {
        self.counters.backing.add(counter, amount);
    }

    fn count(&self, counter: Counter) -> u64 {
        self.counters.backing.count(counter)
    }

    fn note_slot_write(&mut self, block: BlockId) -> Result<()> {
        self.counters.note_slot_write(block)
    }

    fn note_wear(&mut self, block: BlockId, erases: u32, bad: bool) -> Result<()> {
        let words = self.counters.record_mut(block)?;
        record::update(words, record::ERASES, |_| erases);
        record::update(words, record::FLAGS, |_| u32::from(bad) * record::FAILED);
        Ok(())
    }

    fn block_counters(&self) -> Result<Vec<BlockCounters>> {
        self.counters.block_counters()
    }
}
