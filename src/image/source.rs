//! Scans the folder that `pack` is given: all but the files' content, in the order of their names.

use std::collections::hash_map;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use nix::errno::Errno;
use nix::fcntl::{OFlag, readlinkat};
use nix::unistd::{Whence, lseek64};
use rustc_hash::FxHashMap;

use super::cursor::{Cursor, HostId, host_id};
use super::{Observer, xattr};
use crate::fs::{MAX_NAME, check_xattr, join_time};
use crate::text::printable;
use crate::{FileKind, NewFile, Result, SetAttr};

/// Attributes by which the host's filesystem shows its own settings, as NFS does for every file.
/// They mean nothing anywhere else.
const HOST_SETTINGS: [&[u8]; 2] = [b"system.nfs4_", b"btrfs."];

/// One file of the host.
pub(crate) struct Source {
    pub new: NewFile,
    pub attr: SetAttr,
    pub xattrs: Vec<(OsString, Vec<u8>)>,
    /// A symbolic link's target.
    pub target: OsString,
    /// The bytes of a regular file that are not in holes.
    pub data: Vec<Range<u64>>,
    version: Version,
}

/// What differs once a file has been replaced or written to.
type Version = (HostId, u64, i64, i64);

fn version(stat: &Metadata) -> Version {
    (host_id(stat), stat.len(), stat.mtime(), stat.mtime_nsec())
}

/// A step of the walk. Numbers are places in [`Tree::files`].
pub(crate) enum Step {
    /// A file's first name. The steps after a directory's are inside it.
    Make(OsString, usize),
    /// A later name.
    Link(OsString, usize),
    /// The end of a directory.
    Leave,
}

pub(crate) struct Tree {
    /// The root comes first.
    pub files: Vec<Source>,
    pub steps: Vec<Step>,
}

impl Tree {
    /// Reads `dir` without the file `image`. No time in it is later than `epoch`.
    pub fn scan(
        dir: &Path,
        image: Option<HostId>,
        epoch: Option<SystemTime>,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let (mut at, here) = (Cursor::new(dir)?, OsStr::new("."));
        let root = stat(&at, here).and_then(|stat| Source::read(&at, here, &stat, epoch));
        let (mut files, mut steps) = (vec![root.map_err(at.error("".as_ref()))?], Vec::new());
        let mut pending = vec![at.names().map_err(at.error("".as_ref()))?.into_iter()];
        let mut linked = FxHashMap::default();
        while let Some(names) = pending.last_mut() {
            observer.progress(0, 1)?;
            let Some(name) = names.next() else {
                pending.pop();
                if !pending.is_empty() {
                    at.leave()?;
                    steps.push(Step::Leave);
                }
                continue;
            };
            let stat = stat(&at, &name).map_err(at.error(&name))?;
            if Some(host_id(&stat)) == image {
                observer.note(&format!(
                    "{}: left out, as it is the image",
                    at.shown(&name)
                ));
                continue;
            }
            if !stat.is_dir() && stat.nlink() > 1 {
                match linked.entry(host_id(&stat)) {
                    hash_map::Entry::Occupied(first) => {
                        steps.push(Step::Link(name, *first.get()));
                        continue;
                    }
                    hash_map::Entry::Vacant(first) => first.insert(files.len()),
                };
            }
            files.push(Source::read(&at, &name, &stat, epoch).map_err(at.error(&name))?);
            if stat.is_dir() {
                at.enter(&name).map_err(at.error(&name))?;
                pending.push(at.names().map_err(at.error("".as_ref()))?.into_iter());
            }
            steps.push(Step::Make(name, files.len() - 1));
        }
        Ok(Self { files, steps })
    }

    pub fn data_bytes(&self) -> u64 {
        let runs = self.files.iter().flat_map(|file| &file.data);
        runs.fold(0, |sum, run| sum.saturating_add(run.end - run.start))
    }
}

fn stat(at: &Cursor, name: &OsStr) -> io::Result<Metadata> {
    at.open(name, OFlag::O_PATH)?.metadata()
}

impl Source {
    fn read(
        at: &Cursor,
        name: &OsStr,
        stat: &Metadata,
        epoch: Option<SystemTime>,
    ) -> io::Result<Self> {
        let kind = FileKind::from_mode(stat.mode()).ok_or(io::ErrorKind::Unsupported)?;
        let new = NewFile {
            kind,
            perm: stat.mode() as u16 & 0o7777,
            uid: stat.uid(),
            gid: stat.gid(),
            // The C library's 64 bits start with the kernel's 32.
            rdev: stat.rdev() as u32,
            umask: 0,
        };
        let mtime = join_time(stat.mtime(), stat.mtime_nsec() as u32);
        let [atime, mtime, ctime] = match epoch {
            Some(epoch) => [mtime.min(epoch); 3],
            None => [
                join_time(stat.atime(), stat.atime_nsec() as u32),
                mtime,
                join_time(stat.ctime(), stat.ctime_nsec() as u32),
            ],
        };
        let mut source = Self {
            new,
            attr: SetAttr {
                perm: Some(new.perm),
                uid: Some(new.uid),
                gid: Some(new.gid),
                size: stat.is_file().then_some(stat.len()),
                atime: Some(atime),
                mtime: Some(mtime),
                ctime: Some(ctime),
            },
            xattrs: xattr::read_all(&at.short_path(name))?,
            target: OsString::new(),
            data: Vec::new(),
            version: version(stat),
        };
        source.xattrs.retain(|(name, _)| {
            let mut prefixes = HOST_SETTINGS.iter();
            !prefixes.any(|prefix| name.as_encoded_bytes().starts_with(prefix))
        });
        check_servable(name, stat, &source)?;
        match kind {
            FileKind::Symlink => source.target = readlinkat(at.dir(), name)?,
            FileKind::File if stat.len() > 0 => {
                source.data = data_runs(&source.open(at, name)?, stat.len())?
            }
            _ => {}
        }
        Ok(source)
    }

    /// Opens a regular file, and leaves its access time alone where that is allowed.
    pub fn open(&self, at: &Cursor, name: &OsStr) -> io::Result<File> {
        // O_NONBLOCK, in case a FIFO has taken its place.
        let file = at
            .open(name, OFlag::O_NONBLOCK | OFlag::O_NOATIME)
            .or_else(|_| at.open(name, OFlag::O_NONBLOCK))?;
        self.check_unchanged(&file).map(|()| file)
    }

    pub fn check_unchanged(&self, file: &File) -> io::Result<()> {
        if version(&file.metadata()?) == self.version {
            Ok(())
        } else {
            Err(io::Error::other("it changed while it was being packed"))
        }
    }
}

/// Refuses a file that a mount could not serve as it is.
fn check_servable(name: &OsStr, stat: &Metadata, source: &Source) -> io::Result<()> {
    let refuse = |why: String| {
        Err(io::Error::other(format!(
            "a mount could not serve it: {why}"
        )))
    };
    if name.len() > MAX_NAME {
        return refuse(format!("its name has more than {MAX_NAME} bytes"));
    }
    if stat.rdev() != u64::from(source.new.rdev) {
        return refuse("its device number is beyond Linux's 4095:1048575".into());
    }
    for (name, value) in &source.xattrs {
        if let Err(why) = check_xattr(source.new.kind, name, value) {
            return refuse(format!("its attribute {} {why}", printable(name)));
        }
    }
    Ok(())
}

fn data_runs(file: &File, size: u64) -> io::Result<Vec<Range<u64>>> {
    let (mut runs, mut offset) = (Vec::new(), 0);
    while offset < size {
        let run = match lseek64(file, offset as i64, Whence::SeekData) {
            Ok(start) => start as u64..lseek64(file, start, Whence::SeekHole)? as u64,
            Err(Errno::ENXIO) => break,
            // The host cannot tell holes from data.
            Err(Errno::EINVAL) => offset..size,
            Err(error) => return Err(error.into()),
        };
        offset = run.end.max(offset + 1);
        runs.extend(Some(run.start..offset.min(size)).filter(|run| !run.is_empty()));
    }
    Ok(runs)
}
