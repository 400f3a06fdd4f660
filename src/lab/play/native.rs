//! cflashfs as a target: the library on a scratch image, with a mount's commit timer.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use rustc_hash::FxHashMap;

use super::ageing::{self, Aged};
use super::player::{self, Step, Target};
use super::verify::{self, Found};
use super::{Fs, Played, Progress, Reading, Schedule};
use crate::ftl::levelling_loss;
use crate::fuse::MountOptions;
use crate::lab::recording::{AllocateMode, Call, Entry, FileId, NewNode, Node, Tree};
use crate::nand::Counter;
use crate::wear::blame::{History, Ledger, Odometer, Session};
use crate::wear::stats::{Snapshot, Survey};
use crate::{
    Error, FileKind, Filesystem, FormatOptions, InodeId, NewFile, Rename, Result, SetAttr,
};

/// The first tick after a change commits it, the second seals that, and later ones do nothing.
const USEFUL_TICKS: u32 = 2;
/// The time of day at which the virtual clock starts. It is fixed, so that the figures repeat.
const START: Duration = Duration::from_secs(1_800_000_000);
/// Costs are collected from the FTL once in so many calls.
const COLLECTION: u64 = 64;

struct Native<'a> {
    fs: Filesystem,
    options: &'a MountOptions,
    fill: f64,
    inodes: FxHashMap<FileId, InodeId>,
    now: Duration,
    /// The ticks that still have work to do.
    ticks_left: u32,
    calls: u64,
    aged: Aged,
    /// The chip when the counting began, and the time.
    start: Option<(Snapshot, Duration)>,
    warmup_bytes: u64,
    history: History,
}

impl Native<'_> {
    fn inode(&self, file: FileId) -> Result<InodeId> {
        self.inodes
            .get(&file)
            .copied()
            .ok_or(Error::Posix(libc::ENOENT))
    }

    fn create(&mut self, at: Option<&Entry>, node: &NewNode) -> Result<InodeId> {
        let new = NewFile {
            uid: node.uid,
            gid: node.gid,
            rdev: node.rdev,
            ..NewFile::new(node.kind, node.perm)
        };
        let dir = self.inode(at.map_or(FileId::ROOT, |at| at.dir))?;
        let made = match (at, node.kind) {
            (None, _) => self.fs.create_unnamed(dir, new),
            (Some(at), FileKind::Symlink) => {
                self.fs
                    .symlink(dir, &at.name, &node.target, node.uid, node.gid)
            }
            (Some(at), _) => self.fs.create(dir, &at.name, new),
        };
        Ok(made?.inode)
    }

    /// Forgets a node that is about to lose its last name or open.
    fn release(&mut self, file: Option<FileId>, tree: &Tree) {
        let last = |file: &FileId| {
            tree.node(*file)
                .is_some_and(|node| node.names.len() as u64 + node.opens == 1)
        };
        file.filter(last).and_then(|file| self.inodes.remove(&file));
    }

    fn apply(&mut self, call: &Call, tree: &Tree) -> Result<()> {
        let inode = call
            .file()
            .and_then(|file| self.inode(file).ok())
            .unwrap_or(InodeId::ROOT);
        match call {
            Call::Create { file, at, node } => {
                let inode = self.create(at.as_ref(), node)?;
                self.inodes.insert(*file, inode);
            }
            Call::Link { at, .. } => drop(self.fs.link(inode, self.inode(at.dir)?, &at.name)?),
            Call::Remove { file, at } => {
                match tree.node(*file).map(|node| node.kind) {
                    Some(FileKind::Directory) => {
                        self.fs.remove_dir(self.inode(at.dir)?, &at.name)?
                    }
                    _ => self.fs.unlink(self.inode(at.dir)?, &at.name)?,
                }
                self.release(Some(*file), tree);
            }
            Call::Rename {
                from, to, exchange, ..
            } => {
                let how = if *exchange {
                    Rename::Exchange
                } else {
                    Rename::Replace
                };
                let dirs = (self.inode(from.dir)?, self.inode(to.dir)?);
                self.fs.rename(dirs.0, &from.name, dirs.1, &to.name, how)?;
                self.release(tree.lookup(to).filter(|_| !exchange), tree);
            }
            Call::Open { .. } => self.fs.pin(inode),
            Call::Close { file } => {
                self.fs.unpin(inode, 1);
                while self.fs.reap(inode) {}
                self.release(Some(*file), tree);
            }
            Call::Write { offset, bytes, .. } => self.fs.write(inode, *offset, bytes)?,
            Call::Truncate { size, .. } => {
                let size = Some(*size);
                self.fs.set_attr(
                    inode,
                    SetAttr {
                        size,
                        ..SetAttr::default()
                    },
                )?;
            }
            Call::Allocate {
                range,
                mode,
                keep_size,
                ..
            } => {
                let (start, len) = (range.start, range.end - range.start);
                match mode {
                    AllocateMode::Reserve => self.fs.allocate(inode, start, len, !keep_size)?,
                    AllocateMode::ZeroRange => self.fs.zero_range(inode, start, len, !keep_size)?,
                    AllocateMode::PunchHole => self.fs.punch_hole(inode, start, len)?,
                }
            }
            Call::SetAttr { set, .. } => {
                // The recorded times differ from run to run, and the figures should not.
                let now = Some(UNIX_EPOCH + START + self.now);
                let set = SetAttr {
                    perm: set.perm,
                    uid: set.uid,
                    gid: set.gid,
                    atime: set.atime.and(now),
                    mtime: set.mtime.and(now),
                    ..SetAttr::default()
                };
                self.fs.set_attr(inode, set)?;
            }
            Call::SetXattr { name, value, .. } => {
                self.fs.set_xattr(inode, name, value.as_deref())?
            }
            Call::Sync { .. } | Call::SyncAll => self.fs.sync()?,
            Call::Output(_) | Call::RunStart(_) | Call::RunEnd(_) | Call::Warning(_) => {}
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::of_chip(self.fs.chip(), Survey::Glance)
    }

    /// The time and the erases since the counting began.
    fn moment(&self) -> (Duration, u64) {
        let start = self.start.as_ref();
        let (then, erases) = start.map_or((self.now, 0), |(chip, then)| {
            (*then, chip.odometer.unwrap_or_default().erases)
        });
        (
            self.now - then,
            self.fs.chip().count(Counter::Erases) - erases,
        )
    }

    /// What the chip has been through since the counting began.
    fn wear(&self) -> Result<Snapshot> {
        let (start, _) = self
            .start
            .as_ref()
            .ok_or(Error::Invalid("nothing was played".into()))?;
        let wear = self.snapshot()?.since(start);
        wear.map_err(|why| Error::Invalid(format!("the first snapshot {why}")))
    }
}

fn programmed(wear: &Snapshot) -> u64 {
    wear.odometer.unwrap_or_default().pages_spent * wear.chip.page_size as u64
}

impl Target for Native<'_> {
    fn age(&mut self, progress: Progress<'_>) -> Result<()> {
        self.fs.cache_mut().set_payer(Default::default());
        self.aged = ageing::age(&mut self.fs, self.fill, progress)?;
        Ok(())
    }

    fn advance(&mut self, now: Duration, _: &Tree, _: &mut Ledger) -> Result<()> {
        if let Some(period) = self.options.commit {
            let ticks = |time: Duration| time.as_nanos() / period.as_nanos();
            for _ in ticks(self.now)..ticks(now).min(ticks(self.now) + u128::from(self.ticks_left))
            {
                self.ticks_left -= 1;
                while self.fs.cache_mut().rescue_block()? {}
                self.fs.cache_mut().tick()?;
            }
        }
        self.now = now;
        Ok(())
    }

    fn call(&mut self, step: &Step<'_>, ledger: &mut Ledger) -> Result<()> {
        let (age, erases) = self.moment();
        self.history.note(age, || erases);
        // A real clock never stands still, and times that differ compress worse.
        self.calls += 1;
        let jitter = fastrand::Rng::with_seed(self.calls).u64(..1_000_000);
        self.fs
            .stop_clock(UNIX_EPOCH + START + step.now + Duration::from_nanos(jitter));
        self.fs.cache_mut().set_payer(step.payer);
        self.apply(step.call, step.tree)?;
        self.ticks_left = USEFUL_TICKS;
        let synced = match step.call {
            Call::Create { .. } | Call::Link { .. } | Call::Remove { .. } | Call::Rename { .. } => {
                self.options.syncs_directories()
            }
            call => call.is_change() && self.options.syncs_files(),
        };
        if synced {
            self.fs.sync()?;
        }
        if self.calls.is_multiple_of(COLLECTION) {
            ledger.collect(&mut self.fs);
        }
        Ok(())
    }

    fn flush(&mut self, _: &Tree, ledger: &mut Ledger) -> Result<()> {
        self.fs.sync()?;
        ledger.collect(&mut self.fs);
        Ok(())
    }

    fn start_counting(&mut self) -> Result<()> {
        self.warmup_bytes = self.wear().map_or(0, |wear| programmed(&wear));
        self.fs.cache_mut().take_costs();
        (self.start, self.history) = (Some((self.snapshot()?, self.now)), History::default());
        Ok(())
    }

    fn reading(&mut self) -> Result<Reading> {
        let (wear, usage) = (self.wear()?, self.fs.usage());
        // After a warm-up, data that the runs replace has shown that it is not cold.
        let idle = wear.blocks.iter().filter(|block| block.erases == 0).count() as f64;
        let cold_blocks = match self.warmup_bytes {
            0 => self.aged.cold_blocks,
            _ => self.aged.cold_blocks.min(idle),
        };
        let lost = cold_blocks * levelling_loss(wear.chip.endurance);
        Ok(Reading {
            bytes: programmed(&wear),
            warmup_bytes: self.warmup_bytes,
            erases: Some(wear.erases_spent(wear.odometer.unwrap_or_default())),
            erases_when_new: Some((wear.erases_when_new() - lost).max(0.0)),
            free_bytes: usage.available,
            allocation_unit: usage.page_size.into(),
            fill: self.aged.fill,
        })
    }

    fn inspect(&mut self, file: FileId, node: &Node, tree: &Tree) -> Result<Option<Found>> {
        let (fs, path) = (&self.fs, tree.path(file).unwrap_or_default());
        let found = path.iter().try_fold(fs.attr(InodeId::ROOT)?, |dir, name| {
            fs.lookup(dir.inode, name)
        })?;
        let (inode, is) = (found.inode, |kind| found.kind == kind);
        let digest = || {
            verify::digest(
                |from| fs.next_data(inode, from),
                |at, out| fs.read(inode, at, out),
            )
        };
        let names = match is(FileKind::Directory) {
            true => fs
                .read_dir(inode)?
                .iter()
                .filter(|entry| entry.name != ageing::COLD)
                .count(),
            false => found.links as usize,
        };
        let xattrs = verify::compared_xattrs(node).map(|(name, _)| fs.xattr(inode, name));
        Ok(Some(Found {
            kind: found.kind,
            access: Some((found.perm, found.uid, found.gid)),
            names,
            content: is(FileKind::File)
                .then(digest)
                .transpose()?
                .map(|digest| (found.size, digest)),
            target: is(FileKind::Symlink)
                .then(|| fs.read_link(inode))
                .transpose()?
                .unwrap_or_default(),
            xattrs: Some(xattrs.collect::<Result<_>>()?),
        }))
    }
}

/// Plays on a new image in `scratch`, of which the share `fill` is in use at the start.
/// Also gives all that the chip went through in the counted runs.
pub fn play_native(
    schedule: &Schedule,
    format: &FormatOptions,
    options: &MountOptions,
    fill: f64,
    scratch: &Path,
    progress: Progress<'_>,
) -> Result<(Played, Snapshot)> {
    let (image, mut format) = (scratch.join("flash.img"), format.clone());
    (format.sparse, format.force) = (true, true);
    Filesystem::format(&image, &format)?;
    let mut options = options.clone();
    options.host_sync = false;
    let mut native = Native {
        fs: options.open(&image)?,
        options: &options,
        fill,
        inodes: [(FileId::ROOT, InodeId::ROOT)].into_iter().collect(),
        now: Duration::ZERO,
        ticks_left: 0,
        calls: 0,
        aged: Aged::default(),
        start: None,
        warmup_bytes: 0,
        history: History::default(),
    };
    let _ = std::fs::remove_file(&image);
    let played = player::play(Fs::Cflashfs, &mut native, schedule, progress)?;
    let (mut wear, blamed, (age, erases)) =
        (native.wear()?, played.blamed.clone(), native.moment());
    wear.mount = Some(Session {
        started_ms: 0,
        seconds: age.as_secs_f64(),
        odometer_at_start: Odometer::default(),
        unsynced: blamed.unsynced,
        history: native.history.up_to(age, erases),
    });
    (wear.files, wear.folders, wear.programs) = (
        Some(blamed.files),
        Some(blamed.folders),
        Some(blamed.programs),
    );
    Ok((played, wear))
}
