//! What a daemon tells about its mount. These are plain values, as they travel to flashstat.

use std::cmp::Reverse;
use std::ops::AddAssign;
use std::time::{SystemTime, UNIX_EPOCH};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::history::{Moment, Odometer};

/// The most rows of a list, besides that of the others.
const MOST_ROWS: usize = 1000;
const OTHERS: &str = "others";

/// What one file or program has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub bytes_written: u64,
    pub syncs: u64,
    /// What that took of the chip: slots after compression, and its part of the journal.
    pub flash_bytes: u64,
}

impl Tally {
    /// Orders accounts by their cost, and by their bytes while those are still in the cache.
    pub(super) fn weight(self) -> (u64, u64) {
        (self.flash_bytes, self.bytes_written)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.bytes_written = self.bytes_written.saturating_add(other.bytes_written);
        self.syncs = self.syncs.saturating_add(other.syncs);
        self.flash_bytes = self.flash_bytes.saturating_add(other.flash_bytes);
    }
}

/// A file or a program, and its share of the wear.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Culprit {
    #[serde(alias = "path")]
    pub name: String,
    #[serde(flatten)]
    pub tally: Tally,
    pub share: f64,
    /// This row sums up the tail, whatever a file may be called.
    pub others: bool,
    /// For a file or a folder: the program that wrote most of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<String>,
}

/// Rows from the largest share down. Their shares add up to 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ranking(pub Vec<Culprit>);

impl Ranking {
    /// Adds up the tallies of each name. One that neither wrote nor cost anything gets no row.
    pub fn new(tallies: impl IntoIterator<Item = (String, Tally)>, mut others: Tally) -> Self {
        let mut sums = FxHashMap::<String, Tally>::default();
        for (name, tally) in tallies {
            *sums.entry(name).or_default() += tally;
        }
        let mut named: Vec<_> = sums.into_iter().collect();
        named.sort_by(|a, b| (b.1.weight(), &a.0).cmp(&(a.1.weight(), &b.0)));
        for (_, tally) in named.drain(MOST_ROWS.min(named.len())..) {
            others += tally;
        }
        let row = |(name, tally), others| Culprit {
            name,
            tally,
            share: 0.0,
            others,
            program: None,
        };
        let named = named.into_iter().map(|named| row(named, false));
        let mut rows: Vec<_> = named.chain([row((OTHERS.into(), others), true)]).collect();
        rows.retain(|row| row.tally.weight() > (0, 0));
        rows.sort_by_key(|row| Reverse(row.tally.weight()));
        // Until something has reached the chip, the bytes are all there is to go by.
        let reached = rows.iter().any(|row| row.tally.flash_bytes > 0);
        let measure = |row: &Culprit| match reached {
            true => row.tally.flash_bytes as f64,
            false => row.tally.bytes_written as f64,
        };
        let total: f64 = rows.iter().map(measure).sum();
        for row in &mut rows {
            row.share = measure(row) / total;
        }
        Self(rows)
    }

    /// What was added to each name since an `earlier` ranking of the same mount.
    pub fn since(&self, earlier: &Self) -> Self {
        let before = earlier.0.iter();
        let before: FxHashMap<_, _> = before
            .map(|row| ((row.others, &row.name), row.tally))
            .collect();
        let (mut named, mut others) = (Vec::new(), Tally::default());
        for row in &self.0 {
            let old = before.get(&(row.others, &row.name));
            let (new, old) = (row.tally, old.copied().unwrap_or_default());
            let added = Tally {
                bytes_written: new.bytes_written.saturating_sub(old.bytes_written),
                syncs: new.syncs.saturating_sub(old.syncs),
                flash_bytes: new.flash_bytes.saturating_sub(old.flash_bytes),
            };
            match row.others {
                true => others = added,
                false => named.push((row.name.clone(), added)),
            }
        }
        let rows = self.0.iter().filter(|row| !row.others);
        let writers: FxHashMap<_, _> = rows.map(|row| (&*row.name, &row.program)).collect();
        Self::new(named, others).with_programs(|path| (*writers.get(path)?).clone())
    }

    /// Names the main writer of each path.
    pub(super) fn with_programs(mut self, writer: impl Fn(&str) -> Option<String>) -> Self {
        for row in self.0.iter_mut().filter(|row| !row.others) {
            row.program = writer(&row.name);
        }
        self
    }

    /// The same, as if that name had done nothing.
    pub fn without(&self, name: &str) -> Self {
        let (others, named): (Vec<_>, Vec<_>) = self.0.iter().partition(|row| row.others);
        let named = named.into_iter().filter(|row| row.name != name);
        let others = others.first().map_or(Tally::default(), |row| row.tally);
        Self::new(named.map(|row| (row.name.clone(), row.tally)), others)
    }

    /// The rows for JSON in which they are files or folders, whose names are paths.
    pub fn with_paths(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct File<'a> {
            path: &'a str,
            #[serde(flatten)]
            tally: Tally,
            share: f64,
            others: bool,
            program: Option<&'a str>,
        }
        let rows = self.0.iter().map(|row| File {
            path: &row.name,
            tally: row.tally,
            share: row.share,
            others: row.others,
            program: row.program.as_deref(),
        });
        rows.collect::<Vec<_>>()
    }

    /// The file or program with the largest share.
    pub fn top(&self) -> Option<&Culprit> {
        self.0.iter().find(|row| !row.others)
    }

    /// At most `rows` rows, of which the last sums up those that have no room.
    pub fn largest(&self, rows: usize) -> Vec<Culprit> {
        if self.0.len() <= rows {
            return self.0.clone();
        }
        let mut rest = Culprit {
            name: OTHERS.into(),
            tally: Tally::default(),
            share: 0.0,
            others: true,
            program: None,
        };
        let mut kept = Vec::new();
        for row in &self.0 {
            if !row.others && kept.len() + 1 < rows {
                kept.push(row.clone());
            } else {
                rest.tally += row.tally;
                rest.share += row.share;
            }
        }
        kept.push(rest);
        kept
    }
}

/// Changes that no sync of their file has followed, and so were left to the commit timer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsynced {
    pub changes: u64,
    pub bytes: u64,
}

/// Milliseconds since 1970.
pub fn clock_ms(time: SystemTime) -> u64 {
    let age = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    age.as_millis() as u64
}

/// The life of one mount so far.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    /// In milliseconds since 1970. It also tells mounts apart.
    pub started_ms: u64,
    pub seconds: f64,
    pub odometer_at_start: Odometer,
    pub unsynced: Unsynced,
    pub history: Vec<Moment>,
}

/// A daemon's answer. The lists are only for the mount's owner and root.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub session: Session,
    pub files: Option<Ranking>,
    #[serde(default)]
    pub folders: Option<Ranking>,
    pub programs: Option<Ranking>,
}
