//! What the cells hold now. A large chip is sampled evenly, so that a report stays quick.

use std::borrow::Cow;

use serde::Serialize;

use crate::Result;
use crate::code::pattern::{Levels, Pattern};
use crate::ftl::Label;
use crate::nand::{BlockCounters, BlockId, Chip, Profile};
use crate::slot::Recipe;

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
    /// Only under `wpfa` and `none`, whose slots are single pages.
    pub pattern: Option<SlotPattern>,
}

/// The bit pattern in the data areas of slots. The journal is never coded, and is left out.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SlotPattern {
    /// The share of ones in lower pages, which on SLC are all pages.
    pub ones: Option<f64>,
    /// The same in all later pages of the cells.
    pub upper_ones: Option<f64>,
    pub longest_stripe: u64,
    /// As a share of the worst, which is that of one unbroken stripe.
    pub program_current: f64,
    /// The share of cells at each level, from erased up, where several pages share them and all are slots.
    pub levels: Option<Vec<f64>>,
}

/// What the slots that were read add up to.
#[derive(Default)]
struct Tally {
    /// Of lower pages, then of upper ones.
    sides: [Pattern; 2],
    levels: Levels,
}

impl Tally {
    /// Takes in the raw pages that share cells, and counts their charged bits. They may be plain
    /// slots if there is a `recipe`.
    fn add(&mut self, profile: &Profile, recipe: Option<Recipe>, row: &[Cow<'_, [u8]>]) -> u64 {
        let (mut charged, mut slots) = (0, Vec::new());
        for (bit, page) in row.iter().enumerate() {
            let (data, spare) = page.split_at(profile.page_size);
            let parts = [data, spare].map(Pattern::of);
            charged += parts.iter().map(|part| part.cells - part.ones).sum::<u64>();
            if recipe.is_some_and(|recipe| recipe.seems_to_hold_data(spare)) {
                self.sides[bit.min(1)] += parts[0];
                slots.push(data);
            }
        }
        if row.len() > 1 && slots.len() == row.len() {
            self.levels += Levels::of(&slots);
        }
        charged
    }

    fn pattern(self) -> Option<SlotPattern> {
        let [lower, upper] = self.sides;
        let mut both = lower;
        both += upper;
        Some(SlotPattern {
            ones: lower.share_of_ones(),
            upper_ones: upper.share_of_ones(),
            longest_stripe: both.longest_stripe,
            program_current: both.program_current()?,
            levels: self.levels.shares(),
        })
    }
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
        label: Option<&Label>,
        survey: Survey,
    ) -> Result<(Self, Vec<Option<f32>>)> {
        let profile = chip.profile();
        // The pages that share cells are read together.
        let (rows, raw) = (profile.rows(), profile.raw_page());
        let in_row = rows.bits() as usize;
        // A row is used once its first page is.
        let firsts: Vec<u32> = (0..rows.count()).map(|row| rows.page(row, 0)).collect();
        let rows_of =
            |block: usize| firsts.partition_point(|&page| page < records[block].pages_used);
        let recipe = label
            .filter(|label| !label.coding().lifts_limit())
            .map(|label| label.recipe);
        let used: Vec<usize> = (0..records.len()).filter(|&b| rows_of(b) > 0).collect();
        let (most_bytes, most_blocks) = survey.budget();
        let chosen = spread(most_blocks, used.len(), 0).map(|index| used[index]);
        let chosen: Vec<usize> = chosen.collect();
        let most_rows = most_bytes / (in_row * profile.page_size * chosen.len().max(1));

        let mut charge: Vec<_> = (0..records.len())
            .map(|block| (rows_of(block) == 0).then_some(0.0))
            .collect();
        let (mut rows_read, mut shares) = (0, 0.0);
        let mut tally = Tally::default();
        let mut phases = fastrand::Rng::with_seed(0);
        for &block in &chosen {
            let (mut read, mut charged) = (0, 0);
            for row in spread(most_rows.max(1), rows_of(block), phases.usize(..)) {
                let page = |page: u32| {
                    let start = page as usize * raw;
                    chip.peek(BlockId(block as u32), start..start + raw)
                };
                let pages: Result<Vec<_>> = rows.pages(row as u32).map(page).collect();
                charged += tally.add(profile, recipe, &pages?);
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
            pattern: tally.pattern(),
        };
        Ok((cells, charge))
    }
}
