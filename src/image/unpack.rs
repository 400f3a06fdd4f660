//! Copies the files of an image to a folder, and saves what it can of a damaged one.
//!
//! It only ever creates: it follows no link, and changes no file that was there. Whatever the
//! image holds, it visits each inode once and writes no more data than the capacity.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::stat::{Mode, SFlag, mkdirat, mknodat};
use nix::unistd::{UnlinkatFlags, symlinkat, unlinkat};
use rustc_hash::FxHashSet;

use super::cursor::Cursor;
use super::links::Links;
use super::restore::{Made, Property, Refusals};
use super::{CHUNK, Observer, or_damage, pieces};
use crate::{Attr, Damage, Error, FileKind, Filesystem, InodeId, Result};

/// How an [`unpack`] went. The observer was told of each fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unpacked {
    /// The files of all kinds that it made, with the root.
    pub files: u64,
    /// The signs of damage in the image.
    pub damaged: u64,
    /// The names that were taken, or that the host refused.
    pub skipped: u64,
}

/// Unpacks `fs` into `dir`, which is made if need be. It fails only where it cannot go on.
pub fn unpack(fs: &Filesystem, dir: &Path, observer: &mut dyn Observer) -> Result<Unpacked> {
    if !dir.exists() {
        std::fs::create_dir_all(dir).map_err(Error::host(dir))?;
    }
    let (at, here) = (Cursor::new(dir)?, OsStr::new(""));
    let was_empty = at.names().map_err(at.error(here))?.is_empty();
    let mut job = Unpacker {
        fs,
        links: Links::new(Cursor::new(dir)?),
        at,
        observer,
        seen: FxHashSet::from_iter([InodeId::ROOT]),
        copied: 0,
        buffer: vec![0; CHUNK],
        refusals: Refusals::default(),
        outcome: Unpacked {
            files: 1,
            ..Unpacked::default()
        },
    };
    for damage in fs.warnings() {
        job.outcome.damaged += 1;
        job.observer.note(&match damage {
            Damage::Copy => damage.to_string(),
            _ => format!("{damage}; any file may be missing, out of date or a mix of versions"),
        });
    }
    let names = job.entries(InodeId::ROOT)?;
    job.fill(names)?;
    if job.outcome.damaged > 0 {
        job.save_nameless()?;
    }
    job.links.clear();
    if let Some(root) = job.readable(here, fs.attr(InodeId::ROOT))?
        && was_empty
    {
        let xattrs = job.xattrs(here, root.inode)?;
        Made::Open(job.at.dir()).restore(&root, xattrs, &mut job.refusals);
    }
    if let Some(summary) = job.refusals.summary() {
        job.observer.note(&summary);
    }
    Ok(job.outcome)
}

type Names = std::vec::IntoIter<(OsString, InodeId)>;

struct Unpacker<'a> {
    fs: &'a Filesystem,
    at: Cursor,
    observer: &'a mut dyn Observer,
    links: Links,
    seen: FxHashSet<InodeId>,
    /// The bytes of data so far, readable or not.
    copied: u64,
    buffer: Vec<u8>,
    refusals: Refusals,
    outcome: Unpacked,
}

impl Unpacker<'_> {
    fn damaged(&mut self, name: &OsStr, what: impl Display) {
        self.outcome.damaged += 1;
        let line = format!("{}: {what}", self.at.shown(name));
        self.observer.note(&line);
    }

    /// What the image gave, or else nothing and a note.
    fn readable<T>(&mut self, name: &OsStr, read: Result<T>) -> Result<Option<T>> {
        let read = or_damage(read)?;
        Ok(read
            .map_err(|damage| self.damaged(name, format_args!("unreadable: {damage}")))
            .ok())
    }

    /// What the host gave, or else nothing and a note. A fault of the whole disk ends the job.
    fn allowed<T>(&mut self, name: &OsStr, made: io::Result<T>) -> Result<Option<T>> {
        let error = match made {
            Ok(made) => return Ok(Some(made)),
            Err(error) => error,
        };
        let why = match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::EIO) => {
                return Err(self.at.error(name)(error));
            }
            Some(libc::EEXIST) => "it exists, and is left as it is".into(),
            _ => error.to_string(),
        };
        self.outcome.skipped += 1;
        let line = format!("{}: not unpacked: {why}", self.at.shown(name));
        self.observer.note(&line);
        Ok(None)
    }

    fn report_progress(&mut self) -> Result<()> {
        let usage = self.fs.usage();
        let total = usage.capacity - usage.available;
        self.observer.progress(self.copied, total.max(1))
    }

    /// The entries of the directory that the cursor has entered.
    fn entries(&mut self, dir: InodeId) -> Result<Names> {
        let here = OsStr::new("");
        let (entries, damage) = or_damage(self.fs.salvage_dir(dir))?
            .unwrap_or_else(|damage| (Vec::new(), Some(damage)));
        if let Some(damage) = damage {
            self.damaged(here, format_args!("names are missing: {damage}"));
        }
        let mut names: Vec<_> = entries.into_iter().map(|e| (e.name, e.inode)).collect();
        names.sort_unstable();
        Ok(names.into_iter())
    }

    fn xattrs(&mut self, name: &OsStr, inode: InodeId) -> Result<Vec<(OsString, Vec<u8>)>> {
        let (mut names, mut damage) = match or_damage(self.fs.xattr_names(inode))? {
            Ok(names) => (names, None),
            Err(damage) => (Vec::new(), Some(damage)),
        };
        names.sort_unstable();
        names.dedup();
        let mut all = Vec::new();
        for name in names {
            match or_damage(self.fs.xattr(inode, &name))? {
                Ok(Some(value)) => all.push((name, value)),
                Ok(None) => damage = Some(Damage::Malformed("an extended attribute")),
                Err(found) => damage = Some(found),
            }
        }
        if let Some(damage) = damage {
            let what = format_args!("extended attributes may be missing: {damage}");
            self.damaged(name, what);
        }
        Ok(all)
    }

    /// Makes `names` at the cursor, with all that lies below them.
    fn fill(&mut self, mut names: Names) -> Result<()> {
        // For each folder entered: its name, its attributes if it is new, and its later siblings.
        let mut above: Vec<(OsString, Option<Attr>, Names)> = Vec::new();
        loop {
            self.report_progress()?;
            let Some((name, inode)) = names.next() else {
                let Some((name, attr, siblings)) = above.pop() else {
                    return Ok(());
                };
                let folder = self.at.leave()?;
                if let Some(attr) = attr {
                    self.finish(Some(&folder), &name, &attr)?;
                }
                names = siblings;
                continue;
            };
            let Some(attr) = self.readable(&name, self.fs.attr(inode))? else {
                continue;
            };
            let is_dir = attr.kind == FileKind::Directory;
            if !self.seen.insert(inode) {
                if is_dir || attr.links < 2 {
                    self.damaged(&name, "left out: its file already has all its names");
                } else {
                    let linked = self.links.link(inode, self.at.dir(), &name);
                    self.link_failure(&name, &attr, linked)?;
                }
            } else if !is_dir {
                self.make(&name, &attr)?;
            } else if let Some(new) = self.enter(&name)? {
                let siblings = std::mem::replace(&mut names, self.entries(inode)?);
                above.push((name, new.then_some(attr), siblings));
            }
        }
    }

    fn link_failure(&mut self, name: &OsStr, attr: &Attr, linked: io::Result<()>) -> Result<()> {
        match linked {
            Err(error) if error.kind() == io::ErrorKind::NotFound && is_device(attr) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let why = io::Error::other("it is a hard link, and its first name failed");
                self.allowed::<()>(name, Err(why)).map(drop)
            }
            other => self.allowed(name, other).map(drop),
        }
    }

    /// Enters a folder, and says whether it is new. A new one is private until it is finished.
    fn enter(&mut self, name: &OsStr) -> Result<Option<bool>> {
        let entered = match mkdirat(self.at.dir(), name, Mode::S_IRWXU) {
            Ok(()) => self.at.enter(name).map(|()| true),
            Err(Errno::EEXIST) if self.at.enter(name).is_ok() => Ok(false),
            Err(error) => Err(error.into()),
        };
        self.allowed(name, entered)
    }

    /// Makes anything but a directory.
    fn make(&mut self, name: &OsStr, attr: &Attr) -> Result<()> {
        let made = match attr.kind {
            FileKind::File => {
                let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
                self.at.open(name, flags).map(Some)
            }
            FileKind::Symlink => {
                let Some(target) = self.readable(name, self.fs.read_link(attr.inode))? else {
                    return Ok(());
                };
                let made = symlinkat(&*target, self.at.dir(), name);
                made.map(|()| None).map_err(io::Error::from)
            }
            kind => {
                let (kind, mode) = (SFlag::from_bits_retain(kind.mode()), Mode::S_IRUSR);
                let made = mknodat(self.at.dir(), name, kind, mode, attr.rdev.into());
                if made == Err(Errno::EPERM) && is_device(attr) {
                    self.refusals
                        .keep(Property::Device, made.map_err(Into::into));
                    return Ok(());
                }
                made.map(|()| None).map_err(io::Error::from)
            }
        };
        let Some(file) = self.allowed(name, made)? else {
            return Ok(());
        };
        if let Some(file) = &file {
            let copied = self.copy(file, name, attr);
            if !matches!(copied, Ok(true)) {
                // Half a file must not pass for a whole one.
                let _ = unlinkat(self.at.dir(), name, UnlinkatFlags::NoRemoveDir);
                return copied.map(drop);
            }
        }
        if attr.links > 1 {
            // If this fails, so do the later names, and each is reported.
            let _ = self.links.add(attr.inode, self.at.dir(), name);
        }
        self.finish(file.as_ref(), name, attr)
    }

    fn finish(&mut self, file: Option<&File>, name: &OsStr, attr: &Attr) -> Result<()> {
        let xattrs = self.xattrs(name, attr.inode)?;
        let made = file.map_or(Made::Named(&self.at, name), Made::Open);
        made.restore(attr, xattrs, &mut self.refusals);
        self.outcome.files += 1;
        Ok(())
    }

    /// Copies a file's data, and says whether the host took it. Zeros replace what is unreadable.
    fn copy(&mut self, file: &File, name: &OsStr, attr: &Attr) -> Result<bool> {
        if self.allowed(name, file.set_len(attr.size))?.is_none() {
            return Ok(false);
        }
        let (runs, mut hidden) = or_damage(self.fs.salvage_data(attr.inode))?
            .unwrap_or_else(|damage| (Vec::new(), Some(damage)));
        let mut lost = Lost::default();
        for (offset, len) in runs.into_iter().flat_map(|run| pieces(run, CHUNK)) {
            if self.copied + len as u64 > self.fs.usage().capacity {
                hidden = Some(Damage::Malformed("a page with two owners"));
                break;
            }
            self.copied += len as u64;
            self.read(attr.inode, offset, len, &mut lost)?;
            let written = file.write_all_at(&self.buffer[..len], offset);
            if self.allowed(name, written)?.is_none() {
                return Ok(false);
            }
            self.report_progress()?;
        }
        if let Some(Range { start, end }) = lost.within {
            let (bytes, last) = (lost.bytes, end - 1);
            let what = format_args!("zeros replace {bytes} unreadable bytes within {start}-{last}");
            self.damaged(name, what);
        }
        if let Some(damage) = hidden {
            self.damaged(name, format_args!("zeros replace unknown parts: {damage}"));
        }
        Ok(true)
    }

    /// Fills the start of the buffer, with zeros for each page that is unreadable.
    fn read(&mut self, file: InodeId, offset: u64, len: usize, lost: &mut Lost) -> Result<()> {
        let page_size = self.fs.usage().page_size as usize;
        let pages = self.buffer[..len].chunks_mut(page_size);
        for (page, offset) in pages.zip((offset..).step_by(page_size)) {
            if or_damage(self.fs.read(file, offset, page))?.is_err() {
                page.fill(0);
                let start = lost.within.take().map_or(offset, |within| within.start);
                lost.within = Some(start..offset + page.len() as u64);
                lost.bytes += page.len() as u64;
            }
        }
        Ok(())
    }

    /// Puts the files that no readable name leads to in `lost+found`, under their numbers.
    fn save_nameless(&mut self) -> Result<()> {
        let mut nameless = self.fs.salvage_inodes()?;
        nameless.retain(|attr| !self.seen.contains(&attr.inode));
        let folder = OsStr::new("lost+found");
        if nameless.is_empty() || self.enter(folder)?.is_none() {
            return Ok(());
        }
        self.damaged("".as_ref(), "holds the files whose names are lost");
        // The topmost directories go first, so that all below them keep their names.
        let numbers: FxHashSet<InodeId> = nameless.iter().map(|attr| attr.inode).collect();
        nameless.sort_by_cached_key(|attr| match self.fs.parent(attr.inode) {
            Ok(parent) => u8::from(numbers.contains(&parent)),
            Err(_) => 2,
        });
        for Attr { inode, .. } in nameless {
            if !self.seen.contains(&inode) {
                self.fill(vec![(format!("#{}", inode.0).into(), inode)].into_iter())?;
            }
        }
        self.at.leave().map(drop)
    }
}

/// The unreadable bytes of one file.
#[derive(Default)]
struct Lost {
    bytes: u64,
    within: Option<Range<u64>>,
}

fn is_device(attr: &Attr) -> bool {
    matches!(attr.kind, FileKind::CharDevice | FileKind::BlockDevice)
}
