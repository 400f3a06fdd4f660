//! Construction 4: as many binary variables as cells, with t = 2(q − 1).
//!
//! Every rewrite moves the cells up by exactly one layer. With s the lowest level, and up to
//! a cyclic shift of both the cells and the word:
//!
//! | Type | Cells, less s | Word | Layer |
//! |---|---|---|---|
//! | I, II | zeros and x ones | the same | 2s + x |
//! | III | 0 2 1 1 … | 1 1 1 1 … | 2s + n |
//! | IV | 0 2 2 1 … | 1 0 1 1 … | 2s + n + 1 |

use cflashfs::Result;
use cflashfs::code::BitUpdate;
use cflashfs::code::floating::{MAX_CELLS, require, require_levels};

/// The code for n = k.
#[derive(Clone, Copy, Debug)]
pub struct Cyclic {
    cells: usize,
    levels: u8,
}

impl Cyclic {
    /// A code for `cells` variables, at least three.
    pub fn new(cells: usize, levels: u8) -> Result<Self> {
        require("n", cells, 3..=MAX_CELLS)?;
        require_levels(levels)?;
        Ok(Self { cells, levels })
    }

    /// The t of Theorem 5.
    pub fn claimed_rewrites(&self) -> usize {
        2 * (usize::from(self.levels) - 1)
    }

    /// Type III (one peak) or type IV (two), with its lowest cell at `start`.
    fn peaked(&self, start: usize, peaks: usize) -> Vec<u8> {
        let mut shape = vec![1; self.cells];
        shape[0] = 0;
        shape[1..=peaks].fill(2);
        shape.rotate_right(start);
        shape
    }

    /// Reads the word, and returns the cells' layer.
    fn read(&self, cells: &[u8], word: &mut [u8]) -> Option<usize> {
        let (start, &lowest) = cells.iter().enumerate().min_by_key(|&(_, level)| level)?;
        let shape: Vec<u8> = cells.iter().map(|level| level - lowest).collect();
        if shape.iter().all(|&height| height <= 1) {
            word.copy_from_slice(&shape);
        } else if shape == self.peaked(start, 1) {
            word.fill(1);
        } else if shape == self.peaked(start, 2) {
            word.fill(1);
            word[(start + 1) % self.cells] = 0;
        } else {
            return None;
        }
        Some(2 * usize::from(lowest) + weight(&shape))
    }

    /// Every shape that stands for `word`.
    fn shapes(&self, word: &[u8]) -> Vec<Vec<u8>> {
        let n = self.cells;
        let zeros: Vec<usize> = (0..n).filter(|&i| word[i] == 0).collect();
        match zeros[..] {
            [] => (0..n).map(|start| self.peaked(start, 1)).collect(),
            [zero] => vec![word.to_vec(), self.peaked((zero + n - 1) % n, 2)],
            _ => vec![word.to_vec()],
        }
    }

    /// `shape` lifted into `layer`, if the levels allow it.
    fn lifted(&self, shape: &[u8], layer: usize) -> Option<Vec<u8>> {
        let lowest = layer.checked_sub(weight(shape))? / 2;
        let level = |&height: &u8| u8::try_from(lowest + usize::from(height)).ok();
        let levels = shape.iter().map(level);
        levels
            .map(|level| level.filter(|&level| level < self.levels))
            .collect()
    }
}

fn weight(shape: &[u8]) -> usize {
    shape.iter().map(|&height| usize::from(height)).sum()
}

impl BitUpdate for Cyclic {
    fn variables(&self) -> usize {
        self.cells
    }

    fn cells(&self) -> usize {
        self.cells
    }

    fn levels(&self) -> u8 {
        self.levels
    }

    fn decode(&self, cells: &[u8], word: &mut [u8]) -> bool {
        self.read(cells, word).is_some()
    }

    fn update(&self, cells: &mut [u8], index: usize, value: u8) -> bool {
        let mut word = vec![0; self.cells];
        let Some(layer) = self.read(cells, &mut word) else {
            return false;
        };
        word[index] = value;
        let next = (self.shapes(&word).iter())
            .filter_map(|shape| self.lifted(shape, layer + 1))
            .find(|next| next.iter().zip(&*cells).all(|(new, old)| new >= old));
        next.map(|next| cells.copy_from_slice(&next)).is_some()
    }
}
