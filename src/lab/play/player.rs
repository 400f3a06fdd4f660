//! Feeds a recording's calls to a filesystem, each at its time on the virtual clock.

use std::fs::File;
use std::io::{BufReader, Read};
use std::time::Duration;

use super::verify::{self, Found};
use super::{Fs, Played, Progress, Reading, Schedule};
use crate::fs::InodeId;
use crate::ftl::Payer;
use crate::lab::recording::{Call, Entry, Event, FileId, Node, Reader, Tree};
use crate::text::printable;
use crate::wear::blame::{FileOp, Holder, Ledger, Name};
use crate::{Error, FileKind, Result};

/// One call, as a target gets it.
pub struct Step<'a> {
    pub call: &'a Call,
    /// The recorded files before the call.
    pub tree: &'a Tree,
    pub now: Duration,
    /// Its burst's number, which only grows.
    pub burst: u64,
    pub payer: Payer,
}

/// A scratch filesystem with a meter and timers. It charges what it writes to the ledger.
pub trait Target {
    /// Comes once, between the starting tree and the first run.
    fn age(&mut self, _progress: Progress<'_>) -> Result<()> {
        Ok(())
    }

    /// Fires the timers that are due by `now`.
    fn advance(&mut self, now: Duration, tree: &Tree, ledger: &mut Ledger) -> Result<()>;

    fn call(&mut self, step: &Step<'_>, ledger: &mut Ledger) -> Result<()>;

    /// Writes out all that still waits for a timer.
    fn flush(&mut self, tree: &Tree, ledger: &mut Ledger) -> Result<()>;

    /// Starts to count. It comes before the first run, and again after any warm-up.
    fn start_counting(&mut self) -> Result<()>;

    fn reading(&mut self) -> Result<Reading>;

    /// What it has at a named node's path, or `None` if it could not hold that node.
    fn inspect(&mut self, file: FileId, node: &Node, tree: &Tree) -> Result<Option<Found>>;

    fn cannot_hold(&self) -> Vec<String> {
        Vec::new()
    }
}

fn name(at: &Entry) -> Name<'_> {
    (InodeId(at.dir.0), &at.name)
}

/// Notes a call in the ledger, under the recording's numbers, and says who pays for it.
fn enter(event: &Event, tree: &Tree, ledger: &mut Ledger) -> Payer {
    let is_dir = |file| {
        tree.node(file)
            .is_some_and(|node| node.kind == FileKind::Directory)
    };
    let holder = |at| {
        let file = tree.lookup(at)?;
        Some(Holder {
            inode: InodeId(file.0),
            is_dir: is_dir(file),
            links: tree.node(file)?.names.len() as u32,
        })
    };
    let file = InodeId(event.call.file().unwrap_or(FileId::ROOT).0);
    let (op, lost, bytes) = match &event.call {
        Call::SyncAll => return ledger.sync_all(&event.program),
        Call::Open { .. } | Call::Close { .. } => return ledger.payer(file, &event.program),
        Call::Sync { file: dir, .. } if is_dir(*dir) => (FileOp::SyncDir(file), None, 0),
        Call::Sync { .. } => (FileOp::Sync(file), None, 0),
        Call::Create { at: Some(at), .. } => (FileOp::Create(name(at)), None, 0),
        Call::Link { at, .. } => (FileOp::Link(file, name(at)), None, 0),
        Call::Remove { at, .. } => (FileOp::Remove(name(at)), holder(at), 0),
        Call::Rename {
            from, to, exchange, ..
        } => {
            let op = FileOp::Rename {
                from: name(from),
                to: name(to),
                exchange: *exchange,
            };
            (op, holder(to), 0)
        }
        Call::Write { bytes, .. } => (FileOp::Change(file), None, bytes.len() as u64),
        _ => (FileOp::Change(file), None, 0),
    };
    ledger.enter(op, file, &event.program, lost, bytes)
}

/// Says on which file a call failed, and what may help.
fn explain(fs: Fs, error: Error, call: &Call, tree: &Tree) -> Error {
    let path = match call {
        Call::Create { at: Some(at), .. } => tree.path_of(at),
        _ => call.file().and_then(|file| tree.path(file)),
    };
    let path = path.map_or("a file without a name".into(), |it| {
        printable(it.as_os_str())
    });
    Error::Invalid(match error {
        Error::Posix(libc::ENOSPC) => {
            format!("{fs} ran out of room at {path}; raise --size, or lower --fill or --repeat")
        }
        Error::WornOut => format!("the chip wore out under {fs} at {path}; raise --endurance"),
        error => format!("{fs} refused a call on {path}: {error}"),
    })
}

pub fn play(
    fs: Fs,
    target: &mut dyn Target,
    schedule: &Schedule,
    progress: Progress<'_>,
) -> Result<Played> {
    let starts = File::open(&schedule.starts).map_err(Error::host(&schedule.starts))?;
    let mut starts = BufReader::new(starts).bytes();
    let (mut reader, mut ledger) = (Reader::open(&schedule.recording)?, Ledger::default());
    let (mut runs, mut run) = (schedule.runs.iter().enumerate(), None);
    let (mut run_start, mut now) = (Duration::ZERO, Duration::ZERO);
    let (mut burst, mut earlier_bursts) = (0, 0);
    let (label, mut events) = (format!("playing on {fs}"), 0);
    while let Some(event) = reader.next() {
        let (event, tree) = (event?, reader.tree());
        events += 1;
        progress(&label, events as f64 / schedule.events as f64)?;
        burst += u64::from(matches!(starts.next(), Some(Ok(1))));
        match &event.call {
            Call::RunStart(_) => {
                let changed = || Error::Invalid("the recording changed while it was played".into());
                let (number, next) = runs.next().ok_or_else(changed)?;
                if number == 0 || number == schedule.warmup_runs {
                    target.flush(tree, &mut ledger)?;
                    if number == 0 {
                        target.age(progress)?;
                    }
                    target.start_counting()?;
                    ledger = Ledger::default();
                }
                (run, run_start, earlier_bursts) = (Some(next), now, burst);
            }
            Call::RunEnd(_) => {
                now = run_start + run.take().map_or(Duration::ZERO, |run| run.stands_for);
                target.advance(now, tree, &mut ledger)?;
            }
            Call::Output(_) | Call::Warning(_) => {}
            call => {
                now = run.map_or(now, |run| {
                    run_start + run.due(event.time, burst - earlier_bursts)
                });
                let done = target.advance(now, tree, &mut ledger).and_then(|()| {
                    let payer = enter(&event, tree, &mut ledger);
                    target.call(
                        &Step {
                            call,
                            tree,
                            now,
                            burst,
                            payer,
                        },
                        &mut ledger,
                    )
                });
                done.map_err(|error| explain(fs, error, call, tree))?;
            }
        }
    }
    let tree = reader.tree();
    target.flush(tree, &mut ledger)?;
    let name_of = |file: InodeId| {
        let at = tree.node(FileId(file.0))?.names.first()?;
        Some((InodeId(at.dir.0), at.name.clone()))
    };
    Ok(Played {
        fs,
        kernel: None,
        in_guest: false,
        reading: target.reading()?,
        blamed: ledger.close(name_of),
        differences: verify::differences(target, tree, schedule, progress)?,
        cannot_hold: target.cannot_hold(),
    })
}
