//! Gives a file that `unpack` has just made its owner, attributes, mode and times.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, fchown};
use std::time::SystemTime;

use nix::fcntl::AtFlags;
use nix::sys::stat::{FchmodatFlags, Mode, UtimensatFlags, fchmodat, futimens, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::fchownat;

use super::cursor::Cursor;
use super::xattr;
use crate::fs::acl::{self, Acl};
use crate::fs::split_time;
use crate::{Attr, FileKind};

const SETUID_AND_SETGID: u32 = 0o6000;

/// A file on the host.
#[derive(Clone, Copy)]
pub(super) enum Made<'a> {
    Open(&'a File),
    /// A link or a special file, which cannot be opened without effect. It is never followed.
    Named(&'a Cursor, &'a OsStr),
}

/// What the host may refuse to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Property {
    Owner,
    Device,
    Xattrs,
    Acls,
    Mode,
    Times,
}

/// For each property, the files that lost it, and the first reason.
#[derive(Default)]
pub(super) struct Refusals(BTreeMap<Property, (u64, io::Error)>);

impl Refusals {
    /// Counts a failure, and says whether there was none.
    pub fn keep(&mut self, property: Property, outcome: io::Result<()>) -> bool {
        let refused = |error| self.0.entry(property).or_insert((0, error)).0 += 1;
        outcome.map_err(refused).is_ok()
    }

    /// One line for them all.
    pub fn summary(&self) -> Option<String> {
        let parts = self.0.iter().map(|(property, (files, why))| {
            let what = match property {
                Property::Owner => "owners, and with them setuid and setgid bits",
                Property::Device => "device nodes",
                Property::Xattrs => "extended attributes",
                Property::Acls => "ACLs, for which the modes are narrowed",
                Property::Mode => "modes",
                Property::Times => "times",
            };
            format!("{what} (files: {files}; {})", why.kind())
        });
        let parts = parts.collect::<Vec<_>>().join("; ");
        let cure = match nix::unistd::geteuid().is_root() {
            true => "",
            false => "; root may keep more",
        };
        (!parts.is_empty()).then(|| format!("not kept: {parts}{cure}"))
    }
}

fn time_spec(time: SystemTime) -> TimeSpec {
    let (seconds, nanos) = split_time(time);
    // A 32-bit host has no times past 2038.
    let seconds = i128::from(seconds).clamp(libc::time_t::MIN.into(), libc::time_t::MAX.into());
    TimeSpec::new(seconds as _, nanos as _)
}

impl Made<'_> {
    /// The order matters: a change of owner clears setuid and capabilities, and a mode or an ACL
    /// may forbid the setting of attributes.
    pub fn restore(self, attr: &Attr, mut xattrs: Vec<(OsString, Vec<u8>)>, lost: &mut Refusals) {
        let mut mode = u32::from(attr.perm);
        if !lost.keep(Property::Owner, self.set_owner(attr)) && attr.kind != FileKind::Directory {
            // They would grant the rights of whoever unpacks.
            mode &= !SETUID_AND_SETGID;
        }
        let [access, default] = [acl::ACCESS, acl::DEFAULT].map(|acl| {
            let index = xattrs.iter().position(|(name, _)| name == acl)?;
            Some(xattrs.remove(index).1)
        });
        xattrs.sort_by_key(|(name, _)| name.as_encoded_bytes().starts_with(b"system."));
        let outcomes = xattrs
            .iter()
            .map(|(name, value)| self.set_xattr(name, Some(value)));
        lost.keep(Property::Xattrs, outcomes.fold(Ok(()), Result::and));
        if attr.kind != FileKind::Symlink {
            let mut outcome = self.set_acl(acl::ACCESS, access.as_deref());
            if let (Err(_), Some(bytes)) = (&outcome, &access) {
                // The group's bits are the ACL's mask, which is more than the group had.
                mode &= !0o777 | Acl::parse(bytes).map_or(0o700, |acl| acl.safe_mode().into());
            }
            if attr.kind == FileKind::Directory {
                outcome = outcome.and(self.set_acl(acl::DEFAULT, default.as_deref()));
            }
            lost.keep(Property::Acls, outcome);
            lost.keep(Property::Mode, self.set_mode(mode));
        }
        lost.keep(Property::Times, self.set_times(attr));
    }

    fn set_xattr(self, name: &OsStr, value: Option<&[u8]>) -> io::Result<()> {
        match self {
            Self::Open(file) => xattr::set_on(file, name, value),
            Self::Named(at, file) => xattr::set(&at.short_path(file), name, value),
        }
    }

    /// Without an ACL of its own, it must lose the one that it has inherited on the host.
    fn set_acl(self, name: &str, acl: Option<&[u8]>) -> io::Result<()> {
        let outcome = self.set_xattr(name.as_ref(), acl);
        outcome.or_else(|error| match error.raw_os_error() {
            // It has none, or it is another user's by now.
            Some(libc::ENODATA | libc::EOPNOTSUPP | libc::EPERM) if acl.is_none() => Ok(()),
            _ => Err(error),
        })
    }

    fn set_owner(self, attr: &Attr) -> io::Result<()> {
        match self {
            Self::Open(file) => fchown(file, Some(attr.uid), Some(attr.gid)),
            Self::Named(at, name) => {
                let (uid, gid) = (Some(attr.uid.into()), Some(attr.gid.into()));
                let flags = AtFlags::AT_SYMLINK_NOFOLLOW;
                Ok(fchownat(at.dir(), name, uid, gid, flags)?)
            }
        }
    }

    fn set_mode(self, mode: u32) -> io::Result<()> {
        match self {
            Self::Open(file) => file.set_permissions(Permissions::from_mode(mode)),
            Self::Named(at, name) => {
                let (mode, flags) = (Mode::from_bits_retain(mode), FchmodatFlags::NoFollowSymlink);
                Ok(fchmodat(at.dir(), name, mode, flags)?)
            }
        }
    }

    fn set_times(self, attr: &Attr) -> io::Result<()> {
        let (atime, mtime) = (&time_spec(attr.atime), &time_spec(attr.mtime));
        Ok(match self {
            Self::Open(file) => futimens(file, atime, mtime),
            Self::Named(at, name) => {
                let flags = UtimensatFlags::NoFollowSymlink;
                utimensat(at.dir(), name, atime, mtime, flags)
            }
        }?)
    }
}
