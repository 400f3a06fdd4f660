//! Random operations, each carried out on the filesystem and on the model.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::time::Duration;

use fastrand::Rng;

use super::model::{Model, Name, Node};
use crate::fs::{FileKind, Filesystem, InodeId, NewFile, Rename, SetAttr};
use crate::{Error, Result};

#[derive(Clone)]
pub struct Workload {
    pub model: Model,
    pub rng: Rng,
    /// The names that each directory may have.
    pub names: u32,
    /// With this many files, one is removed where one would be made.
    pub most_files: usize,
    /// The offsets that writes start below.
    pub reach: usize,
    /// The most bytes of a hole or a reservation.
    pub longest: usize,
    /// Whether ranges are zeroed too, which is not one atomic operation.
    pub zeroes: bool,
    /// The percentage of writes that compress.
    pub compressible: u8,
    /// How often the filesystem was full.
    pub refusals: u32,
    /// Files that are open, and so outlive their names.
    pinned: Vec<InodeId>,
    /// Files that no step touches.
    cold: BTreeSet<InodeId>,
}

/// Fills `bytes` with random ones, or with words that compress between two and a hundred times.
pub fn fill(bytes: &mut [u8], compressible: bool, rng: &mut Rng) {
    let words = rng.u64(1..200);
    match compressible {
        true => bytes.chunks_mut(8).for_each(|word| {
            let letters = (rng.u64(..words) * 0x0123_4567_89AB)
                .to_le_bytes()
                .map(|byte| b'a' + byte % 16);
            word.copy_from_slice(&letters[..word.len()]);
        }),
        false => rng.fill(bytes),
    }
}

/// Checks an outcome against the error that the model expects, and gives the value if any.
fn expect<T>(result: Result<T>, error: Option<i32>) -> Result<Option<T>> {
    match result {
        Err(Error::Posix(errno)) if errno != libc::ENOSPC => assert_eq!(Some(errno), error),
        Err(other) => return Err(other),
        Ok(value) => {
            assert_eq!(error, None);
            return Ok(Some(value));
        }
    }
    Ok(None)
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self {
            model: Model::new(),
            rng: Rng::with_seed(seed),
            names: 5,
            most_files: usize::MAX,
            reach: 12_000,
            longest: 5000,
            zeroes: false,
            compressible: 50,
            refusals: 0,
            pinned: Vec::new(),
            cold: BTreeSet::new(),
        }
    }

    /// Moves the clocks on, so that each operation has a time of its own.
    pub fn tick(&mut self, fs: &mut Filesystem) {
        self.model.now += Duration::new(1, 7);
        fs.stop_clock(self.model.now);
    }

    /// Adds a file of random bytes that no step touches.
    pub fn add_cold(&mut self, fs: &mut Filesystem, bytes: u64) -> InodeId {
        self.tick(fs);
        let name = format!("cold {}", self.cold.len());
        let file = fs.create(InodeId::ROOT, &name, NewFile::new(FileKind::File, 0));
        let (file, mut data) = (file.unwrap().inode, vec![0; bytes as usize]);
        self.rng.fill(&mut data);
        fs.write(file, 0, &data).unwrap();
        let node = Node::new(FileKind::File, 0, &data, self.model.now);
        self.adopt(&name, file, node);
        file
    }

    /// Takes a new file in the root into the model. No step touches it.
    pub fn adopt(&mut self, name: &str, file: InodeId, node: Node) {
        self.model.nodes.insert(file, node);
        self.model
            .assign([(&(InodeId::ROOT, name.into()), Some(file))]);
        self.cold.insert(file);
    }

    /// To be called when the filesystem is opened again.
    pub fn forget_pins(&mut self) {
        self.pinned.clear();
    }

    fn pick(&mut self, kind: Option<FileKind>) -> Option<InodeId> {
        let nodes = self
            .model
            .nodes
            .iter()
            .filter(|(inode, _)| !self.cold.contains(inode))
            .filter(|(_, node)| kind.is_none_or(|kind| node.kind == kind));
        self.rng
            .choice(nodes.map(|(inode, _)| *inode).collect::<Vec<_>>())
    }

    fn name(&mut self) -> Name {
        let number = self.rng.u32(..self.names);
        // Every fifth name is as long as names can be.
        let width = if number % 5 == 4 { 255 } else { 1 };
        (
            self.pick(Some(FileKind::Directory)).unwrap(),
            format!("{number:0width$}").into(),
        )
    }

    fn bytes(&mut self, most: usize) -> Vec<u8> {
        let mut bytes = vec![0; self.rng.usize(1..=most)];
        fill(
            &mut bytes,
            self.rng.u8(..100) < self.compressible,
            &mut self.rng,
        );
        bytes
    }

    /// A place in a file; one in four is where a small file has its bytes.
    fn offset(&mut self) -> usize {
        let reach = if self.rng.u8(..4) == 0 {
            600
        } else {
            self.reach
        };
        self.rng.usize(..reach)
    }

    /// One atomic operation. A full filesystem refuses it, which is no error here.
    pub fn step(&mut self, fs: &mut Filesystem) -> Result<()> {
        self.tick(fs);
        let (choice, usage) = (self.rng.u32(..100), fs.usage());
        let result = match (choice, self.pick(Some(FileKind::File))) {
            (..45, Some(file)) => self.write(fs, file),
            (45..52, Some(file)) => self.resize(fs, file),
            (52..56, Some(file)) => self.punch(fs, file),
            (56..58, Some(file)) => self.link(fs, file),
            (58..61, Some(file)) => self.open_or_close(fs, file),
            (61..65, _) => self.attributes(fs),
            (65..75, _) => self.rename(fs),
            (75..89, _) => return self.remove(fs),
            _ if self.model.nodes.len() >= self.most_files => return self.remove(fs),
            _ => self.create(fs),
        };
        if !matches!(result, Err(Error::Posix(libc::ENOSPC))) {
            return result;
        }
        assert_eq!(fs.usage().used, usage.used, "refused in choice {choice}");
        assert!(
            usage.available <= self.longest as u64 + 8 * u64::from(usage.page_size),
            "ENOSPC with {usage:?} in choice {choice}"
        );
        self.refusals += 1;
        Ok(())
    }

    fn write(&mut self, fs: &mut Filesystem, file: InodeId) -> Result<()> {
        let size = self.model.node(file).data.len();
        let offset = if self.rng.bool() {
            size.min(self.reach)
        } else {
            self.offset()
        };
        let most = [100, 1500, 9000][self.rng.usize(..3)];
        let bytes = self.bytes(most);
        self.write_at(fs, file, offset, &bytes).map(drop)
    }

    /// Writes as much of `bytes` as makes one operation, and says how much that is.
    pub fn write_at(
        &mut self,
        fs: &mut Filesystem,
        file: InodeId,
        offset: usize,
        bytes: &[u8],
    ) -> Result<usize> {
        let done = fs.write_some(file, offset as u64, bytes)?;
        let data = &mut self.model.modify(file).data;
        data.resize(data.len().max(offset + done), 0);
        data[offset..][..done].copy_from_slice(&bytes[..done]);
        Ok(done)
    }

    fn resize(&mut self, fs: &mut Filesystem, file: InodeId) -> Result<()> {
        let size = self.offset() * usize::from(self.rng.u8(..4) > 0);
        let shrinks = size <= self.model.node(file).data.len();
        let result = self.truncate(fs, file, size);
        assert!(!shrinks || !matches!(result, Err(Error::Posix(libc::ENOSPC))));
        result
    }

    pub fn truncate(&mut self, fs: &mut Filesystem, file: InodeId, size: usize) -> Result<()> {
        fs.set_attr(
            file,
            SetAttr {
                size: Some(size as u64),
                ..SetAttr::default()
            },
        )?;
        self.model.modify(file).data.resize(size, 0);
        Ok(())
    }

    fn punch(&mut self, fs: &mut Filesystem, file: InodeId) -> Result<()> {
        let (offset, len) = (self.offset(), 1 + self.offset() % self.longest);
        if self.rng.u8(..3) == 0 {
            fs.allocate(file, offset as u64, len as u64, false)?;
            self.model.modify(file);
            return Ok(());
        }
        match self.zeroes && self.rng.bool() {
            true => fs.zero_range(file, offset as u64, len as u64, false)?,
            false => fs.punch_hole(file, offset as u64, len as u64)?,
        }
        self.model
            .modify(file)
            .data
            .iter_mut()
            .skip(offset)
            .take(len)
            .for_each(|byte| *byte = 0);
        Ok(())
    }

    fn link(&mut self, fs: &mut Filesystem, file: InodeId) -> Result<()> {
        let name = self.name();
        if expect(
            fs.link(file, name.0, &name.1),
            self.model.at(&name).map(|_| libc::EEXIST),
        )?
        .is_some()
        {
            self.model.assign([(&name, Some(file))]);
        }
        Ok(())
    }

    fn open_or_close(&mut self, fs: &mut Filesystem, file: InodeId) -> Result<()> {
        fs.pin(file);
        self.pinned.push(file);
        if self.pinned.len() > 2 {
            let closed = self.pinned.remove(0);
            fs.attr(closed)?;
            fs.unpin(closed, 1);
            while fs.reap(closed) {}
        }
        Ok(())
    }

    fn attributes(&mut self, fs: &mut Filesystem) -> Result<()> {
        let (inode, name) = (
            self.pick(None).unwrap(),
            OsString::from(format!("user.{}", self.rng.u8(..3))),
        );
        match self.rng.u8(..4) {
            0 => {
                let value = self.bytes(700);
                fs.set_xattr(inode, &name, Some(&value))?;
                self.model.change(inode).xattrs.insert(name, value);
            }
            1 => {
                let missing = !self.model.node(inode).xattrs.contains_key(&name);
                let removed = fs.set_xattr(inode, &name, None);
                if expect(removed, missing.then_some(libc::ENODATA))?.is_some() {
                    self.model.change(inode).xattrs.remove(&name);
                }
            }
            _ => self.set_attr(fs, inode)?,
        }
        Ok(())
    }

    fn set_attr(&mut self, fs: &mut Filesystem, inode: InodeId) -> Result<()> {
        let (rng, now) = (&mut self.rng, self.model.now);
        let mut time = || {
            rng.bool()
                .then(|| now + Duration::from_nanos(rng.u64(..1 << 60)))
        };
        let (atime, mtime) = (time(), time());
        let set = SetAttr {
            // Without setgid, which a directory would pass on.
            perm: rng.bool().then(|| rng.u16(..0o10000) & !0o2000),
            uid: rng.bool().then(|| rng.u32(..70_000)),
            gid: rng.bool().then(|| rng.u32(..70_000)),
            atime,
            mtime,
            ..SetAttr::default()
        };
        fs.set_attr(inode, set)?;
        let node = self.model.change(inode);
        node.perm = set.perm.unwrap_or(node.perm);
        node.owner = (
            set.uid.unwrap_or(node.owner.0),
            set.gid.unwrap_or(node.owner.1),
        );
        node.times.accessed = atime.unwrap_or(node.times.accessed);
        node.times.modified = mtime.unwrap_or(node.times.modified);
        Ok(())
    }

    fn create(&mut self, fs: &mut Filesystem) -> Result<()> {
        let (name, target) = (self.name(), "t".repeat(self.rng.usize(1..600)));
        let (made, data) = match self.rng.u8(..10) {
            0 => (
                fs.symlink(name.0, &name.1, &target, 0, 0),
                target.as_bytes(),
            ),
            1 | 2 => (
                fs.create(name.0, &name.1, NewFile::new(FileKind::Directory, 0o750)),
                &b""[..],
            ),
            _ => (
                fs.create(name.0, &name.1, NewFile::new(FileKind::File, 0o640)),
                &b""[..],
            ),
        };
        if let Some(attr) = expect(made, self.model.at(&name).map(|_| libc::EEXIST))? {
            let node = Node::new(attr.kind, attr.perm, data, self.model.now);
            self.model.nodes.insert(attr.inode, node);
            self.model.assign([(&name, Some(attr.inode))]);
        }
        Ok(())
    }

    fn remove(&mut self, fs: &mut Filesystem) -> Result<()> {
        let (name, as_dir) = (self.name(), self.rng.u8(..3) == 0);
        let error = self.model.at(&name).map_or(Some(libc::ENOENT), |inode| {
            self.model.removal_error(inode, as_dir)
        });
        if expect(
            if as_dir {
                fs.remove_dir(name.0, &name.1)
            } else {
                fs.unlink(name.0, &name.1)
            },
            error,
        )?
        .is_some()
        {
            self.model.assign([(&name, None)]);
        }
        Ok(())
    }

    fn rename(&mut self, fs: &mut Filesystem) -> Result<()> {
        let (from, to) = (self.name(), self.name());
        let how = [
            Rename::Replace,
            Rename::Replace,
            Rename::NoReplace,
            Rename::Exchange,
        ][self.rng.usize(..4)];
        let (moved, other) = (self.model.at(&from), self.model.at(&to));
        let done = expect(
            fs.rename(from.0, &from.1, to.0, &to.1, how),
            self.model.rename_error(&from, &to, how),
        )?;
        if done.is_some() && moved != other {
            self.model.assign([
                (&from, other.filter(|_| how == Rename::Exchange)),
                (&to, moved),
            ]);
        }
        Ok(())
    }
}
