//! From the wear of some runs to the years that a new chip would last.

use std::time::Duration;

use cflashfs::ftl::levelling_loss;
use cflashfs::nand::ageing::YEAR;
use cflashfs::wear::stats::{Period, Rate, Snapshot, ratio};
use cflashfs::wear::view::words::{count, counted, duration, real, years};
use serde::Serialize;

use super::ageing::Aged;
use crate::scratch::{Job, Trial};

/// A range narrower than this would only be noise.
const NOTICEABLE: f64 = 1.02;

/// The figures of one run. Those of life are `None` if it wrote nothing.
#[derive(Serialize)]
pub struct Forecast {
    /// With fractions: a run that uses up half of a block's pages costs half an erase.
    pub erases: f64,
    pub runs: Option<f64>,
    pub years: Option<f64>,
    /// With every commit that the timer could add in the time that the run stands for.
    pub years_low: Option<f64>,
    pub seconds: f64,
    pub stands_for_seconds: f64,
    pub unsynced_changes: u64,
    #[serde(skip)]
    timer: Option<Duration>,
}

impl Forecast {
    pub fn new(trial: &Trial, job: &Job, aged: &Aged, stands_for: Option<Duration>) -> Self {
        let (s, repeat) = (&trial.work, f64::from(job.repeat));
        let (erases, seconds) = (trial.erases() / repeat, trial.time.as_secs_f64() / repeat);
        let stands_for = stands_for.map_or(seconds, |time| time.as_secs_f64());
        let missed = |timer: Duration| ((stands_for - seconds) / timer.as_secs_f64()).max(0.0);
        let ticks = job.timer().map_or(0.0, missed).floor();

        // A tick commits what is unsynced, or else seals the last commit if that has no seal.
        let (changes, bytes) = (trial.unsynced.changes as f64, trial.unsynced.bytes as f64);
        let commits = ticks.min((2.0 * changes + s.journal.commits as f64) / repeat);
        // Those bytes might no longer be overwritten in the cache, or compress together.
        let block = s.chip.page_size as f64 * f64::from(s.chip.pages_per_block);
        let exposed =
            bytes / repeat / block * ratio(ticks * repeat, changes).unwrap_or(0.0).min(1.0);
        let most = erases.max(exposed) + commits * aged.commit_erases;

        let budget = s.erases_when_new() - aged.cold_blocks * levelling_loss(s.chip.endurance);
        let runs = |erases| ratio(budget.max(0.0), erases);
        let years = |erases| Some(runs(erases)? * stands_for / YEAR.as_secs_f64());
        Self {
            erases,
            runs: runs(erases),
            years: years(erases),
            years_low: years(erases).and(years(most)),
            seconds,
            stands_for_seconds: stands_for,
            unsynced_changes: trial.unsynced.changes.div_ceil(job.repeat.into()),
            timer: job.timer(),
        }
    }

    /// Makes a snapshot's views show this life.
    pub fn show_in(&self, s: &mut Snapshot) {
        s.life.years_left = self.years;
        s.life.rate = Some(Rate {
            period: Period::Run,
            seconds: self.stands_for_seconds,
            erases: self.erases,
        });
    }

    fn range(&self) -> Option<(f64, f64)> {
        let ends = self.years_low.zip(self.years);
        ends.filter(|&(low, high)| high > low * NOTICEABLE)
    }

    pub fn life(&self) -> String {
        let life = match (self.range(), self.years) {
            (Some((low, high)), _) => {
                let from = if low < 1.0 { years(low) } else { real(low) };
                format!("{from} to {}", years(high))
            }
            (None, Some(all)) => years(all),
            (None, None) => return "no limit, as the command changed nothing in the mount".into(),
        };
        format!(
            "{life}, at one run in {}",
            duration(self.stands_for_seconds)
        )
    }

    pub fn wear(&self) -> String {
        let runs = self.runs.map(|runs| count(runs as u64));
        let end = runs.map(|runs| format!("; {runs} runs wear the chip out"));
        format!(
            "{} erases a run{}",
            real(self.erases),
            end.unwrap_or_default()
        )
    }

    /// Why there is a range, or why there may have to be one.
    pub fn caveat(&self) -> Option<String> {
        let period = self.timer?.as_secs();
        let unsynced = counted(self.unsynced_changes, "change");
        let sped_up = format!(
            "The run was sped up, so the commit timer, due every {period} s, missed its turns."
        );
        match (self.range(), self.unsynced_changes) {
            (Some(_), 0) => Some(format!(
                "{sped_up} It seals each commit that a pause follows: the range's low end has a \
                 pause after every sync."
            )),
            (Some(_), _) => Some(format!(
                "{sped_up} The command left {unsynced} unsynced: at the range's low end, the timer \
                 commits each alone."
            )),
            (None, 1..) if self.stands_for_seconds == self.seconds => Some(format!(
                "The command left {unsynced} unsynced. If this run is sped up, the commit timer's \
                 wear is missing; --stands-for gives its range."
            )),
            (None, _) => None,
        }
    }
}
