//! A trace's times: their unit where the format leaves it open, and a clock that never runs back.

use super::TimeUnit;
use super::format::SECOND;

const DAY: u64 = 86_400 * SECOND;
const SPAN_YEARS: u64 = 100;
/// No real trace pauses for so long.
const STRAY_DAYS: u64 = 7;

/// Turns a trace's times into nanoseconds since its first request.
#[derive(Default)]
pub struct Clock {
    /// The latest time on the trace's own clock.
    latest: Option<u128>,
    pub elapsed: u64,
    /// Lines whose time was before an earlier line's.
    pub out_of_order: u64,
    /// The longest step, forwards or back, and its line.
    leap: (u128, u64),
}

impl Clock {
    /// Another run begins, with times of its own.
    pub fn restart(&mut self) {
        self.latest = None;
    }

    /// A line that is a little late arrives with the one before it. A step back of more than a
    /// second is where two traces were joined, and the clock goes on from there.
    pub fn arrival(&mut self, time: u128, line: u64) -> Result<u64, String> {
        let latest = self.latest.unwrap_or(time);
        self.out_of_order += u64::from(time < latest);
        if time.abs_diff(latest) > self.leap.0 {
            self.leap = (time.abs_diff(latest), line);
        }
        let joined = time + u128::from(SECOND) < latest;
        self.latest = Some(if joined { time } else { time.max(latest) });
        let arrival = u128::from(self.elapsed) + time.saturating_sub(latest);
        if arrival > u128::from(SPAN_YEARS * 365 * DAY) {
            return Err(format!(
                "its time is more than {SPAN_YEARS} years after the first; check --time-unit"
            ));
        }
        self.elapsed = arrival as u64;
        Ok(self.elapsed)
    }

    /// A warning, if some time is far from the others.
    pub fn note(&self) -> Option<String> {
        let (days, line) = (self.leap.0 / u128::from(DAY), self.leap.1);
        let apart = match days {
            730.. => format!("{:.0} years", days as f64 / 365.25),
            _ => format!("{days} days"),
        };
        (days >= STRAY_DAYS.into()).then(|| {
            format!(
                "The time of line {line} is {apart} from the one before, which distorts the duration \
                 and the response times. --time-unit sets another unit, and --time-unit none ignores the times."
            )
        })
    }
}

/// DiskSim counts milliseconds, and simulators that borrowed its format count whole nanoseconds.
/// Whole numbers that as milliseconds would be a second or more apart are taken for the latter.
pub fn disksim_unit(times: &[&str]) -> Option<(TimeUnit, String)> {
    let mut whole: Vec<u64> = times
        .iter()
        .map(|time| time.parse().ok())
        .collect::<Option<_>>()?;
    whole.sort_unstable();
    let mut gaps: Vec<u64> = whole.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort_unstable();
    // Two stray times must not decide for all the others.
    for _ in 0..2 {
        if gaps.len() > 1 {
            gaps.pop_if(|gap| *gap >= 365 * DAY / TimeUnit::Ms.nanos());
        }
    }
    let span: u64 = gaps.iter().sum();
    let note = "The times are whole numbers that lie far apart, so they were read as nanoseconds. \
                If they are milliseconds, pass --time-unit ms.";
    (span > 0 && span / 1000 >= gaps.len() as u64).then(|| (TimeUnit::Ns, note.into()))
}

/// The unit in which a table's times are dates of this century, or else seconds.
pub fn table_unit(times: &[&str]) -> Option<(TimeUnit, String)> {
    let middle: f64 = times.get(times.len() / 2)?.replace(',', ".").parse().ok()?;
    let unit = match middle {
        9e11..5e12 => TimeUnit::Ms,
        9e14..5e15 => TimeUnit::Us,
        // Windows counts from 1601.
        1.2e17..1.6e17 => TimeUnit::Ticks,
        9e17..5e18 => TimeUnit::Ns,
        _ => TimeUnit::S,
    };
    let title = unit.title();
    let note = format!(
        "The trace states no unit for its times; by their size, they were read as {title}. --time-unit sets another."
    );
    Some((unit, note))
}
