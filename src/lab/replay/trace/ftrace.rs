//! The text of Linux's ftrace, as in `/sys/kernel/tracing/trace`, `trace-cmd report` and
//! `perf script`. A request counts once, when it is issued to the device.
//!
//! ```text
//! mmcqd/0-71 [000] d..2 912.100200: block_rq_issue: 179,0 WS 4096 () 264192 + 8 [mmcqd/0]
//! ```
//!
//! Kernels differ in the columns before the time, in the bytes, and in what follows the count.

use super::fields::{self, Rwbs, SECTOR, is_one_of};
use super::repeats::{Extent, Repeats};
use super::{Record, TimeUnit};

pub const ISSUE: &str = "block_rq_issue";
const REQUEUE: &str = "block_rq_requeue";

/// A line of any tracepoint.
pub struct Event<'a> {
    time: &'a str,
    name: &'a str,
    details: &'a [&'a str],
}

impl<'a> Event<'a> {
    /// The time is the first number with a colon after the `[CPU]`. A task's name may have spaces.
    pub fn find(fields: &'a [&'a str]) -> Option<Self> {
        let is_number =
            |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        let is_cpu = |field: &&str| {
            let inner = field.strip_prefix('[').and_then(|f| f.strip_suffix(']'));
            inner.is_some_and(is_number)
        };
        let rest = &fields[fields.iter().position(is_cpu)?..];
        let is_time = |field: &&str| field.strip_suffix(':').is_some_and(is_number);
        let [time, name, details @ ..] = &rest[rest.iter().position(is_time)?..] else {
            return None;
        };
        Some(Self {
            time: time.trim_end_matches(':'),
            // perf puts `block:` before the name.
            name: name.trim_end_matches(':').rsplit(':').next()?,
            details,
        })
    }

    fn request(&self, unit: TimeUnit) -> Result<Option<Record>, String> {
        let incomplete =
            || format!("{ISSUE} must be followed by device, RWBS and `sector + count`");
        let [device, rwbs, rest @ ..] = self.details else {
            return Err(incomplete());
        };
        let range = rest.windows(3).find(|three| three[1] == "+");
        let range = range.ok_or_else(incomplete)?;
        let record = Record {
            time: Some(fields::nanos(self.time, unit)?),
            device: fields::device(device),
            ..Record::default()
        };
        let (rwbs, bytes) = (Rwbs::read(rwbs)?, fields::bytes("count", range[2], SECTOR)?);
        // A request without data has no meaningful sector.
        let Some(action) = rwbs.action.filter(|_| bytes > 0) else {
            return Ok(rwbs.flush_before.then_some(record));
        };
        Ok(Some(Record {
            action,
            offset: fields::bytes("sector", range[0], SECTOR)?,
            bytes,
            flush_before: rwbs.flush_before,
            flush_after: rwbs.flush_after,
            ..record
        }))
    }
}

/// A reader of events, which gives each request once.
#[derive(Default)]
pub struct Ftrace {
    pub repeats: Repeats,
    /// The places at which the kernel says that its buffer overflowed.
    gaps: u64,
}

impl Ftrace {
    pub fn parse(&mut self, fields: &[&str], unit: TimeUnit) -> Result<Option<Record>, String> {
        let Some(event) = Event::find(fields) else {
            let has = |words: &[&str]| fields.iter().any(|field| is_one_of(field, words));
            if has(&["[lost", "lost", "dropped]"]) {
                self.gaps += 1;
            } else if !has(&["=>"]) {
                // That arrow begins a line of a stack trace.
                return Err("it must start with task, [CPU], time and the event's name".into());
            }
            return Ok(None);
        };
        if event.name.eq_ignore_ascii_case(ISSUE) {
            let is_new = |record: &Record| !self.repeats.is_repeat(Extent::of(record));
            return Ok(event.request(unit)?.filter(is_new));
        }
        if event.name.eq_ignore_ascii_case(REQUEUE)
            && let Ok(Some(record)) = event.request(unit)
        {
            self.repeats.requeue(Extent::of(&record));
        }
        Ok(None)
    }

    pub fn note(&self) -> Option<String> {
        (self.gaps > 0).then(|| {
            format!(
                "Places at which the kernel lost events, so that requests may be missing: {}. \
                 Record again with a larger buffer_size_kb.",
                self.gaps
            )
        })
    }
}
