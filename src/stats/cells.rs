//! What the cells hold now. A large chip is sampled evenly, so that a report stays quick.

use serde::Serialize;

use crate::Result;
use crate::code::CodeSpec;
use crate::nand::{BlockCounters, BlockId, CellKind, Chip};

/// How much of a chip's cells to read. Erased pages are never read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survey {
    /// Little enough to repeat every second.
    Glance,
    Thorough,
}

impl Survey {
    /// The most bytes of data area to read, and the most blocks to seek to.
    fn budget(self) -> (usize, usize) {
        match self {
            Self::Glance => (2 << 20, 128),
            Self::Thorough => (64 << 20, 4096),
        }
    }
}

/// The state of the cells, stale pages included.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Cells {
    /// Not every used page was read, so these figures and the blocks' charge are estimates.
    pub sampled: bool,
    pub pages_used: u64,
    pub pages_read: u64,
    /// The share of the chip's cells that hold charge.
    pub charge_used: f64,
}

/// `count` of `0..len` at even steps. `phase` moves them along, within one step.
fn spread(count: usize, len: usize, phase: usize) -> impl Iterator<Item = usize> {
    let count = count.min(len);
    (0..count).map(move |step| (step * len + phase % len) / count)
}

impl Cells {
    /// Also gives each block's share of charged cells, where it is known.
    pub(super) fn measure(
        chip: &Chip,
        records: &[BlockCounters],
        _code: Option<&CodeSpec>,
        survey: Survey,
    ) -> Result<(Self, Vec<Option<f32>>)> {
        let profile = chip.profile();
        // The pages that share cells are read together.
        let in_row = 1 + usize::from(profile.cell == CellKind::Mlc);
        let row_bytes = in_row * profile.raw_page();
        let rows_of = |block: usize| (records[block].pages_used as usize).div_ceil(in_row);
        let used: Vec<usize> = (0..records.len()).filter(|&b| rows_of(b) > 0).collect();
        let (most_bytes, most_blocks) = survey.budget();
        let chosen = spread(most_blocks, used.len(), 0).map(|index| used[index]);
        let chosen: Vec<usize> = chosen.collect();
        let most_rows = most_bytes / (in_row * profile.page_size * chosen.len().max(1));

        let mut charge: Vec<_> = (0..records.len())
            .map(|block| (rows_of(block) == 0).then_some(0.0))
            .collect();
        let (mut rows_read, mut shares) = (0, 0.0);
        let mut phases = fastrand::Rng::with_seed(0);
        for &block in &chosen {
            let (mut read, mut charged) = (0, 0);
            for row in spread(most_rows.max(1), rows_of(block), phases.usize(..)) {
                let bytes = row * row_bytes..(row + 1) * row_bytes;
                let cells = chip.peek(BlockId(block as u32), bytes)?;
                charged += charged_cells(&cells);
                read += 1;
            }
            let estimate = charged as f64 * rows_of(block) as f64 / read as f64;
            let share = estimate / (8 * profile.raw_block()) as f64;
            charge[block] = Some(share as f32);
            shares += share;
            rows_read += read;
        }
        let rows_used: usize = used.iter().map(|&block| rows_of(block)).sum();
        let used_share = used.len() as f64 / records.len() as f64;
        let cells = Self {
            sampled: rows_read < rows_used,
            pages_used: (rows_used * in_row) as u64,
            pages_read: (rows_read * in_row) as u64,
            charge_used: shares / chosen.len().max(1) as f64 * used_share,
        };
        Ok((cells, charge))
    }
}

fn charged_cells(cells: &[u8]) -> u64 {
    let (words, rest) = cells.as_chunks();
    let words = words.iter().map(|&word| u64::from_ne_bytes(word));
    let all = words.chain(rest.iter().map(|&byte| byte.into()));
    all.map(|word| u64::from(word.count_ones())).sum()
}
