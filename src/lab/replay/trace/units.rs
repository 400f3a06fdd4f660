//! The units of a table's addresses and sizes. A flag or the header settles each; otherwise it is
//! guessed, and every guess comes with a note that names its flag.

use std::str::FromStr;

use super::Hints;
use super::columns::Columns;
use super::fields::{SECTOR, whole_number};
use crate::units::parse_size;

/// The largest unit that a flag may give. No device has larger logical blocks.
const LARGEST_UNIT: u64 = 1 << 20;
/// As a count of sectors this would be 2 MiB, more than Linux usually sends at once.
const LIKELY_BYTES: u64 = 4096;

/// The bytes that one step of a column stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit(pub u64);

impl FromStr for Unit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = match text.trim().to_ascii_lowercase().as_str() {
            "byte" | "bytes" => Some(1),
            "sector" | "sectors" => Some(SECTOR),
            size => parse_size(size).ok(),
        };
        let unit = bytes.filter(|bytes| (1..=LARGEST_UNIT).contains(bytes));
        unit.map(Self).ok_or_else(|| {
            format!(
                "{text:?} is not a unit; it must be bytes, sectors, or a size up to 1M, such as 4K"
            )
        })
    }
}

impl Unit {
    pub fn title(self) -> String {
        match self.0 {
            1 => "bytes".into(),
            SECTOR => "512-byte sectors".into(),
            other => format!("units of {other} bytes"),
        }
    }
}

/// Which units neither the format nor the header states.
#[derive(Clone, Copy, Default)]
pub struct Unstated {
    pub address: bool,
    pub size: bool,
}

/// Sets the units of `columns`, from the flags or from the first `rows`. Returns the notes.
pub fn settle(
    columns: &mut Columns,
    open: Unstated,
    hints: Hints,
    rows: &[Vec<&str>],
) -> Vec<String> {
    let guess = |what: &str, unit: u64, flag: &str| {
        let title = Unit(unit).title();
        format!("The trace states no unit for its {what}, so {title} are a guess. {flag} sets it.")
    };
    let mut notes = Vec::new();
    match hints.address_unit {
        Some(Unit(bytes)) => columns.address_unit = bytes,
        None if open.address => {
            notes.push(guess("addresses", columns.address_unit, "--address-unit"));
        }
        None => {}
    }
    match hints.size_unit {
        Some(Unit(bytes)) => columns.size_unit = bytes,
        None if open.size => {
            columns.size_unit = likely_size_unit(columns, rows);
            notes.push(guess("sizes", columns.size_unit, "--size-unit"));
        }
        None => {}
    }
    notes
}

/// Sizes count either bytes or what the addresses count. Each row votes: best by whether the next
/// request starts at its end, and else by whether its size is a usual number of bytes.
fn likely_size_unit(columns: &Columns, rows: &[Vec<&str>]) -> u64 {
    let unit = columns.address_unit;
    let numbers = |row: &Vec<&str>| {
        let [address, size] = [columns.address, columns.size].map(|at| whole_number("", row[at]));
        address.ok().zip(size.ok().filter(|&size| size > 0))
    };
    let requests: Vec<(u64, u64)> = rows.iter().filter_map(numbers).collect();
    let against_bytes = |(at, &(address, size)): (usize, &(u64, u64))| {
        let step = requests
            .get(at + 1)
            .and_then(|next| next.0.checked_sub(address));
        match step {
            Some(step) if step == size => 1,
            Some(step) if step.checked_mul(unit) == Some(size) => -1,
            _ if !size.is_multiple_of(SECTOR) => 1,
            _ => -i64::from(size >= LIKELY_BYTES),
        }
    };
    match requests.iter().enumerate().map(against_bytes).sum::<i64>() {
        1.. => unit,
        _ => 1,
    }
}
