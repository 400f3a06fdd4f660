//! What a chip has been through, as one snapshot: the figures of `flashstat` and `flashlab`.
//!
//! The snapshot's fields are the keys of `flashstat --json`, and docs/flashstat.md defines them.
//! No counter and no cell is trusted: any values give finite figures, in memory that depends only
//! on the number of blocks.

mod cells;
mod counts;
mod life;
mod since;
#[cfg(test)]
mod tests;
mod wear;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize, Serializer};

use crate::code::CodeSpec;
use crate::fs::capacity;
use crate::ftl::Label;
use crate::nand::{Access, BlockCounters, Cause, CellKind, ChipSpec, Counter, Device};
use crate::slot::Slots;
use crate::wear::blame::{self, Odometer, Ranking, Session};
use crate::{Error, Result};
pub use cells::{Cells, SlotPattern, Survey};
pub use counts::{Cache, Causes, Errors, Flash, Host, Journal, SlotUse};
pub use life::{Life, Period, Rate};
pub use wear::Wear;

/// Every figure of one chip, from `format` on or [since](Self::since) an earlier snapshot.
///
/// Figures that follow from others are not read back from a saved snapshot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Tells image files apart. A chip in memory has none.
    pub image_id: Option<String>,
    pub chip: ChipFacts,
    /// This and the next are unknown if no label is readable.
    pub code: Option<String>,
    pub code_spec: Option<String>,
    /// This and the next two are also unknown under a code from another program.
    pub ftl: Option<String>,
    pub capacity_bytes: Option<u64>,
    pub slots_per_block: Option<u32>,
    #[serde(skip_deserializing)]
    pub codes: Vec<CodeUse>,
    /// The counts are differences from an earlier snapshot.
    pub since: bool,
    /// When a mounted image was looked at, in milliseconds since 1970.
    pub time_ms: Option<u64>,
    pub host: Host,
    pub flash: Flash,
    pub causes: Causes,
    pub cache: Cache,
    pub journal: Journal,
    pub slots: SlotUse,
    pub errors: Errors,
    #[serde(default)]
    pub compression: Compression,
    /// Older snapshots have none.
    pub odometer: Option<Odometer>,
    /// Bytes programmed for each byte written. A partial program counts as a whole page, and a
    /// page that is skipped to protect a commit does not count.
    #[serde(skip_deserializing)]
    pub write_amplification: Option<f64>,
    /// Bytes erased for each byte written. Partial programs and reprograms need no allowance here.
    #[serde(skip_deserializing)]
    pub erase_amplification: Option<f64>,
    #[serde(skip_deserializing)]
    pub slot_writes_per_erase: Option<f64>,
    #[serde(skip_deserializing)]
    pub wear: Wear,
    #[serde(skip_deserializing)]
    pub life: Life,
    #[serde(skip_deserializing)]
    pub cells: Cells,
    /// The present mount for writing. Its files and programs are only for its owner and root.
    pub mount: Option<Session>,
    #[serde(default, serialize_with = "with_paths")]
    pub files: Option<Ranking>,
    #[serde(default, serialize_with = "with_paths")]
    pub folders: Option<Ranking>,
    pub programs: Option<Ranking>,
    /// Under a rewrite code, the slot writes that an erase of a block has bought so far.
    #[serde(skip)]
    slot_writes_per_cycle: Option<f64>,
    /// On a real chip, the erases from before the mount whose bytes are counted.
    #[serde(skip)]
    earlier_erases: u64,
    pub blocks: Vec<Block>,
}

fn with_paths<S: Serializer>(files: &Option<Ranking>, out: S) -> Result<S::Ok, S::Error> {
    files.as_ref().map(Ranking::with_paths).serialize(out)
}

/// One of the image's codes, and the good blocks that have it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct CodeUse {
    /// Its name, and its first parameter if a later code has that name too.
    pub code: String,
    pub code_spec: String,
    pub rewrites: bool,
    pub blocks: usize,
}

impl CodeUse {
    fn all(codes: &[CodeSpec], blocks: &[Block]) -> Vec<Self> {
        let each = codes.iter().enumerate().map(|(place, code)| {
            let (name, spec) = (code.name(), code.to_string());
            let shared = codes[place + 1..].iter().any(|later| later.name() == name);
            let having = |block: &&Block| !block.bad && usize::from(block.code) == place;
            Self {
                code: spec
                    .split(',')
                    .next()
                    .filter(|_| shared)
                    .unwrap_or(name)
                    .into(),
                rewrites: code.is_rewrite(),
                blocks: blocks.iter().filter(having).count(),
                code_spec: spec,
            }
        });
        each.collect()
    }
}

/// What the compressor was offered, pages and commits alike, and what it made of that.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Compression {
    /// Unknown if no label is readable.
    pub name: Option<String>,
    pub spec: Option<String>,
    #[serde(skip_deserializing)]
    pub ratio: Option<f64>,
    pub offered_bytes: u64,
    pub packed_bytes: u64,
}

impl Compression {
    pub fn is_on(&self) -> bool {
        self.name.as_ref().is_some_and(|name| name != "none")
    }
}

/// What the chip is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChipFacts {
    pub name: String,
    pub cell: CellKind,
    pub size_bytes: u64,
    pub page_size: usize,
    pub spare_size: usize,
    pub pages_per_block: u32,
    pub blocks: u32,
    /// `None` where a rewrite code lifted it.
    pub program_limit: Option<u8>,
    pub endurance: u32,
}

/// One block's figures.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub erases: u32,
    pub programs: u64,
    pub reprograms: u32,
    pub bad: bool,
    /// The share of its cells that hold charge, unless the survey passed it over.
    #[serde(skip_deserializing)]
    pub charge_used: Option<f32>,
    /// Its place in the snapshot's `codes`.
    #[serde(skip)]
    pub code: u8,
}

/// A ratio with nothing to divide by is `None`.
pub fn ratio(dividend: f64, divisor: f64) -> Option<f64> {
    (divisor > 0.0).then(|| dividend / divisor)
}

impl ChipFacts {
    pub fn of(spec: &ChipSpec) -> Self {
        Self {
            name: spec.profile.name.clone(),
            cell: spec.profile.cell,
            size_bytes: spec.size(),
            page_size: spec.profile.page_size,
            spare_size: spec.profile.spare_size,
            pages_per_block: spec.profile.pages_per_block,
            blocks: spec.blocks,
            program_limit: spec.program_limit(),
            endurance: spec.profile.endurance,
        }
    }
}

impl Snapshot {
    /// Looks at an image file, which may be mounted. It takes no lock and changes nothing.
    pub fn of_image(image: &Path, survey: Survey) -> Result<Self> {
        let chip = &*crate::image::open_device(image, Access::Observe)?;
        let report = blame::ask(image);
        // The survey takes a while, and a rate needs the time and the wear of one moment.
        let (time, odometer) = (SystemTime::now(), Odometer::read(chip));
        let mut snapshot = Self::of_chip(chip, survey)?;
        snapshot.odometer = Some(odometer);
        if let Some(report) = report {
            let used = odometer.since(report.session.odometer_at_start);
            snapshot.set_rate(Period::Mount, used, report.session.seconds);
            (snapshot.time_ms, snapshot.mount) =
                (Some(blame::clock_ms(time)), Some(report.session));
            (snapshot.files, snapshot.programs) = (report.files, report.programs);
            snapshot.folders = report.folders;
        }
        // Images are reproducible, so they hold nothing unique. But `format` makes a new file.
        let file = fs::metadata(image).map_err(Error::host(image))?;
        let birth = file.created().ok();
        let age = birth.and_then(|birth| birth.duration_since(UNIX_EPOCH).ok());
        let id = age.map_or(file.ino().into(), |age| age.as_nanos());
        snapshot.image_id = Some(format!("file-{id:x}"));
        Ok(snapshot)
    }

    /// Looks at an open chip. One that is writable counts the search for its label as reads.
    pub fn of_chip(chip: &dyn Device, survey: Survey) -> Result<Self> {
        // One copy serves every sum, so that they agree even beside a running mount.
        let records = chip.block_counters()?;
        let total = |of: fn(&BlockCounters) -> u64| records.iter().map(of).sum();
        let flash = Flash {
            reads: chip.count(Counter::Reads),
            programs: total(BlockCounters::programs),
            reprograms: total(|block| block.reprograms.into()),
            erases: total(|block| block.erases.into()),
            busy_ns: chip.count(Counter::ClockNanos),
        };
        let programs_for = |cause: Cause| {
            let counts = records.iter().map(|block| block.by_cause[cause as usize]);
            counts.map(u64::from).sum()
        };
        // A mount may move its journal past the first search.
        let label = Label::find(chip).or_else(|_| Label::find(chip));
        let code_spec = match &label {
            Ok(label) => Some(label.coding().to_string()),
            Err(Error::UnknownCode { spec, .. }) => Some(spec.clone()),
            Err(_) => None,
        };
        let (label, profile) = (label.as_ref().ok(), chip.profile());
        let (cells, charge) = match chip.emulator() {
            Some(chip) => Cells::measure(chip, &records, label, survey)?,
            None => (Cells::default(), vec![None; records.len()]),
        };
        let blocks = records.iter().zip(charge).map(|(record, charge)| Block {
            erases: record.erases,
            programs: record.programs(),
            reprograms: record.reprograms,
            bad: record.bad,
            charge_used: charge,
            code: record.code,
        });
        let blocks: Vec<Block> = blocks.collect();
        let slots = label.and_then(|it| Slots::new(&it.code, profile, it.recipe).ok());
        let compression = label.map(|label| label.compression);
        let worn_out = chip.count(Counter::WornOut) != 0;
        let mut snapshot = Self {
            image_id: None,
            chip: ChipFacts::of(chip.spec()),
            code: (code_spec.as_ref()).and_then(|spec| spec.split(':').next().map(Into::into)),
            code_spec,
            ftl: label.map(|label| label.mapping.to_string()),
            capacity_bytes: label.map(|label| capacity(profile, label)),
            slots_per_block: slots.map(|slots| slots.per_block()),
            codes: CodeUse::all(&label.map_or(Vec::new(), Label::codes), &blocks),
            since: false,
            time_ms: None,
            host: Host::read(chip),
            flash,
            causes: Causes::gather(programs_for),
            cache: Cache::read(chip),
            journal: Journal::read(chip),
            slots: SlotUse::read(chip),
            errors: Errors::read(chip),
            compression: Compression {
                name: compression.map(|it| it.name().into()),
                spec: compression.map(|it| it.to_string()),
                ratio: None,
                offered_bytes: chip.count(Counter::OfferedBytes),
                packed_bytes: chip.count(Counter::PackedBytes),
            },
            odometer: Some(Odometer::read(chip)),
            write_amplification: None,
            erase_amplification: None,
            slot_writes_per_erase: None,
            wear: Wear::default(),
            life: Life::of(&blocks, profile.endurance, worn_out),
            cells,
            mount: None,
            files: None,
            folders: None,
            programs: None,
            slot_writes_per_cycle: None,
            earlier_erases: match chip.emulator() {
                Some(_) => 0,
                None => flash.erases.saturating_sub(chip.count(Counter::Erases)),
            },
            blocks,
        };
        // Until a block has been through a cycle, a slot is only known to take one write.
        let writes = ratio(
            snapshot.slots.cycle_writes as f64,
            snapshot.slots.cycles as f64,
        );
        snapshot.slot_writes_per_cycle = snapshot
            .reused_slots()
            .map(|n| writes.unwrap_or(n.into()).max(1.0));
        snapshot.derive();
        Ok(snapshot)
    }

    /// The name of a block's code.
    pub fn code_of(&self, block: &Block) -> Option<&str> {
        let used = self.codes.get(usize::from(block.code));
        used.filter(|_| !block.bad).map(|used| &*used.code)
    }

    /// Whether used pages are programmed again without an erase.
    pub fn rewrites(&self) -> bool {
        self.chip.program_limit.is_none()
    }

    /// The slots of a block, if all blocks have the same rewrite code.
    fn reused_slots(&self) -> Option<u32> {
        self.slots_per_block
            .filter(|_| self.rewrites() && self.codes.len() == 1)
    }

    /// Works out the figures that follow from the counts.
    fn derive(&mut self) {
        let written = self.host.bytes_written as f64;
        let (programs, erases) = (self.flash.programs as f64, self.flash.erases as f64);
        let erases = erases
            - if self.since {
                0.0
            } else {
                self.earlier_erases as f64
            };
        let page = self.chip.page_size as f64;
        let block = page * f64::from(self.chip.pages_per_block);
        self.write_amplification = ratio(programs * page, written);
        self.erase_amplification = ratio(erases * block, written);
        let slot_erases = self.slots.cycles as f64 * f64::from(self.reused_slots().unwrap_or(0));
        self.slot_writes_per_erase = ratio(self.slots.cycle_writes as f64, slot_erases);
        let compression = &mut self.compression;
        compression.ratio = match compression.name.is_some() && !compression.is_on() {
            true => Some(1.0),
            false => ratio(
                compression.offered_bytes as f64,
                compression.packed_bytes as f64,
            ),
        };
        self.wear = Wear::of(&self.blocks);
        self.life.project(written, erases);
    }
}
