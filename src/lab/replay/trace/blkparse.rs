//! blkparse's default text. A request appears once for each action, so only one action counts.

use super::fields::{self, Rwbs, SECTOR, is_one_of};
use super::repeats::{Extent, Repeats};
use super::{Record, TimeUnit};

/// The actions that can stand for a request, best first. A queued one is what the host asked
/// for, before the block layer merged it.
const ACTIONS: [&str; 4] = ["Q", "D", "I", "C"];
const SUMMARY_WORDS: [&str; 11] = [
    "input",
    "total",
    "reads",
    "read",
    "io",
    "pc",
    "timer",
    "throughput",
    "events",
    "skips",
    "all",
];

/// The action of an event line.
pub fn action<'a>(fields: &[&'a str]) -> Option<&'a str> {
    let &[device, cpu, sequence, _time, _pid, action, _rwbs, ..] = fields else {
        return None;
    };
    let (major, minor) = device.split_once(',')?;
    let numbers = [major, minor, cpu, sequence];
    let numeric = numbers.iter().all(|number| number.parse::<u64>().is_ok());
    (numeric && action.bytes().all(|b| b.is_ascii_alphabetic())).then_some(action)
}

/// Whether a line is one of those that blkparse prints before and after the events.
fn is_summary(fields: &[&str]) -> bool {
    let first = fields.first().copied().unwrap_or_default();
    // "CPU0 (8,0):", or under --per-program-stats "dd (1234, ...)".
    is_one_of(first.trim_end_matches(':'), &SUMMARY_WORDS)
        || !first.contains(',') && fields.iter().any(|field| field.starts_with('('))
}

/// A reader of events, which gives each request once.
#[derive(Default)]
pub struct Blkparse {
    /// The action that stands for a request.
    pub counted: &'static str,
    pub repeats: Repeats,
}

impl Blkparse {
    /// Chooses the best of the actions that occur.
    pub fn learn(&mut self, rows: &[Vec<&str>]) {
        let seen: Vec<_> = rows.iter().filter_map(|row| action(row)).collect();
        let best = ACTIONS.into_iter().find(|action| is_one_of(action, &seen));
        self.counted = best.unwrap_or(ACTIONS[0]);
    }

    pub fn parse(&mut self, fields: &[&str], unit: TimeUnit) -> Result<Option<Record>, String> {
        let Some(action) = action(fields) else {
            return match is_summary(fields) {
                true => Ok(None),
                false => Err(
                    "it must start with device, CPU, sequence, time, pid, action and RWBS".into(),
                ),
            };
        };
        let is = |name| action.eq_ignore_ascii_case(name);
        if is(self.counted) {
            let is_new = |record: &Record| !self.repeats.is_repeat(Extent::of(record));
            return Ok(request(fields, unit)?.filter(is_new));
        }
        // A requeued request is inserted and dispatched again, but queued and completed only once.
        if is("R")
            && matches!(self.counted, "D" | "I")
            && let Ok(Some(record)) = request(fields, unit)
        {
            self.repeats.requeue(Extent::of(&record));
        } else if is("A")
            && let Some((from, to)) = remap(fields)
        {
            self.repeats.remap(from, to);
        }
        Ok(None)
    }

    pub fn note(&self) -> Option<String> {
        let note = "The trace has several devices and no remap (A) events, so each counts as a disk \
                    of its own. If one is a volume on another, keep only the lines of one.";
        self.repeats.may_count_twice().then(|| note.into())
    }
}

/// From `sector + count <- (device) sector`: where a request was, and its new offset.
fn remap(fields: &[&str]) -> Option<(Extent, u64)> {
    let &[to, "+", count, "<-", device, from] = fields.get(7..13)? else {
        return None;
    };
    let [to, bytes, offset] =
        [to, count, from].map(|field| fields::bytes("sector", field, SECTOR).ok());
    let (device, bytes) = (fields::device(device.trim_matches(['(', ')'])), bytes?);
    // A flush is queued without its sector.
    let [offset, to] = if bytes == 0 { [0; 2] } else { [offset?, to?] };
    Some((
        Extent {
            device,
            offset,
            bytes,
        },
        to,
    ))
}

fn request(fields: &[&str], unit: TimeUnit) -> Result<Option<Record>, String> {
    let Rwbs {
        action,
        flush_before,
        flush_after,
    } = Rwbs::read(fields[6])?;
    let record = Record {
        time: Some(fields::nanos(fields[3], unit)?),
        device: fields::device(fields[0]),
        ..Record::default()
    };
    match (action, &fields[7..]) {
        (Some(action), [sector, "+", count, ..]) => Ok(Some(Record {
            action,
            offset: fields::bytes("sector", sector, SECTOR)?,
            bytes: fields::bytes("count", count, SECTOR)?,
            flush_before,
            flush_after,
            ..record
        })),
        // Without data, the process in brackets or a SCSI command's bytes come at once.
        (_, rest) if action.is_none() || rest.iter().take(2).any(|f| f.starts_with(['[', '('])) => {
            Ok(flush_before.then_some(record))
        }
        _ => Err("the RWBS field must be followed by `sector + count`".into()),
    }
}
