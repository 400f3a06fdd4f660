//! One pass over a recording, for what a player must know before it starts.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::bursts::Splitter;
use super::growth::{self, Growth, Watcher};
use super::{Progress, verify};
use crate::lab::recording::{Call, Reader, Summary};
use crate::{Error, FileKind, Result};

/// A run that took at least this share of the time that it stands for has kept its own pace.
const OWN_PACE: f64 = 0.5;

/// When each call of a recording is due.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule {
    #[serde(skip)]
    pub(super) recording: PathBuf,
    /// A file with a byte for each event: 1 if it starts a burst.
    #[serde(skip)]
    pub(super) starts: PathBuf,
    pub(super) events: u64,
    pub(super) runs: Vec<RunSchedule>,
    /// The runs that only bring the device into its steady state, and are not counted.
    pub warmup_runs: usize,
    pub(super) starting_bytes: u64,
    pub(super) bytes_written: u64,
    /// Of the bytes of each regular file at the end.
    pub(super) digests: BTreeMap<u64, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct RunSchedule {
    recorded: Range<Duration>,
    pub stands_for: Duration,
    bursts: u64,
}

impl RunSchedule {
    fn own_pace(&self) -> f64 {
        (self.recorded.end - self.recorded.start).as_secs_f64() / self.stands_for.as_secs_f64()
    }

    /// How long after the run's start a call is due that was recorded at `time`, in the run's
    /// burst with this number, from 1.
    pub fn due(&self, time: Duration, burst: u64) -> Duration {
        let share = match self.own_pace() >= OWN_PACE {
            true => time
                .saturating_sub(self.recorded.start)
                .div_duration_f64(self.recorded.end - self.recorded.start),
            false => burst.saturating_sub(1) as f64 / self.bursts.max(1) as f64,
        };
        self.stands_for.mul_f64(share.clamp(0.0, 1.0))
    }
}

impl Schedule {
    pub(super) const STARTS: &str = "starts";

    pub fn counted_runs(&self) -> usize {
        self.runs.len() - self.warmup_runs
    }

    /// The mean time that a counted run stands for.
    pub fn seconds(&self) -> f64 {
        let counted = self.runs[self.warmup_runs..].iter();
        counted.map(|run| run.stands_for.as_secs_f64()).sum::<f64>() / self.counted_runs() as f64
    }

    /// The bursts of the last run, if they are spread over its time.
    pub fn spread_bursts(&self) -> Option<u64> {
        let last = self.runs.last()?;
        (last.own_pace() < OWN_PACE).then_some(last.bursts)
    }
}

/// What one pass over a recording shows.
pub struct Outline {
    pub schedule: Schedule,
    pub growth: Growth,
    /// The bytes of the files in the folders where the runs overwrite or discard data.
    pub churning_bytes: u64,
}

impl Outline {
    /// The longest that a run may stand for. It keeps all sums of times in range.
    pub const LONGEST_RUN: Duration = Duration::from_secs(1 << 32);

    /// Each run `stands_for` some time, or else for its own. A file is left in `scratch`.
    pub fn of(
        recording: &Path,
        summary: &Summary,
        stands_for: Option<Duration>,
        scratch: &Path,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let runs = summary.runs.iter().map(|run| {
            let time = stands_for.unwrap_or(run.time.end - run.time.start);
            RunSchedule {
                recorded: run.time.clone(),
                stands_for: time.clamp(Duration::from_nanos(1), Self::LONGEST_RUN),
                bursts: 0,
            }
        });
        let mut schedule = Schedule {
            recording: recording.canonicalize().map_err(Error::host(recording))?,
            starts: scratch.join(Schedule::STARTS),
            events: summary.events,
            runs: runs.collect(),
            warmup_runs: 0,
            starting_bytes: 0,
            bytes_written: 0,
            digests: BTreeMap::new(),
        };
        let failed = |error| Error::host::<std::io::Error>(scratch)(error);
        let mut file = BufWriter::new(File::create(&schedule.starts).map_err(failed)?);
        let (mut splitter, mut starts) = (Splitter::default(), Vec::new());
        let mut watcher = Watcher::new(summary.runs.len());
        let (mut reader, mut run) = (Reader::open_with_bytes(recording)?, None);
        let mut events = 0;
        while let Some(event) = reader.next() {
            let (call, tree) = (event?.call, reader.tree());
            events += 1;
            progress(
                "reading the recording",
                events as f64 / summary.events as f64,
            )?;
            splitter.push(&call, tree, &mut starts);
            for starts in starts.drain(..) {
                file.write_all(&[starts.into()]).map_err(failed)?;
                if let Some(run) = run.and_then(|run: usize| schedule.runs.get_mut(run)) {
                    run.bursts += u64::from(starts);
                }
            }
            match &call {
                Call::RunStart(_) if run.is_none() => {
                    (run, schedule.starting_bytes) = (Some(0), growth::bytes_of(tree) as u64);
                }
                Call::RunStart(_) => run = run.map(|run| run + 1),
                Call::Write { bytes, .. } => schedule.bytes_written += bytes.len() as u64,
                _ => {}
            }
            run.inspect(|&run| watcher.push(run, &call, tree));
        }
        file.flush().map_err(failed)?;
        let end = reader.tree();
        for (file, node) in end.nodes().filter(|(_, node)| node.kind == FileKind::File) {
            let digest = verify::recorded_digest(&node.content).map_err(failed)?;
            schedule.digests.insert(file.0, digest);
        }
        Ok(Self {
            schedule,
            growth: watcher.growth(end),
            churning_bytes: watcher.churning_bytes(end),
        })
    }
}
