//! A code and its parameters, as users write them: `mfc:rate=2/3,states=64`.
//!
//! Parsing checks every range, and the canonical text parses back to the same value.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::BitUpdate;
use super::floating::Composite;

const NAMES: &str = "none, wpfa, mfc, lilifcwa, lilifc, ilifc, wom, waterfall or floating";
const LEVELS: RangeInclusive<usize> = 2..=255;
const MAX_CELLS: usize = 4096;
/// Without n, the one-bit cells for each bit of an indexless code. Slots of this size
/// leave little of a 64-page block unused.
const INDEXLESS_SPACE: usize = 12;

/// A code with its parameters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CodeSpec {
    None,
    /// Without a unit, the smallest that fits the chip's spare area.
    Wpfa {
        unit: Option<usize>,
    },
    Mfc(MfcSpec),
    /// ILIFC, LILIFC or LILIFCWA.
    Indexless(IndexlessSpec),
    /// Two bits, twice, in three cells.
    Wom,
    /// One bit in the parity of each v-cell's level.
    Waterfall {
        levels: u8,
    },
    /// A composite floating code, for three to six bits.
    Floating(Composite),
}

/// The parameters of a Methuselah flash code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MfcSpec {
    /// The convolutional code's outputs for each step. The coset rate is (outputs − 1) / outputs.
    pub outputs: usize,
    pub states: usize,
    pub levels: u8,
    /// The bits that a v-cell holds: its level modulo 2, or modulo 4.
    pub bits: usize,
}

/// The parameters of an indexless code: `k` bits in `n` cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexlessSpec {
    pub scheme: Scheme,
    pub k: usize,
    pub n: usize,
    pub levels: u8,
}

/// A member of the indexless family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Ilifc,
    Lilifc,
    Lilifcwa(Absorption),
}

/// How LILIFCWA takes over a sub-block of even parity. The numbers are the paper's versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absorption {
    /// The first such sub-block, from its next layer.
    NextLayer = 1,
    /// The first such sub-block, with the fewest writes.
    First = 2,
    /// The sub-block that needs the fewest writes.
    Cheapest = 3,
}

impl Default for CodeSpec {
    fn default() -> Self {
        Self::Wpfa { unit: None }
    }
}

impl CodeSpec {
    /// The code's name without its parameters.
    pub fn name(&self) -> &'static str {
        self.identity().1
    }

    /// The number by which a tag names its code. Images depend on these, so they never change.
    pub fn id(&self) -> u8 {
        self.identity().0
    }

    fn identity(&self) -> (u8, &'static str) {
        match self {
            Self::None => (0, "none"),
            Self::Wpfa { .. } => (1, "wpfa"),
            Self::Mfc(_) => (2, "mfc"),
            Self::Indexless(spec) => match spec.scheme {
                Scheme::Lilifcwa(_) => (3, "lilifcwa"),
                Scheme::Lilifc => (4, "lilifc"),
                Scheme::Ilifc => (5, "ilifc"),
            },
            Self::Wom => (6, "wom"),
            Self::Waterfall { .. } => (7, "waterfall"),
            Self::Floating(_) => (8, "floating"),
        }
    }

    /// Whether the code programs used pages again without an erase.
    pub fn is_rewrite(&self) -> bool {
        !matches!(self, Self::None | Self::Wpfa { .. })
    }

    /// Parses `none,mfc:rate=2/3,states=16,wom`: a `key=value` belongs to the code before it.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let mut items: Vec<String> = Vec::new();
        for part in text.split(',').filter(|part| !part.trim().is_empty()) {
            match items.last_mut() {
                Some(item) if part.contains('=') && !part.contains(':') => {
                    item.push(if item.contains(':') { ',' } else { ':' });
                    item.push_str(part);
                }
                _ => items.push(part.to_owned()),
            }
        }
        if items.is_empty() {
            return Err(format!("the list of codes is empty; choose from {NAMES}"));
        }
        items.iter().map(|item| item.parse()).collect()
    }
}

impl fmt::Display for CodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parameters = match *self {
            Self::None | Self::Wom | Self::Wpfa { unit: None } => String::new(),
            Self::Wpfa { unit: Some(unit) } => format!(":unit={unit}"),
            Self::Mfc(mfc) => format!(
                ":rate={}/{},states={},levels={},bits={}",
                mfc.outputs - 1,
                mfc.outputs,
                mfc.states,
                mfc.levels,
                mfc.bits
            ),
            Self::Indexless(spec) => {
                let shape = format!(":k={},n={},levels={}", spec.k, spec.n, spec.levels);
                match spec.scheme {
                    Scheme::Lilifcwa(version) => format!("{shape},version={}", version as u8),
                    _ => shape,
                }
            }
            Self::Waterfall { levels } => format!(":levels={levels}"),
            Self::Floating(code) => format!(
                ":k={},n={},levels={}",
                code.variables(),
                code.cells(),
                code.levels()
            ),
        };
        f.pad(&format!("{}{parameters}", self.name()))
    }
}

impl FromStr for CodeSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let (name, list) = text.split_once(':').unwrap_or((&text, ""));
        let mut given = Parameters {
            code: name.trim(),
            list,
            known: Vec::new(),
        };
        let spec = match given.code {
            "none" => Self::None,
            "wpfa" => Self::Wpfa {
                unit: given.power_of_two("unit", 4..=4096)?,
            },
            "mfc" => Self::Mfc(given.mfc()?),
            "ilifc" => Self::Indexless(given.indexless(Scheme::Ilifc)?),
            "lilifc" => Self::Indexless(given.indexless(Scheme::Lilifc)?),
            "lilifcwa" => {
                let version = match given.number("version", 1..=3)? {
                    Some(1) => Absorption::NextLayer,
                    Some(2) => Absorption::First,
                    _ => Absorption::Cheapest,
                };
                Self::Indexless(given.indexless(Scheme::Lilifcwa(version))?)
            }
            "wom" => Self::Wom,
            "waterfall" => Self::Waterfall {
                levels: given.levels(4)?,
            },
            "floating" => Self::Floating(given.floating()?),
            other => return Err(format!("there is no code {other:?}; choose {NAMES}")),
        };
        given.finish().map(|()| spec)
    }
}

/// The text after the colon, and the keys that the code has asked for.
struct Parameters<'a> {
    code: &'a str,
    list: &'a str,
    known: Vec<&'static str>,
}

impl<'a> Parameters<'a> {
    fn pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        self.list
            .split(',')
            .filter(|pair| !pair.trim().is_empty())
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .map(|(key, value)| (key.trim(), value.trim()))
    }

    /// The value of `key`, if it is given. `valid` describes what `read` accepts.
    fn get(
        &mut self,
        key: &'static str,
        valid: &str,
        read: impl Fn(&str) -> Option<usize>,
    ) -> Result<Option<usize>, String> {
        self.known.push(key);
        let code = self.code;
        let mut values = self.pairs().filter(|pair| pair.0 == key);
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some((_, value)), None) => read(value)
                .map(Some)
                .ok_or_else(|| format!("{code}: {key} is {value:?}; it must be {valid}")),
            _ => Err(format!("{code}: {key} is given twice")),
        }
    }

    fn number(
        &mut self,
        key: &'static str,
        range: RangeInclusive<usize>,
    ) -> Result<Option<usize>, String> {
        let valid = format!("from {} to {}", range.start(), range.end());
        self.get(key, &valid, |text| {
            text.parse().ok().filter(|value| range.contains(value))
        })
    }

    fn power_of_two(
        &mut self,
        key: &'static str,
        range: RangeInclusive<usize>,
    ) -> Result<Option<usize>, String> {
        let valid = format!("a power of two from {} to {}", range.start(), range.end());
        self.get(key, &valid, |text| {
            let value: usize = text.parse().ok()?;
            (value.is_power_of_two() && range.contains(&value)).then_some(value)
        })
    }

    fn levels(&mut self, default: usize) -> Result<u8, String> {
        Ok(self.number("levels", LEVELS)?.unwrap_or(default) as u8)
    }

    fn mfc(&mut self) -> Result<MfcSpec, String> {
        let outputs = self.get("rate", "1/2, 2/3, 3/4 or 4/5", |text| {
            (2..=5).find(|outputs| text == format!("{}/{outputs}", outputs - 1))
        })?;
        let spec = MfcSpec {
            outputs: outputs.unwrap_or(2),
            states: self.power_of_two("states", 4..=512)?.unwrap_or(64),
            levels: self.levels(4)?,
            bits: self.number("bits", 1..=2)?.unwrap_or(1),
        };
        if spec.bits == 2 && (spec.outputs != 2 || spec.levels < 4) {
            return Err("mfc: two bits a cell need rate 1/2 and at least 4 levels; \
                 mfc:rate=1/2,levels=4,bits=2 works"
                .into());
        }
        Ok(spec)
    }

    fn indexless(&mut self, scheme: Scheme) -> Result<IndexlessSpec, String> {
        // A sub-block's parity is its bit, so a filled layer must be even.
        let k = self.get("k", "an even number from 2 to 64", |text| {
            let k: usize = text.parse().ok()?;
            (k.is_multiple_of(2) && (2..=64).contains(&k)).then_some(k)
        })?;
        let k = k.unwrap_or(4);
        let (n, levels) = (self.number("n", 1..=MAX_CELLS)?, self.levels(3)?);
        let n = n.unwrap_or(k * k.max(INDEXLESS_SPACE / usize::from(levels - 1)));
        if n < k * k {
            let (code, least) = (self.code, k * k);
            return Err(format!(
                "{code}: a block holds at most n/k ones, so with k={k} arbitrary data needs n of at \
                 least k² = {least}, not {n}; {code}:k=4,n=24,levels=3 works"
            ));
        }
        Ok(IndexlessSpec {
            scheme,
            k,
            n,
            levels,
        })
    }

    fn floating(&mut self) -> Result<Composite, String> {
        let k = self.number("k", 3..=6)?.unwrap_or(4);
        // Each layer wastes a few cells, so one long layer gains more than several short ones.
        // A much longer word has too many states for a table, and is several times slower.
        let n = self.number("n", 1..=MAX_CELLS)?.unwrap_or(32);
        let levels = self.number("levels", LEVELS)?.unwrap_or(2) as u8;
        Composite::new(k, n, levels).map_err(|why| {
            format!("floating: to hold arbitrary data, {why}; floating:k={k},n=32 works")
        })
    }

    /// Refuses a key that the code did not ask for.
    fn finish(&self) -> Result<(), String> {
        let Some((key, _)) = self.pairs().find(|pair| !self.known.contains(&pair.0)) else {
            return Ok(());
        };
        let (code, known) = (self.code, self.known.join(", "));
        let known = if known.is_empty() { "none" } else { &known };
        Err(format!("{code} has no parameter {key:?}; it takes {known}"))
    }
}
