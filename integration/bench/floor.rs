//! A FUSE daemon that does nothing, to show what small calls cost in FUSE alone.
//!
//! It has one file, `data`, in memory, checks nothing, and polls for the next call. It keeps
//! nothing between mounts, so the file is there from the start. Its long calls are not tuned.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite, Request,
    Session, WriteFlags,
};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

const TTL: Duration = Duration::from_secs(86_400);
const DATA: INodeNo = INodeNo(2);
/// Together they take far longer than a caller needs to make its next call.
const POLLS: usize = 1000;

struct Floor {
    bytes: Mutex<Vec<u8>>,
    device: Arc<OnceLock<OwnedFd>>,
}

impl Floor {
    fn attr(&self, ino: INodeNo) -> FileAttr {
        let size = self.bytes.lock().len() as u64;
        FileAttr {
            ino,
            size,
            blocks: size / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == DATA {
                FileType::RegularFile
            } else {
                FileType::Directory
            },
            perm: 0o755,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    fn await_call(&self) {
        let mut watched = [PollFd::new(self.device.wait().as_fd(), PollFlags::POLLIN)];
        (0..POLLS).find(|_| poll(&mut watched, PollTimeout::ZERO) != Ok(0));
    }
}

impl fuser::Filesystem for Floor {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Or the kernel would ask for `security.capability` before every write.
        let _ = config.add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name == "data" {
            true => reply.entry(&TTL, &self.attr(DATA), Generation(0)),
            false => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attr(inode));
        self.await_call();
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
        reply.data(&self.bytes.lock()[offset as usize..][..size as usize]);
        self.await_call();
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
        reply.written(data.len() as u32);
        self.bytes.lock()[offset as usize..][..data.len()].copy_from_slice(data);
        self.await_call();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
        self.await_call();
    }
}

/// Serves `mnt` until it is unmounted, with a file of so many MiB.
pub fn serve(mib: usize) {
    let (bytes, device) = (
        Mutex::new(vec![1; mib << 20]),
        Arc::<OnceLock<_>>::default(),
    );
    let floor = Floor {
        bytes,
        device: device.clone(),
    };
    let session = Session::new(floor, "mnt", &Config::default()).unwrap();
    device.get_or_init(|| session.as_fd().try_clone_to_owned().unwrap());
    session.spawn().unwrap().join().unwrap();
}
