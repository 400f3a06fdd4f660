//! `--chroot`: the recorded tree as a command's root folder.
//!
//! The command gets mounts of its own, so the host's `/dev`, `/proc` and `/sys` can be lent to it
//! and vanish with it. Without root it also gets a user namespace, in which the user is root.

use std::ffi::{CStr, OsStr};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use cflashfs::Error;
use cflashfs::text::printable;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sys::stat::Mode;
use nix::unistd::{chroot, getegid, geteuid, write};

const LENT: [(&CStr, &str); 3] = [(c"/dev", "dev"), (c"/proc", "proc"), (c"/sys", "sys")];
const NONE: Option<&CStr> = None;

/// Makes `command`, which starts in `dir`, take that as its root.
pub fn prepare(command: &mut Command, dir: &Path) {
    // A link in the tree must not decide where something is mounted.
    let is_folder = |name: &str| {
        dir.join(name)
            .symlink_metadata()
            .is_ok_and(|found| found.is_dir())
    };
    let lent: Vec<_> = LENT
        .into_iter()
        .filter(|(_, name)| is_folder(name))
        .collect();
    let (mut namespaces, mut settings) = (libc::CLONE_NEWNS, Vec::new());
    if !geteuid().is_root() {
        namespaces |= libc::CLONE_NEWUSER;
        settings = vec![
            (c"/proc/self/setgroups", "deny".to_owned()),
            (c"/proc/self/uid_map", format!("0 {} 1", geteuid())),
            (c"/proc/self/gid_map", format!("0 {} 1", getegid())),
        ];
    }
    let enter = move || {
        // SAFETY: it takes only flags.
        Errno::result(unsafe { libc::unshare(namespaces) })?;
        for (file, text) in &settings {
            write(
                open(*file, OFlag::O_WRONLY, Mode::empty())?,
                text.as_bytes(),
            )?;
        }
        mount(
            NONE,
            c"/",
            NONE,
            MsFlags::MS_REC | MsFlags::MS_PRIVATE,
            NONE,
        )?;
        for &(host, name) in &lent {
            mount(
                Some(host),
                name,
                NONE,
                MsFlags::MS_REC | MsFlags::MS_BIND,
                NONE,
            )?;
        }
        Ok(chroot(c".")?)
    };
    // SAFETY: between fork and exec, `enter` makes only system calls, and allocates nothing.
    unsafe { command.env("PWD", "/").pre_exec(enter) };
}

/// Why a command did not start in its root.
pub fn failure(program: &OsStr, error: &io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::NotFound => "it, its interpreter and its libraries must all be in --from",
        _ => "--chroot needs root or user namespaces, and a program for this processor",
    };
    Error::Invalid(format!(
        "cannot run {}: {error}; {advice}",
        printable(program)
    ))
}
