//! Fields and their numbers. What cannot be read exactly is refused, never guessed.

use std::hash::{Hash, Hasher};

use super::{Action, Device, TimeUnit};

pub const SECTOR: u64 = 512;

/// What stands between the fields of a line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    Blanks,
    Mark(char),
}

impl Separator {
    pub const ALL: [Self; 5] = [
        Self::Mark(';'),
        Self::Mark('|'),
        Self::Mark(','),
        Self::Blanks,
        Self::Mark('\t'),
    ];

    /// The fields without padding and quotes, up to the last one that is not empty.
    pub fn split(self, line: &str) -> Vec<&str> {
        let mut fields = Vec::with_capacity(12);
        match self {
            Self::Blanks => fields.extend(line.split_whitespace().map(bare)),
            Self::Mark(mark) => {
                let mut quoted = false;
                let ends_field = |c| {
                    quoted ^= c == '"';
                    c == mark && !quoted
                };
                fields.extend(line.split(ends_field).map(bare));
            }
        }
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        fields
    }
}

fn bare(field: &str) -> &str {
    let field = field.trim();
    let inner = field.strip_prefix('"').and_then(|f| f.strip_suffix('"'));
    inner.map_or(field, str::trim)
}

/// How a field tells a read from a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Words,
    /// Hexadecimal, with bit 0 set for a read.
    Flags,
    OneIsWrite,
    OneIsRead,
    /// Words, also for trims and flushes, or the codes of SCSI commands.
    Commands,
}

impl Coding {
    pub fn action(self, field: &str) -> Result<Action, String> {
        let is = |words: &[&str]| is_one_of(field, words);
        let command = |codes: &[u32]| {
            field.len() >= 2 && flags(field).is_ok_and(|code| codes.contains(&code))
        };
        let expected = match self {
            Self::Flags => return Ok([Action::Write, Action::Read][flags(field)? as usize & 1]),
            Self::OneIsWrite if is(&["1", "1.0", "true"]) => return Ok(Action::Write),
            Self::OneIsWrite if is(&["0", "0.0", "false"]) => return Ok(Action::Read),
            Self::OneIsRead if is(&["1", "1.0", "true"]) => return Ok(Action::Read),
            Self::OneIsRead if is(&["0", "0.0", "false"]) => return Ok(Action::Write),
            Self::OneIsWrite | Self::OneIsRead => "0 or 1",
            _ if is(&["r", "read"]) => return Ok(Action::Read),
            _ if is(&["w", "write"]) => return Ok(Action::Write),
            Self::Words => "Read, Write, r or w",
            _ if is(&["rs", "ra", "rm"]) || command(&[0x08, 0x28, 0x88, 0xa8]) => {
                return Ok(Action::Read);
            }
            _ if is(&["ws", "wm", "wsm"]) || command(&[0x0a, 0x2a, 0x8a, 0xaa]) => {
                return Ok(Action::Write);
            }
            _ if is(&["t", "trim", "d", "ds", "discard", "unmap"]) => return Ok(Action::Trim),
            _ if is(&["f", "flush", "sync", "fsync"]) || command(&[0x35, 0x91]) => {
                return Ok(Action::Flush);
            }
            _ => {
                "read, write, trim, flush or a SCSI command's code; for 0 and 1, name the column is_write or is_read"
            }
        };
        Err(wrong("operation", field, expected))
    }
}

/// Linux's letters for a request: an optional F for a flush before it, the operation, and an
/// optional F for a write that must be durable at once.
pub struct Rwbs {
    pub action: Option<Action>,
    pub flush_before: bool,
    pub flush_after: bool,
}

impl Rwbs {
    pub fn read(field: &str) -> Result<Self, String> {
        let letters = field.to_ascii_uppercase();
        let operation = letters.trim_start_matches('F');
        let action = match operation.bytes().next() {
            Some(b'R') => Some(Action::Read),
            Some(b'W') => Some(Action::Write),
            Some(b'D' | b'E') => Some(Action::Trim),
            Some(b'N' | b'S') | None => None,
            Some(_) => return Err(wrong("RWBS field", field, "a read, write or discard")),
        };
        Ok(Self {
            action,
            flush_before: letters.starts_with('F'),
            flush_after: operation.contains('F'),
        })
    }
}

pub fn flags(field: &str) -> Result<u32, String> {
    let digits = field.strip_prefix("0x").or(field.strip_prefix("0X"));
    u32::from_str_radix(digits.unwrap_or(field), 16)
        .map_err(|_| wrong("flag field", field, "hexadecimal"))
}

/// Says what is wrong with a field, and shows its start.
pub fn wrong(what: &str, field: &str, expected: &str) -> String {
    let shown: String = field.chars().take(40).collect();
    format!("the {what} is {shown:?}; it must be {expected}")
}

pub fn is_one_of(field: &str, words: &[&str]) -> bool {
    words.iter().any(|word| field.eq_ignore_ascii_case(word))
}

pub fn whole_number(what: &str, field: &str) -> Result<u64, String> {
    let plain = written_out(field);
    let digits = plain.as_deref().unwrap_or(field);
    let digits = digits.strip_suffix(".0").unwrap_or(digits);
    let refuse = |_| {
        wrong(
            what,
            field,
            "a whole number from 0 to 2^64 - 1, in plain digits",
        )
    };
    digits.parse().map_err(refuse)
}

/// A count of `unit`s, in bytes.
pub fn bytes(what: &str, field: &str, unit: u64) -> Result<u64, String> {
    let bytes = whole_number(what, field)?.checked_mul(unit);
    bytes.ok_or_else(|| wrong(what, field, "below 16 EiB"))
}

/// A number with a positive exponent in plain digits, unless they end before the decimal point:
/// that is how a spreadsheet saves a number whose last digits it has dropped.
fn written_out(field: &str) -> Option<String> {
    let (mantissa, exponent) = field.split_once(['e', 'E'])?;
    let (whole, digits) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    whole.parse::<u64>().ok()?;
    let (moved, fraction) = digits.split_at_checked(exponent.parse().ok()?)?;
    Some(format!("{whole}{moved}.{fraction}0"))
}

/// A time in nanoseconds. It may have a decimal comma.
pub fn nanos(field: &str, unit: TimeUnit) -> Result<u128, String> {
    let refuse = || wrong("time", field, "a number from 0 up, with all its digits");
    let plain = written_out(field);
    let field = plain.as_deref().unwrap_or(field);
    let (whole, fraction) = match field.contains("e-") || field.contains("E-") {
        true => ("0", field.replace(',', ".")),
        false => match field.split_once(['.', ',']) {
            None => (field, "0".to_owned()),
            Some((whole, digits)) if digits.bytes().all(|b| b.is_ascii_digit()) => (
                if whole.is_empty() { "0" } else { whole },
                format!(".{digits}"),
            ),
            Some(_) => return Err(refuse()),
        },
    };
    let whole: u64 = whole.parse().map_err(|_| refuse())?;
    let fraction = fraction.parse().ok().filter(|f| (0.0..=1.0).contains(f));
    let fraction: f64 = fraction.ok_or_else(refuse)?;
    let unit = unit.nanos();
    Ok(u128::from(whole) * u128::from(unit) + (fraction * unit as f64).round() as u128)
}

/// Devices are known by a hash of their name, so endless names take no memory.
pub fn device(name: impl Hash) -> Device {
    let mut hasher = siphasher::sip::SipHasher13::new();
    name.hash(&mut hasher);
    Device(hasher.finish())
}
