//! One writer for each image or device.
//!
//! `flock` guards the image. Its holder also keeps a record lock, the busy mark, until it
//! starts to close. So a newcomer can tell a daemon at work, and give up, from one that is
//! flushing after `umount`, and wait.

use std::any::Any;
use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};

use super::{Device, Mtd};
use crate::{Error, Result};

/// How long a daemon may take to notice that it was unmounted.
const GRACE: Duration = Duration::from_millis(1500);
/// How long it may then take to flush.
const FLUSH_LIMIT: Duration = Duration::from_secs(120);

fn record_lock(kind: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 1,
        l_pid: 0,
    }
}

/// The mark only spares others a wait, so a host without record locks is no error.
fn mark_busy(file: &File, busy: bool) {
    let kind = if busy { libc::F_RDLCK } else { libc::F_UNLCK };
    let _ = fcntl(file, FcntlArg::F_OFD_SETLK(&record_lock(kind)));
}

fn is_busy(file: &File) -> bool {
    let mut probe = record_lock(libc::F_WRLCK);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok()
        && i32::from(probe.l_type) != libc::F_UNLCK
}

fn wait_for(file: &File, path: &Path, exclusive: bool) -> Result<()> {
    let start = Instant::now();
    loop {
        match if exclusive {
            file.try_lock()
        } else {
            file.try_lock_shared()
        } {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(error)) => return Err(Error::host(path)(error)),
            Err(TryLockError::WouldBlock) => {}
        }
        if start.elapsed() > if is_busy(file) { GRACE } else { FLUSH_LIMIT } {
            return Err(Error::InUse(path.to_owned()));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Locks an image until `file` is closed, waiting for a holder that is on its way out.
pub fn acquire(file: &File, path: &Path, exclusive: bool) -> Result<()> {
    wait_for(file, path, exclusive)?;
    mark_busy(file, true);
    Ok(())
}

/// Waits until a holder that is on its way out has left. One that stays gives [`Error::InUse`].
pub fn wait_until_free(path: &Path, readers_too: bool) -> Result<()> {
    wait_for(
        &File::open(path).map_err(Error::host(path))?,
        path,
        readers_too,
    )
}

impl dyn Device {
    fn locked_file(&self) -> Option<&File> {
        match (self as &dyn Any).downcast_ref::<Mtd>() {
            Some(mtd) => Some(mtd.locked_file()),
            None => self.emulator()?.locked_file(),
        }
    }

    /// Tells other programs to wait for the device, and not to give up.
    pub fn announce_closing(&self) {
        if let Some(file) = self.locked_file() {
            mark_busy(file, false);
        }
    }

    /// Gives up a reader's lock so that `open` can take the writer's, and takes it back if that fails.
    pub fn make_way<T>(&self, open: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(reader) = self.locked_file() else {
            return open();
        };
        // Should either call fail, `open` finds the device in use, or another reader still guards it.
        let _ = reader.unlock();
        open().inspect_err(|_| drop(reader.lock_shared()))
    }
}
