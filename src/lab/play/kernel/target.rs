//! A kernel filesystem with its timers and its meter.
//!
//! A call pays for what the device takes during it. What a timer writes is shared among the
//! files that changed since it last fired, by how often they did.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;

use super::calls::{Mounted, write_back};
use super::timers::{Cause, Change, Due, Periods, Shares, Timers};
use super::{Medium, posix};
use crate::ftl::Payer;
use crate::lab::play::player::{Step, Target};
use crate::lab::play::verify::Found;
use crate::lab::play::{Fs, Reading};
use crate::lab::recording::{Call, FileId, Node, Tree};
use crate::wear::blame::Ledger;
use crate::{FileKind, Result};

const F2FS_IOC_WRITE_CHECKPOINT: libc::Ioctl = 0xf507;

/// The filesystem is dropped before its device.
pub struct Kernel {
    fs: Fs,
    mounted: Mounted,
    medium: Box<dyn Medium>,
    timers: Timers,
    /// The folder whose names changed last.
    last_folder: FileId,
    /// The meter when it was last read, when the first run began, and when the counting did.
    meter: u64,
    first_start: Option<u64>,
    start: u64,
}

impl Kernel {
    pub(super) fn new(fs: Fs, root: File, medium: Box<dyn Medium>, periods: Periods) -> Self {
        Self {
            fs,
            mounted: Mounted::new(fs, root),
            medium,
            timers: Timers::new(fs, periods),
            last_folder: FileId::ROOT,
            meter: 0,
            first_start: None,
            start: 0,
        }
    }

    /// Shares out what the device has taken since the last look, and says whether it took any.
    fn charge(&mut self, shares: &Shares, ledger: &mut Ledger) -> Result<bool> {
        let now = self.medium.written()?;
        let bytes = now - std::mem::replace(&mut self.meter, now);
        if bytes > 0 {
            shares
                .split(bytes)
                .for_each(|(payer, part)| ledger.charge(payer, part));
        }
        Ok(bytes > 0)
    }

    /// Writes a file's changed pages, if it still exists, and says whether it had any.
    fn write_file(
        &mut self,
        (file, payer): (FileId, Payer),
        tree: &Tree,
        ledger: &mut Ledger,
    ) -> Result<bool> {
        if tree.node(file).is_some() {
            self.mounted.with(file, tree, write_back).map_err(posix)?;
        }
        self.charge(&Shares::of([payer]), ledger)
    }

    fn commit(&mut self, tree: &Tree) -> Result<()> {
        let root = self.mounted.root();
        match self.fs {
            // SAFETY: this request takes no argument.
            Fs::F2fs => Errno::result(unsafe {
                libc::ioctl(root.as_raw_fd(), F2FS_IOC_WRITE_CHECKPOINT, 0)
            })
            .map(drop)
            .map_err(posix),
            // It writes its buffer only for an inode that is in it.
            Fs::Ubifs if tree.path(self.last_folder).is_some() => self
                .mounted
                .with(self.last_folder, tree, File::sync_all)
                .map_err(posix),
            _ => root.sync_all().map_err(posix),
        }
    }

    fn fire(&mut self, at: Duration, due: Due, tree: &Tree, ledger: &mut Ledger) -> Result<()> {
        let shares = match due {
            Due::Commit(shares) => self.commit(tree).map(|()| shares)?,
            Due::Metadata(shares) if self.fs == Fs::Vfat => {
                // Only a sync of everything reaches FAT's inodes. Files pay for their own pages.
                for file in self.timers.take_all().0 {
                    self.write_file(file, tree, ledger)?;
                }
                self.mounted.sync_all().map(|()| shares).map_err(posix)?
            }
            Due::Metadata(shares) => self.medium.write_back().map(|()| shares)?,
            Due::Files(mut files) => {
                files.retain(|&(file, _)| tree.node(file).is_some());
                for &(file, payer) in &files {
                    // The pages have only now been given their blocks.
                    if self.write_file((file, payer), tree, ledger)? {
                        let cause = Cause {
                            payer,
                            time: at,
                            burst: 0,
                        };
                        self.timers.changed(file, Change::Size, cause);
                    }
                }
                // What is left in UBIFS's buffers follows a few seconds later.
                let last = files.last().filter(|_| self.fs == Fs::Ubifs);
                last.map_or(Ok(()), |&(file, _)| {
                    self.mounted.with(file, tree, File::sync_all)
                })
                .map_err(posix)?;
                Shares::of(files.into_iter().map(|(_, payer)| payer))
            }
        };
        self.charge(&shares, ledger).map(drop)
    }

    /// Starts and stops the timers as the call does.
    fn note(&mut self, step: &Step<'_>) {
        let (call, tree) = (step.call, step.tree);
        let cause = Cause {
            payer: step.payer,
            time: step.now,
            burst: step.burst,
        };
        let Some(file) = call.file() else { return };
        let node = tree.node(file);
        let is_regular = node.is_some_and(|node| node.kind == FileKind::File);
        let change = match call {
            Call::Open { .. } | Call::Close { .. } => return,
            // The kernel notices only the first store to a page after it was written back.
            Call::Write { mapped: true, .. } if self.timers.is_dirty(file) => return,
            Call::Sync { kind, .. } => {
                return self
                    .timers
                    .synced(is_regular.then_some(file), kind.data_only());
            }
            Call::Create { at: Some(at), .. }
            | Call::Link { at, .. }
            | Call::Remove { at, .. }
            | Call::Rename { to: at, .. } => {
                self.last_folder = at.dir;
                Change::Name
            }
            Call::Write { offset, bytes, .. }
                if node.is_some_and(|node| offset + bytes.len() as u64 <= node.content.size()) =>
            {
                Change::InPlace
            }
            Call::SetAttr { .. } | Call::SetXattr { .. } => Change::InPlace,
            _ => Change::Size,
        };
        self.timers.changed(file, change, cause);
        if is_regular && change != Change::Name {
            self.timers.dirtied(file, cause);
        }
    }
}

impl Target for Kernel {
    fn advance(&mut self, now: Duration, tree: &Tree, ledger: &mut Ledger) -> Result<()> {
        while let Some((at, due)) = self.timers.next(now) {
            self.fire(at, due, tree, ledger)?;
        }
        Ok(())
    }

    fn call(&mut self, step: &Step<'_>, ledger: &mut Ledger) -> Result<()> {
        match *step.call {
            Call::SyncAll => return self.flush(step.tree, ledger),
            // A write gives ext4's journal a new time only if the real clock has moved, too.
            Call::Write {
                file,
                mapped: false,
                ..
            } if self.fs == Fs::Ext4 && !self.timers.is_uncommitted(file) => {
                let touch = |file: &File| file.set_modified(std::time::SystemTime::now());
                self.mounted.with(file, step.tree, touch).map_err(posix)?;
            }
            _ => {}
        }
        self.mounted.apply(step.call, step.tree).map_err(posix)?;
        self.note(step);
        self.charge(&Shares::of([step.payer]), ledger).map(drop)
    }

    fn flush(&mut self, tree: &Tree, ledger: &mut Ledger) -> Result<()> {
        let (files, shares) = self.timers.take_all();
        for file in files {
            self.write_file(file, tree, ledger)?;
        }
        self.mounted.sync_all().map_err(posix)?;
        self.charge(&shares, ledger).map(drop)
    }

    fn start_counting(&mut self) -> Result<()> {
        self.start = self.meter;
        self.first_start.get_or_insert(self.meter);
        self.medium.start_counting()
    }

    fn reading(&mut self) -> Result<Reading> {
        let room = nix::sys::statvfs::fstatvfs(self.mounted.root()).map_err(posix)?;
        let unit = room.fragment_size() as u64;
        let mut reading = Reading {
            bytes: self.meter - self.start,
            warmup_bytes: self.start - self.first_start.unwrap_or_default(),
            free_bytes: room.blocks_available() as u64 * unit,
            allocation_unit: unit,
            ..Reading::default()
        };
        self.medium.stop_counting(&mut reading).map(|()| reading)
    }

    fn inspect(&mut self, file: FileId, node: &Node, tree: &Tree) -> Result<Option<Found>> {
        self.mounted.inspect(file, node, tree).map_err(posix)
    }

    fn cannot_hold(&self) -> Vec<String> {
        self.mounted.cannot_hold.lines()
    }
}
