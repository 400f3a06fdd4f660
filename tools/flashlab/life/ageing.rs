//! Brings a new image to the state of a device in service: it holds data that never changes, and
//! no block is fresh. The data is seeded and the clock stands still, so the result repeats.

use std::path::Path;
use std::time::UNIX_EPOCH;

use cflashfs::ftl::Recovery;
use cflashfs::nand::{Access, Chip, Counter};
use cflashfs::wear::blame::Odometer;
use cflashfs::wear::stats::{Snapshot, Survey};
use cflashfs::{FileKind, Filesystem, InodeId, NewFile, Result, program};
use indicatif::ProgressBar;

use crate::scratch::Interrupt;

const COLD: &str = ".flashlab-cold";
const PASSING: &str = ".flashlab-passing";
const CHUNK: u64 = 256 << 10;
/// The small commits whose cost is averaged, and the bytes of each.
const PROBES: u64 = 128;
const PROBE_BYTES: usize = 64;

/// What ageing found out.
pub struct Aged {
    /// The share of the capacity that is in use.
    pub fill: f64,
    /// The blocks that hold the data which was there before the command.
    pub cold_blocks: f64,
    /// The erases that one of the timer's commits costs, with a few bytes or as a seal.
    pub commit_erases: f64,
}

struct Ager<'a> {
    fs: Filesystem,
    rng: fastrand::Rng,
    /// The erases after which the chip counts as aged.
    goal: u64,
    bar: ProgressBar,
    interrupt: &'a Interrupt,
}

impl Ager<'_> {
    fn erases(&self) -> u64 {
        self.fs.chip().count(Counter::Erases)
    }

    fn create(&mut self, name: &str) -> Result<InodeId> {
        let new = NewFile::new(FileKind::File, 0o444);
        Ok(self.fs.create(InodeId::ROOT, name, new)?.inode)
    }

    /// Makes a file of random bytes, which ends early once the chip has so many `erases`.
    fn pour(&mut self, name: &str, bytes: u64, erases: u64) -> Result<()> {
        let (file, mut chunk) = (self.create(name)?, vec![0; CHUNK as usize]);
        for offset in (0..bytes).step_by(CHUNK as usize) {
            self.interrupt.check()?;
            if self.erases() >= erases {
                break;
            }
            self.rng.fill(&mut chunk);
            let len = CHUNK.min(bytes - offset) as usize;
            self.fs.write(file, offset, &chunk[..len])?;
            self.bar.set_position(self.erases());
        }
        self.fs.sync()
    }

    fn probe(&mut self) -> Result<f64> {
        let (file, mut line) = (self.create(PASSING)?, [0; PROBE_BYTES]);
        let before = Odometer::read(self.fs.chip());
        for n in 0..PROBES {
            self.rng.fill(&mut line);
            self.fs.write(file, n * PROBE_BYTES as u64, &line)?;
            (0..2).try_for_each(|_| self.fs.cache_mut().tick())?;
        }
        let used = Odometer::read(self.fs.chip()).since(before);
        self.fs.unlink(InodeId::ROOT, PASSING)?;
        let snapshot = Snapshot::of_chip(self.fs.chip(), Survey::Glance)?;
        Ok(snapshot.erases_spent(used) / (2 * PROBES) as f64)
    }

    fn run(mut self, fill: f64) -> Result<Aged> {
        // Under --capacity, only so much is certain to take random bytes.
        let usage = self.fs.usage();
        let backed = self.fs.cache().ftl().label().backed_pages();
        let room = (u64::from(backed) * u64::from(usage.page_size)).min(usage.capacity);
        let cold = (usage.available as f64 - (1.0 - fill) * room as f64).max(0.0) as u64;
        if fill > 0.0 && cold > 0 {
            self.pour(COLD, cold, u64::MAX)?;
        }
        let chip = self.fs.chip();
        let cold_blocks =
            chip.count(Counter::PagesSpent) as f64 / f64::from(chip.profile().pages_per_block);
        while self.erases() < self.goal {
            self.pour(
                PASSING,
                (self.fs.usage().available / 4 * 3).max(1),
                self.goal,
            )?;
            self.fs.unlink(InodeId::ROOT, PASSING)?;
        }
        let aged = Aged {
            cold_blocks,
            commit_erases: self.probe()?,
            fill: 1.0 - (self.fs.usage().available as f64 / room as f64).min(1.0),
        };
        self.fs.close().map(|()| aged)
    }
}

/// Adds cold data until the share `fill` is in use, and passes other data through every free block.
pub fn age(image: &Path, fill: f64, interrupt: &Interrupt) -> Result<Aged> {
    let mut chip = Chip::open(image, Access::Write)?;
    chip.set_host_sync(false);
    let blocks = u64::from(chip.spec().blocks);
    // What a rewrite code gets out of a block shows only at that block's next erase.
    let goal = blocks
        + if chip.spec().limit_lifted {
            blocks / 4
        } else {
            0
        };
    let mut fs = Filesystem::open_chip(chip, Default::default(), Recovery::Strict)?;
    fs.stop_clock(UNIX_EPOCH);
    let ager = Ager {
        fs,
        rng: fastrand::Rng::with_seed(1),
        goal,
        bar: program::progress_bar("ageing the chip", goal),
        interrupt,
    };
    ager.run(fill)
}
