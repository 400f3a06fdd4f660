//! What a cut or a failing block does to cells. Everything here is seeded, so it repeats.

use fastrand::Rng;

use super::BlockId;

/// A power cut that is waiting for its operation.
pub(super) struct PowerCut {
    /// The programs and erases until the torn one, which is the last of them.
    pub countdown: u64,
    pub seed: u64,
}

/// How far an interrupted operation got.
pub(super) struct Tear {
    rng: Rng,
    /// A cell is reached with probability 2^-halvings, or one less that if `mostly`.
    halvings: u32,
    mostly: bool,
}

impl Tear {
    /// Tears range from no cell, through a few, half and all but a few, to every cell.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            halvings: [0, 1, 1, 3, 6, 9][rng.usize(..6)],
            mostly: rng.bool(),
            rng,
        }
    }

    fn reached(&mut self) -> u64 {
        let mask = (0..self.halvings).fold(u64::MAX, |mask, _| mask & self.rng.u64(..));
        if self.mostly { !mask } else { mask }
    }

    /// The level at which a cell stops on its way up.
    pub fn level(&mut self, from: u8, to: u8) -> u8 {
        (from..to).fold(from, |level, _| level + (self.reached() & 1) as u8)
    }

    /// Moves some of `cells` to the value that `target` gives for their byte's index and value.
    pub fn apply(&mut self, cells: &mut [u8], target: impl Fn(usize, u8) -> u8) {
        for (word, bytes) in cells.chunks_mut(8).enumerate() {
            for (at, (byte, mask)) in bytes
                .iter_mut()
                .zip(self.reached().to_le_bytes())
                .enumerate()
            {
                *byte = *byte & !mask | target(word * 8 + at, *byte) & mask;
            }
        }
    }
}

/// The erases that `block` survives: the rated endurance, and up to a quarter more.
pub(super) fn lifetime(endurance: u32, block: BlockId) -> u32 {
    endurance + Rng::with_seed(block.0.into()).u32(..=endurance / 4)
}
