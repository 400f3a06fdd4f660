//! The files that are open for writing, for which the kernel may hold bytes that the daemon has
//! not seen: those stored through a mapping, or written under `writeback`.

use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use fuser::{FileHandle, INodeNo, Notifier};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::fs::InodeId;

/// The kernel locks the last page of a write until the answer, if it has only a part of that page.
/// It never serves such a page, so the answer waits no longer than this for it to be dropped.
const LOCKED_PAGE: Duration = Duration::from_millis(50);

/// What an open file can do. It is also the file's handle, so that its release tells it again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Use {
    Reads,
    /// Each of its writes arrives before the system call returns.
    WritesThrough,
    WritesBack,
}

#[derive(Default)]
pub(super) struct Writers {
    open: Mutex<FxHashMap<(InodeId, Use), u64>>,
    kernel: OnceLock<Notifier>,
}

impl Writers {
    pub fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    pub fn open(&self, file: InodeId, flags: i32, writeback: bool) -> FileHandle {
        let how = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => return FileHandle(Use::Reads as u64),
            libc::O_WRONLY if !writeback => Use::WritesThrough,
            _ => Use::WritesBack,
        };
        *self.open.lock().entry((file, how)).or_default() += 1;
        FileHandle(how as u64)
    }

    /// Whether the kernel may keep bytes that are written through this open file.
    pub fn caches(handle: FileHandle) -> bool {
        handle.0 == Use::WritesBack as u64
    }

    pub fn release(&self, file: InodeId, handle: FileHandle) {
        let mut uses = [Use::WritesThrough, Use::WritesBack].into_iter();
        let Some(how) = uses.find(|&how| how as u64 == handle.0) else {
            return;
        };
        let mut open = self.open.lock();
        if let Some(others @ 1..) = open.remove(&(file, how)).map(|count| count - 1) {
            open.insert((file, how), others);
        }
    }

    pub fn any(&self, file: InodeId) -> bool {
        self.may_hold_bytes(file) || self.open.lock().contains_key(&(file, Use::WritesThrough))
    }

    pub fn may_hold_bytes(&self, file: InodeId) -> bool {
        self.open.lock().contains_key(&(file, Use::WritesBack))
    }

    /// Has the kernel forget a file's attributes, and keep its pages. This waits for nothing.
    pub fn expire_attr(&self, file: InodeId) {
        if let Some(kernel) = self.kernel.get() {
            // It fails only if the kernel does not know the file, and so has nothing to forget.
            let _ = kernel.inval_inode(INodeNo(file.0), -1, 0);
        }
    }

    /// Puts bytes into the kernel's cache. It needs what [`Self::write_back`] does.
    pub fn store(&self, file: InodeId, offset: u64, bytes: &[u8]) {
        if let Some(kernel) = self.kernel.get() {
            // After a failure the kernel asks for them as usual.
            let _ = kernel.store(INodeNo(file.0), offset, bytes);
        }
    }

    /// Has the kernel write back what it holds of `bytes`, and drop those pages from its cache.
    ///
    /// That takes further calls, so no lock may be held, and a listener must be free for them.
    pub fn write_back(&self, file: InodeId, bytes: Range<u64>) {
        // A length of 0 means the whole rest.
        let len = i64::try_from(bytes.end).map_or(0, |end| end - bytes.start as i64);
        if let Some(kernel) = self.kernel.get().filter(|_| !bytes.is_empty())
            && let Ok(start) = i64::try_from(bytes.start)
            && let Err(error) = kernel.inval_inode(INodeNo(file.0), start, len)
        {
            log::warn!("the kernel did not write inode {} back: {error}", file.0);
        }
    }

    /// Answers a write whose `bytes` were refused. The kernel has copied them into its cache
    /// already, and some versions would go on serving them. It needs what [`Self::write_back`] does.
    pub fn refuse(
        &self,
        file: InodeId,
        bytes: Range<u64>,
        size: u64,
        answer: impl FnOnce() + Send,
    ) {
        let (dropping, dropped) = crossbeam_channel::bounded::<()>(0);
        std::thread::scope(|scope| {
            // Without a thread the reply is dropped, which gives `EIO`.
            let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
                let _ = dropped.recv_timeout(LOCKED_PAGE);
                answer();
            });
            self.write_back(file, bytes.start..bytes.end.min(size));
            drop(dropping);
        });
        // Nobody can read past the end yet, so an append need not wait.
        self.write_back(file, bytes.start.max(size)..bytes.end);
    }
}
