//! A mount that this process serves, so that it knows the codes and policies registered here.

use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::fuse::{self, MountOptions, table};
use crate::{Error, Result};

/// A child that another thread is starting holds this process's open files for a moment.
const PATIENCE: Duration = Duration::from_secs(1);

/// A mounted image. Dropping it unmounts too, but cannot report a failure.
#[must_use = "dropping a mount unmounts it"]
#[derive(Debug)]
pub struct Mount {
    image: PathBuf,
    dir: PathBuf,
    server: Option<JoinHandle<Result<()>>>,
}

/// Mounts an image on `dir`, which is made if need be, and serves it from threads of this process.
///
/// `options` are those of `cflashfs mount -o`, such as `"ro"` or `"commit=1,cache_policy=lfu"`.
/// Mounting needs `/dev/fuse`, and without root `fusermount3`. A process that ends before it has
/// unmounted is like a power cut, and leaves a dead mount, which the next one on `dir` clears.
pub fn mount(image: impl AsRef<Path>, dir: impl AsRef<Path>, options: &str) -> Result<Mount> {
    let options: MountOptions = options.parse().map_err(Error::Invalid)?;
    if options.remount {
        return Err(Error::Invalid("remount cannot start a mount".into()));
    }
    // The working directory may change while it is mounted.
    let (image, dir) = (image.as_ref(), dir.as_ref());
    let image = table::real_path(image)?;
    let dir = std::path::absolute(dir).map_err(Error::host(dir))?;
    let (ready, readiness) = crossbeam_channel::bounded(1);
    let paths = (image.clone(), dir.clone());
    let server = std::thread::spawn(move || {
        let ready = move || ready.send(()).unwrap_or_default();
        fuse::mount(&paths.0, &paths.1, &options, &[], ready)
    });
    if readiness.recv().is_err() {
        return Err(outcome(server).expect_err("a mount ends well only after it was ready"));
    }
    let server = Some(server);
    Ok(Mount { image, dir, server })
}

fn outcome(server: JoinHandle<Result<()>>) -> Result<()> {
    let panicked = |_| Err(Error::Invalid("the mount's thread panicked".into()));
    server.join().unwrap_or_else(panicked)
}

impl Mount {
    /// Unmounts, and returns once everything is on the chip and the image is free.
    ///
    /// # Errors
    ///
    /// If the last changes could not be written, or if files on the mount are still open. In that
    /// case it leaves its folder at once, and ends when they are closed.
    pub fn unmount(mut self) -> Result<()> {
        self.end()
    }

    fn end(&mut self) -> Result<()> {
        let Some(server) = self.server.take() else {
            return Ok(());
        };
        // Someone else may have unmounted it.
        if let Some(own) = table::mount_on(&self.dir)?.filter(|mount| mount.is_of(&self.image)) {
            let deadline = Instant::now() + PATIENCE;
            while let Err(error) = own.detach(false) {
                if Instant::now() > deadline {
                    return own.detach(true).and(Err(error));
                }
                std::thread::sleep(PATIENCE / 50);
            }
        }
        outcome(server)?;
        table::await_release(&self.image)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = self.end() {
            log::warn!("{error}");
        }
    }
}
