//! The starting tree: a folder of the host, as the calls that would build it.

use std::ffi::OsStr;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use nix::unistd::{getegid, geteuid};

use crate::image::Observer;
use crate::image::cursor::Cursor;
use crate::image::source::{self, Source, Step};
use crate::lab::recording::{
    Attributes, Call, Entry, Event, FileId, MAX_BYTES, NewNode, Tree, Writer,
};
use crate::{Error, FileKind, Result};

struct Builder<'a> {
    writer: &'a mut Writer,
    tree: Tree,
    observer: &'a mut dyn Observer,
    /// The bytes that have been copied, of how many.
    done: u64,
    total: u64,
}

/// A node's number follows from its place in the scan, where the root comes first.
fn id(index: usize) -> FileId {
    FileId(FileId::ROOT.0 + index as u64)
}

impl Builder<'_> {
    fn call(&mut self, call: Call) -> Result<()> {
        let (time, program) = (Duration::ZERO, Default::default());
        let event = Event {
            time,
            program,
            call,
        };
        self.writer.write(&event)?;
        let applied = self.tree.apply(&event.call, SystemTime::now());
        applied.map_err(|error| Error::host(&std::env::temp_dir())(error))
    }

    fn copy(&mut self, file: FileId, source: &Source, at: &Cursor, name: &OsStr) -> Result<()> {
        if !source.data.is_empty() {
            let host = source.open(at, name).map_err(at.error(name))?;
            self.call(Call::Open { file })?;
            for run in &source.data {
                for offset in run.clone().step_by(MAX_BYTES) {
                    let mut bytes = vec![0; (run.end - offset).min(MAX_BYTES as u64) as usize];
                    host.read_exact_at(&mut bytes, offset)
                        .map_err(at.error(name))?;
                    self.done += bytes.len() as u64;
                    self.observer.progress(self.done, self.total)?;
                    self.call(Call::Write {
                        file,
                        offset,
                        bytes,
                        mapped: false,
                    })?;
                }
            }
            self.call(Call::Close { file })?;
            source.check_unchanged(&host).map_err(at.error(name))?;
        }
        let copied = source.data.last().map_or(0, |run| run.end);
        match source.attr.size.filter(|&size| size > copied) {
            Some(size) => self.call(Call::Truncate { file, size }),
            None => Ok(()),
        }
    }

    /// What must come after a node's content, which would change its times.
    fn complete(&mut self, file: FileId, source: &Source) -> Result<()> {
        for (name, value) in source.xattrs.clone() {
            let value = Some(value);
            self.call(Call::SetXattr { file, name, value })?;
        }
        let root = file == FileId::ROOT;
        let set = Attributes {
            perm: source.attr.perm.filter(|_| root),
            uid: source.attr.uid.filter(|_| root),
            gid: source.attr.gid.filter(|_| root),
            atime: source.attr.atime,
            mtime: source.attr.mtime,
        };
        self.call(Call::SetAttr { file, set })
    }

    fn walk(&mut self, dir: &Path, scan: &source::Tree) -> Result<()> {
        let (mut cursor, mut folders) = (Cursor::new(dir)?, vec![0]);
        for step in &scan.steps {
            let here = folders[folders.len() - 1];
            match *step {
                Step::Make(ref name, index) => {
                    let (file, source) = (id(index), &scan.files[index]);
                    let node = NewNode {
                        kind: source.new.kind,
                        perm: source.new.perm,
                        uid: source.new.uid,
                        gid: source.new.gid,
                        rdev: source.new.rdev,
                        target: source.target.clone(),
                    };
                    let at = Some(Entry::new(id(here), name));
                    self.call(Call::Create { file, at, node })?;
                    if source.new.kind == FileKind::Directory {
                        cursor.enter(name).map_err(cursor.error(name))?;
                        folders.push(index);
                    } else {
                        self.copy(file, source, &cursor, name)?;
                        self.complete(file, source)?;
                    }
                }
                Step::Link(ref name, index) => {
                    let (file, at) = (id(index), Entry::new(id(here), name));
                    self.call(Call::Link { file, at })?;
                }
                Step::Leave => {
                    cursor.leave()?;
                    folders.pop();
                    self.complete(id(here), &scan.files[here])?;
                }
            }
        }
        self.complete(FileId::ROOT, &scan.files[0])
    }
}

/// Writes the tree of `from`, without the `recording` itself, or else an empty folder of the
/// user's. Gives that tree, with its bytes.
pub(super) fn record(
    writer: &mut Writer,
    recording: &Path,
    from: Option<&Path>,
    observer: &mut dyn Observer,
) -> Result<Tree> {
    let own = recording
        .metadata()
        .ok()
        .map(|found| (found.dev(), found.ino()));
    let scan = from
        .map(|dir| source::Tree::scan(dir, own, None, observer))
        .transpose()?;
    let mut builder = Builder {
        writer,
        tree: Tree::with_bytes()?,
        observer,
        done: 0,
        total: scan.as_ref().map_or(0, source::Tree::data_bytes),
    };
    match from.zip(scan) {
        Some((dir, scan)) => builder.walk(dir, &scan)?,
        None => {
            let set = Attributes {
                uid: Some(geteuid().as_raw()),
                gid: Some(getegid().as_raw()),
                mtime: Some(SystemTime::now()),
                ..Attributes::default()
            };
            builder.call(Call::SetAttr {
                file: FileId::ROOT,
                set,
            })?
        }
    }
    Ok(builder.tree)
}
