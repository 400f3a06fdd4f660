//! `cflashfs umount`.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use cflashfs::fuse::table;
use cflashfs::{Error, Result};

/// Unmount, and wait until everything is on the chip
#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or the image
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let dir = args.dir.display();
    let of_image = || {
        table::mounts()
            .ok()?
            .into_iter()
            .rfind(|mount| mount.is_of(&args.dir))
    };
    let mount = table::mount_on(&args.dir)?
        .or_else(of_image)
        .ok_or_else(|| Error::Invalid(format!("no cflashfs image is mounted on {dir}")))?;
    if mount.is_dead() {
        mount.detach(true)?;
        return table::await_release(&mount.image);
    }
    // Once it is unmounted, the daemon has no way to tell us that it could not commit.
    let synced = File::open(&mount.dir).and_then(|root| root.sync_all());
    mount.detach(false)?;
    table::await_release(&mount.image)?;
    match synced {
        // Root may unmount a user's mount, and may not look into it.
        Err(error) if error.kind() != ErrorKind::PermissionDenied => Err(Error::Invalid(format!(
            "{dir} is unmounted, but the changes since its last commit are lost: {error}"
        ))),
        _ => Ok(()),
    }
}
