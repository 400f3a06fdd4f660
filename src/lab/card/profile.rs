//! Card profiles, from TOML, and the life that follows from their figures.

use std::ffi::OsStr;
use std::path::Path;

use clap::ValueEnum;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::lab::replay::Scheme;
use crate::nand::ageing::YEAR;
use crate::nand::{CellKind, ChipSpec, Profile};
use crate::units::{format_size, parse_size};
use crate::wear::stats::ratio;
use crate::wear::view::words::count;
use crate::{Error, Result, text};

/// Each name with its TOML. The first is the default.
const BUILT_IN: [(&str, &str); 2] = [
    ("emmc-8g", include_str!("../../../images/emmc-8g.toml")),
    ("sd-32g", include_str!("../../../images/sd-32g.toml")),
];
const FILE_LIMIT: u64 = 64 << 10;
/// From the least that F2FS can be made on, to the most that the SDXC standard allows.
const CAPACITIES: std::ops::RangeInclusive<u64> = 64 << 20..=2 << 40;
/// Beside its log blocks, a controller needs one for a sequential log and one to merge into.
const WORKING_BLOCKS: u32 = 2;
/// No simulated block may fail from wear, however often a trace is looped.
const ENDLESS: u32 = 100_000_000;

/// A kind of card. Sizes are in bytes; a file may also write them like `"4M"`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Card {
    #[serde(default)]
    pub name: String,
    pub cell: CellKind,
    /// What the host can use.
    #[serde(deserialize_with = "size")]
    pub capacity: u64,
    #[serde(deserialize_with = "size")]
    pub flash_size: u64,
    #[serde(deserialize_with = "size")]
    pub page_size: u64,
    #[serde(deserialize_with = "size")]
    pub block_size: u64,
    pub endurance: u32,
    #[serde(deserialize_with = "scheme", serialize_with = "scheme_name")]
    pub good_controller: Scheme,
    #[serde(deserialize_with = "scheme", serialize_with = "scheme_name")]
    pub simple_controller: Scheme,
    pub log_blocks: u32,
}

/// One assumption about a card's controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Controller {
    pub scheme: Scheme,
    /// The blocks beyond the capacity that it works with.
    pub spare_blocks: u32,
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        number => number.to_string(),
    };
    parse_size(&text).map_err(D::Error::custom)
}

fn scheme<'de, D: Deserializer<'de>>(input: D) -> Result<Scheme, D::Error> {
    let name = String::deserialize(input)?;
    Scheme::from_str(&name, true).map_err(|_| {
        let known: Vec<_> = Scheme::value_variants()
            .iter()
            .map(Scheme::to_string)
            .collect();
        D::Error::custom(format!("{name:?} is none of {}", known.join(", ")))
    })
}

fn scheme_name<S: Serializer>(scheme: &Scheme, output: S) -> Result<S::Ok, S::Error> {
    output.collect_str(scheme)
}

impl Card {
    pub const DEFAULT: &str = BUILT_IN[0].0;

    pub fn built_in() -> impl Iterator<Item = Self> {
        BUILT_IN
            .into_iter()
            .filter_map(|(_, text)| Self::parse(text).ok())
    }

    /// A built-in profile's TOML, with its comments.
    pub fn built_in_text(name: &str) -> Result<&'static str> {
        let mut cards = BUILT_IN.into_iter();
        let found = cards.find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        found.map(|(_, text)| text).ok_or_else(|| {
            let known = BUILT_IN.map(|(known, _)| known).join(" and ");
            Error::Invalid(format!(
                "there is no card {name}; the built-in ones are {known}, and --card also takes a TOML file"
            ))
        })
    }

    /// A built-in profile by its name, or else a TOML file by its path.
    pub fn load(name: impl AsRef<OsStr>) -> Result<Self> {
        let path = Path::new(&name);
        let text = match Self::built_in_text(&path.to_string_lossy()) {
            Ok(text) => text.into(),
            Err(unknown) if !path.exists() => return Err(unknown),
            Err(_) => text::read_file(path, FILE_LIMIT)?,
        };
        let mut card = Self::parse(&text)
            .map_err(|why| Error::Invalid(format!("{}: {why}", path.display())))?;
        if card.name.is_empty() {
            card.name = text::printable(path.file_stem().unwrap_or_default());
        }
        Ok(card)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let card: Self = crate::nand::parse_profile(text)?;
        card.validate().map(|()| card)
    }

    /// Names the first impossible value.
    pub fn validate(&self) -> Result<(), String> {
        let need = |ok: bool, rule: &str| ok.then_some(()).ok_or(rule.to_owned());
        need(
            CAPACITIES.contains(&self.capacity),
            "capacity must be from 64M to 2T",
        )?;
        need(
            self.flash_size <= 4 * self.capacity,
            "flash_size must be at most four times the capacity",
        )?;
        need(
            self.block_size > 0 && self.block_size.is_multiple_of(self.page_size),
            "block_size must be a multiple of page_size",
        )?;
        let profile = self.whole_chip().profile;
        profile
            .validate()
            .map_err(|why| why.replace("pages_per_block", "block_size over page_size"))?;
        need(
            (1..=1024).contains(&self.log_blocks),
            "log_blocks must be from 1 to 1024",
        )?;
        let least = self.simple_spare();
        need(
            self.blocks().saturating_sub(self.logical_blocks()) >= least,
            &format!("flash_size must exceed the capacity by at least {least} blocks"),
        )
    }

    pub fn blocks(&self) -> u32 {
        (self.flash_size / self.block_size) as u32
    }

    pub fn logical_blocks(&self) -> u32 {
        self.capacity.div_ceil(self.block_size) as u32
    }

    pub(super) fn simple_spare(&self) -> u32 {
        self.log_blocks + WORKING_BLOCKS
    }

    /// A block map gains nothing from spare blocks that its few logs cannot use.
    pub fn controller(&self, scheme: Scheme) -> Controller {
        let spare_blocks = match scheme {
            Scheme::Fast => self.simple_spare(),
            _ => self.blocks() - self.logical_blocks(),
        };
        Controller {
            scheme,
            spare_blocks,
        }
    }

    /// The good controller, and the simple one.
    pub fn controllers(&self) -> [Controller; 2] {
        [self.good_controller, self.simple_controller].map(|scheme| self.controller(scheme))
    }

    /// The flash inside, with the timings of the built-in chip that has its kind of cell.
    fn flash(&self) -> Profile {
        let mut alike = Profile::built_in().filter(|chip| chip.cell == self.cell);
        let page_size = self.page_size.min(u32::MAX.into()) as usize;
        Profile {
            name: self.name.clone(),
            page_size,
            spare_size: page_size / 8,
            pages_per_block: (self.block_size / self.page_size).min(u32::MAX.into()) as u32,
            program_limit: 1,
            endurance: ENDLESS,
            ..alike.next().expect("each kind of cell has a built-in chip")
        }
    }

    /// The chip on which to simulate `controller` with so many blocks of data.
    pub fn chip(&self, controller: Controller, logical_blocks: u32) -> ChipSpec {
        ChipSpec {
            profile: self.flash(),
            blocks: logical_blocks + controller.spare_blocks,
            limit_lifted: false,
        }
    }

    /// All of the card's flash, as it is rated.
    pub fn whole_chip(&self) -> ChipSpec {
        ChipSpec {
            profile: Profile {
                endurance: self.endurance,
                ..self.flash()
            },
            blocks: self.blocks(),
            limit_lifted: false,
        }
    }

    /// The erases that a new card can take, if its controller spreads them over all blocks.
    pub fn erases_when_new(&self) -> f64 {
        f64::from(self.blocks()) * f64::from(self.endurance)
    }

    /// How long a new card lasts at so many erases in so many seconds. `None` without erases.
    pub fn years(&self, erases: f64, seconds: f64) -> Option<f64> {
        ratio(
            self.erases_when_new() * seconds,
            erases * YEAR.as_secs_f64(),
        )
    }

    /// What the years rest on, apart from the controller's scheme.
    pub fn assumptions(&self) -> String {
        format!(
            "{} has {} of flash in blocks of {} and pages of {}; each block survives {} erases, \
             and all wear alike",
            self.name,
            format_size(self.flash_size),
            format_size(self.block_size),
            format_size(self.page_size),
            count(self.endurance.into()),
        )
    }
}
