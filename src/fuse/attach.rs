//! Puts a mount on its folder: by `mount(2)` for root, and through `fusermount3` for other users.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::MsFlags;
use nix::unistd::{getgid, getuid};

use super::listeners::THREADS;
use super::loop_device::LoopDevice;
use super::options::{FLAGS, MountOptions};
use super::table::{self, SUBTYPE};
use crate::{Error, Result};

const DEVICE: &str = "/dev/fuse";
/// The first Linux that tells a `fuseblk` daemon of `sync` and `syncfs`.
const PASSES_SYNC: (u32, u32) = (6, 18);

fn kernel_version() -> Option<(u32, u32)> {
    let system = nix::sys::utsname::uname().ok()?;
    let mut numbers = system
        .release()
        .to_str()?
        .split(|c: char| !c.is_ascii_digit());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

/// Mounts, and gives the connection. `None` means that the process lacks the right.
fn mount_directly(
    kind: &str,
    source: &Path,
    dir: &Path,
    options: &MountOptions,
) -> io::Result<Option<File>> {
    let connection = match File::options().read(true).write(true).open(DEVICE) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(None),
        opened => opened?,
    };
    let (fd, uid, gid) = (connection.as_raw_fd(), getuid(), getgid());
    let others = if options.allow_other {
        ",allow_other"
    } else {
        ""
    };
    let data = format!(
        "fd={fd},rootmode=40000,user_id={uid},group_id={gid},default_permissions,subtype={SUBTYPE}{others}"
    );
    match nix::mount::mount(
        Some(source),
        dir,
        Some(kind),
        options.kernel_flags(),
        Some(&*data),
    ) {
        Err(Errno::EPERM) => Ok(None),
        mounted => Ok(mounted.map(|()| Some(connection))?),
    }
}

fn for_fusermount(source: String, options: &MountOptions) -> Vec<MountOption> {
    let flags = options.kernel_flags();
    let named = FLAGS.iter().filter(|(_, _, flag)| flags.contains(*flag));
    let mut all: Vec<_> = named
        .map(|(name, ..)| MountOption::CUSTOM((*name).into()))
        .collect();
    all.extend([
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        MountOption::FSName(source),
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
    ]);
    all.extend(
        flags
            .contains(MsFlags::MS_RDONLY)
            .then_some(MountOption::RO),
    );
    all
}

pub(super) fn attach<F: Filesystem>(
    calls: F,
    image: &Path,
    dir: &Path,
    options: &MountOptions,
) -> Result<Session<F>> {
    let failed = |error: io::Error| {
        let (dir, error) = (dir.display(), error.to_string());
        Error::Invalid(format!(
            "cannot mount on {dir}: {}; mounting needs {DEVICE}, and without root fusermount3",
            error.trim()
        ))
    };
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    if options.block_device && kernel_version().is_some_and(|found| found < PASSES_SYNC) {
        let (major, minor) = PASSES_SYNC;
        log::warn!(
            "Linux before {major}.{minor} does not pass sync and syncfs on, even under blkdev; use `sync FILE`"
        );
    }
    let connection = match options.block_device {
        true => mount_directly("fuseblk", &LoopDevice::on(image)?.path, dir, options),
        false => mount_directly("fuse", image, dir, options),
    };
    match connection.map_err(failed)? {
        // The kernel keeps other users out, but for their `sync`, which must get through.
        Some(connection) => Session::from_fd(calls, connection.into(), SessionACL::All, config),
        None if options.block_device => return Err(Error::Invalid("blkdev needs root".into())),
        None => {
            config.mount_options = for_fusermount(table::source_name(image), options);
            config.acl = if options.allow_other {
                SessionACL::All
            } else {
                SessionACL::Owner
            };
            Session::new(calls, dir, &config)
        }
    }
    .map_err(failed)
}
