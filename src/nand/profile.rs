//! Chip profiles: geometry, limits and timings, from TOML.

use std::ffi::OsStr;
use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Bch, CellKind, PageSide, Rows};
use crate::{Error, Result, text};

macro_rules! profiles {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../images/", $name, ".toml")))),*]
    };
}

/// Each name with its TOML.
const BUILT_IN: [(&str, &str); 11] = profiles![
    "slc-4k",
    "slc-2k",
    "mlc-8k",
    "tlc-8k",
    "qlc-8k",
    "w25n01gv",
    "mt29f2g08",
    "mx30lf1g18",
    "tc58nvg2s0h",
    "h27ucg8t2m",
    "mtd-2k"
];
const FILE_LIMIT: u64 = 64 << 10;

/// An ECC that corrects `bits` wrong cells in each `step` bytes of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ecc {
    pub bits: usize,
    pub step: usize,
}

impl Ecc {
    pub const MAX_BITS_PER_KIB: usize = 40;

    fn max_bits(step: usize) -> usize {
        Self::MAX_BITS_PER_KIB * step / 1024
    }

    pub fn is_supported(self) -> bool {
        matches!(self.step, 512 | 1024) && (1..=Self::max_bits(self.step)).contains(&self.bits)
    }
}

impl fmt::Display for Ecc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.bits == 1 { "" } else { "s" };
        write!(f, "{} bit{plural} for each {} bytes", self.bits, self.step)
    }
}

/// The first bytes of each spare area, which are 0xFF on a good block and belong to its driver.
pub const MARKER_BYTES: usize = 2;

/// The pages of a bad block that carry its mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BadMark {
    #[default]
    First,
    FirstTwo,
    Last,
}

/// Who corrects a chip's errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EccOwner {
    /// cflashfs, which has the spare areas to itself.
    #[default]
    Host,
    /// The chip's controller, as under Linux. It leaves few spare bytes, or none.
    Controller,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A kind of chip, of any number of blocks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub cell: CellKind,
    pub page_size: usize,
    pub spare_size: usize,
    pub pages_per_block: u32,
    /// The blocks of the part. It is the size of a chip for which none is given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocks: Option<u32>,
    /// How far apart the pages that share cells are; see [`Rows`]. Without it they are neighbours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pair_distance: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ecc: EccOwner,
    /// The spare bytes that a controller leaves to the filesystem. Its ECC does not cover them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub free_spare: usize,
    /// The wrong cells that must be corrected in each `ecc_step` bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ecc_bits: Option<usize>,
    /// 512 if it is not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ecc_step: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub bad_mark: BadMark,
    /// The datasheet's programs of a page between erases.
    pub program_limit: u8,
    /// The erases that every block is sure to survive.
    pub endurance: u32,
    /// The wrong bits for each bit read, in a new block. Without it, reads have no errors.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_rate_new: Option<f64>,
    /// The same at the block's endurance.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_rate_worn: Option<f64>,
    /// The reads of a block that double its error rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disturb_reads: Option<u32>,
    pub read_us: f64,
    pub program_us: f64,
    pub erase_us: f64,
}

/// Reads a chip's or a card's TOML, whose keys and choices may be in any letter case.
pub fn parse_profile<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, String> {
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or("");
        format!(
            "line {}: {}",
            before.matches('\n').count() + 1,
            error.message()
        )
    })?;
    let folded = table
        .into_iter()
        .map(|(key, value)| match (key.to_lowercase(), value) {
            (key, toml::Value::String(kind)) if matches!(&*key, "cell" | "bad_mark" | "ecc") => {
                (key, kind.to_lowercase().into())
            }
            entry => entry,
        });
    toml::Table::from_iter(folded)
        .try_into()
        .map_err(|error| error.to_string().trim().replace('\n', " "))
}

impl Profile {
    /// The profiles that ship in the programs; the first is the default.
    pub fn built_in() -> impl Iterator<Item = Self> {
        BUILT_IN
            .into_iter()
            .filter_map(|(_, text)| Self::parse(text).ok())
    }

    /// A built-in profile's TOML, whose comments give the sources of its values. An unknown name
    /// is refused with the nearest ones.
    pub fn built_in_text(name: &str) -> Result<&'static str> {
        let wanted = name.trim().to_lowercase();
        let mut nearest = Vec::new();
        for (known, text) in BUILT_IN {
            if known == wanted {
                return Ok(text);
            }
            // This measure favours a common start, such as a part's name in its ordering code.
            nearest.push((strsim::jaro_winkler(known, &wanted), known));
        }
        nearest.sort_by(|a, b| b.0.total_cmp(&a.0));
        let [first, second, third] = [0, 1, 2].map(|rank| nearest[rank].1);
        Err(Error::Invalid(format!(
            "there is no chip {name}; the nearest are {first}, {second} and {third}. `cflashfs chips` lists all, and --chip also takes a TOML file"
        )))
    }

    /// A built-in profile by its name, or else a TOML file by its path.
    pub fn load(name: impl AsRef<OsStr>) -> Result<Self> {
        let path = Path::new(&name);
        match Self::built_in_text(&path.to_string_lossy()) {
            Ok(text) => return Self::parse(text).map_err(Error::Invalid),
            Err(unknown) if !path.exists() => return Err(unknown),
            Err(_) => (),
        }
        let mut profile = Self::parse(&text::read_file(path, FILE_LIMIT)?)
            .map_err(|why| Error::Invalid(format!("{}: {why}", path.display())))?;
        if profile.name.contains(char::REPLACEMENT_CHARACTER) {
            return Err(Error::Invalid(format!(
                "{}: its name is in an unknown encoding; save the file as UTF-8",
                path.display()
            )));
        }
        if profile.name.is_empty() {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            profile.name = stem.chars().filter(|c| !c.is_control()).take(64).collect();
        }
        Ok(profile)
    }

    /// Reads and validates TOML. All but the name may be in any letter case.
    pub fn parse(text: &str) -> Result<Self, String> {
        let profile: Self = parse_profile(text)?;
        profile.validate()?;
        Ok(profile)
    }

    /// Names the first impossible value, with its valid range.
    pub fn validate(&self) -> Result<(), String> {
        let need = |ok: bool, key: &str, value: &dyn std::fmt::Debug, range: &str| match ok {
            true => Ok(()),
            false => Err(format!("{key} is {value:?}; it must be {range}")),
        };
        let (page, pages) = (self.page_size, self.pages_per_block);
        let name_ok = self.name.chars().count() <= 64 && !self.name.contains(char::is_control);
        need(
            name_ok,
            "name",
            &self.name,
            "at most 64 printable characters",
        )?;
        let page_ok = page.is_power_of_two() && (1024..=16384).contains(&page);
        need(
            page_ok,
            "page_size",
            &page,
            "a power of two from 1024 to 16384",
        )?;
        let spare = page / 64..=page / 4;
        let range = format!("from {} to {}", spare.start(), spare.end());
        need(
            spare.contains(&self.spare_size),
            "spare_size",
            &self.spare_size,
            &range,
        )?;
        let bits = self.cell.bits();
        let row = bits.max(2);
        need(
            pages % row == 0 && (4 * row..=4096).contains(&pages),
            "pages_per_block",
            &pages,
            &format!(
                "a multiple of {row} from {} to {}",
                4 * row,
                4096 / row * row
            ),
        )?;
        if let Some(blocks) = self.blocks {
            need(blocks > 0, "blocks", &blocks, "at least 1")?;
        }
        if let Some(distance) = self.pair_distance {
            // A commit gives up the pages that share cells with its own, so a block needs many more.
            let (most, range) = match bits {
                1 => (1, "1 or left out, since SLC pages share no cells".into()),
                _ => {
                    let most = (pages / (4 * (bits - 1))).max(1);
                    (
                        most,
                        format!("from 1 to {most}, with {pages} pages a block"),
                    )
                }
            };
            need(
                (1..=most).contains(&distance),
                "pair_distance",
                &distance,
                &range,
            )?;
        }
        if let Some(step) = self.ecc_step {
            need(matches!(step, 512 | 1024), "ecc_step", &step, "512 or 1024")?;
            need(
                self.ecc_bits.is_some(),
                "ecc_step",
                &step,
                "given with ecc_bits",
            )?;
        }
        if let Some(ecc @ Ecc { bits, step }) = self.ecc() {
            let range = format!(
                "from 1 to {}, with an ecc_step of {step}",
                Ecc::max_bits(step)
            );
            need(ecc.is_supported(), "ecc_bits", &bits, &range)?;
        }
        let (free, range) = (self.free_spare, "0, unless ecc is \"controller\"");
        need(
            free == 0 || self.has_controller(),
            "free_spare",
            &free,
            range,
        )?;
        let fits = !self.has_controller() || self.controller_ecc().is_some();
        let range = "small enough to leave the spare area room for the mark and the ECC's parity";
        need(fits, "free_spare", &free, range)?;
        let (new, worn) = (self.error_rate_new, self.error_rate_worn);
        for (key, rate) in [("error_rate_new", new), ("error_rate_worn", worn)] {
            if let Some(rate) = rate {
                need(
                    (1e-15..=0.01).contains(&rate),
                    key,
                    &rate,
                    "from 1e-15 to 0.01",
                )?;
                need(new <= Some(rate), key, &rate, "at least error_rate_new")?;
                need(new.is_some(), key, &rate, "given with error_rate_new")?;
            }
        }
        if let Some(reads) = self.disturb_reads {
            let range = "at least 1, and given with error_rate_new";
            need(reads > 0 && new.is_some(), "disturb_reads", &reads, range)?;
        }
        let limit = self.program_limit;
        need(
            (1..=64).contains(&limit),
            "program_limit",
            &limit,
            "from 1 to 64",
        )?;
        let cycles = self.endurance;
        need(
            (1..=100_000_000).contains(&cycles),
            "endurance",
            &cycles,
            "from 1 to 100000000",
        )?;
        let times = [
            ("read_us", self.read_us),
            ("program_us", self.program_us),
            ("erase_us", self.erase_us),
        ];
        times
            .iter()
            .try_for_each(|(key, us)| need((0.0..=1e6).contains(us), key, us, "from 0 to 1000000"))
    }

    /// The bytes of a page with its spare area.
    pub fn raw_page(&self) -> usize {
        self.page_size + self.spare_size
    }

    /// The bytes of a block with its spare areas.
    pub fn raw_block(&self) -> usize {
        self.raw_page() * self.pages_per_block as usize
    }

    /// The bytes of a block's data areas.
    pub fn block_size(&self) -> u64 {
        self.page_size as u64 * u64::from(self.pages_per_block)
    }

    /// The data area of the whole part, if the profile is that of one.
    pub fn own_size(&self) -> Option<u64> {
        Some(u64::from(self.blocks?) * self.block_size())
    }

    /// The ECC that the part needs, if the profile states it.
    pub fn ecc(&self) -> Option<Ecc> {
        let step = self.ecc_step.unwrap_or(512);
        self.ecc_bits.map(|bits| Ecc { bits, step })
    }

    pub fn has_controller(&self) -> bool {
        self.ecc == EccOwner::Controller
    }

    /// The ECC of an emulated controller: the stated one, or else the strongest up to 8 bits for
    /// each 512 bytes whose parity fits. `None` if the spare area has no room for it.
    pub(super) fn controller_ecc(&self) -> Option<Ecc> {
        let room = (self.spare_size.checked_sub(MARKER_BYTES)?).checked_sub(self.free_spare)?;
        let fits = |ecc: &Ecc| self.page_size / ecc.step * Bch::parity_bytes(*ecc) <= room;
        match self.ecc() {
            Some(ecc) => Some(ecc).filter(fits),
            None => (1..=8).map(|bits| Ecc { bits, step: 512 }).rfind(fits),
        }
    }

    /// The pages of a block in whose spare areas Linux looks for a bad-block mark.
    pub fn mark_pages(&self) -> std::ops::Range<u32> {
        match self.bad_mark {
            BadMark::First => 0..1,
            BadMark::FirstTwo => 0..2,
            BadMark::Last => self.pages_per_block - 1..self.pages_per_block,
        }
    }

    pub fn rows(&self) -> Rows {
        Rows::new(
            self.cell,
            self.pages_per_block,
            self.pair_distance.unwrap_or(1),
        )
    }

    pub fn side(&self, page: u32) -> PageSide {
        match self.first_sharer(page) == page {
            true => PageSide::Lower,
            false => PageSide::Upper,
        }
    }

    /// The lowest page that shares cells with `page`, and so the lowest that its torn program harms.
    pub fn first_sharer(&self, page: u32) -> u32 {
        if self.cell == CellKind::Slc {
            return page;
        }
        match self.rows().locate(page) {
            (_, 0) => page,
            (row, _) => self.rows().page(row, 0),
        }
    }
}
