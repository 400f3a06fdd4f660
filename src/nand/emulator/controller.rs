//! A controller that owns the ECC, as Linux presents one.
//!
//! ```text
//! spare area    the bad-block mark | the free bytes | parity for each sector
//! ```
//!
//! It corrects reads and reports how hard that was. A sector with a few charged cells reads as
//! blank, and one beyond the ECC comes as it is. Sectors whose program or erase was cut have weak
//! cells, which read differently each time.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use super::{Chip, record};
use crate::Result;
use crate::nand::{
    Bch, Cause, ChipError, Counter, Ecc, MARKER_BYTES, PageAddr, Profile, Readout, Span,
};

pub(super) struct Controller {
    ecc: Ecc,
    page_size: usize,
    free: Range<usize>,
}

impl Controller {
    pub fn of(profile: &Profile) -> Option<Self> {
        let start = profile.page_size + MARKER_BYTES;
        Some(Self {
            ecc: profile
                .has_controller()
                .then(|| profile.controller_ecc())??,
            page_size: profile.page_size,
            free: start..start + profile.free_spare,
        })
    }

    fn sector(&self, n: usize) -> Range<usize> {
        n * self.ecc.step..(n + 1) * self.ecc.step
    }

    fn parity(&self, sector: usize) -> Range<usize> {
        let len = Bch::parity_bytes(self.ecc);
        self.free.end + sector * len..self.free.end + (sector + 1) * len
    }

    /// The sectors of the data area that a span touches.
    fn sectors(&self, span: &Span<'_>) -> Range<usize> {
        let [start, end] = [span.offset, span.offset + span.cells.len()]
            .map(|at| at.min(self.page_size) / self.ecc.step);
        start..end
    }

    /// Where the host's bytes and their parity go in the raw page. The host writes whole sectors.
    fn lay_out(&self, span: &Span<'_>) -> Result<Vec<(usize, Vec<u8>)>, ChipError> {
        let in_data = self.page_size.saturating_sub(span.offset);
        let (data, free) = span.cells.split_at(in_data.min(span.cells.len()));
        let aligned = (span.offset | data.len()).is_multiple_of(self.ecc.step);
        if !aligned || span.offset > self.page_size || free.len() > self.free.len() {
            return Err(ChipError::OutOfRange);
        }
        let mut parts = vec![
            (span.offset, data.to_vec()),
            (self.free.start, free.to_vec()),
        ];
        for (n, sector) in self.sectors(span).zip(data.chunks(self.ecc.step)) {
            let mut parity = vec![0; self.parity(n).len()];
            Bch::of(self.ecc).encode(sector, &[], &mut parity);
            parts.push((self.parity(n).start, parity));
        }
        Ok(parts)
    }
}

/// Sectors of one page with weak cells, as a word of the block's record. 0 is none.
#[derive(Clone, Copy)]
struct Weak(u32);

impl Weak {
    fn new(page: u32, sectors: Range<usize>) -> Self {
        match sectors.is_empty() {
            true => Self(0),
            false => Self(page << 16 | (sectors.start << 8 | sectors.end) as u32),
        }
    }

    fn sectors_in(self, page: u32) -> Range<usize> {
        let [end, start, ..] = self.0.to_le_bytes().map(usize::from);
        if self.0 >> 16 == page {
            start..end
        } else {
            0..0
        }
    }
}

impl Chip {
    /// Programs as silicon does: a cell that has charge keeps it.
    pub(super) fn add_charge(
        &mut self,
        at: PageAddr,
        spans: &[Span<'_>],
        cause: Cause,
    ) -> Result<()> {
        let mut parts = Vec::new();
        for span in spans {
            match Controller::of(self.profile()) {
                Some(controller) => parts.extend(controller.lay_out(span)?),
                None => parts.push((span.offset, span.cells.to_vec())),
            }
        }
        let old = self.peek(at.block, self.page_bytes(at.page))?;
        for (offset, cells) in &mut parts {
            let old = old.iter().skip(*offset);
            cells.iter_mut().zip(old).for_each(|(new, old)| *new |= old);
        }
        let spans = parts.iter().map(|(offset, cells)| Span {
            offset: *offset,
            cells,
        });
        self.charge(at, &spans.collect::<Vec<_>>(), cause)
    }

    /// A cut leaves the blank sectors that it programs weak. A program that goes over charged
    /// cells and comes to its end makes them firm.
    pub(super) fn note_weak_sectors(
        &mut self,
        at: PageAddr,
        spans: &[Span<'_>],
        reprogram: bool,
        fault: Option<ChipError>,
    ) -> Result<()> {
        let Some((controller, span)) = Controller::of(self.profile()).zip(spans.first()) else {
            return Ok(());
        };
        let (sectors, words) = (controller.sectors(span), self.file.record_mut(at.block)?);
        match (fault, reprogram) {
            (Some(ChipError::PowerCut), false) => {
                // The record has room for the latest few.
                let mut next = Weak::new(at.page, sectors).0;
                for word in record::TEARS {
                    record::update(words, word, |old| std::mem::replace(&mut next, old));
                }
            }
            (None, true) => {
                for word in record::TEARS {
                    let weak = Weak(record::word(words, word)).sectors_in(at.page);
                    if !weak.is_empty() && sectors.contains(&weak.start) {
                        let rest = Weak::new(at.page, sectors.end..weak.end);
                        record::update(words, word, |_| rest.0);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// What the controller makes of a raw page.
    pub(super) fn correct(
        &self,
        controller: &Controller,
        at: PageAddr,
        mut cells: Vec<u8>,
    ) -> Result<Readout<'_>> {
        let (ecc, mut strained) = (controller.ecc, false);
        let words = self.file.backing.bytes(self.spec().record(at.block))?;
        let torn_erase = record::word(&words, record::FLAGS) & record::TORN_ERASE != 0;
        let tears = record::TEARS.map(|word| Weak(record::word(&words, word)).sectors_in(at.page));
        let is_weak = |n| torn_erase || tears.clone().any(|sectors| sectors.contains(&n));
        let sectors = 0..controller.page_size / ecc.step;
        if sectors.clone().any(is_weak) {
            let mut rng = Rng::with_seed(self.weak_reads.fetch_add(1, Relaxed));
            // Half of the reads are quiet. In the others, about half of the sectors exceed the ECC.
            let most = if rng.bool() { 2 * ecc.bits + 1 } else { 0 };
            for n in sectors.clone().filter(|&n| is_weak(n)) {
                for _ in 0..rng.usize(..=most) {
                    cells[rng.usize(controller.sector(n))] ^= 1 << rng.u8(..8);
                }
            }
        }
        for n in sectors {
            let (sector, parity) = (controller.sector(n), &cells[controller.parity(n)]);
            let Some(wrong) = Bch::of(ecc).locate(&cells[sector.clone()], &[], parity) else {
                strained = true;
                continue;
            };
            for bit in wrong.iter().filter(|&&bit| bit < 8 * ecc.step) {
                cells[sector.start + bit / 8] ^= 1 << (bit % 8);
            }
            self.add(Counter::CorrectedErrors, wrong.len() as u64);
            // Linux's default for `bitflip_threshold`.
            strained |= wrong.len() >= (3 * ecc.bits).div_ceil(4);
        }
        cells.truncate(controller.free.end);
        cells.drain(controller.page_size..controller.free.start);
        Ok(Readout {
            cells: cells.into(),
            strained,
        })
    }
}
