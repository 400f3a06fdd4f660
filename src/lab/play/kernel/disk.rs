//! The file behind a loop device, served through FUSE so that every request can be traced.
//!
//! It is a process of its own. A thread could be killed together with the player, whose
//! filesystem would then wait for its disk for ever.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufWriter};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Config, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, Session,
    SessionACL, WriteFlags,
};
use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::Mutex;

use crate::lab::card::TraceWriter;
use crate::lab::replay::Action;
use crate::{Error, Result};

/// Setting these extended attributes of the file starts its trace anew, and ends it.
pub const START: &str = "user.start";
pub const STOP: &str = "user.stop";
const FILE: INodeNo = INodeNo(2);
/// Nothing about the file ever changes.
const TTL: Duration = Duration::from_secs(1 << 30);
const PR_SET_IO_FLUSHER: libc::c_int = 57;

struct Disk {
    backing: File,
    size: u64,
    trace_path: PathBuf,
    trace: Mutex<Option<TraceWriter<BufWriter<File>>>>,
}

impl Disk {
    fn attr(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: self.size,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == FILE {
                FileType::RegularFile
            } else {
                FileType::Directory
            },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    fn note(&self, action: Action, bytes: Range<u64>) -> io::Result<()> {
        self.trace
            .lock()
            .as_mut()
            .map_or(Ok(()), |trace| trace.add(action, bytes))
    }

    fn switch_trace(&self, on: bool) -> io::Result<()> {
        let mut trace = self.trace.lock();
        trace.take().map_or(Ok(()), TraceWriter::finish)?;
        if on {
            *trace = Some(TraceWriter::new(BufWriter::new(File::create(
                &self.trace_path,
            )?)));
        }
        Ok(())
    }
}

fn answer(reply: ReplyEmpty, done: io::Result<()>) {
    match done {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

impl fuser::Filesystem for Disk {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&TTL, &self.attr(FILE), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attr(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        match self.backing.read_at(&mut bytes, offset) {
            Ok(len) => reply.data(&bytes[..len]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.backing.write_all_at(data, offset);
        match written.and_then(|()| self.note(Action::Write, offset..offset + data.len() as u64)) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.note(Action::Flush, 0..0));
    }

    /// A discard, or a request to write zeros, which a card also serves by forgetting the bytes.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let punched =
            fallocate(&self.backing, punch, offset as _, length as _).map_err(io::Error::from);
        answer(
            reply,
            punched.and_then(|()| self.note(Action::Trim, offset..offset + length)),
        );
    }

    fn setxattr(
        &self,
        _: &Request,
        _: INodeNo,
        name: &OsStr,
        _: &[u8],
        _: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        answer(reply, self.switch_trace(name == START));
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: fuser::ReplyXattr) {
        reply.error(fuser::Errno::ENOSYS);
    }
}

/// Serves the file that is standard output on the FUSE connection that is standard input, until
/// the kernel has no more use for it.
pub fn serve_disk(trace: &Path) -> Result<()> {
    // Without this, the kernel could ask this process for memory by writing to its own disk.
    // SAFETY: the request takes only numbers.
    unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) };
    let serve = || {
        let backing = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let disk = Disk {
            size: backing.metadata()?.len(),
            backing,
            trace_path: trace.into(),
            trace: Mutex::default(),
        };
        let connection = io::stdin().as_fd().try_clone_to_owned()?;
        Session::from_fd(disk, connection, SessionACL::All, Config::default())?.run()
    };
    serve().map_err(Error::host(Path::new("the traced disk")))
}
