//! The extended attributes of the host's files. A symbolic link is never followed.
//!
//! These go through the C library, where the `xattr` crate makes the system calls itself. Only so
//! can fakeroot step in, under which build systems set capabilities without being root.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

/// Linux's limit on a value, and on a file's list of names.
const LONGEST: usize = 64 << 10;

fn c_string(text: impl AsRef<OsStr>) -> io::Result<CString> {
    Ok(CString::new(text.as_ref().as_bytes())?)
}

/// What `call` puts into a buffer, whose length it gives.
fn fetch(call: impl FnOnce(&mut [u8]) -> isize) -> nix::Result<Vec<u8>> {
    let mut bytes = vec![0; LONGEST];
    let len = Errno::result(call(&mut bytes))?;
    Ok(bytes[..len as usize].to_vec())
}

/// Every attribute of a file, in the order of their names.
pub(crate) fn read_all(path: &Path) -> io::Result<Vec<(OsString, Vec<u8>)>> {
    let path = c_string(path)?;
    // SAFETY: the path ends with a NUL, and the buffer has this length.
    let list =
        fetch(|out| unsafe { libc::llistxattr(path.as_ptr(), out.as_mut_ptr().cast(), out.len()) });
    let list = match list {
        Err(Errno::EOPNOTSUPP) => Vec::new(),
        list => list?,
    };
    let mut all = Vec::new();
    for name in list
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
    {
        let key = CString::new(name)?;
        // SAFETY: as above, and the name ends with a NUL too.
        let value = fetch(|out| unsafe {
            libc::lgetxattr(
                path.as_ptr(),
                key.as_ptr(),
                out.as_mut_ptr().cast(),
                out.len(),
            )
        });
        // Otherwise it was removed meanwhile.
        if value != Err(Errno::ENODATA) {
            all.push((OsStr::from_bytes(name).to_owned(), value?));
        }
    }
    all.sort_unstable();
    Ok(all)
}

/// Sets an attribute of the file at `path`, or without a value removes it.
pub(crate) fn set(path: &Path, name: &OsStr, value: Option<&[u8]>) -> io::Result<()> {
    let (path, name) = (c_string(path)?, c_string(name)?);
    let (path, name) = (path.as_ptr(), name.as_ptr());
    // SAFETY: the path and the name end with a NUL, and the value has this length.
    let status = unsafe {
        match value {
            Some(value) => libc::lsetxattr(path, name, value.as_ptr().cast(), value.len(), 0),
            None => libc::lremovexattr(path, name),
        }
    };
    Ok(Errno::result(status).map(drop)?)
}

/// Like [`set`], for an open file.
pub(crate) fn set_on(file: &File, name: &OsStr, value: Option<&[u8]>) -> io::Result<()> {
    let name = c_string(name)?;
    let (fd, name) = (file.as_raw_fd(), name.as_ptr());
    // SAFETY: the name ends with a NUL, and the value has this length.
    let status = unsafe {
        match value {
            Some(value) => libc::fsetxattr(fd, name, value.as_ptr().cast(), value.len(), 0),
            None => libc::fremovexattr(fd, name),
        }
    };
    Ok(Errno::result(status).map(drop)?)
}
