//! Extended attributes, and the ACLs among them.
//!
//! An attribute is a blob in the tree: the length of its name (1 byte), the name and the value.
//! From the highest bit down, its key's offset is 40 bits of the name's hash, 8 bits that tell
//! equal hashes apart, and 16 bits that number the blob's pieces.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::acl::{self, Acl};
use super::dir::{MAX_NAME, name_hash};
use super::inode::Inode;
use super::node::{Item, Key};
use super::txn::Txn;
use super::types::SETGID;
use super::{FileKind, Filesystem, InodeId};
use crate::bytes::Reader;
use crate::error::Damage;
use crate::{Error, Result};

/// Linux's limit.
const MAX_VALUE: usize = 64 << 10;
/// The offsets that one blob may use.
const BLOB_SPAN: u64 = 1 << 16;
/// FUSE carries an ACL in one page of 4 KiB: 4 bytes, and 8 for each entry.
const MAX_ACL_ENTRIES: usize = 511;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// A mount serves only attributes that the kernel guards: it would not enforce any other.
pub fn check_xattr_name(name: &OsStr) -> Result<()> {
    let rest = NAMESPACES
        .iter()
        .find_map(|space| name.as_bytes().strip_prefix(*space));
    match rest {
        Some([]) => Err(Error::Posix(libc::EINVAL)),
        None if !is_acl(name) => Err(Error::Posix(libc::EOPNOTSUPP)),
        _ => Ok(()),
    }
}

/// Says why a mount could not serve this attribute of such a file, as the rest of a sentence.
pub fn check_xattr(kind: FileKind, name: &OsStr, value: &[u8]) -> Result<(), String> {
    if check_xattr_name(name).is_err() {
        return Err("is no ACL, and no name in user, trusted or security".into());
    }
    if name.len() > MAX_NAME || value.len() > MAX_VALUE {
        return Err(format!(
            "has a name of more than {MAX_NAME} bytes, or a value of more than {MAX_VALUE}"
        ));
    }
    if !is_acl(name) {
        return Ok(());
    }
    let entries = Acl::parse(value).map_err(|_| "is no valid ACL")?.entries();
    if entries > MAX_ACL_ENTRIES {
        return Err(format!(
            "is an ACL of {entries} entries, and FUSE carries at most {MAX_ACL_ENTRIES}"
        ));
    }
    match kind == FileKind::Symlink || name == acl::DEFAULT && kind != FileKind::Directory {
        true => Err("does not go with this kind of file".into()),
        false => Ok(()),
    }
}

fn is_acl(name: &OsStr) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

/// The conditions under which an attribute is set.
#[derive(Clone, Copy, Debug, Default)]
pub struct XattrRule {
    /// Whether it must exist already, or must not.
    pub exists: Option<bool>,
    /// An access ACL takes setgid away, since whoever sets it is not in the file's group.
    pub drops_setgid: bool,
}

/// The name in an item that starts an attribute, or `None` for its later pieces.
pub(super) fn parse_name(key: Key, bytes: &[u8]) -> Result<Option<&[u8]>, Damage> {
    if !key.offset().is_multiple_of(BLOB_SPAN) {
        return Ok(None);
    }
    let mut fields = Reader::new(bytes, "an extended attribute");
    let len = fields.u8()?;
    let name = fields.take(len.into())?;
    if name.is_empty() || name.contains(&0) {
        Err(fields.malformed())
    } else {
        Ok(Some(name))
    }
}

impl Txn<'_> {
    /// The first key of an attribute, and whether it exists.
    fn find_xattr(&self, inode: InodeId, name: &OsStr) -> Result<(Key, bool)> {
        let name = name.as_bytes();
        if !(1..=MAX_NAME).contains(&name.len()) || name.contains(&0) {
            return Err(Error::Posix(libc::ERANGE));
        }
        let first = Key::new(inode, Item::Xattr, name_hash(name) >> 24 << 24);
        let (mut vacant, end, mut found) =
            (first, Key(first.0 + u128::from(255 * BLOB_SPAN)), None);
        self.scan(first..end, |key, bytes| {
            found = (parse_name(key, bytes)? == Some(name)).then_some(key);
            vacant.0 += if key == vacant { BLOB_SPAN.into() } else { 0 };
            Ok(found.is_none())
        })?;
        match found {
            Some(key) => Ok((key, true)),
            None if vacant < end => Ok((vacant, false)),
            None => Err(Error::Posix(libc::ENOSPC)),
        }
    }

    fn stored_xattr(&self, inode: InodeId, name: &OsStr) -> Result<Option<Vec<u8>>> {
        let (key, exists) = self.find_xattr(inode, name)?;
        exists
            .then(|| Ok(self.blob(key)?.split_off(1 + name.len())))
            .transpose()
    }

    fn store_xattr(&mut self, key: Key, name: &OsStr, value: Option<&[u8]>) -> Result<()> {
        let blob = value.map(|value| [&[name.len() as u8], name.as_bytes(), value].concat());
        self.put_blob(key, &blob.unwrap_or_default())
    }

    /// A file's access or default ACL, as it is stored.
    pub fn acl(&self, inode: InodeId, name: &str) -> Result<Option<Acl>> {
        let bytes = self.stored_xattr(inode, name.as_ref())?;
        Ok(bytes.map(|bytes| Acl::parse(&bytes)).transpose()?)
    }

    /// Saves a new file, which has its directory's default ACL, or else loses the `umask`.
    pub fn save_new(&mut self, file: &mut Inode, umask: u16) -> Result<()> {
        if file.kind == FileKind::Symlink {
            return self.save(file);
        }
        let Some(default) = self.acl(file.parent, acl::DEFAULT)? else {
            file.perm &= !(umask & 0o777);
            return self.save(file);
        };
        file.perm &= default.mode() | !0o777;
        self.save(file)?;
        for (name, inherited) in [
            (acl::ACCESS, default.is_extended()),
            (acl::DEFAULT, file.is_dir()),
        ] {
            if inherited {
                let (key, _) = self.find_xattr(file.id, name.as_ref())?;
                self.store_xattr(key, name.as_ref(), Some(&default.to_bytes()))?;
            }
        }
        Ok(())
    }
}

/// Gives a file the mode of a new ACL, and says whether the ACL must be stored as well.
fn adopt_acl(file: &mut Inode, name: &OsStr, bytes: &[u8], rule: XattrRule) -> Result<bool> {
    let acl = Acl::parse(bytes).map_err(|_| Error::Posix(libc::EINVAL))?;
    if name == acl::DEFAULT {
        return file
            .is_dir()
            .then_some(true)
            .ok_or(Error::Posix(libc::EACCES));
    }
    let lost = if rule.drops_setgid { SETGID } else { 0 };
    file.perm = file.perm & !(0o777 | lost) | acl.mode();
    Ok(acl.is_extended())
}

#[doc(hidden)]
impl Filesystem {
    pub fn xattr(&self, inode: InodeId, name: &OsStr) -> Result<Option<Vec<u8>>> {
        let view = self.view();
        if name != acl::ACCESS {
            return view.stored_xattr(inode, name);
        }
        let acl = view.acl(inode, acl::ACCESS)?;
        acl.map(|acl| Ok(acl.with_mode(view.inode(inode)?.perm).to_bytes()))
            .transpose()
    }

    pub fn xattr_names(&self, inode: InodeId) -> Result<Vec<OsString>> {
        let mut names = Vec::new();
        self.view()
            .scan(Key::all_from(inode, Item::Xattr, 0), |key, bytes| {
                names.extend(parse_name(key, bytes)?.map(|name| OsString::from_vec(name.to_vec())));
                Ok(true)
            })?;
        Ok(names)
    }

    /// Sets an attribute, or with no value removes it.
    pub fn set_xattr(&mut self, inode: InodeId, name: &OsStr, value: Option<&[u8]>) -> Result<()> {
        self.set_xattr_if(inode, name, value, XattrRule::default())
    }

    pub fn set_xattr_if(
        &mut self,
        inode: InodeId,
        name: &OsStr,
        mut value: Option<&[u8]>,
        rule: XattrRule,
    ) -> Result<()> {
        if value.is_some_and(|value| value.len() > MAX_VALUE) {
            return Err(Error::Posix(libc::E2BIG));
        }
        let is_acl = is_acl(name);
        // Removing an ACL that is not there is no error on Linux.
        let must_exist = rule.exists.or((value.is_none() && !is_acl).then_some(true));
        self.change(|txn| {
            let (mut inode, (key, exists)) = (txn.inode(inode)?, txn.find_xattr(inode, name)?);
            if must_exist == Some(!exists) {
                return Err(Error::Posix(if exists {
                    libc::EEXIST
                } else {
                    libc::ENODATA
                }));
            }
            if let Some(bytes) = value.filter(|_| is_acl)
                && !adopt_acl(&mut inode, name, bytes, rule)?
            {
                value = None;
            }
            txn.removing = value.is_none();
            txn.store_xattr(key, name, value)?;
            inode.ctime = txn.now();
            txn.save(&inode)
        })
    }
}
