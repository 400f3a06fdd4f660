//! How erases are spread over the good blocks, and what that leaves of the chip's life.

use std::cmp::Reverse;

use serde::Serialize;

use super::{Block, ratio};

/// How many of the most erased blocks are named.
const WORST: usize = 5;
/// The first pass over a chip meets no garbage, so its rate says little about later ones.
const SETTLED_PASSES: f64 = 2.0;

/// The erases of the good blocks. All are zero if no block is good.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Wear {
    pub min: u32,
    pub max: u32,
    pub mean: f64,
    pub stddev: f64,
    /// The most erased blocks, from the worst down. Blocks without an erase are left out.
    pub worst_blocks: Vec<usize>,
    pub bad_blocks: usize,
}

/// The rated endurance of the good blocks, and how much of it is gone since `format`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Life {
    /// The mean block's share of its endurance. Blocks may outlast their rating, so it can pass 1.
    pub used: f64,
    pub worst_used: f64,
    pub erases_left: u64,
    /// What can still be written at the snapshot's bytes for each erase, if wear is levelled.
    pub bytes_left: Option<u64>,
    /// The chip has been filled and collected, so that rate can be expected to last.
    pub settled: bool,
}

fn good_erases(blocks: &[Block]) -> impl Iterator<Item = u32> + Clone {
    let good = blocks.iter().filter(|block| !block.bad);
    good.map(|block| block.erases)
}

impl Wear {
    pub fn of(blocks: &[Block]) -> Self {
        let erases = good_erases(blocks);
        let good = erases.clone().count();
        let average = |sum: f64| ratio(sum, good as f64).unwrap_or(0.0);
        let mean = average(erases.clone().map(f64::from).sum());
        let squares = erases.clone().map(|n| (f64::from(n) - mean).powi(2));
        let mut worst_blocks: Vec<usize> = (0..blocks.len())
            .filter(|&index| !blocks[index].bad && blocks[index].erases > 0)
            .collect();
        worst_blocks.sort_by_key(|&index| Reverse(blocks[index].erases));
        worst_blocks.truncate(WORST);
        Self {
            min: erases.clone().min().unwrap_or(0),
            max: erases.max().unwrap_or(0),
            mean,
            stddev: average(squares.sum()).sqrt(),
            worst_blocks,
            bad_blocks: blocks.len() - good,
        }
    }
}

impl Life {
    pub(super) fn of(blocks: &[Block], endurance: u32) -> Self {
        let wear = Wear::of(blocks);
        let left = good_erases(blocks).map(|erases| endurance.saturating_sub(erases));
        let share = |erases: f64| match wear.bad_blocks == blocks.len() {
            true => 1.0,
            false => erases / f64::from(endurance),
        };
        Self {
            used: share(wear.mean),
            worst_used: share(wear.max.into()),
            erases_left: left.map(u64::from).sum(),
            bytes_left: None,
            settled: wear.mean >= SETTLED_PASSES,
        }
    }

    /// Takes the rate from a workload that wrote these bytes at the cost of these erases.
    pub(super) fn project(&mut self, written: f64, erases: f64) {
        let rate = ratio(written, erases).filter(|&rate| rate > 0.0);
        self.bytes_left = rate.map(|rate| (rate * self.erases_left as f64) as u64);
    }
}
