//! The timers with which Linux writes what no program has synced, on the virtual clock.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ftl::Payer;
use crate::lab::play::Fs;
use crate::lab::recording::FileId;

/// How often the kernel looks for pages to write (`vm.dirty_writeback_centisecs`). It is also how
/// long UBIFS's buffers wait.
const WAKEUP: u64 = 5;
/// F2FS's `cp_interval`.
const CHECKPOINT: Duration = Duration::from_secs(60);

/// The settings of the device's kernel.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Periods {
    /// ext4's `commit`. `None` stands for its default, as 0 does in a mount.
    pub commit: Option<Duration>,
    /// How long changed pages wait (`vm.dirty_expire_centisecs`).
    pub writeback: Duration,
}

/// What a change has touched.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// Bytes in place, or attributes. `fdatasync` need not commit the journal for these.
    InPlace,
    Size,
    Name,
}

/// Who changed something, when, and in which burst.
#[derive(Clone, Copy)]
pub struct Cause {
    pub payer: Payer,
    pub time: Duration,
    pub burst: u64,
}

/// Those who share a cost, each by the bursts in which it has changed something.
#[derive(Default)]
pub struct Shares(BTreeMap<u64, Share>);

struct Share {
    bursts: u64,
    last_burst: u64,
}

impl Shares {
    pub fn of(payers: impl IntoIterator<Item = Payer>) -> Self {
        let mut shares = Self::default();
        payers.into_iter().for_each(|payer| shares.add(payer, 0));
        shares
    }

    fn add(&mut self, payer: Payer, burst: u64) {
        let first = Share {
            bursts: 1,
            last_burst: burst,
        };
        let share = self.0.entry(payer.0).or_insert(first);
        share.bursts += u64::from(burst > share.last_burst);
        share.last_burst = share.last_burst.max(burst);
    }

    pub fn split(&self, bytes: u64) -> impl Iterator<Item = (Payer, u64)> {
        let all: u64 = self.0.values().map(|share| share.bursts).sum();
        let shares = self.0.iter();
        shares.map(move |(&payer, share)| (Payer(payer), (bytes * share.bursts).div_ceil(all)))
    }
}

/// What a timer asks for.
pub enum Due {
    /// The filesystem's own timer: a commit of its journal, or a checkpoint.
    Commit(Shares),
    /// The kernel writes these files' pages.
    Files(Vec<(FileId, Payer)>),
    /// It writes the tables that lie outside any file.
    Metadata(Shares),
}

pub struct Timers {
    fs: Fs,
    periods: Periods,
    commit: Option<(Duration, Shares)>,
    uncommitted: BTreeMap<FileId, Change>,
    /// The files with changed pages, the oldest first. A sync leaves them there, as in Linux.
    queue: VecDeque<(Duration, FileId)>,
    dirty: BTreeMap<FileId, Payer>,
    metadata: Option<(Duration, Shares)>,
}

impl Timers {
    pub fn new(fs: Fs, periods: Periods) -> Self {
        Self {
            fs,
            periods,
            commit: None,
            uncommitted: BTreeMap::new(),
            queue: VecDeque::new(),
            dirty: BTreeMap::new(),
            metadata: None,
        }
    }

    /// The kernel's first look at pages that changed at `time` and have waited long enough.
    fn expiry(&self, time: Duration) -> Duration {
        Duration::from_secs((time + self.periods.writeback).as_secs() / WAKEUP * WAKEUP + WAKEUP)
    }

    fn commit_period(&self, change: Change) -> Option<Duration> {
        let usual = Duration::from_secs(WAKEUP);
        match self.fs {
            Fs::Ext4 => Some(self.periods.commit.unwrap_or(usual)),
            Fs::F2fs => Some(CHECKPOINT),
            // It puts a new name into its journal at once, and all else when it is written back.
            Fs::Ubifs => (change == Change::Name).then_some(usual),
            Fs::Vfat | Fs::Cflashfs => None,
        }
    }

    pub fn is_uncommitted(&self, file: FileId) -> bool {
        self.uncommitted.contains_key(&file)
    }

    pub fn is_dirty(&self, file: FileId) -> bool {
        self.dirty.contains_key(&file)
    }

    /// Notes a change of a file's inode or name.
    pub fn changed(&mut self, file: FileId, change: Change, cause: Cause) {
        if let Some(period) = self.commit_period(change) {
            let (_, shares) = self
                .commit
                .get_or_insert((cause.time + period, Shares::default()));
            shares.add(cause.payer, cause.burst);
            let greatest = self.uncommitted.entry(file).or_insert(change);
            *greatest = change.max(*greatest);
        }
        if matches!(self.fs, Fs::Ext4 | Fs::Vfat) {
            let due = self.expiry(cause.time);
            let (_, shares) = self.metadata.get_or_insert((due, Shares::default()));
            shares.add(cause.payer, cause.burst);
        }
    }

    /// Notes that a regular file has something to write back.
    pub fn dirtied(&mut self, file: FileId, cause: Cause) {
        if self.dirty.insert(file, cause.payer).is_none() {
            self.queue.push_back((self.expiry(cause.time), file));
        }
    }

    /// Notes a sync of a file, or without one of a folder. It may have committed the journal.
    pub fn synced(&mut self, file: Option<FileId>, data_only: bool) {
        let least = if data_only {
            Change::Size
        } else {
            Change::InPlace
        };
        let commits = |file| self.uncommitted.get(&file) >= Some(&least);
        if self.fs != Fs::F2fs && file.is_none_or(commits) {
            self.commit = None;
            self.uncommitted.clear();
        }
    }

    /// Stops every timer, for a sync of the whole filesystem. Gives the files with changed
    /// pages, and those who share the cost of the rest.
    pub fn take_all(&mut self) -> (Vec<(FileId, Payer)>, Shares) {
        let old = std::mem::replace(self, Self::new(self.fs, self.periods));
        let mut shares = old.metadata.or(old.commit).unwrap_or_default().1;
        old.dirty.values().for_each(|&payer| shares.add(payer, 0));
        (old.dirty.into_iter().collect(), shares)
    }

    /// The earliest timer that is due by `now`, with its time.
    pub fn next(&mut self, now: Duration) -> Option<(Duration, Due)> {
        let [commit_at, metadata_at] =
            [&self.commit, &self.metadata].map(|it| Some(it.as_ref()?.0));
        let files_at = self.queue.front().map(|&(at, _)| at);
        let times = [commit_at, files_at, metadata_at].into_iter().flatten();
        let at = times.min().filter(|&at| at <= now)?;
        let due = if commit_at == Some(at) {
            self.uncommitted.clear();
            Due::Commit(take(&mut self.commit)?.1)
        } else if files_at == Some(at) {
            let count = self.queue.partition_point(|&(due, _)| due <= at);
            let files = self.queue.drain(..count);
            Due::Files(
                files
                    .filter_map(|(_, file)| self.dirty.remove_entry(&file))
                    .collect(),
            )
        } else {
            Due::Metadata(take(&mut self.metadata)?.1)
        };
        Some((at, due))
    }
}
