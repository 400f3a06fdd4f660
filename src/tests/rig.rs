//! Tiny chips, on which every reserve runs out quickly.

use crate::Result;
use crate::cache::CacheConfig;
use crate::compress::Compression;
use crate::fs::Filesystem;
use crate::ftl::policy::CollectorSpec;
use crate::ftl::{Capacity, Choices, Ftl, Mapping, Plan, Recovery};
use crate::nand::{
    BlockCounters, BlockId, Cause, CellKind, Chip, Counter, Device, EccOwner, PageAddr, Profile,
};

#[derive(Clone, Debug)]
pub struct Rig {
    pub code: &'static str,
    pub mapping: Mapping,
    pub compression: Compression,
    pub capacity: Option<Capacity>,
    pub profile: Profile,
    pub blocks: u32,
    pub bad_blocks: Vec<u32>,
    pub cache: CacheConfig,
    pub collector: CollectorSpec,
    /// The bytes of flushes that may wait, as on a mount.
    pub backlog: usize,
}

impl Rig {
    pub fn new(code: &'static str, mapping: Mapping, cell: CellKind) -> Self {
        let (pages_per_block, blocks) = match code {
            "none" | "wpfa" => (16, 36),
            "mfc" | "auto" | "wom" | "waterfall" => (32, 44),
            _ => (80, 44),
        };
        let program_limit = if cell == CellKind::Mlc { 1 } else { 4 };
        let base = Profile::load("slc-2k").unwrap();
        let profile = Profile {
            name: "tiny".into(),
            cell,
            page_size: 1024,
            spare_size: 64,
            pages_per_block,
            program_limit,
            ..base
        };
        Self {
            code,
            mapping,
            compression: Compression::default(),
            capacity: None,
            profile,
            blocks,
            bad_blocks: Vec::new(),
            backlog: 24 << 10,
            collector: std::env::var("CFLASHFS_GC")
                .map_or_else(|_| Default::default(), |name| name.parse().unwrap()),
            cache: CacheConfig {
                pages: 6,
                ..CacheConfig::default()
            },
        }
    }

    /// Behind a controller that takes so many programs of a page, and leaves so many spare bytes.
    pub fn controlled(mut self, program_limit: u8, free_spare: usize) -> Self {
        self.profile = Profile {
            ecc: EccOwner::Controller,
            program_limit,
            free_spare,
            ..self.profile
        };
        self
    }

    /// For tests whose data is all one byte, and must still take room.
    pub fn uncompressed(self) -> Self {
        Self {
            compression: Compression::None,
            ..self
        }
    }

    /// Offers three times what the chip backs.
    pub fn overcommitted(self) -> Self {
        Self {
            capacity: Some(Capacity::Times(3.0)),
            ..self
        }
    }

    /// Both mappings, on SLC and MLC, for each code.
    pub fn all(codes: &[&'static str]) -> Vec<Self> {
        let kinds = [Mapping::Page, Mapping::Block]
            .map(|mapping| [CellKind::Slc, CellKind::Mlc].map(|cell| (mapping, cell)));
        codes
            .iter()
            .flat_map(|code| {
                kinds
                    .as_flattened()
                    .iter()
                    .map(|&(mapping, cell)| Self::new(code, mapping, cell))
            })
            .collect()
    }

    pub fn name(&self) -> String {
        let Self {
            code,
            mapping,
            compression,
            blocks,
            ..
        } = self;
        let capacity = self
            .capacity
            .map(|capacity| format!(" {capacity}"))
            .unwrap_or_default();
        let Profile {
            program_limit,
            free_spare,
            ..
        } = self.profile;
        let controller = match self.profile.has_controller() {
            true => format!(", controller with {program_limit} programs and {free_spare} free"),
            false => String::new(),
        };
        format!(
            "{code} {mapping} {:?} {compression} {blocks}{capacity}{controller}",
            self.profile.cell
        )
    }

    pub fn format(&self) -> Filesystem {
        let size = self.profile.block_size() * u64::from(self.blocks);
        let choices = Choices {
            coding: self.code.parse().unwrap(),
            mapping: self.mapping,
            compression: self.compression,
            capacity: self.capacity,
            bad_blocks: self.bad_blocks.clone(),
        };
        let plan = Plan::with(&self.profile, size, &choices).unwrap();
        let mut fs = Filesystem::format_chip(
            Chip::in_memory(plan.spec.clone()).unwrap(),
            &plan,
            self.cache.clone(),
            Some(std::time::UNIX_EPOCH),
        )
        .unwrap();
        fs.sync().unwrap();
        fs.cache_mut().allow_backlog(self.backlog);
        fs.cache_mut().ftl_mut().set_collector(&self.collector);
        fs
    }

    /// The clock stands still, so that a seed always gives the same operations on the chip.
    pub fn open(&self, chip: Chip) -> Result<Filesystem> {
        // After a cut, chance picks the journal's block.
        fastrand::seed(chip.count(Counter::ClockNanos));
        let mut fs = Filesystem::open_chip(chip, self.cache.clone(), Recovery::Strict)?;
        fs.stop_clock(std::time::UNIX_EPOCH);
        fs.cache_mut().allow_backlog(self.backlog);
        fs.cache_mut().ftl_mut().set_collector(&self.collector);
        Ok(fs)
    }

    pub fn remount(&self, fs: Filesystem) -> Filesystem {
        self.open(unmount(fs)).unwrap()
    }
}

impl Ftl {
    pub fn chip_mut(&mut self) -> &mut Chip {
        self.device_mut().emulator_mut().unwrap()
    }

    pub fn into_chip(self) -> Chip {
        self.into_device().into_emulator().unwrap()
    }
}

pub fn unmount(mut fs: Filesystem) -> Chip {
    fs.finish().unwrap();
    fs.into_chip()
}

pub fn copy_of(chip: &mut Chip) -> Chip {
    let mut copy = Chip::in_memory(chip.spec().clone()).unwrap();
    copy.image().copy_from_slice(chip.image());
    copy
}

pub fn flip_one_in_1024(chip: &mut Chip) {
    for block in 0..chip.spec().blocks {
        let cells = chip.disturb(BlockId(block)).unwrap();
        (block as usize * 23 % 1024..8 * cells.len())
            .step_by(1024)
            .for_each(|bit| cells[bit / 8] ^= 1 << (bit % 8));
    }
}

pub fn used_pages(chip: &dyn Device) -> Vec<PageAddr> {
    let blocks = (0..).map(BlockId).zip(chip.block_counters().unwrap());
    blocks
        .flat_map(|(block, counters)| (0..counters.pages_used).map(move |page| block.page(page)))
        .collect()
}

pub fn total(chip: &dyn Device, count: impl Fn(&BlockCounters) -> u32) -> u64 {
    chip.block_counters()
        .unwrap()
        .iter()
        .map(|block| u64::from(count(block)))
        .sum()
}

pub fn programs(chip: &dyn Device, cause: Cause) -> u64 {
    total(chip, |block| block.by_cause[cause as usize])
}

#[track_caller]
pub fn assert_sound(fs: &Filesystem, context: &str) {
    assert_eq!(fs.check(&mut |_| ()).unwrap().problems, [], "{context}");
}

/// A number from the environment, which makes a short run a long one.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// The bound of a loop that waits for the code under test. Each call counts a round, and gives
/// `true`, or fails the test after the last one.
#[track_caller]
pub fn at_most(rounds: u64) -> impl FnMut() -> bool {
    let (place, mut done) = (std::panic::Location::caller(), 0);
    move || {
        done += 1;
        assert!(
            done <= rounds,
            "the loop at {place} did not end in {rounds} rounds"
        );
        true
    }
}
