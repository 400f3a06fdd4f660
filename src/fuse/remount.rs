//! Changes the options of a live mount. If that is refused, the mount stays as it was.
//!
//! The kernel does not tell a daemon of a remount. So the daemon gets the options in an ioctl on the
//! mount's root, before the kernel's part and again after it, and answers with an error's text, if any.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::mount::MsFlags;

use super::options::MountOptions;
use super::table::Mount;
use crate::{Error, Result};

/// The room for the options or the objection, which end at a NUL.
const TEXT_BYTES: usize = 4096;
type Text = [u8; TEXT_BYTES];

pub(super) const PREPARE: u32 = libc::_IOWR::<Text>(0xCF, 1) as u32;
pub(super) const COMPLETE: u32 = libc::_IOWR::<Text>(0xCF, 2) as u32;

pub(super) fn encode(text: &str) -> Text {
    let (mut bytes, len) = ([0; TEXT_BYTES], text.len().min(TEXT_BYTES));
    bytes[..len].copy_from_slice(&text.as_bytes()[..len]);
    bytes
}

pub(super) fn decode(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

fn tell_daemon(root: &File, request: u32, options: &str) -> Result<(), String> {
    let mut text = encode(options);
    // SAFETY: the request's number holds the size of `text`, and the kernel copies no more.
    let told = unsafe { libc::ioctl(root.as_raw_fd(), request as libc::Ioctl, &raw mut text) };
    Errno::result(told).map_err(|errno| format!("its daemon does not answer: {}", errno.desc()))?;
    Some(decode(&text))
        .filter(|objection| !objection.is_empty())
        .map_or(Ok(()), Err)
}

fn change(mount: &Mount, options: &str) -> Result<(), String> {
    let text = format!("{},{options}", mount.flags);
    let flags = text.parse::<MountOptions>()?.kernel_flags() | MsFlags::MS_REMOUNT;
    if !nix::unistd::geteuid().is_root() {
        return Err("only root can; unmount it, and mount it again".into());
    }
    if text.len() > TEXT_BYTES {
        return Err(format!("the options take more than {TEXT_BYTES} bytes"));
    }
    let root = File::open(&mount.dir).map_err(|error| error.to_string())?;
    tell_daemon(&root, PREPARE, &text)?;
    match nix::mount::mount(None::<&str>, &mount.dir, None::<&str>, flags, None::<&str>) {
        Err(Errno::EBUSY) => {
            Err("it is busy; close the files that are open for writing, or removed".into())
        }
        Err(errno) => Err(errno.desc().into()),
        Ok(()) => tell_daemon(&root, COMPLETE, &text),
    }
}

/// Gives `mount` these options, keeps its others, and commits.
pub fn remount(mount: &Mount, options: &str) -> Result<()> {
    change(mount, options)
        .map_err(|why| Error::Invalid(format!("cannot remount {}: {why}", mount.dir.display())))
}
