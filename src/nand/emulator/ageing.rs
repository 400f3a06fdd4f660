//! Flipped bits and retention loss. The same seed on the same chip changes the same cells.
//!
//! The direction of retention errors follows the WPFA paper. The rates are our own model, which
//! docs/images.md states; they are not measurements.

use std::time::Duration;

use fastrand::Rng;

use super::Chip;
use crate::nand::{BlockId, charge_of_level, level_of_charge};
use crate::{Error, Result};

pub const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
/// The yearly loss of the highest level in a fresh block.
const FRESH_RATE: f64 = 4e-6;
/// How many times faster a block leaks at its endurance.
const WORN_FACTOR: f64 = 250.0;

/// How fast a cell that holds `bits` leaks at `level`, beside the highest level of MLC.
fn leak(bits: usize, level: u8) -> f64 {
    let top = f64::from((1 << bits) - 1);
    match bits {
        1 => 0.5 * f64::from(level),
        2 => [0.0, 0.1, 0.4, 1.0][usize::from(level)],
        // About MLC's curve, between levels that lie closer together.
        _ => (f64::from(level) / top).powi(2) * top / 3.0,
    }
}

/// Flips `count` distinct cells of programmed pages, one in each of `count` equal stretches.
/// A cell of native levels moves by one level, which also is one wrong bit.
pub fn flip_bits(chip: &mut Chip, count: u64, seed: u64) -> Result<u64> {
    let (rows, raw) = (chip.profile().rows(), chip.profile().raw_page());
    let page_cells = 8 * raw as u64;
    let blocks = chip.block_counters()?;
    let sizes = blocks
        .iter()
        .map(|block| u64::from(block.pages_used) * page_cells);
    let total: u64 = sizes.clone().sum();
    if count > total {
        return Err(Error::Invalid(format!(
            "cannot flip {count} bits; the programmed pages have {total} cells, so give from 0 to {total}"
        )));
    }
    let mut rng = Rng::with_seed(seed);
    let border =
        |stretch: u64| (u128::from(stretch) * u128::from(total) / u128::from(count)) as u64;
    let mut chosen = (0..count)
        .map(|n| rng.u64(border(n)..border(n + 1)))
        .peekable();
    let mut start = 0;
    for ((block, size), counters) in (0..).map(BlockId).zip(sizes).zip(&blocks) {
        let inside = |cell: &u64| *cell < start + size;
        if chosen.peek().is_some_and(inside) {
            let cells = chip.disturb(block)?;
            while let Some(cell) = chosen.next_if(inside) {
                let (at, bit) = (((cell - start) / 8) as usize, 1 << (cell % 8));
                if !counters.native {
                    cells[at] ^= bit;
                    continue;
                }
                let (row, nth) = rows.locate((at / raw) as u32);
                let starts: Vec<_> = rows.pages(row).map(|page| page as usize * raw).collect();
                let level = level_at(cells, &starts, at % raw, bit);
                let rises = level == 0 || nth % 2 == 0 && level + 1 < 1 << starts.len();
                cross(cells, &starts, at % raw, bit, level + u8::from(rises));
            }
        }
        start += size;
    }
    Ok(count)
}

/// Lets programmed pages leak for `time`, and returns the number of cells that lost a level.
pub fn age(chip: &mut Chip, time: Duration, seed: u64) -> Result<u64> {
    let profile = chip.profile().clone();
    let (raw, years) = (profile.raw_page(), time.div_duration_f64(YEAR));
    let rows = profile.rows();
    let (mut rng, mut changed) = (Rng::with_seed(seed), 0);
    for (block, counters) in (0..).map(BlockId).zip(chip.block_counters()?) {
        if counters.pages_used == 0 {
            continue;
        }
        let wear = f64::from(counters.erases) / f64::from(profile.endurance);
        let dose = years * FRESH_RATE * (1.0 + (WORN_FACTOR - 1.0) * wear * wear);
        let cells = chip.disturb(block)?;
        for row in 0..rows.count() {
            // A row holds as many bits as it has had pages programmed.
            let used = rows.pages(row).filter(|&page| page < counters.pages_used);
            let starts: Vec<usize> = used.map(|page| page as usize * raw).collect();
            if !starts.is_empty() {
                changed += leak_row(cells, &starts, raw, dose, &mut rng);
            }
        }
    }
    Ok(changed)
}

/// The byte and bit of the next cell from `*next` on that `dose` strikes, each with probability
/// 1 - exp(-dose). Jumping there makes the cost that of the strikes, and not of the cells.
fn strike(next: &mut usize, len: usize, dose: f64, rng: &mut Rng) -> Option<(usize, u8)> {
    let gap = -(1.0 - rng.f64()).ln() / dose;
    (gap < (8 * len - *next) as f64).then(|| {
        let cell = *next + gap as usize;
        *next = cell + 1;
        (cell / 8, 1 << (cell % 8))
    })
}

/// The level of the cell that is `bit` of byte `at` in the pages that begin at `starts`.
fn level_at(cells: &[u8], starts: &[usize], at: usize, bit: u8) -> u8 {
    let read = |charge, start: &usize| charge << 1 | u8::from(cells[start + at] & bit != 0);
    level_of_charge(starts.iter().fold(0, read))
}

/// Moves that cell from `level` to the one below, or back.
fn cross(cells: &mut [u8], starts: &[usize], at: usize, bit: u8, level: u8) {
    let wrong = (charge_of_level(level) ^ charge_of_level(level - 1)).ilog2() as usize;
    cells[starts[starts.len() - 1 - wrong] + at] ^= bit;
}

/// Ages the row whose pages of `len` bytes begin at `starts` in a block's cells.
fn leak_row(cells: &mut [u8], starts: &[usize], len: usize, dose: f64, rng: &mut Rng) -> u64 {
    let bits = starts.len();
    // Strikes come at the highest level's rate, and lower levels withstand some of them.
    let most = dose * leak(bits, (1 << bits) - 1);
    let chance = |level| (-dose * leak(bits, level)).exp_m1() / (-most).exp_m1();
    let chances: Vec<f64> = (0..1 << bits).map(chance).collect();
    let (mut next, mut changed) = (0, 0);
    while let Some((at, bit)) = strike(&mut next, len, most, rng) {
        let level = level_at(cells, starts, at, bit);
        if level > 0 && (bits == 1 || rng.f64() < chances[usize::from(level)]) {
            cross(cells, starts, at, bit, level);
            changed += 1;
        }
    }
    changed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nand::{Cause, ChipSpec, Profile};

    /// Three blocks, of which 0 and 2 have `pages` pages whose bytes alternate between `fills`.
    fn chip(name: &str, erases: u32, pages: u32, fills: [u8; 2]) -> Chip {
        let profile = Profile {
            endurance: 10,
            pages_per_block: 64,
            ..Profile::load(name).unwrap()
        };
        let (size, raw) = (3 * profile.block_size(), profile.raw_page());
        let mut chip = Chip::in_memory(ChipSpec::new(profile, size, false).unwrap()).unwrap();
        for block in [BlockId(0), BlockId(2)] {
            (0..erases).for_each(|_| chip.erase(block).unwrap());
            for page in 0..pages {
                let cells = vec![fills[page as usize % 2]; raw];
                chip.program(block.page(page), &cells, Cause::Data).unwrap();
            }
        }
        chip
    }

    fn cells(chip: &Chip) -> Vec<u8> {
        let block = |n| {
            chip.peek(BlockId(n), 0..chip.profile().raw_block())
                .unwrap()
        };
        (0..3).map(block).collect::<Vec<_>>().concat()
    }

    fn charged(cells: &[u8]) -> u64 {
        cells.iter().map(|byte| u64::from(byte.count_ones())).sum()
    }

    #[test]
    fn flips_fall_one_in_each_stretch_of_the_programmed_pages() {
        let mut chip = chip("slc-2k", 0, 2, [0, 0]);
        // Four pages of 2,176 bytes are 68 stretches of 128.
        assert_eq!(flip_bits(&mut chip, 68, 1).unwrap(), 68);
        let all = cells(&chip);
        let used = [&all[..2 * 2176], &all[128 * 2176..130 * 2176]].concat();
        assert!(used.chunks(128).all(|stretch| charged(stretch) == 1));
        assert_eq!(charged(&all), 68);
    }

    #[test]
    fn every_programmed_cell_can_be_flipped_and_no_more() {
        let (mut chip, total) = (chip("slc-2k", 0, 1, [0, 0]), 2 * 8 * 2176);
        let refusal = flip_bits(&mut chip, total + 1, 1).unwrap_err().to_string();
        assert!(refusal.contains("from 0 to 34816"), "{refusal}");
        assert_eq!(flip_bits(&mut chip, 0, 1).unwrap(), 0);
        flip_bits(&mut chip, total, 1).unwrap();
        assert_eq!(charged(&cells(&chip)), total);
    }

    #[test]
    fn each_level_leaks_at_its_stated_rate_into_the_level_below() {
        // The charge of (lower, upper) pages, the page that errs, and the rate at endurance.
        for (name, fills, side, rate) in [
            ("mlc-8k", [0xFF, 0], 1, 1e-3),
            ("mlc-8k", [0xFF, 0xFF], 0, 4e-4),
            ("mlc-8k", [0, 0xFF], 1, 1e-4),
            ("mlc-8k", [0, 0], 0, 0.0),
            ("slc-4k", [0xFF, 0], 0, 5e-4),
        ] {
            let mut chip = chip(name, 10, 64, fills);
            let (before, raw) = (cells(&chip), chip.profile().raw_page());
            let changed = age(&mut chip, 10 * YEAR, 1).unwrap();
            let mut errors = [0, 0];
            for (at, (old, new)) in before.iter().zip(cells(&chip)).enumerate() {
                errors[at / raw % 2] += u64::from((old ^ new).count_ones());
            }
            assert_eq!((errors[side], errors[1 - side]), (changed, 0));
            let expected = 10.0 * rate * (64 * 8 * raw) as f64;
            assert!(
                (changed as f64 - expected).abs() <= 0.05 * expected,
                "{name} {fills:?}: {changed}"
            );
        }
    }

    #[test]
    fn cells_of_more_bits_and_in_distant_pages_lose_one_level_at_their_stated_rate() {
        // A level's charge in each page of its row, the page that errs, and the rate at endurance.
        for (name, fills, erring, rate) in [
            ("h27ucg8t2m", &[0xFF, 0xFF][..], 0, 4e-4),
            ("tlc-8k", &[0xFF, 0, 0], 2, 7e-3 / 3.0),
            ("tlc-8k", &[0xFF, 0xFF, 0], 0, 16e-3 / 21.0),
            ("qlc-8k", &[0xFF, 0, 0, 0], 3, 5e-3),
            ("qlc-8k", &[0, 0xFF, 0xFF, 0], 1, 16e-3 / 45.0),
        ] {
            let profile = Profile {
                endurance: 10,
                pages_per_block: 96,
                ..Profile::load(name).unwrap()
            };
            let (rows, raw, size) = (profile.rows(), profile.raw_page(), profile.block_size());
            let mut chip = Chip::in_memory(ChipSpec::new(profile, size, false).unwrap()).unwrap();
            (0..10).for_each(|_| chip.erase(BlockId(0)).unwrap());
            let bit_of = |page| rows.locate(page).1 as usize;
            for page in 0..96 {
                let cells = vec![fills[bit_of(page)]; raw];
                chip.program(BlockId(0).page(page), &cells, Cause::Data)
                    .unwrap();
            }
            let (changed, mut errors) = (age(&mut chip, 5 * YEAR, 1).unwrap(), [0; 4]);
            for page in 0..96 {
                let (cells, bit) = (chip.read(BlockId(0).page(page)).unwrap(), bit_of(page));
                errors[bit] += charged(&cells).abs_diff(charged(&[fills[bit]]) * raw as u64);
            }
            assert_eq!((errors[erring], errors.iter().sum()), (changed, changed));
            let expected = 5.0 * rate * f64::from(rows.count()) * (8 * raw) as f64;
            let miss = (changed as f64 - expected).abs();
            assert!(miss <= 0.05 * expected, "{name} {fills:?}: {changed}");
        }
    }

    #[test]
    fn loss_follows_the_seed_the_wear_and_the_time() {
        let aged = |erases, time, seed| {
            let mut chip = chip("mlc-8k", erases, 3, [0xFF, 0]);
            (age(&mut chip, time, seed).unwrap(), cells(&chip))
        };
        let worn = aged(10, YEAR, 1);
        assert!(worn == aged(10, YEAR, 1) && worn != aged(10, YEAR, 2));
        assert!(worn.0 > 150 && aged(0, YEAR, 1).0 < 8);
        assert_eq!(aged(10, Duration::ZERO, 1).0, 0);
        // In each of two blocks, a whole row and a lone lower page.
        assert_eq!(aged(0, Duration::MAX, 1).0, 4 * 8 * 8832);
    }
}
