//! What a whole recording holds, and whether its runs can be trusted to stand for the command.

use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use super::event::{Call, RunEnd};
use super::stream::Reader;
use crate::Result;
use crate::text::printable;

/// One run of the command.
#[derive(Clone, Debug)]
pub struct Run {
    pub time: Range<Duration>,
    /// The calls that changed something.
    pub changes: u64,
    /// The syncs of every kind.
    pub syncs: u64,
    pub bytes_written: u64,
    pub end: RunEnd,
}

/// A recording that has been read to its end, and found whole.
#[derive(Clone, Debug)]
pub struct Summary {
    pub command: Vec<OsString>,
    /// All events, those of the starting tree included.
    pub events: u64,
    /// There is at least one.
    pub runs: Vec<Run>,
    /// What the recorder could not see.
    pub warnings: Vec<String>,
}

impl Summary {
    pub fn of(path: &Path) -> Result<Self> {
        let reader = Reader::open(path)?;
        let mut summary = Self {
            command: reader.command().to_vec(),
            events: 0,
            runs: Vec::new(),
            warnings: Vec::new(),
        };
        let (mut start, [mut changes, mut syncs, mut bytes_written]) = (Duration::ZERO, [0; 3]);
        for event in reader {
            let event = event?;
            summary.events += 1;
            changes += u64::from(event.call.is_change());
            match event.call {
                Call::RunStart(_) => {
                    (start, [changes, syncs, bytes_written]) = (event.time, [0; 3])
                }
                Call::Write { bytes, .. } => bytes_written += bytes.len() as u64,
                Call::Sync { .. } | Call::SyncAll => syncs += 1,
                Call::Warning(text) if !summary.warnings.contains(&text) => {
                    summary.warnings.push(text)
                }
                Call::RunEnd(end) => summary.runs.push(Run {
                    time: start..event.time,
                    changes,
                    syncs,
                    bytes_written,
                    end,
                }),
                _ => {}
            }
        }
        Ok(summary)
    }

    /// The command's first word, fit for a terminal.
    pub fn program(&self) -> String {
        let first = self.command.first();
        first.map_or("the command".into(), |word| printable(word))
    }

    /// The sentence that says so, if a run failed.
    pub fn failure(&self) -> Option<String> {
        let failed = self.runs.iter().find(|run| run.end.ending.failed())?;
        Some(format!("{} failed ({})", self.program(), failed.end.ending))
    }

    /// The sentence that says so, if no run changed anything.
    pub fn wrote_nothing(&self) -> Option<String> {
        self.runs.iter().all(|run| run.changes == 0).then(|| {
            format!(
                "{} changed nothing in the folder that it ran in",
                self.program()
            )
        })
    }

    /// The sentence that says so, if a run wrote files that the recording lacks.
    pub fn wrote_outside(&self) -> Option<String> {
        let path = self
            .runs
            .iter()
            .flat_map(|run| &run.end.wrote_outside)
            .next()?;
        Some(format!(
            "{} wrote {}, which is outside the folder that it ran in and so was not recorded: \
             give it relative paths, or use --chroot",
            self.program(),
            printable(path.as_os_str())
        ))
    }

    /// The sentence that says so, if a run was cut short because its first process had ended.
    pub fn left_running(&self) -> Option<String> {
        let child = self
            .runs
            .iter()
            .flat_map(|run| &run.end.left_running)
            .next()?;
        Some(format!(
            "{} left {child} running, which was ended: wait for it, or use --duration",
            self.program()
        ))
    }

    /// Every reason above why the recording may hold less than the command does.
    pub fn doubts(&self) -> Vec<String> {
        let doubts = [
            self.wrote_outside(),
            self.left_running(),
            self.wrote_nothing(),
        ];
        doubts.into_iter().flatten().collect()
    }
}
