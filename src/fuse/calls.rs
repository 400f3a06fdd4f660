//! Each FUSE call, translated: its arguments for the service, and the result for the kernel.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::caller::Caller;
use super::convert::{
    self, TTL, absent, errno, file_attr, file_type, id, new_file, send_attr, send_created,
    send_entry,
};
use super::remount;
use super::service::{Event, Origin, Seek, Service};
use crate::Error;
use crate::fs::{Attr, FileKind, NewFile, SetAttr};
use crate::wear::blame::{FileOp, Name};

const MAX_WRITE: u32 = 1 << 20;

/// Not `FUSE_ASYNC_DIO`: the kernel keeps the pages that it reads during such a write.
const WANTED: [InitFlags; 11] = [
    InitFlags::FUSE_MAX_PAGES,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_NO_OPENDIR_SUPPORT,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_HAS_IOCTL_DIR,
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DONT_MASK,
    // Spares the kernel asking for `security.capability` before every write.
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
];

pub(super) struct Calls(pub Arc<Service>);

/// Replies with the error, or else with what `$send` makes of the value.
macro_rules! send {
    ($reply:ident, $result:expr, |$value:pat_param| $send:expr) => {{
        let result: crate::Result<_> = $result;
        match result {
            Ok($value) => $send,
            Err(error) => $reply.error(errno(&error)),
        }
    }};
}

/// A whole call on a listener's thread. Without a `$send`, the reply is empty.
macro_rules! answer {
    ($calls:ident, $reply:ident, $result:expr) => {
        answer!($calls, $reply, $result, |()| $reply.ok())
    };
    ($calls:ident, $reply:ident, $result:expr, |$value:pat_param| $send:expr) => {{
        $calls.0.volume.listeners.begin_call();
        send!($reply, $result, |$value| $send);
        $calls.0.volume.after_answer();
    }};
}

impl Calls {
    /// Gives a call that waits for further calls a thread of its own, so that the listeners stay free for those.
    fn aside(&self, call: impl FnOnce(&Service) + Send + 'static) {
        let service = self.0.clone();
        // Without a thread the reply is dropped, which gives `EIO`.
        let _ = std::thread::Builder::new().spawn(move || call(&service));
    }

    fn make(&self, request: &Request, (dir, name): Name<'_>, new: NewFile) -> crate::Result<Attr> {
        self.0
            .make(Caller::of(request), FileOp::Create((dir, name)), |fs| {
                fs.create(dir, name, new)
            })
    }

    fn make_entry(&self, request: &Request, name: Name<'_>, new: NewFile, reply: ReplyEntry) {
        answer!(self, reply, self.make(request, name, new), |attr| {
            send_entry(reply, &attr)
        });
    }
}

impl fuser::Filesystem for Calls {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let writeback = self
            .0
            .writeback()
            .then_some(InitFlags::FUSE_WRITEBACK_CACHE);
        for flag in WANTED.into_iter().chain(writeback) {
            if config.add_capabilities(flag).is_err() {
                log::info!("the kernel lacks {flag:?}");
            }
        }
        let most = self
            .0
            .volume
            .read()
            .chip()
            .spec()
            .share_of_memory(MAX_WRITE as usize);
        let set = config.set_max_write(most as u32);
        set.map(drop).map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn destroy(&mut self) {
        self.0.announce(Event::Unmounted);
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(self, reply, self.0.lookup(id(parent), name), |found| {
            send_entry(reply, &found.unwrap_or_else(absent))
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, times: u64) {
        self.0.volume.forget(id(inode), times);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(self, reply, self.0.attr(id(inode)), |attr| {
            send_attr(reply, &attr)
        });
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
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        unprivileged: bool,
        reply: ReplyAttr,
    ) {
        let (caller, file, now) = (Caller::of(request), id(inode), SystemTime::now());
        let [atime, mtime] = [atime, mtime].map(|time| time.map(|time| convert::time(time, now)));
        let (perm, ctime) = (mode.map(|mode| mode as u16), ctime.or(Some(now)));
        let set = SetAttr {
            perm,
            uid,
            gid,
            size,
            atime,
            mtime,
            ctime,
        };
        let (stores_first, truncates) = (self.0.stores_must_precede(file, &set), size.is_some());
        if truncates {
            self.0.prefill.begin_truncation();
        }
        let set_attr = move |service: &Service| {
            let attr = service.set_attr(caller, file, set, unprivileged);
            if truncates {
                service.prefill.end_truncation();
            }
            attr
        };
        if stores_first || truncates && self.0.prefill.is_storing(file) {
            return self.aside(move |service| {
                service.prefill.wait(file);
                if stores_first {
                    service.writers.write_back(file, 0..u64::MAX);
                }
                send!(reply, set_attr(service), |attr| send_attr(reply, &attr));
            });
        }
        answer!(self, reply, set_attr(&self.0), |attr| send_attr(
            reply, &attr
        ));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        answer!(
            self,
            reply,
            self.0.volume.read().read_link(id(inode)),
            |target| reply.data(target.as_bytes())
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = FileKind::from_mode(mode).unwrap_or(FileKind::File);
        let new = new_file(kind, mode, umask, owner);
        self.make_entry(request, (id(parent), name), NewFile { rdev, ..new }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_file(FileKind::Directory, mode, umask, owner);
        self.make_entry(request, (id(parent), name), new, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        answer!(
            self,
            reply,
            self.0.make(
                Caller::of(request),
                FileOp::Create((id(parent), name)),
                |fs| fs.symlink(id(parent), name, target, owner.uid, owner.gid)
            ),
            |attr| send_entry(reply, &attr)
        );
    }

    fn link(
        &self,
        request: &Request,
        inode: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        answer!(
            self,
            reply,
            self.0.make(
                Caller::of(request),
                FileOp::Link(id(inode), (id(parent), name)),
                |fs| fs.link(id(inode), id(parent), name)
            ),
            |attr| send_entry(reply, &attr)
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(FileKind::File, mode, umask, owner);
        answer!(
            self,
            reply,
            self.make(request, (id(parent), name), new),
            |attr| send_created(
                reply,
                &attr,
                self.0.open(Caller::of(request), attr.inode, flags)
            )
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(FileKind::File, mode, umask, owner);
        answer!(
            self,
            reply,
            self.0.make(
                Caller::of(request),
                FileOp::Create((id(parent), "(unnamed)".as_ref())),
                |fs| fs.create_unnamed(id(parent), new)
            ),
            |attr| {
                // The kernel takes the one link away itself.
                let linked = Attr { links: 1, ..attr };
                send_created(
                    reply,
                    &linked,
                    self.0.open(Caller::of(request), attr.inode, flags),
                )
            }
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, op) = (Caller::of(request), FileOp::Remove((id(parent), name)));
        answer!(
            self,
            reply,
            self.0.remove(caller, op, |fs| fs.unlink(id(parent), name))
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, op) = (Caller::of(request), FileOp::Remove((id(parent), name)));
        answer!(
            self,
            reply,
            self.0
                .remove(caller, op, |fs| fs.remove_dir(id(parent), name))
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = ((id(parent), name), (id(new_parent), new_name));
        let exchange = flags.contains(RenameFlags::RENAME_EXCHANGE);
        let (caller, op) = (Caller::of(request), FileOp::Rename { from, to, exchange });
        let rename = |(how, left)| {
            self.0
                .remove(caller, op, |fs| fs.rename_leaving(from, to, how, left))
        };
        answer!(self, reply, convert::rename(flags, owner).and_then(rename));
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let file = id(inode);
        let handle = self.0.open(Caller::of(request), file, flags.0);
        let opened = move |reply: ReplyOpen| reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE);
        if self.0.prefill.is_storing(file) {
            return self.aside(move |service| {
                service.prefill.wait(file);
                opened(reply);
            });
        }
        answer!(self, reply, Ok(()), |()| opened(reply));
    }

    /// An open directory needs no state here, and `ENOSYS` tells the kernel to stop asking.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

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
        self.0.release(id(inode), handle);
        answer!(self, reply, Ok(()));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let (volume, size) = (&self.0.volume, size as usize);
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size), 0);
            let mut read = || {
                let _busy = volume.listeners.begin_read(size);
                volume.read().read(id(inode), offset, &mut buffer[..size])
            };
            answer!(self, reply, read(), |len| {
                reply.data(&buffer[..len]);
                if flags.0 & (libc::O_DIRECT | libc::O_ACCMODE) == libc::O_RDONLY {
                    self.0.prefill.note_read(volume, id(inode), offset, size);
                }
            });
        });
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let origin = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => Origin::Cache,
            false => Origin::Call { unprivileged },
        };
        let (caller, file) = (Caller::of(request), id(inode));
        self.0.volume.listeners.begin_call();
        let written = self.0.write(caller, file, offset, data, origin);
        let refused = [*written.as_ref().unwrap_or(&0), data.len()];
        let [start, end] = refused.map(|len| offset.saturating_add(len as u64));
        let answer = move || send!(reply, written, |done| reply.written(done as u32));
        if start == end {
            answer();
        } else if origin == Origin::Cache {
            // The kernel would go on serving the refused pages, and keeps them until the answer.
            answer();
            self.aside(move |service| service.writers.write_back(file, start..end));
        } else {
            self.aside(move |service| {
                let attr = service.volume.read().attr(file);
                let size = attr.map_or(0, |attr| attr.size);
                service.writers.refuse(file, start..end, size, answer);
            });
        }
        self.0.volume.after_answer();
    }

    fn fsync(&self, request: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(
            self,
            reply,
            self.0.sync(Caller::of(request), FileOp::Sync(id(inode)))
        );
    }

    fn fsyncdir(&self, request: &Request, dir: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(
            self,
            reply,
            self.0.sync(Caller::of(request), FileOp::SyncDir(id(dir)))
        );
    }

    fn syncfs(&self, request: &Request, dir: INodeNo, reply: ReplyEmpty) {
        answer!(
            self,
            reply,
            self.0.sync(Caller::of(request), FileOp::SyncDir(id(dir)))
        );
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectory,
    ) {
        let mut list = || {
            self.0.list(id(dir), cookie, |_, entry, next| {
                let (inode, kind) = (INodeNo(entry.inode.0), file_type(entry.kind));
                Ok(reply.add(inode, next, kind, &entry.name))
            })
        };
        answer!(self, reply, list());
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let mut list = || {
            self.0.list_files(id(dir), cookie, |name, attr, next| {
                let (generation, attr) = (convert::generation(attr), file_attr(attr));
                reply.add(attr.ino, next, name, &TTL, &attr, generation)
            })
        };
        answer!(self, reply, list());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(self, reply, Ok(self.0.volume.usage()), |usage| {
            convert::send_usage(reply, usage)
        });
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
        let (caller, exists) = (Caller::of(request), convert::must_exist(flags));
        answer!(
            self,
            reply,
            self.0
                .set_xattr(caller, id(inode), name, Some(value), exists)
        );
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        answer!(self, reply, self.0.xattr(id(inode), name), |value| {
            convert::send_xattr(reply, size, &value)
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        answer!(
            self,
            reply,
            self.0.xattr_names(Caller::of(request), id(inode)),
            |names| convert::send_names(reply, size, &names)
        );
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        answer!(
            self,
            reply,
            self.0.set_xattr(caller, id(inode), name, None, None)
        );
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
        let (file, extend) = (id(inode), mode & libc::FALLOC_FL_KEEP_SIZE == 0);
        let fallocate = || {
            self.0
                .step(Caller::of(request), FileOp::Change(file), |fs| {
                    match mode & !libc::FALLOC_FL_KEEP_SIZE {
                        0 => fs.allocate(file, offset, len, extend),
                        libc::FALLOC_FL_PUNCH_HOLE => fs.punch_hole(file, offset, len),
                        libc::FALLOC_FL_ZERO_RANGE => fs.zero_range(file, offset, len, extend),
                        _ => Err(Error::Posix(libc::EOPNOTSUPP)),
                    }
                })
        };
        answer!(self, reply, fallocate());
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = if whence == libc::SEEK_DATA {
            Seek::Data
        } else {
            Seek::Hole
        };
        let (file, from) = (id(inode), offset as u64);
        if self.0.writers.may_hold_bytes(file) {
            return self.aside(move |service| {
                let found = service.seek_with_kernel(file, from, seek);
                send!(reply, found, |found| convert::send_offset(reply, found));
            });
        }
        answer!(self, reply, self.0.seek(file, from, seek), |found| {
            convert::send_offset(reply, found)
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        text: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let call = match command {
            remount::PREPARE => Service::prepare_remount,
            remount::COMPLETE => Service::complete_remount,
            _ => return reply.error(Errno::ENOTTY),
        };
        let objection = || call(&self.0, Caller::of(request), &remount::decode(text)).err();
        answer!(self, reply, Ok(objection()), |objection| {
            let text = objection.map_or(String::new(), |error| error.to_string());
            reply.ioctl(0, &remount::encode(&text))
        });
    }
}
