//! One of the two filesystems: makes calls on it, and describes its tree.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, OFlag, RenameFlags, fallocate, renameat2};
use nix::sys::stat::{Mode, UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, AccessFlags, Whence, lseek};

use super::call::{Call, FileCall, REACH, SLOTS, Span};
use crate::system::{Mapping, aligned};

const PAGE: usize = 4096;

struct Open {
    file: File,
    direct: bool,
    mapping: Option<Mapping>,
}

pub struct Side {
    root: PathBuf,
    slots: [Option<Open>; SLOTS],
    /// The inodes whose time POSIX leaves open, since it was last set: after a store through a
    /// mapping, or a `truncate` to the same size.
    any_time: BTreeSet<u64>,
}

/// Text for even seeds, and bytes that do not compress for odd ones.
fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let range = if seed.is_multiple_of(2) {
        b'a'..=b'd'
    } else {
        0..=255
    };
    (0..len).map(|_| rng.u8(range.clone())).collect()
}

fn sum(bytes: &[u8]) -> u64 {
    (bytes.len() as u64) << 32 | u64::from(crc32fast::hash(bytes))
}

impl Open {
    fn align(&self, Span { at, len }: Span) -> Span {
        let unit = if self.direct { PAGE } else { 1 };
        Span {
            at: at / unit * unit,
            len: len.next_multiple_of(unit),
        }
    }

    fn read(&self, span: Span) -> io::Result<Vec<u8>> {
        let Span { at, len } = self.align(span);
        let mut memory = aligned(&vec![0; len]);
        let len = self.file.read_at(&mut memory, at as u64)?;
        Ok(memory[..len].to_vec())
    }

    /// The mapping, and the part of `span` that lies within the file.
    fn mapped(&mut self, span: Span) -> io::Result<(&Mapping, Span)> {
        let size = (self.file.metadata()?.len() as usize).min(REACH);
        let mapping = self
            .mapping
            .take()
            .map_or_else(|| Mapping::new(&self.file, REACH), Ok)?;
        let at = span.at % size.max(1);
        Ok((
            self.mapping.insert(mapping),
            Span {
                at,
                len: span.len.min(size - at),
            },
        ))
    }

    fn copy_sparsely(&self) -> io::Result<Vec<u8>> {
        let (mut copy, mut from) = (vec![0; self.file.metadata()?.len() as usize], 0);
        // A file without data must fail as one with data does.
        self.read(Span {
            at: 1 << 30,
            len: 1,
        })?;
        loop {
            let start = match lseek(&self.file, from, Whence::SeekData) {
                Err(Errno::ENXIO) => return Ok(copy),
                start => start?,
            };
            from = lseek(&self.file, start, Whence::SeekHole)?;
            let at = self
                .align(Span {
                    at: start as usize,
                    len: 0,
                })
                .at;
            let data = self.read(Span {
                at,
                len: from as usize - at,
            })?;
            copy[at..][..data.len()].copy_from_slice(&data);
        }
    }

    fn make(&mut self, call: &FileCall) -> io::Result<u64> {
        match *call {
            FileCall::Write(span, seed) => {
                let Span { at, len } = self.align(span);
                return Ok(self.file.write_at(&aligned(&bytes(seed, len)), at as u64)? as u64);
            }
            FileCall::Read(span) => return Ok(sum(&self.read(span)?)),
            FileCall::Store(span, seed) => {
                let (mapping, Span { at, len }) = self.mapped(span)?;
                mapping.store(at, &bytes(seed, len));
            }
            FileCall::Load(span) => {
                let (mapping, Span { at, len }) = self.mapped(span)?;
                return Ok(sum(&mapping.load(at, len)));
            }
            FileCall::Truncate(size) => self.file.set_len(size as u64)?,
            FileCall::Fallocate(Span { at, len }, mode) => fallocate(
                &self.file,
                FallocateFlags::from_bits_retain(mode),
                at as i64,
                len as i64,
            )?,
            FileCall::CopySparsely => return Ok(sum(&self.copy_sparsely()?)),
            FileCall::Sync => self.file.sync_all()?,
        }
        Ok(0)
    }
}

fn set_xattr(path: &Path, name: &str, value: &[u8], flags: i32) -> nix::Result<()> {
    let [path, name] =
        [path.as_os_str().as_bytes(), name.as_bytes()].map(|text| CString::new(text).unwrap());
    // SAFETY: the strings end with a NUL, and the value has this length.
    Errno::result(unsafe {
        libc::lsetxattr(
            path.as_ptr(),
            name.as_ptr(),
            value.as_ptr().cast(),
            value.len(),
            flags,
        )
    })
    .map(drop)
}

impl Side {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            slots: Default::default(),
            any_time: BTreeSet::new(),
        }
    }

    /// Whether a call writes to an open file that has no blocks.
    pub fn fills_a_hollow_file(&self, call: &Call) -> bool {
        let Call::OnFile(slot, FileCall::Store(..) | FileCall::Write(..)) = *call else {
            return false;
        };
        let stat = self.slots[slot].as_ref().map(|open| open.file.metadata());
        stat.is_some_and(|stat| stat.is_ok_and(|it| it.blocks() == 0 && it.nlink() > 0))
    }

    pub fn close_all(&mut self) {
        self.slots = Default::default();
    }

    /// What the call gave, or a checksum of that.
    pub fn make(&mut self, call: &Call) -> Result<u64, Errno> {
        self.try_make(call)
            .map_err(|error| Errno::from_raw(error.raw_os_error().unwrap()))
    }

    fn try_make(&mut self, call: &Call) -> io::Result<u64> {
        let (at, mode) = (|name| self.root.join(name), Mode::from_bits_retain);
        match *call {
            Call::Open(slot, name, flags, perm) => {
                let all = OFlag::from_bits_retain(flags) | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
                let file = File::from(nix::fcntl::open(&at(name), all, mode(perm))?);
                if file.metadata()?.is_file() {
                    self.slots[slot] = Some(Open {
                        file,
                        direct: flags & libc::O_DIRECT != 0,
                        mapping: None,
                    });
                }
            }
            Call::Close(slot) => self.slots[slot] = None,
            Call::OnFile(slot, ref call) => {
                let open = self.slots[slot].as_mut().ok_or(Errno::EBADF)?;
                if matches!(call, FileCall::Store(..)) {
                    self.any_time.insert(open.file.metadata()?.ino());
                }
                return open.make(call);
            }
            Call::MakeDir(name, perm) => unistd::mkdir(&at(name), mode(perm))?,
            Call::MakeFifo(name, perm) => unistd::mkfifo(&at(name), mode(perm))?,
            Call::Symlink(name) => symlink("a", at(name))?,
            Call::Link(from, to) => fs::hard_link(at(from), at(to))?,
            Call::Unlink(name) => fs::remove_file(at(name))?,
            Call::RemoveDir(name) => fs::remove_dir(at(name))?,
            Call::Rename(from, to, flags) => renameat2(
                AT_FDCWD,
                &at(from),
                AT_FDCWD,
                &at(to),
                RenameFlags::from_bits_retain(flags),
            )?,
            Call::Truncate(name, size) => {
                let same = at(name)
                    .metadata()
                    .ok()
                    .filter(|old| old.len() == size as u64);
                unistd::truncate(&at(name), size as i64)?;
                self.any_time.extend(same.map(|old| old.ino()));
            }
            Call::Chmod(name, perm) => fs::set_permissions(at(name), Permissions::from_mode(perm))?,
            Call::Chown(name, uid, gid) => chown(at(name), uid, gid)?,
            Call::Touch(name, seconds) => {
                let time = seconds.map_or(TimeSpec::UTIME_NOW, |seconds| TimeSpec::new(seconds, 7));
                utimensat(
                    AT_FDCWD,
                    &at(name),
                    &time,
                    &time,
                    UtimensatFlags::NoFollowSymlink,
                )?;
                self.any_time.remove(&at(name).symlink_metadata()?.ino());
            }
            Call::Access(name, how) => unistd::faccessat(
                AT_FDCWD,
                &at(name),
                AccessFlags::from_bits_retain(how),
                AtFlags::AT_EACCESS,
            )?,
            Call::SetXattr(name, attribute, ref value, flags) => {
                set_xattr(&at(name), attribute, value, flags)?
            }
            Call::RemoveXattr(name, attribute) => xattr::remove(at(name), attribute)?,
        }
        Ok(0)
    }

    /// A line for each path, with the checksums of the files' content if asked.
    pub fn tree(&self, content: bool) -> Vec<String> {
        let (mut lines, mut waiting) = (Vec::new(), vec![self.root.clone()]);
        while let Some(path) = waiting.pop() {
            let stat = path.symlink_metadata().unwrap();
            if stat.is_dir() {
                waiting.extend(
                    fs::read_dir(&path)
                        .unwrap()
                        .map(|entry| entry.unwrap().path()),
                );
            }
            let names: BTreeSet<_> = xattr::list(&path).unwrap().collect();
            let xattrs: Vec<_> = names
                .iter()
                .map(|name| (name, xattr::get(&path, name).unwrap()))
                .collect();
            let size = (!stat.is_dir()).then_some(stat.len());
            let data = (content && stat.is_file()).then(|| sum(&fs::read(&path).unwrap()));
            let set = stat.mtime() < 1000 && !self.any_time.contains(&stat.ino());
            let time = set.then(|| (stat.mtime(), stat.mtime_nsec()));
            lines.push(format!(
                "{:?}: mode {:o}, owner {}:{}, {} links, size {size:?}, data {data:?}, time {time:?}, {xattrs:?}",
                path.strip_prefix(&self.root).unwrap(), stat.mode(), stat.uid(), stat.gid(), stat.nlink()
            ));
        }
        lines.sort();
        lines
    }
}
