//! Each FUSE request, as a look at the tree or as calls on it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, BsdFileFlags, FileHandle, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow, WriteFlags,
};
use nix::errno::Errno;

use super::dispatch::{Calls, send};
use super::handles::{Handles, READING};
use super::shown::{Change, TREE};
use crate::fuse::convert::{self, TTL, file_attr};
use crate::lab::recording::recorder::{Stores, caller};
use crate::lab::recording::{AllocateMode, Attributes, Call, FileId, MAX_BYTES, NewNode, SyncKind};
use crate::{Attr, FileKind};

/// The kernel has applied the umask to `mode`.
fn new_node(kind: FileKind, mode: u32, Owner { uid, gid }: Owner) -> NewNode {
    let node = NewNode::new(kind, mode as u16 & 0o7777);
    NewNode { uid, gid, ..node }
}

impl fuser::Filesystem for Calls {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these, writes only come in smaller pieces, and stores a little later.
        let _ = config.add_capabilities(InitFlags::FUSE_MAX_PAGES);
        let _ = config.set_max_background(u16::MAX);
        let set = config.set_max_write(MAX_BYTES as u32);
        set.map(drop).map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let mut shown = self.shared.shown.lock();
        if dir == INodeNo::ROOT {
            let root = (name == TREE).then_some(FileId::ROOT).ok_or(Errno::ENOENT);
            // The name is asked for each time, as it may lead to another tree by then.
            return send!(reply, shown.hand_out(root?), |attr| {
                reply.entry(&Duration::ZERO, &file_attr(&attr), Generation(0))
            });
        }
        let found = shown.entry(dir, name).map(|at| shown.tree.lookup(&at));
        send!(
            reply,
            found?.map(|file| shown.hand_out(file)).transpose(),
            |attr| { convert::send_entry(reply, &attr.unwrap_or_else(convert::absent)) }
        )
    }

    fn forget(&self, _: &Request, inode: INodeNo, times: u64) {
        let mut shown = self.shared.shown.lock();
        if let Ok(file) = shown.id(inode) {
            let left = shown.lookups.remove(&file).filter(|&held| held > times);
            shown.lookups.extend(left.map(|held| (file, held - times)));
            shown.sweep(file);
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        send!(reply, self.shared.shown.lock().attr(inode), |attr| reply
            .attr(&TTL, &file_attr(&attr)))
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let (thread, now) = (request.pid(), SystemTime::now());
        // A truncation sets the time by itself.
        let [atime, mtime] = [atime, mtime].map(|time| {
            let time = time.filter(|_| size.is_none());
            time.map(|time| convert::time(time, now))
        });
        let perm = mode.map(|mode| mode as u16 & 0o7777);
        let set = Attributes {
            perm,
            uid,
            gid,
            atime,
            mtime,
        };
        // The kernel holds a file's stores back while it is truncated.
        let stores = size.map_or(Stores::First, |_| Stores::Later);
        self.aside(move |shared, _| {
            let mut change = shared.enter(thread, stores);
            let mut set_all = || {
                let file = change.shown.id(inode)?;
                size.map(|size| change.call(Call::Truncate { file, size }))
                    .transpose()?;
                if set != Attributes::default() {
                    change.call(Call::SetAttr { file, set })?;
                }
                change.shown.attr(inode)
            };
            send!(reply, set_all(), |attr| reply.attr(&TTL, &file_attr(&attr)))
        });
    }

    /// The kernel asks only where it checks no permissions itself. The answer is the one for root.
    fn access(&self, _: &Request, inode: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        let attr = self.shared.shown.lock().attr(inode);
        let runs = |attr: Attr| attr.kind == FileKind::Directory || attr.perm & 0o111 != 0;
        let allowed = attr.map(|attr| runs(attr) || !wanted.contains(AccessFlags::X_OK));
        send!(reply, allowed?.then_some(()).ok_or(Errno::EACCES))
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let shown = self.shared.shown.lock();
        send!(reply, shown.node(inode), |node| reply
            .data(node.target.as_bytes()))
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = new_node(
            FileKind::from_mode(mode).unwrap_or(FileKind::File),
            mode,
            owner,
        );
        self.make(request, (dir, name), NewNode { rdev, ..node }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            request,
            (dir, name),
            new_node(FileKind::Directory, mode, owner),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (node, target) = (new_node(FileKind::Symlink, 0o777, owner), target.into());
        self.make(request, (dir, name), NewNode { target, ..node }, reply);
    }

    fn link(
        &self,
        request: &Request,
        inode: INodeNo,
        dir: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.change(request, move |change, _| {
            let mut link = || {
                let (file, at) = (change.shown.id(inode)?, change.shown.entry(dir, &name)?);
                change.call(Call::Link { file, at })?;
                change.shown.hand_out(file)
            };
            send!(reply, link(), |attr| convert::send_entry(reply, &attr))
        });
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let node = new_node(FileKind::File, mode, owner);
        self.make_open(request, (dir, Some(name.into())), node, flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(
            request,
            (dir, None),
            new_node(FileKind::File, mode, owner),
            flags,
            reply,
        );
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, dir, name, reply);
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, dir, name, reply);
    }

    fn rename(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        self.call_on(request, dir, reply, move |_, shown| {
            // The kernel has seen to `RENAME_NOREPLACE`.
            if flags.bits() & libc::RENAME_WHITEOUT != 0 {
                return Err(Errno::EINVAL);
            }
            let ((file, from), to) = (shown.named(dir, &name)?, shown.entry(new_dir, &new_name)?);
            let exchange = flags.contains(RenameFlags::RENAME_EXCHANGE);
            Ok(Call::Rename {
                file,
                from,
                to,
                exchange,
            })
        });
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if flags.0 & libc::O_ACCMODE == libc::O_RDONLY {
            return reply.opened(READING, FopenFlags::FOPEN_KEEP_CACHE);
        }
        self.change(request, move |change, handles| {
            let file = change.shown.id(inode);
            send!(reply, handles.open(change, file?, flags.0), |handle| {
                reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE)
            })
        });
    }

    /// Nobody waits for this request, so it is done at once, to keep it ahead of the next.
    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let Some(open) = self.handles.opens.lock().remove(&handle.0) else {
            return reply.ok();
        };
        let mut change = self.shared.change(open.program);
        if let Some(journal) = change.journal.filter(|_| open.mappable) {
            journal.count_mappable(-1);
        }
        let file = change.shown.id(inode);
        send!(reply, change.call(Call::Close { file: file? }))
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (shown, mut buffer) = (self.shared.shown.lock(), vec![0; size as usize]);
        send!(
            reply,
            shown
                .node(inode)?
                .content
                .read(offset, &mut buffer)
                .or(Err(Errno::EIO)),
            |len| { reply.data(&buffer[..len]) }
        )
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        origin: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mapped = origin.contains(WriteFlags::FUSE_WRITE_CACHE);
        let (bytes, len) = (data.to_vec(), data.len() as u32);
        let write = move |change: &mut Change<'_>, _: &Handles| {
            let file = change.shown.id(inode);
            let done = file.and_then(|file| {
                change.call(Call::Write {
                    file,
                    offset,
                    bytes,
                    mapped,
                })
            });
            send!(reply, done, |()| reply.written(len))
        };
        if mapped {
            // The kernel sends these itself, and other calls wait for them.
            let opener = self
                .handles
                .opens
                .lock()
                .get(&handle.0)
                .map(|open| open.program.clone());
            return write(
                &mut self.shared.change(opener.unwrap_or_default()),
                &self.handles,
            );
        }
        if flags.0 & libc::O_DSYNC != 0 {
            let mut syncing = self.handles.syncing.lock();
            let earlier = syncing
                .get(&request.pid())
                .filter(|(file, range)| (*file, range.end) == (inode, offset));
            let start = earlier.map_or(offset, |(_, range)| range.start);
            syncing.insert(
                request.pid(),
                (inode, start..offset.saturating_add(len.into())),
            );
        }
        self.change(request, write);
    }

    fn fsync(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        let thread = request.pid();
        let written = self.handles.syncing.lock().remove(&thread);
        let written = written.filter(|(file, _)| *file == inode);
        self.aside(move |shared, _| {
            let may_map = shared
                .journal
                .as_ref()
                .is_some_and(|journal| journal.may_have_stores());
            let kind = match (written, data_only) {
                (Some((_, range)), true) => SyncKind::ODsync(range),
                (Some((_, range)), false) => SyncKind::OSync(range),
                (None, true) if may_map => caller::msync_range(thread, inode.0)
                    .map_or(SyncKind::Fdatasync, SyncKind::Msync),
                (None, true) => SyncKind::Fdatasync,
                (None, false) => SyncKind::Fsync,
            };
            let mut change = shared.enter(thread, Stores::First);
            let file = change.shown.id(inode);
            let done = file.and_then(|file| change.call(Call::Sync { file, kind }));
            send!(reply, done)
        });
    }

    fn fsyncdir(
        &self,
        request: &Request,
        dir: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        match dir {
            // A program may sync the folder above its own, too.
            INodeNo::ROOT => reply.ok(),
            _ => self.fsync(request, dir, handle, data_only, reply),
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.handles.next(), FopenFlags::empty());
    }

    /// A listing is taken at its start, so that removing names meanwhile skips no other.
    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let mut listings = self.handles.listings.lock();
        let mut list = || {
            if offset == 0 || !listings.contains_key(&handle.0) {
                listings.insert(handle.0, self.shared.shown.lock().listing(dir)?);
            }
            let mut rest = listings[&handle.0].iter().zip(1..).skip(offset as usize);
            rest.find(|((inode, kind, name), next)| reply.add(*inode, *next, *kind, name));
            Ok(())
        };
        send!(reply, list())
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.handles.listings.lock().remove(&handle.0);
        reply.ok();
    }

    /// The room is that of `$TMPDIR`, where the bytes are.
    #[allow(
        clippy::unnecessary_cast,
        reason = "they have 32 bits on some machines"
    )]
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        send!(
            reply,
            nix::sys::statvfs::statvfs(&std::env::temp_dir()),
            |host| {
                let pages = |blocks| blocks * host.fragment_size() as u64 / 4096;
                let [all, free] = [host.blocks() as u64, host.blocks_available() as u64].map(pages);
                reply.statfs(all, free, free, all, free, 4096, 255, 4096)
            }
        )
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (name.to_owned(), Some(value.to_vec()));
        self.call_on(request, inode, reply, move |file, shown| {
            match (
                convert::must_exist(flags),
                shown.node(inode)?.xattrs.contains_key(&name),
            ) {
                (Some(true), false) => Err(Errno::ENODATA),
                (Some(false), true) => Err(Errno::EEXIST),
                _ => Ok(Call::SetXattr { file, name, value }),
            }
        });
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, value) = (name.to_owned(), None);
        self.call_on(request, inode, reply, move |file, _| {
            Ok(Call::SetXattr { file, name, value })
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let shown = self.shared.shown.lock();
        let value = shown
            .node(inode)
            .ok()
            .and_then(|node| node.xattrs.get(name));
        send!(reply, value.ok_or(Errno::ENODATA), |value| {
            convert::send_xattr(reply, size, value)
        })
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let shown = self.shared.shown.lock();
        let names = shown
            .node(inode)
            .into_iter()
            .flat_map(|node| node.xattrs.keys());
        convert::send_names(reply, size, &names.cloned().collect::<Vec<_>>());
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.call_on(request, inode, reply, move |file, _| {
            Ok(Call::Allocate {
                file,
                range: offset..offset.saturating_add(len),
                keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
                mode: match mode & !libc::FALLOC_FL_KEEP_SIZE {
                    0 => AllocateMode::Reserve,
                    libc::FALLOC_FL_PUNCH_HOLE => AllocateMode::PunchHole,
                    libc::FALLOC_FL_ZERO_RANGE => AllocateMode::ZeroRange,
                    _ => return Err(Errno::EOPNOTSUPP),
                },
            })
        });
    }
}
