//! Linux's own filesystems as targets: ext4, F2FS and FAT on a loop device, and UBIFS on nandsim.
//!
//! A filesystem is detached from its folder as soon as it is mounted. Only this process can reach
//! it, and the kernel frees it and its loop device when this process ends, however that happens.

mod calls;
mod disk;
mod fat;
mod loop_disk;
mod place;
mod target;
mod timers;
mod ubi;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use serde::{Deserialize, Serialize};

use super::{Fs, Reading};
use crate::lab::programs;
use crate::{Error, Result};
pub use disk::serve_disk;
pub use place::{Job, play_job, play_kernel};
pub use timers::Periods;
pub use ubi::Nand;

/// What a kernel filesystem is made on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Hardware {
    /// A disk of this many bytes.
    Card(u64),
    Chip(Nand),
}

/// Why a scratch filesystem could not be made.
enum Failure {
    /// This host lacks a module or a right, which a guest would have.
    Unavailable(String),
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The device under a scratch filesystem.
trait Medium {
    /// The bytes that it has taken so far, once all writes under way have ended.
    fn written(&mut self) -> Result<u64>;

    /// Writes what the kernel has cached of the device itself.
    fn write_back(&self) -> Result<()> {
        Ok(())
    }

    fn start_counting(&mut self) -> Result<()>;

    /// Ends the count, and fills in what only the device knows.
    fn stop_counting(&mut self, reading: &mut Reading) -> Result<()>;
}

/// The programs that make a filesystem, and the package that has them.
fn makers(fs: Fs) -> (&'static [&'static str], &'static str) {
    match fs {
        Fs::Ext4 => (&["mkfs.ext4"], "e2fsprogs"),
        Fs::F2fs => (&["mkfs.f2fs"], "f2fs-tools"),
        Fs::Vfat => (&["mkfs.vfat"], "dosfstools"),
        Fs::Ubifs => (
            &[
                "ubiformat",
                "ubiattach",
                "ubidetach",
                "ubimkvol",
                "mkfs.ubifs",
            ],
            "mtd-utils",
        ),
        Fs::Cflashfs => (&[], ""),
    }
}

impl Fs {
    /// Names the package to install, if this host cannot make the filesystem.
    pub fn check_tools(self) -> Result<()> {
        let (names, package) = makers(self);
        let missing = names.iter().find(|name| programs::find(name).is_none());
        missing.map_or(Ok(()), |name| {
            Err(Error::Invalid(format!(
                "{self} needs {name}; install the package {package}"
            )))
        })
    }
}

fn tool(name: &str) -> Command {
    Command::new(programs::find(name).unwrap_or(name.into()))
}

/// A path that leads to an open file, wherever that is.
fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Mounts a filesystem, and gives its top folder, which is then the only way to it.
fn mount_detached(
    source: &Path,
    kind: &str,
    options: &str,
    open: libc::c_int,
) -> Result<File, Failure> {
    use std::os::unix::fs::OpenOptionsExt;
    let dir = tempfile::tempdir().map_err(Error::host(&std::env::temp_dir()))?;
    let flags = MsFlags::MS_NODEV | MsFlags::MS_NOSUID | MsFlags::MS_NOEXEC | MsFlags::MS_NOATIME;
    let mounted = nix::mount::mount(Some(source), dir.path(), Some(kind), flags, Some(options));
    mounted.map_err(|errno| match errno {
        Errno::ENODEV => Failure::Unavailable(format!("its kernel has no {kind}")),
        _ => Failure::Unavailable(format!("it cannot mount {kind} ({})", errno.desc())),
    })?;
    let root = File::options()
        .read(true)
        .custom_flags(open)
        .open(dir.path());
    nix::mount::umount2(dir.path(), MntFlags::MNT_DETACH).map_err(Error::host(dir.path()))?;
    Ok(root.map_err(Error::host(dir.path()))?)
}

/// A call on the scratch filesystem has no path that would mean anything to the user.
fn posix(error: impl Into<std::io::Error>) -> Error {
    Error::Posix(error.into().raw_os_error().unwrap_or(libc::EIO))
}
