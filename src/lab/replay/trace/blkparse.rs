//! blkparse's default text. A request appears once for each action, so only one action counts.

use super::fields::{self, SECTOR, is_one_of, wrong};
use super::repeats::{Call, Extent, Repeats};
use super::{Action, Record, TimeUnit};

/// The actions that can stand for a request, best first. A queued one is what the host asked
/// for, before the block layer merged it.
const ACTIONS: [&str; 4] = ["Q", "D", "I", "C"];
/// Linux gives the device mapper a free major number, from the top of these.
const MAPPER_MAJORS: [&str; 3] = ["252,", "253,", "254,"];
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
        let extent = |record: &Record| Extent {
            device: record.device,
            offset: record.offset,
            bytes: record.bytes,
        };
        let is = |name| action.eq_ignore_ascii_case(name);
        if is(self.counted) {
            let is_new = |record: &Record| {
                let call = Call {
                    process: fields::device(fields[4]),
                    action: record.action,
                    time: record.time.unwrap_or(0),
                    mapped: MAPPER_MAJORS
                        .iter()
                        .any(|major| fields[0].starts_with(major)),
                };
                !self.repeats.is_repeat(extent(record), call)
            };
            return Ok(request(fields, unit)?.filter(is_new));
        }
        // A requeued request is inserted and dispatched again, but queued and completed only once.
        if is("R")
            && matches!(self.counted, "D" | "I")
            && let Ok(Some(record)) = request(fields, unit)
        {
            self.repeats.requeue(extent(&record));
        } else if is("A")
            && let Some((from, to)) = remap(fields)
        {
            self.repeats.remap(from, to);
        }
        Ok(None)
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
    // RWBS is an optional F for a flush, the operation, and an optional F for forced unit access.
    let rwbs = fields[6].to_ascii_uppercase();
    let flush_before = rwbs.starts_with('F');
    let operation = rwbs.trim_start_matches('F');
    let action = match operation.bytes().next() {
        Some(b'R') => Some(Action::Read),
        Some(b'W') => Some(Action::Write),
        Some(b'D' | b'E') => Some(Action::Trim),
        Some(b'N' | b'S') | None => None,
        Some(_) => return Err(wrong("RWBS field", fields[6], "a read, write or discard")),
    };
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
            flush_after: operation.contains('F'),
            ..record
        })),
        // Without data, the process in brackets or a SCSI command's bytes come at once.
        (_, rest) if action.is_none() || rest.iter().take(2).any(|f| f.starts_with(['[', '('])) => {
            Ok(flush_before.then_some(record))
        }
        _ => Err("the RWBS field must be followed by `sector + count`".into()),
    }
}
