//! The choice of `--compress`.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

const LEVELS: RangeInclusive<u8> = 1..=19;

/// Whether an image compresses, and how hard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Zstd(u8),
}

impl Default for Compression {
    fn default() -> Self {
        Self::Zstd(*LEVELS.start())
    }
}

impl Compression {
    pub fn name(self) -> &'static str {
        self.level().map_or("none", |_| "zstd")
    }

    pub fn level(self) -> Option<u8> {
        match self {
            Self::None => None,
            Self::Zstd(level) => Some(level),
        }
    }

    /// Level 0 is none.
    pub fn from_level(level: u8) -> Option<Self> {
        match level {
            0 => Some(Self::None),
            _ => LEVELS.contains(&level).then_some(Self::Zstd(level)),
        }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let folded = text.to_ascii_lowercase();
        let (name, level) = folded.split_once(':').unzip();
        match (name.unwrap_or(&folded).trim(), level) {
            ("none", None) => Ok(Self::None),
            ("zstd", None) => Ok(Self::default()),
            ("zstd", Some(level)) => (level.trim().parse().ok())
                .filter(|level| LEVELS.contains(level))
                .map(Self::Zstd)
                .ok_or_else(|| {
                    let (least, most) = LEVELS.into_inner();
                    format!("zstd has no level {level:?}; choose from {least} to {most}")
                }),
            _ => Err(format!(
                "there is no compression {text:?}; choose zstd, zstd:LEVEL or none"
            )),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.level().filter(|_| *self != Self::default()) {
            Some(level) => f.pad(&format!("zstd:{level}")),
            None => f.pad(self.name()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn choices_read_in_any_case_and_wrong_ones_are_named() {
        for (text, shown) in [("ZSTD", "zstd"), (" zstd: 7", "zstd:7"), ("None", "none")] {
            assert_eq!(text.parse::<Compression>().unwrap().to_string(), shown);
        }
        for (text, cause) in [
            ("zstd:0", "1 to 19"),
            ("zstd:x", "1 to 19"),
            ("lz4", "\"lz4\""),
        ] {
            assert!(text.parse::<Compression>().unwrap_err().contains(cause));
        }
    }
}
