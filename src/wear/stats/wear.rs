//! How erases are spread over the good blocks.

use std::cmp::Reverse;

use serde::Serialize;

use super::{Block, ratio};

/// How many of the most erased blocks are named.
const WORST: usize = 5;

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
