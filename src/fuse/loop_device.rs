//! The block device that a `fuseblk` mount needs, and never uses.
//!
//! It is a loop device on the image, so that the mount table leads to the image. It starts at the
//! image's end, so that no byte can be reached through it. The kernel frees it with its last user.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::{Error, Result};

const CONTROL: &str = "/dev/loop-control";
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LO_FLAGS_AUTOCLEAR: u32 = 4;

/// Linux's `struct loop_config`, with the fields that stay zero run together.
#[repr(C)]
struct Config {
    fd: u32,
    unused: [u32; 7],
    offset: u64,
    also_unused: [u32; 5],
    flags: u32,
    rest: [u64; 30],
}

const _: () = assert!(size_of::<Config>() == 304);

pub(crate) struct LoopDevice {
    pub path: PathBuf,
    /// It keeps the device from being freed.
    #[cfg_attr(not(feature = "lab"), allow(dead_code))]
    pub file: File,
}

impl LoopDevice {
    pub fn on(image: &Path) -> Result<Self> {
        let open = |path: &Path, write| File::options().read(true).write(write).open(path);
        // Writable if possible, or the mount could never be made so.
        let backing = open(image, true)
            .or_else(|_| open(image, false))
            .map_err(Error::host(image))?;
        let end = backing.metadata().map_err(Error::host(image))?.len();
        Self::attach(&backing, end).map_err(|error| {
            Error::Invalid(format!("blkdev needs root and a free loop device: {error}"))
        })
    }

    /// Makes a device of the bytes of `backing` from `offset` on.
    pub fn attach(backing: &File, offset: u64) -> io::Result<Self> {
        let open = |path: &Path| File::options().read(true).write(true).open(path);
        let config = Config {
            fd: backing.as_raw_fd() as u32,
            unused: [0; 7],
            offset,
            also_unused: [0; 5],
            flags: LO_FLAGS_AUTOCLEAR,
            rest: [0; 30],
        };
        let claim = || -> io::Result<Self> {
            let control = open(CONTROL.as_ref())?;
            // SAFETY: this request takes no argument.
            let number =
                Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let device = open(&path)?;
            // SAFETY: the kernel only reads `config`, which has its layout and size.
            Errno::result(unsafe {
                libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &raw const config)
            })?;
            Ok(Self { path, file: device })
        };
        // Another process may take a free device first.
        let taken = |claim: &io::Result<Self>| {
            claim
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
        };
        let claimed = (0..100).map(|_| claim()).find(|claim| !taken(claim));
        claimed.unwrap_or(Err(Errno::EBUSY.into()))
    }
}

/// The file behind the loop device `major:minor`.
pub(super) fn backing_file(device: &str) -> Option<PathBuf> {
    let mut path = fs::read(format!("/sys/dev/block/{device}/loop/backing_file")).ok()?;
    path.pop_if(|last| *last == b'\n');
    Some(std::ffi::OsString::from_vec(path).into())
}
