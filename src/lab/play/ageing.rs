//! Brings cflashfs to the state of a device in service: it holds data that never changes, and
//! no block is fresh. The data is seeded, so the result repeats.

use super::Progress;
use crate::nand::Counter;
use crate::{Error, FileKind, Filesystem, InodeId, NewFile, Result};

pub const COLD: &str = ".flashlab-cold";
const PASSING: &str = ".flashlab-passing";
const CHUNK: u64 = 256 << 10;

/// What ageing found out.
#[derive(Default)]
pub struct Aged {
    /// The share of the capacity that is in use.
    pub fill: f64,
    /// The blocks that hold the data which was there before the command.
    pub cold_blocks: f64,
}

struct Ager<'a> {
    fs: &'a mut Filesystem,
    rng: fastrand::Rng,
    /// The erases after which the chip counts as aged.
    goal: u64,
    progress: Progress<'a>,
}

impl Ager<'_> {
    fn erases(&self) -> u64 {
        self.fs.chip().count(Counter::Erases)
    }

    /// Makes a file of random bytes, which ends early once the chip has so many `erases`.
    fn pour(&mut self, name: &str, bytes: u64, erases: u64) -> Result<()> {
        let new = NewFile::new(FileKind::File, 0o444);
        let file = self.fs.create(InodeId::ROOT, name, new)?.inode;
        let mut chunk = vec![0; CHUNK as usize];
        for offset in (0..bytes).step_by(CHUNK as usize) {
            let done = self.erases();
            (self.progress)("ageing the chip", done as f64 / self.goal as f64)?;
            if done >= erases {
                break;
            }
            self.rng.fill(&mut chunk);
            let len = CHUNK.min(bytes - offset) as usize;
            self.fs.write(file, offset, &chunk[..len])?;
        }
        self.fs.sync()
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
            let bytes = (self.fs.usage().available / 4 * 3).max(1);
            self.pour(PASSING, bytes, self.goal)?;
            self.fs.unlink(InodeId::ROOT, PASSING)?;
        }
        // Nothing of this may be left for the first run to pay for.
        self.fs.cache_mut().drain()?;
        (0..2).try_for_each(|_| self.fs.cache_mut().tick())?;
        Ok(Aged {
            cold_blocks,
            fill: 1.0 - (self.fs.usage().available as f64 / room as f64).min(1.0),
        })
    }
}

/// Adds cold data until the share `fill` is in use, and passes other data through every free block.
pub fn age(fs: &mut Filesystem, fill: f64, progress: Progress<'_>) -> Result<Aged> {
    let spec = fs.chip().spec();
    let blocks = u64::from(spec.blocks);
    // What a rewrite code gets out of a block shows only at that block's next erase.
    let goal = blocks + if spec.limit_lifted { blocks / 4 } else { 0 };
    let rng = fastrand::Rng::with_seed(1);
    let aged = Ager {
        fs,
        rng,
        goal,
        progress,
    }
    .run(fill);
    aged.map_err(|error| match error {
        Error::WornOut => Error::Invalid("ageing wore the chip out; raise --endurance".into()),
        Error::Posix(libc::ENOSPC) => {
            Error::Invalid("the chip is too full to age; lower --fill, or raise --size".into())
        }
        other => other,
    })
}
