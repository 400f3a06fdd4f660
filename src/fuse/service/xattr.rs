//! Extended attributes: which of them a caller may see, and which rights a change takes away.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::Service;
use crate::fs::{InodeId, XattrRule, acl, check_xattr_name};
use crate::fuse::caller::Caller;
use crate::wear::blame::FileOp;
use crate::{Error, Result};

impl Service {
    pub fn xattr(&self, file: InodeId, name: &OsStr) -> Result<Vec<u8>> {
        check_xattr_name(name)?;
        self.volume
            .read()
            .xattr(file, name)?
            .ok_or(Error::Posix(libc::ENODATA))
    }

    pub fn xattr_names(&self, caller: Caller, file: InodeId) -> Result<Vec<OsString>> {
        let mut names = self.volume.read().xattr_names(file)?;
        names.retain(|name| {
            check_xattr_name(name).is_ok()
                && (caller.uid == 0 || !name.as_bytes().starts_with(b"trusted."))
        });
        Ok(names)
    }

    /// Sets or removes an attribute, if it `exists` as asked.
    pub fn set_xattr(
        &self,
        caller: Caller,
        file: InodeId,
        name: &OsStr,
        value: Option<&[u8]>,
        exists: Option<bool>,
    ) -> Result<()> {
        check_xattr_name(name)?;
        let old = self.volume.read().attr(file)?;
        if name == "security.capability" && value.is_none() {
            caller.may_remove_capabilities(&old)?;
        }
        let drops_setgid = name == acl::ACCESS && caller.drops_setgid(&old);
        self.step(caller, FileOp::Change(file), |fs| {
            fs.set_xattr_if(
                file,
                name,
                value,
                XattrRule {
                    exists,
                    drops_setgid,
                },
            )
        })
    }
}
