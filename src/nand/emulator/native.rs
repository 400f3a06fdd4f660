//! Native levels: raising any cell of a row to any higher level, as the papers on rewrite codes
//! assume. No real chip has this command.
//!
//! The chip still referees: no level falls, rows begin in order, and a cut leaves each cell
//! between its old and its new level and harms no other. Levels pass as a plane for each binary
//! digit, the lowest first. The pages hold their Gray code, as they do for any other program.

use std::ops::Range;

#[cfg(test)]
use super::Event;
use super::faults::Tear;
use super::{Chip, record};
use crate::Result;
use crate::bytes::is_zero;
use crate::nand::{BlockId, Cause, ChipError, NativeLevels, Span};

fn xor(sum: &mut [u8], other: &[u8]) {
    sum.iter_mut().zip(other).for_each(|(a, b)| *a ^= b);
}

/// Whether any of the levels in `new` is below its partner in `old`.
fn lowers(old: &[u8], new: &[u8], width: usize) -> bool {
    let mut lower = vec![0; width];
    // The highest digit that differs decides.
    for (old, new) in old.chunks(width).zip(new.chunks(width)) {
        for (lower, (old, new)) in lower.iter_mut().zip(old.iter().zip(new)) {
            *lower = old & !new | *lower & !(old ^ new);
        }
    }
    !is_zero(&lower)
}

/// The levels at which a raise from `old` to `new` stops.
fn torn(old: &[u8], new: &[u8], width: usize, tear: &mut Tear) -> Vec<u8> {
    let mut stopped = vec![0; old.len()];
    for cell in 0..8 * width {
        let [from, to] = [old, new].map(|levels| {
            let planes = levels.chunks(width);
            planes.rfold(0, |level, plane| {
                level << 1 | plane[cell / 8] >> (cell % 8) & 1
            })
        });
        let level = tear.level(from, to);
        for (digit, plane) in stopped.chunks_mut(width).enumerate() {
            plane[cell / 8] |= (level >> digit & 1) << (cell % 8);
        }
    }
    stopped
}

impl Chip {
    /// Where `bytes` of each page of a row lie in the image, from the highest page. That has the
    /// lowest digit of the Gray code.
    fn row_bytes(
        &self,
        block: BlockId,
        row: u32,
        bytes: Range<usize>,
    ) -> Result<Vec<Range<usize>>> {
        let (rows, raw) = (self.profile().rows(), self.profile().raw_page());
        if row >= rows.count() || bytes.end > raw {
            return Err(ChipError::OutOfRange.into());
        }
        let starts = rows.pages(row).rev().map(|page| page as usize * raw);
        starts
            .map(|start| Ok(self.locate(block, start + bytes.start..start + bytes.end)?))
            .collect()
    }

    fn levels_in(&self, pages: &[Range<usize>]) -> Result<Vec<u8>> {
        let width = pages[0].len();
        let mut levels = Vec::with_capacity(pages.len() * width);
        for page in pages {
            levels.extend_from_slice(&self.file.backing.bytes(page.clone())?);
        }
        for digit in (1..pages.len()).rev() {
            let (lower, higher) = levels.split_at_mut(digit * width);
            xor(&mut lower[(digit - 1) * width..], higher);
        }
        Ok(levels)
    }

    fn set_levels(&mut self, pages: &[Range<usize>], levels: &[u8]) -> Result<()> {
        for (digit, page) in pages.iter().enumerate() {
            let (own, higher) = levels[digit * page.len()..].split_at(page.len());
            let cells = self.file.backing.bytes_mut(page.clone())?;
            cells.copy_from_slice(own);
            xor(cells, higher);
        }
        Ok(())
    }
}

impl NativeLevels for Chip {
    fn read_levels(&self, block: BlockId, row: u32) -> Result<Vec<u8>> {
        self.check_power()?;
        let pages = self.row_bytes(block, row, 0..self.profile().raw_page())?;
        self.count_reads(pages.len());
        self.levels_in(&pages)
    }

    fn raise(&mut self, block: BlockId, row: u32, spans: &[Span<'_>], cause: Cause) -> Result<()> {
        let rows = self.profile().rows();
        let whole = self.row_bytes(block, row, 0..self.profile().raw_page())?;
        let (bits, last) = (whole.len(), block.page(rows.page(row, rows.bits() - 1)));
        // Last pages follow each other as their rows do, so their order is that of the rows.
        self.check_turn(last)?;
        if bits == 1 || !self.spec().limit_lifted {
            return Err(ChipError::NoNativeLevels.into());
        }
        let mut parts = Vec::with_capacity(spans.len());
        for span in spans.iter().filter(|span| !span.cells.is_empty()) {
            if !span.cells.len().is_multiple_of(bits) {
                return Err(ChipError::OutOfRange.into());
            }
            let width = span.cells.len() / bits;
            let pages = self.row_bytes(block, row, span.offset..span.offset + width)?;
            let old = self.levels_in(&pages)?;
            if lowers(&old, span.cells, width) {
                return Err(ChipError::LowersCharge(last).into());
            }
            parts.push((pages, old, span.cells));
        }
        #[cfg(test)]
        self.record_event(|| Event::Raise(block, row, Span::recorded(spans)));
        let reprogram = parts.iter().any(|(_, old, _)| !is_zero(old));
        for page in whole {
            self.file.backing.claim(page)?;
        }
        let mut failing = false;
        for page in rows.pages(row) {
            failing = self.count_program(block.page(page), reprogram, cause)?;
        }
        self.file.set_flags(block, record::RAISED)?;

        let mut fault = self.fault(block, failing)?;
        for (pages, old, new) in parts {
            match &mut fault {
                None => self.set_levels(&pages, new)?,
                Some((tear, _)) => {
                    self.set_levels(&pages, &torn(&old, new, pages[0].len(), tear))?
                }
            }
        }
        fault.map_or(Ok(()), |(_, error)| Err(error.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;
    use crate::nand::{ChipSpec, Profile, ageing};

    const BLOCK: BlockId = BlockId(0);

    fn chip(name: &str, lifted: bool) -> Chip {
        let profile = Profile::load(name).unwrap();
        let size = profile.block_size();
        Chip::in_memory(ChipSpec::new(profile, size, lifted).unwrap()).unwrap()
    }

    /// Raises the first cells of a row of QLC.
    fn raise(chip: &mut Chip, row: u32, levels: &[u8]) -> Result<()> {
        let byte =
            |digit: u8, eight: &[u8]| eight.iter().rfold(0_u8, |sum, n| sum << 1 | n >> digit & 1);
        let planes = (0..4).flat_map(|digit| levels.chunks(8).map(move |eight| byte(digit, eight)));
        let cells = &planes.collect::<Vec<u8>>();
        chip.raise(BLOCK, row, &[Span { offset: 0, cells }], Cause::Data)
    }

    /// The levels of a row, from ordinary reads of its pages.
    fn levels(chip: &Chip, row: u32) -> Vec<u8> {
        let mut charge = vec![0; 8 * chip.profile().raw_page()];
        for page in chip.profile().rows().pages(row) {
            let page = chip.read(BLOCK.page(page)).unwrap();
            for (cell, charge) in charge.iter_mut().enumerate() {
                *charge = *charge << 1 | page[cell / 8] >> (cell % 8) & 1;
            }
        }
        charge
            .into_iter()
            .map(crate::nand::level_of_charge)
            .collect()
    }

    #[track_caller]
    fn refusal(result: Result<()>) -> ChipError {
        let Err(Error::Chip(error)) = result else {
            panic!("{result:?}")
        };
        error
    }

    #[test]
    fn a_level_may_rise_to_any_other_and_never_fall() {
        let mut chip = chip("qlc-8k", true);
        for (from, to) in (0..16).flat_map(|from| (0..16).map(move |to| (from, to))) {
            chip.erase(BLOCK).unwrap();
            raise(&mut chip, 0, &[3, from]).unwrap();
            let raised = raise(&mut chip, 0, &[4, to]).is_ok();
            assert_eq!(raised, to >= from);
            let expected = if raised { [4, to, 0] } else { [3, from, 0] };
            assert_eq!(levels(&chip, 0)[..3], expected);
        }
    }

    #[test]
    fn rows_begin_in_order_and_only_with_the_limit_lifted() {
        let refused = raise(&mut chip("qlc-8k", false), 0, &[1]);
        assert_eq!(refusal(refused), ChipError::NoNativeLevels);
        let refused = raise(&mut chip("slc-2k", true), 0, &[1]);
        assert_eq!(refusal(refused), ChipError::NoNativeLevels);
        let mut chip = chip("qlc-8k", true);
        raise(&mut chip, 2, &[1]).unwrap();
        let refused = refusal(raise(&mut chip, 1, &[1]));
        assert!(matches!(refused, ChipError::OutOfOrder(_)));
    }

    #[test]
    fn a_cut_leaves_each_cell_anywhere_on_its_way_and_harms_no_other() {
        let (mut chip, mut seen) = (chip("qlc-8k", true), std::collections::BTreeSet::new());
        for seed in 0..20 {
            chip.erase(BLOCK).unwrap();
            raise(&mut chip, 0, &[5; 512]).unwrap();
            chip.cut_power_at(1, seed);
            assert_eq!(refusal(raise(&mut chip, 0, &[9; 256])), ChipError::PowerCut);
            chip.restore_power();
            let found = levels(&chip, 0);
            seen.extend(found[..256].iter().copied());
            assert!(found[256..512] == [5; 256] && is_zero(&found[512..]));
        }
        assert_eq!(Vec::from_iter(seen), [5, 6, 7, 8, 9]);
    }

    #[test]
    fn a_flipped_bit_moves_a_cell_by_one_level() {
        let mut chip = chip("qlc-8k", true);
        let before: Vec<u8> = (0..8 * 9216).map(|cell| (cell % 16) as u8).collect();
        raise(&mut chip, 0, &before).unwrap();
        ageing::flip_bits(&mut chip, 100, 1).unwrap();
        let moves = levels(&chip, 0).into_iter().zip(before);
        let moves: Vec<_> = moves.map(|(new, old)| new as i8 - old as i8).collect();
        let count = |by| moves.iter().filter(|&&found| found == by).count();
        assert_eq!((count(-1) + count(1), count(0)), (100, moves.len() - 100));
        assert!(count(-1) > 30 && count(1) > 30);
    }
}
