//! What is left of a chip's life: in erases, in bytes, and in time at a workload's rate.

use serde::Serialize;

use super::{Block, Snapshot, Wear, ratio};
use crate::nand::ageing::YEAR;
use crate::wear::blame::Odometer;

/// The first pass over a chip meets no garbage, so its rate says little about later ones.
const SETTLED_PASSES: f64 = 2.0;

/// The rated endurance of the good blocks, and how much of it is gone since `format`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Life {
    /// The mean block's share of its endurance, and at least 1 once the chip is worn out.
    pub used: f64,
    pub worst_used: f64,
    /// Too few blocks are good for any more writing.
    pub worn_out: bool,
    pub erases_left: u64,
    /// What can still be written at the snapshot's bytes for each erase, if wear is levelled.
    pub bytes_left: Option<u64>,
    /// The chip has been filled and collected, so that rate can be expected to last.
    pub settled: bool,
    /// At `rate`.
    pub years_left: Option<f64>,
    pub rate: Option<Rate>,
}

/// The wear of a stretch of time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Rate {
    pub period: Period,
    pub seconds: f64,
    /// With the fractions that [`Snapshot::erases_spent`] gives.
    pub erases: f64,
}

/// Which stretch of time a rate comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Mount,
    /// Since a saved one.
    Snapshot,
}

impl Rate {
    /// How long a budget of erases lasts.
    pub fn years(self, erases: f64) -> Option<f64> {
        ratio(erases * self.seconds, self.erases * YEAR.as_secs_f64())
    }
}

impl Life {
    pub(super) fn of(blocks: &[Block], endurance: u32, flagged: bool) -> Self {
        let wear = Wear::of(blocks);
        let worn_out = flagged || wear.bad_blocks == blocks.len();
        let usable = blocks.iter().filter(|block| !block.bad && !worn_out);
        let left = usable.map(|block| endurance.saturating_sub(block.erases));
        let share = |erases: f64| (erases / f64::from(endurance)).max(u8::from(worn_out).into());
        Self {
            used: share(wear.mean),
            worst_used: share(wear.max.into()),
            worn_out,
            erases_left: left.map(u64::from).sum(),
            settled: wear.mean >= SETTLED_PASSES,
            ..Self::default()
        }
    }

    /// Takes the rate from a workload that wrote these bytes at the cost of these erases.
    pub(super) fn project(&mut self, written: f64, erases: f64) {
        let rate = ratio(written, erases).filter(|&rate| rate > 0.0);
        self.bytes_left = rate.map(|rate| (rate * self.erases_left as f64) as u64);
    }
}

impl Snapshot {
    /// The erases that a workload has made necessary, with fractions. Whole ones are too coarse
    /// for a workload that fills a few blocks, and may all lie ahead of one that reuses slots.
    pub fn erases_spent(&self, used: Odometer) -> f64 {
        let blocks = |pages: u64| pages as f64 / f64::from(self.chip.pages_per_block);
        match self.slot_writes_per_cycle {
            Some(_) if used.erases >= self.chip.blocks.into() => used.erases as f64,
            Some(writes) => blocks(used.journal_pages) + used.slot_writes as f64 / writes,
            None => blocks(used.pages_spent),
        }
    }

    /// The erases that such a chip takes from new to its rating.
    pub fn erases_when_new(&self) -> f64 {
        (self.blocks.len() - self.wear.bad_blocks) as f64 * f64::from(self.chip.endurance)
    }

    /// Gives the life that is left if wear goes on as in a period.
    pub(super) fn set_rate(&mut self, period: Period, used: Odometer, seconds: f64) {
        let rate = Rate {
            period,
            seconds,
            erases: self.erases_spent(used),
        };
        self.life.rate = Some(rate);
        self.life.years_left = match self.life.worn_out {
            true => Some(0.0),
            false => rate.years(self.life.erases_left as f64),
        };
    }
}
