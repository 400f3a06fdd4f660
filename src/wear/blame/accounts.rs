//! A table of costs by key, which drops its cheapest rows and so stays small.
//!
//! A new row is ranked as if it had the cost of the dearest one dropped so far, as in the
//! Space-Saving algorithm. So old rows cannot keep out one that grows slowly and steadily.

use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::programs::ProgramId;
use super::report::Tally;

/// The program that wrote most, found by Boyer and Moore's majority vote. It is certain if one
/// program wrote more than half.
#[derive(Clone, Copy, Default)]
pub(super) struct MainWriter {
    pub program: ProgramId,
    /// Its bytes that no other program's have cancelled.
    pub lead: u64,
}

impl MainWriter {
    pub fn add(&mut self, other: Self) {
        if other.program == self.program {
            self.lead = self.lead.saturating_add(other.lead);
            return;
        }
        if other.lead > self.lead {
            self.program = other.program;
        }
        self.lead = self.lead.abs_diff(other.lead);
    }
}

#[derive(Default)]
pub(super) struct Account<T> {
    pub tally: Tally,
    pub main_writer: MainWriter,
    /// Counts towards its rank, and is never shown.
    credit: u64,
    pub about: T,
}

impl<T> Account<T> {
    /// Adds what another account has.
    pub fn absorb<U>(&mut self, other: &Account<U>) {
        self.tally += other.tally;
        self.main_writer.add(other.main_writer);
    }

    fn rank(&self) -> (u64, u64) {
        let (flash, written) = self.tally.weight();
        (self.credit.saturating_add(flash), written)
    }
}

pub(super) struct Accounts<K, T> {
    pub rows: FxHashMap<K, Account<T>>,
    floor: u64,
}

impl<K, T> Default for Accounts<K, T> {
    fn default() -> Self {
        Self {
            rows: FxHashMap::default(),
            floor: 0,
        }
    }
}

impl<K: Eq + Hash, T: Default> Accounts<K, T> {
    /// The row of `key`, which is made if need be.
    pub fn open(&mut self, key: K) -> &mut Account<T> {
        self.rows.entry(key).or_insert_with(|| Account {
            credit: self.floor,
            ..Account::default()
        })
    }

    /// Gives some rows other keys. Rows that meet are added up.
    pub fn rekey(&mut self, change: impl Fn(&mut K)) {
        for (mut key, row) in std::mem::take(&mut self.rows) {
            change(&mut key);
            let sum = self.open(key);
            sum.absorb(&row);
            sum.credit = sum.credit.min(row.credit);
        }
    }

    /// Takes out all but at most `keep` rows. Where `stays` has an opinion, rank does not count.
    pub fn shed(
        &mut self,
        keep: usize,
        stays: impl Fn(&T) -> Option<bool>,
    ) -> Vec<(K, Account<T>)> {
        let mut ranks: Vec<_> = self.rows.values().map(Account::rank).collect();
        let below = ranks.len().checked_sub(keep + 1);
        let line = below.map(|below| *ranks.select_nth_unstable(below).1);
        self.floor = self.floor.max(line.unwrap_or_default().0);
        let goes =
            |_: &K, row: &mut Account<T>| !stays(&row.about).unwrap_or(Some(row.rank()) > line);
        self.rows.extract_if(goes).collect()
    }
}
