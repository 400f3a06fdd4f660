//! What users choose at `format`, in their words.

use std::fmt;
use std::str::FromStr;

use crate::code::CodeSpec;
use crate::units::parse_size;

/// Where C-lash's evictions go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mapping {
    /// To a log of slots, with garbage collection.
    #[default]
    Page,
    /// Merged with the rest of their block, to a spare block.
    Block,
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "page" => Ok(Self::Page),
            "block" => Ok(Self::Block),
            _ => Err(format!(
                "there is no mapping {text:?}; choose page or block"
            )),
        }
    }
}

impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Page => "page",
            Self::Block => "block",
        })
    }
}

/// The choice of `--code`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Coding {
    Fixed(CodeSpec),
    /// Plain slots back the capacity, and rewrite codes borrow the room that is free.
    Auto,
}

impl Coding {
    pub fn name(&self) -> &str {
        match self {
            Self::Fixed(code) => code.name(),
            Self::Auto => "auto",
        }
    }

    /// Whether pages are programmed more often than a datasheet allows.
    pub fn lifts_limit(&self) -> bool {
        match self {
            Self::Fixed(code) => code.is_rewrite(),
            Self::Auto => true,
        }
    }
}

impl FromStr for Coding {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, parameters) = text.split_once(':').unwrap_or((text, ""));
        match (name.trim().eq_ignore_ascii_case("auto"), parameters.trim()) {
            (true, "") => Ok(Self::Auto),
            (true, _) => Err("auto takes no parameters".into()),
            (false, _) => text.parse().map(Self::Fixed),
        }
    }
}

impl fmt::Display for Coding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(code) => code.fmt(f),
            Self::Auto => f.pad("auto"),
        }
    }
}

/// The choice of `--capacity`: how much the filesystem offers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capacity {
    Bytes(u64),
    /// A multiple of what the chip backs.
    Times(f64),
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(factor) = text.trim().strip_suffix(['x', 'X', '×']) else {
            return parse_size(text)
                .map(Self::Bytes)
                .map_err(|why| format!("{why}, or a factor such as 3x"));
        };
        let factor = factor.trim().parse().ok();
        let factor = factor.filter(|factor: &f64| factor.is_finite() && *factor > 0.0);
        factor
            .map(Self::Times)
            .ok_or_else(|| format!("{text:?} is no factor; write one such as 3x or 1.5x"))
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bytes(bytes) if bytes.is_multiple_of(1 << 20) => write!(f, "{}M", bytes >> 20),
            Self::Bytes(bytes) => bytes.fmt(f),
            Self::Times(factor) => write!(f, "{factor}x"),
        }
    }
}
