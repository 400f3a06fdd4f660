//! A long life on a full chip: the room never runs out, and its invariant holds after every step.

use fastrand::Rng;

use super::full::{FILE, refused};
use super::model::{Node, tree_of};
use super::rig::{Rig, assert_sound, setting, total};
use super::workload::{Workload, fill};
use crate::compress::Compression;
use crate::fs::{FileKind, Filesystem, InodeId};
use crate::ftl::{Capacity, Mapping};
use crate::nand::{BlockId, CellKind, Counter, Profile};
use crate::{Error, Result};

/// A run programs each page of its chip so many times, on average...
const PASSES: u64 = 10;
/// ...and the host alone writes so many times what the chip backs.
const HOST_PASSES: u64 = 2;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn random_rig(rng: &mut Rng) -> Rig {
    let code = match rng.u8(..32) {
        0 => "mfc",
        1 => "auto",
        2..6 => "wom",
        6..14 => "none",
        _ => "wpfa",
    };
    let mapping = match rng.u8(..6) {
        0 if code != "auto" => Mapping::Block,
        _ => Mapping::Page,
    };
    let cell = pick(rng, &[CellKind::Slc, CellKind::Slc, CellKind::Mlc]);
    let mut rig = Rig::new(code, mapping, cell);
    if matches!(code, "none" | "wpfa") {
        match rng.u8(..16) {
            0 | 1 => {
                (rig.profile, rig.blocks) = (Profile::load("slc-2k").unwrap(), rng.u32(16..36))
            }
            2 if rng.bool() => {
                (rig.profile, rig.blocks) = (Profile::load("w25n01gv").unwrap(), rng.u32(16..36))
            }
            // From here on, there are several open blocks...
            4..7 => rig.blocks = rng.u32(128..160),
            // ...and here journals begin in only some of the blocks.
            7 if rng.u8(..4) == 0 => (rig.blocks, rig.profile.pages_per_block) = (1024, 8),
            _ => rig.blocks += rng.u32(..40),
        }
    }
    if matches!(code, "none" | "wpfa") && rig.profile.name == "tiny" && rng.u8(..4) == 0 {
        let program_limit = rig.profile.program_limit.min(pick(rng, &[1, 2]));
        rig = rig.controlled(program_limit, pick(rng, &[0, 24]));
        // The label and the tags take more of a block there.
        rig.blocks += 8;
    }
    rig.bad_blocks = (0..rng.u32(..3)).map(|_| rng.u32(..rig.blocks)).collect();
    rig.blocks += rig.bad_blocks.len() as u32;
    match rng.u8(..10) {
        0 => rig.compression = Compression::None,
        1 | 2 if mapping == Mapping::Page && code != "mfc" => {
            rig.blocks = rig
                .blocks
                .max(64 * 16 / rig.profile.pages_per_block.min(32) + 16);
            rig.capacity = Some(Capacity::Times(pick(rng, &[1.5, 3.0, 10.0])));
        }
        _ => {}
    }
    rig.cache.pages = pick(rng, &[6, 32, 128]);
    rig.collector = pick(rng, &["cost-benefit", "greedy", "fifo"])
        .parse()
        .unwrap();
    rig
}

/// What a program writes.
#[derive(Clone, Copy)]
struct Habit {
    /// The random bytes among each 512, whose rest are zeros. `None` is text.
    random: Option<usize>,
    /// The percentage of steps that a sync follows.
    syncs: u8,
    /// The most pages of an overwrite, and of a file.
    write_pages: usize,
    file_pages: usize,
    /// Nine writes in ten go to the first file.
    skewed: bool,
}

impl Habit {
    fn new(rng: &mut Rng) -> Self {
        let any = rng.usize(..=512);
        Self {
            // Data that barely compresses wastes most in bundles, and borrows most for patches.
            random: [0, 256, 256, 368, 384, 448, 512, any]
                .get(rng.usize(..=8))
                .copied(),
            syncs: pick(rng, &[0, 2, 20, 30, 100]),
            write_pages: pick(rng, &[1, 2, 2, 8, 40]),
            file_pages: pick(rng, &[8, 40, 400, 100_000]),
            skewed: rng.u8(..4) == 0,
        }
    }

    fn bytes(&self, len: usize, rng: &mut Rng) -> Vec<u8> {
        let mut bytes = vec![0; len];
        match self.random {
            Some(random) => bytes.chunks_mut(512).for_each(|sector| {
                let len = random.min(sector.len());
                rng.fill(&mut sector[..len]);
            }),
            None => fill(&mut bytes, true, rng),
        }
        bytes
    }
}

struct Soak {
    rig: Rig,
    work: Workload,
    habit: Habit,
    /// The files that fill the chip, with their names.
    files: Vec<(InodeId, String)>,
    page_size: usize,
    host_bytes: u64,
    /// The blocks that had failed when room was last made.
    failed: u32,
}

impl Soak {
    /// Says whether all of it was taken.
    fn write(&mut self, fs: &mut Filesystem, file: InodeId, at: usize, len: usize) -> Result<bool> {
        let (bytes, mut done) = (self.habit.bytes(len, &mut self.work.rng), 0);
        while done < len {
            self.work.tick(fs);
            let failed = fs.cache().ftl().failed_blocks();
            match self.work.write_at(fs, file, at + done, &bytes[done..]) {
                Err(Error::Posix(libc::ENOSPC)) => return Ok(false),
                written => done += written?,
            }
            self.failed = failed;
            self.assert_invariant(fs);
        }
        self.host_bytes += len as u64;
        Ok(true)
    }

    /// Adds files until `bytes` are stored, or the chip is full.
    fn add_files(&mut self, fs: &mut Filesystem, mut bytes: usize) -> Result<()> {
        while bytes >= self.page_size {
            self.work.tick(fs);
            let name = format!("file {}", fs.next_inode().0);
            let file = match fs.create(InodeId::ROOT, &name, FILE) {
                Err(Error::Posix(libc::ENOSPC)) => break,
                made => made?.inode,
            };
            let node = Node::new(FileKind::File, FILE.perm, b"", self.work.model.now);
            self.work.adopt(&name, file, node);
            self.files.push((file, name));
            let len = bytes.min(self.work.rng.usize(1..=self.habit.file_pages) * self.page_size);
            if !self.write(fs, file, 0, len)? {
                break;
            }
            bytes -= len;
        }
        Ok(())
    }

    fn overwrite(&mut self, fs: &mut Filesystem) -> Result<()> {
        let rng = &mut self.work.rng;
        let hot = self.habit.skewed && rng.u8(..10) > 0;
        let (file, _) = self.files[rng.usize(..if hot { 1 } else { self.files.len() })];
        let size = self.work.model.nodes[&file].data.len();
        if size < self.page_size {
            return Ok(());
        }
        let grain = if rng.u8(..4) == 0 { 1 } else { self.page_size };
        let at = rng.usize(..size / grain) * grain;
        let len = rng.usize(1..=self.habit.write_pages * self.page_size / grain) * grain;
        let taken = self.write(fs, file, at, len.min(size - at))?;
        assert!(
            taken || self.rig.capacity.is_some(),
            "an overwrite was refused"
        );
        Ok(())
    }

    /// Removes or empties a file, which always works, and writes as much anew.
    fn replace(&mut self, fs: &mut Filesystem) -> Result<()> {
        let at = self.work.rng.usize(..self.files.len());
        let (file, name) = self.files[at].clone();
        let size = self.work.model.nodes[&file].data.len();
        self.work.tick(fs);
        if self.files.len() == 1 || self.work.rng.bool() {
            let kept = self.work.rng.usize(..=size);
            self.work.truncate(fs, file, kept).expect("truncating");
            return self.write(fs, file, kept, size - kept).map(drop);
        }
        fs.unlink(InodeId::ROOT, &name).expect("removing");
        self.work
            .model
            .assign([(&(InodeId::ROOT, name.into()), None)]);
        self.files.swap_remove(at);
        self.add_files(fs, size)
    }

    fn assert_invariant(&self, fs: &Filesystem) {
        let ftl = fs.cache().ftl();
        assert_eq!(
            ftl.breach(ftl.failed_blocks().saturating_sub(self.failed)),
            None
        );
        assert!(!ftl.worn_out(), "{}", ftl.wear_out().unwrap());
    }

    /// Cuts the power in one of the next operations on the chip. What is there afterwards is the
    /// tree after some step.
    fn cut(&mut self, mut fs: Filesystem) -> Filesystem {
        fs.sync().unwrap();
        let (nth, seed) = (self.work.rng.u64(1..200), self.work.rng.u64(..));
        fs.cache_mut().ftl_mut().chip_mut().cut_power_at(nth, seed);
        let mut states = vec![self.work.model.clone()];
        for _ in 0..30 {
            let (file, _) = self.files[self.work.rng.usize(..self.files.len())];
            let pages = self.work.model.nodes[&file].data.len() / self.page_size;
            let at = self.work.rng.usize(..pages.max(1)) * self.page_size;
            let bytes = self
                .habit
                .bytes(pages.min(1) * self.page_size, &mut self.work.rng);
            self.work.tick(&mut fs);
            let written = if pages > 0 {
                self.work.write_at(&mut fs, file, at, &bytes)
            } else {
                Ok(0)
            };
            states.push(self.work.model.clone());
            let synced = if self.work.rng.bool() {
                fs.sync()
            } else {
                Ok(())
            };
            if fs.chip().check_power().is_err() {
                break;
            }
            assert!(!refused(written) || self.rig.capacity.is_some());
            synced.unwrap();
            if !fs.cache().ftl().has_uncommitted() && fs.cache().pending() == 0 {
                states.drain(..states.len() - 1);
            }
        }
        let mut chip = fs.into_chip();
        chip.restore_power();
        let fs = self.rig.open(chip).unwrap();
        let (found, now) = (tree_of(&fs).unwrap(), self.work.model.now);
        let state = states.into_iter().rfind(|state| state.tree() == found);
        self.work.model = state.expect("the cut left a tree that never was");
        self.work.model.now = now;
        self.work.forget_pins();
        fs
    }

    fn step(&mut self, mut fs: Filesystem) -> Filesystem {
        match self.work.rng.u32(..2000) {
            0 => fs = self.cut(fs),
            1 => {
                fs = self.rig.remount(fs);
                self.work.forget_pins();
            }
            2 => self.habit = Habit::new(&mut self.work.rng),
            3..6 => fs.cache_mut().tick().unwrap(),
            // Replacing large files would leave no time for the waste of overwrites to pile up.
            n @ 6..200 if (n as usize - 6) * self.habit.file_pages < 400 && n % 4 == 2 => {
                self.replace(&mut fs).unwrap();
            }
            200..240 => self.work.step(&mut fs).unwrap(),
            _ => self.overwrite(&mut fs).unwrap(),
        }
        if self.work.rng.u8(..100) < self.habit.syncs {
            fs.sync().unwrap();
        }
        self.assert_invariant(&fs);
        fs
    }
}

/// Gives the bytes that the host wrote, and those that were programmed.
fn soak(seed: u64) -> (u64, u64) {
    let mut rng = Rng::with_seed(seed);
    let rig = random_rig(&mut rng);
    let (mut fs, percent) = (
        rig.format(),
        pick(&mut rng, &[60, 75, 85, 90, 95, 100, 100]),
    );
    eprintln!(
        "seed {seed}: {} {}, {percent}% full, {}",
        rig.profile.name,
        rig.name(),
        rig.collector
    );
    let (usage, page_size) = (fs.usage(), rig.profile.page_size);
    let mut soak = Soak {
        work: Workload::new(rng.u64(..)),
        habit: Habit::new(&mut rng),
        files: Vec::new(),
        page_size,
        host_bytes: 0,
        failed: 0,
        rig: rig.clone(),
    };
    soak.add_files(&mut fs, usage.capacity as usize * percent / 100)
        .unwrap();
    soak.work.most_files = soak.files.len() + 12;

    let chip_bytes = u64::from(rig.blocks) * rig.profile.block_size();
    let programmed = |fs: &Filesystem| match rig.code {
        "none" | "wpfa" => fs.chip().count(Counter::Erases) * rig.profile.block_size(),
        // A rewrite code writes a block over many times between two erases.
        _ => total(fs.chip(), |block| block.by_cause.iter().sum()) * page_size as u64,
    };
    // As many as the layout allows for, each at a time of its own.
    let good = rig.blocks - rig.bad_blocks.len() as u32;
    let count = rng.u32(..=good.div_ceil(50)) * u32::from(rng.bool());
    let mut failures: Vec<u64> = (0..count).map(|_| rng.u64(..PASSES * chip_bytes)).collect();
    let start = (soak.host_bytes, programmed(&fs));
    let mut patience = start.0 + PASSES * chip_bytes / 2;
    while programmed(&fs) - start.1 < PASSES * chip_bytes
        || soak.host_bytes - start.0 < HOST_PASSES * usage.available && rig.capacity.is_none()
    {
        fs = soak.step(fs);
        let now = programmed(&fs);
        // Data that compresses to nothing would never get there.
        if soak.host_bytes > patience {
            (soak.habit, patience) = (Habit::new(&mut rng), patience + PASSES * chip_bytes / 2);
        }
        for _ in failures.extract_if(.., |due| *due < now) {
            let chip = fs.cache_mut().ftl_mut().chip_mut();
            chip.fail_block(BlockId(rng.u32(..rig.blocks))).unwrap();
        }
    }
    let mut fs = rig.remount(fs);
    assert!(tree_of(&fs).unwrap() == soak.work.model.tree());
    assert_sound(&fs, "at the end");
    for (_, name) in &soak.files {
        fs.unlink(InodeId::ROOT, name).unwrap();
    }
    (soak.host_bytes, programmed(&fs))
}

/// In this run, collection's own block fails while an operation waits for it.
#[test]
fn a_block_that_fails_during_collection_refuses_no_write() {
    soak(250);
}

/// In these runs, a commit comes when moves have just raised the bound on the checkpoint.
#[test]
fn patches_are_not_kept_in_blocks_that_are_not_free_yet() {
    for seed in [706, 894, 1438] {
        soak(seed);
    }
}

#[test]
fn a_healthy_chip_always_goes_on() {
    let (first, runs) = (setting("CFLASHFS_FIRST", 0), setting("CFLASHFS_SOAKS", 30));
    #[cfg(feature = "cli")]
    let _ = env_logger::builder().is_test(true).try_init();
    let (mut host, mut flash, mut failed) = (0, 0, Vec::new());
    for seed in first..first + runs {
        match std::panic::catch_unwind(|| soak(seed)) {
            Ok(bytes) => (host, flash) = (host + bytes.0, flash + bytes.1),
            Err(_) => failed.push(seed),
        }
    }
    println!("{runs} runs: the host wrote {host} bytes, and the chips took {flash}");
    assert_eq!(failed, [0_u64; 0], "the seeds that failed");
}
