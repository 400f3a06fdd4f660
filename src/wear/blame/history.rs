//! A chip's wear over time: a reading of its counters, and a bounded series of erase counts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::nand::{Counter, Device};

const MOST_MOMENTS: usize = 256;
const FIRST_STEP: Duration = Duration::from_millis(5);

/// The counters from which a rate of wear follows. Only differences mean anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Odometer {
    pub erases: u64,
    pub pages_spent: u64,
    pub journal_pages: u64,
    pub slot_writes: u64,
}

impl Odometer {
    pub fn read(chip: &dyn Device) -> Self {
        Self {
            erases: chip.count(Counter::Erases),
            pages_spent: chip.count(Counter::PagesSpent),
            journal_pages: chip.count(Counter::JournalPages),
            slot_writes: chip.count(Counter::SlotWrites),
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            erases: self.erases.saturating_sub(earlier.erases),
            pages_spent: self.pages_spent.saturating_sub(earlier.pages_spent),
            journal_pages: self.journal_pages.saturating_sub(earlier.journal_pages),
            slot_writes: self.slot_writes.saturating_sub(earlier.slot_writes),
        }
    }
}

/// The seconds and the erases since the mount began.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moment(pub f64, pub u64);

/// Moments that lie further apart as the mount grows older. Calls drive it, so it needs no timer.
pub struct History {
    moments: Vec<Moment>,
    step: Duration,
    due: Duration,
}

impl Default for History {
    fn default() -> Self {
        Self {
            moments: vec![Moment(0.0, 0)],
            step: FIRST_STEP,
            due: Duration::ZERO,
        }
    }
}

impl History {
    /// To be called before each change, with the age of the mount.
    pub fn note(&mut self, age: Duration, erases: impl FnOnce() -> u64) {
        if age < self.due {
            return;
        }
        if self.moments.len() >= MOST_MOMENTS {
            self.step = self.step.max(age / (MOST_MOMENTS as u32 / 4));
            let step = self.step.as_secs_f64();
            self.moments.dedup_by(|later, kept| later.0 - kept.0 < step);
        }
        let latest = self.latest(age, erases());
        self.moments.extend(latest);
        self.due = age + self.step;
    }

    /// No change has begun since the step ended, so the time after that was quiet.
    fn latest(&self, age: Duration, erases: u64) -> impl Iterator<Item = Moment> + use<> {
        let quiet_from = (age > self.due + self.step).then_some(self.due);
        let times = quiet_from.into_iter().chain([age]);
        times.map(move |time| Moment(time.as_millis() as f64 / 1e3, erases))
    }

    pub fn up_to(&self, age: Duration, erases: u64) -> Vec<Moment> {
        let earlier = self.moments.iter().copied();
        earlier.chain(self.latest(age, erases)).collect()
    }
}
