//! Block traces as a stream of requests, in memory that does not grow with their length.
//!
//! A line is a request, something that its format defines, or an error with its number.

mod blkparse;
mod clock;
mod columns;
mod detect;
#[cfg(test)]
mod device_tests;
mod dialect;
mod fields;
mod fio;
mod format;
#[cfg(test)]
mod format_tests;
mod ftrace;
mod header;
mod lines;
mod repeats;
#[cfg(test)]
mod tests;
mod units;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::units::format_size;
use crate::{Error, Result};
use serde::Serialize;

use clock::Clock;
use detect::Verdict;
use dialect::{Dialect, Meaning};
pub use format::{Format, TimeUnit, flag_value};
use lines::{Line, Lines};
pub use units::Unit;

/// The lines that detection looks at.
const LOOKAHEAD: usize = 1000;
pub const TRANSFER_LIMIT: u64 = 1 << 30;
/// Linux counts a discard's bytes in 32 bits.
const TRIM_LIMIT: u64 = 4 << 30;

// What the user says about a trace; the rest is detected. A doc comment would become help.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args)]
pub struct Hints {
    /// The trace's format [default: detected]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    pub format: Option<Format>,
    /// The unit of the trace's times [default: the format's; detected for disksim and csv]
    #[arg(long, value_name = "UNIT", ignore_case = true)]
    pub time_unit: Option<TimeUnit>,
    /// The unit of the trace's addresses: bytes, sectors or a size such as 4K [default: the format's or the header's]
    #[arg(long, value_name = "UNIT")]
    pub address_unit: Option<Unit>,
    /// The unit of the trace's sizes, in the same way
    #[arg(long, value_name = "UNIT")]
    pub size_unit: Option<Unit>,
}

/// A disk or file of the trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Device(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    Trim,
    /// Makes all earlier writes durable.
    #[default]
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Nanoseconds since the first request, if the trace has times. It never decreases.
    pub arrival: Option<u64>,
    pub device: Device,
    pub action: Action,
    pub offset: u64,
    pub bytes: u64,
}

/// A line's request, before it is checked. The default is a flush.
#[derive(Default)]
struct Record {
    time: Option<u128>,
    device: Device,
    action: Action,
    offset: u64,
    bytes: u64,
    flush_before: bool,
    flush_after: bool,
}

/// What has been read so far, and how.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Summary {
    /// An empty trace has none.
    pub format: Option<Format>,
    pub time_unit: Option<TimeUnit>,
    pub blkparse_action: Option<&'static str>,
    /// Events that repeat a request, and do not count.
    pub repeats: u64,
    /// Rows without an operation.
    pub skipped: u64,
    /// The bytes in a unit of the addresses, and of the sizes.
    pub address_unit: Option<u64>,
    pub size_unit: Option<u64>,
    pub heading_lines: usize,
    pub reads: u64,
    pub writes: u64,
    pub trims: u64,
    pub flushes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub duration_ns: u64,
    /// Lines whose time was before an earlier line's.
    pub out_of_order: u64,
}

pub struct Trace {
    name: PathBuf,
    lines: Lines,
    lookahead: VecDeque<Line>,
    dialect: Option<Dialect>,
    ready: VecDeque<Request>,
    /// `None` where the times are ignored.
    clock: Option<Clock>,
    summary: Summary,
}

impl Trace {
    /// Opens a file, or standard input for `-`. What is not given is detected.
    pub fn open(path: &Path, hints: Hints) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new(io::stdin(), Path::new("standard input"), hints);
        }
        let file = File::open(path).map_err(Error::host(path))?;
        Self::new(file, path, hints)
    }

    pub fn new(input: impl Read + 'static, name: &Path, hints: Hints) -> Result<Self> {
        let format = hints.format;
        let mut lines = Lines::new(input).map_err(Error::host(name))?;
        let first = std::iter::from_fn(|| lines.read().transpose()).take(LOOKAHEAD);
        let first: Vec<Line> = first
            .collect::<io::Result<_>>()
            .map_err(Error::host(name))?;
        let dialect = match detect::detect(&first, lines.take_comment(), format) {
            Verdict::Found(mut dialect) => {
                if !dialect.has_columns() && hints.address_unit.or(hints.size_unit).is_some() {
                    return Err(Error::Invalid(format!(
                        "{} fixes the units of addresses and sizes; leave out --address-unit and --size-unit",
                        dialect.format.title()
                    )));
                }
                dialect.learn(&first, hints);
                Some(*dialect)
            }
            Verdict::Empty => None,
            Verdict::Either(one, other) => {
                let [one, other] =
                    [one, other].map(|f| format!("{} (--format {})", f.title(), flag_value(f)));
                let why = format!("this fits both {one} and {other}; say which it is");
                return Err(bad_line(name, &first[0], &why));
            }
            Verdict::Unknown => return Err(bad_line(name, &first[0], &unknown(format))),
        };
        let units = dialect.as_ref().map(Dialect::units);
        Ok(Self {
            name: name.to_owned(),
            lines,
            lookahead: first.into(),
            ready: VecDeque::new(),
            clock: (hints.time_unit != Some(TimeUnit::None)).then(Clock::default),
            summary: Summary {
                format: dialect.as_ref().map(|dialect| dialect.format).or(format),
                address_unit: units.map(|units| units[0]),
                size_unit: units.map(|units| units[1]),
                heading_lines: dialect.as_ref().map_or(0, Dialect::heading_lines),
                ..Summary::default()
            },
            dialect,
        })
    }

    pub fn summary(&self) -> Summary {
        let (dialect, clock) = (self.dialect.as_ref(), self.clock.as_ref());
        Summary {
            time_unit: clock.and(dialect).and_then(Dialect::time_unit),
            blkparse_action: dialect.and_then(Dialect::blkparse_action),
            repeats: dialect.map_or(0, Dialect::repeats),
            skipped: dialect.map_or(0, |dialect| dialect.skipped),
            duration_ns: clock.map_or(0, |clock| clock.elapsed),
            out_of_order: clock.map_or(0, |clock| clock.out_of_order),
            ..self.summary
        }
    }

    /// What was guessed or looks wrong, each with its remedy. For a trace that has been read.
    pub fn notes(&self) -> Vec<String> {
        let guesses = self.dialect.iter().flat_map(Dialect::notes);
        let empty = (self.summary.requests() == 0).then(|| {
            if self.summary.format == Some(Format::Ftrace) {
                let event = ftrace::ISSUE;
                return format!("The trace has no requests, so every figure is 0. Record it with the event {event} enabled.");
            }
            "The trace is empty: it has no requests, so every figure is 0. Check the file or the \
             pipe that it came from. If it does hold requests, name their format with --format."
                .into()
        });
        guesses
            .chain(self.clock.as_ref().and_then(Clock::note))
            .chain(empty)
            .collect()
    }

    /// The next request, or `None` at the end.
    pub fn read(&mut self) -> Result<Option<Request>> {
        while self.ready.is_empty() {
            let line = match self.lookahead.pop_front() {
                Some(line) => Some(line),
                None => self.lines.read().map_err(Error::host(&self.name))?,
            };
            let Some((line, dialect)) = line.zip(self.dialect.as_mut()) else {
                return Ok(None);
            };
            let taken = dialect
                .parse(&line)
                .and_then(|meaning| self.take(meaning, line.number));
            taken.map_err(|why| bad_line(&self.name, &line, &why))?;
        }
        Ok(self.ready.pop_front())
    }

    fn take(&mut self, meaning: Meaning, line: u64) -> Result<(), String> {
        let record = match meaning {
            Meaning::Record(record) => record,
            Meaning::Restart => {
                self.clock.iter_mut().for_each(Clock::restart);
                return Ok(());
            }
            Meaning::Nothing => return Ok(()),
        };
        let flush = Request {
            arrival: record
                .time
                .zip(self.clock.as_mut())
                .map(|(time, clock)| clock.arrival(time, line))
                .transpose()?,
            device: record.device,
            action: Action::Flush,
            offset: 0,
            bytes: 0,
        };
        let request = match record.action {
            Action::Flush => flush,
            action => Request {
                action,
                offset: record.offset,
                bytes: record.bytes,
                ..flush
            },
        };
        check_extent(&request)?;
        let before = record.flush_before.then_some(flush);
        let after = record.flush_after.then_some(flush);
        for request in [before, Some(request), after].into_iter().flatten() {
            self.summary.count(&request);
            self.ready.push_back(request);
        }
        Ok(())
    }
}

impl Summary {
    pub fn requests(&self) -> u64 {
        self.reads + self.writes + self.trims + self.flushes
    }

    fn count(&mut self, request: &Request) {
        match request.action {
            Action::Read => {
                self.reads += 1;
                self.bytes_read += request.bytes;
            }
            Action::Write => {
                self.writes += 1;
                self.bytes_written += request.bytes;
            }
            Action::Trim => self.trims += 1,
            Action::Flush => self.flushes += 1,
        }
    }
}

fn check_extent(request: &Request) -> Result<(), String> {
    let limit = match request.action {
        Action::Trim => TRIM_LIMIT,
        _ => TRANSFER_LIMIT,
    };
    if request.bytes > limit {
        let (bytes, limit) = (request.bytes, format_size(limit));
        return Err(format!(
            "the size is {bytes} bytes; it must be from 0 to {limit}"
        ));
    }
    match request.offset.checked_add(request.bytes) {
        Some(_) => Ok(()),
        None => Err("the request must end below 16 EiB".into()),
    }
}

/// Why no dialect was found.
fn unknown(format: Option<Format>) -> String {
    match format {
        Some(Format::Csv) => "a header row must name the operation, the address and the size, as in time,op,offset,size".into(),
        Some(format) => format!("this is not a request in {} format", format.title()),
        None => format!(
            "this is in none of the formats {}; with --format, the message says why",
            Format::ALL.map(flag_value).join(", ")
        ),
    }
}

fn bad_line(name: &Path, line: &Line, why: &str) -> Error {
    Error::Invalid(format!("{}: line {}: {why}", name.display(), line.number))
}
