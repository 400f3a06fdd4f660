//! Injects faults into an image: wrong bits, failing blocks, and the loss of charge that comes with age.

use std::time::Duration;

use crate::nand::ageing::{self, YEAR};
use crate::nand::{BlockId, Chip};
use crate::{Error, Result};

const DAY: f64 = 24.0 * 3600.0;
const MAX_YEARS: u32 = 1000;

/// The faults to inject.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    pub flipped_bits: u64,
    pub failing_blocks: Vec<BlockId>,
    pub age: Duration,
    pub seed: u64,
}

/// Injects and flushes `faults`, and gives the cells that lost charge with age. Faults that are
/// refused change nothing.
pub fn inject(chip: &mut Chip, faults: &Faults) -> Result<u64> {
    let last = chip.spec().blocks - 1;
    if let Some(BlockId(block)) = faults.failing_blocks.iter().find(|block| block.0 > last) {
        return Err(Error::Invalid(format!(
            "block {block} is not on the chip, whose blocks are 0 to {last}"
        )));
    }
    // First, because it may refuse the count.
    ageing::flip_bits(chip, faults.flipped_bits, faults.seed)?;
    let leaked = match faults.age {
        Duration::ZERO => 0,
        age => ageing::age(chip, age, faults.seed)?,
    };
    for &block in &faults.failing_blocks {
        chip.fail_block(block)?;
    }
    chip.flush().map(|()| leaked)
}

/// Reads `10y`, `6 months`, `1.5 Years` or `1y 30d`. A bare `m` could mean two things.
pub fn parse_age(text: &str) -> Result<Duration, String> {
    let wrong = || {
        format!(
            "{text:?} is not a duration; write it like 10y, 6 months, 2w, 30d, 12h, 5min or 90s"
        )
    };
    let lower = text.to_ascii_lowercase();
    let (mut rest, mut seconds) = (lower.trim(), 0.0);
    loop {
        let (number, after) = rest.split_at(rest.find(char::is_alphabetic).ok_or_else(wrong)?);
        let letters = after.find(|c: char| !c.is_alphabetic());
        let (unit, after) = after.split_at(letters.unwrap_or(after.len()));
        let unit = match unit {
            "y" | "yr" | "yrs" | "year" | "years" => YEAR.as_secs_f64(),
            "mo" | "month" | "months" => YEAR.as_secs_f64() / 12.0,
            "w" | "week" | "weeks" => 7.0 * DAY,
            "d" | "day" | "days" => DAY,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "min" | "mins" | "minute" | "minutes" => 60.0,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            _ => return Err(wrong()),
        };
        let number = number.trim().parse::<f64>().ok();
        seconds += unit * number.filter(|&n| n >= 0.0).ok_or_else(wrong)?;
        rest = after;
        if rest.is_empty() {
            let age = Duration::try_from_secs_f64(seconds).ok();
            return age
                .filter(|&age| age <= YEAR * MAX_YEARS)
                .ok_or_else(|| format!("{text:?} is too long; give from 0 to {MAX_YEARS} years"));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_gives_the_same_age() {
        for text in [
            "0.5y",
            "6 months",
            " 6MO ",
            "182.5d",
            "26w 12h",
            "182d720min",
        ] {
            assert_eq!(parse_age(text), Ok(Duration::from_hours(4380)), "{text}");
        }
    }

    #[test]
    fn nonsense_is_not_an_age() {
        for text in ["", "10", "y", "6m", "-1d", "1d 2", "1e3y", "1é", "1001y"] {
            assert!(parse_age(text).is_err(), "{text}");
        }
    }
}
