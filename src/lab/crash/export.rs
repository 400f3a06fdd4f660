//! Saves a tree as real files.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::sys::stat::Mode;
use rustc_hash::FxHashMap;

use crate::image::xattr;
use crate::lab::recording::{FileId, Node, PAGE, Tree};
use crate::text::printable;
use crate::{Error, FileKind, Result};

fn write(node: &Node, path: &Path) -> io::Result<()> {
    let (file, mut buffer) = (File::create_new(path)?, [0; PAGE as usize]);
    for stretch in node.content.stored() {
        let len = node.content.read(stretch.start, &mut buffer)?;
        file.write_all_at(&buffer[..len], stretch.start)?;
    }
    file.set_len(node.content.size())?;
    for (name, value) in node
        .xattrs
        .iter()
        .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"user."))
    {
        if let Err(error) = xattr::set(path, name, Some(value)) {
            log::warn!(
                "{}: {} is left out: {error}",
                printable(path.as_os_str()),
                printable(name)
            );
        }
    }
    file.set_modified(node.mtime)?;
    file.set_permissions(Permissions::from_mode(u32::from(node.perm) & 0o777))
}

/// Copies `tree` into the empty folder `dir`. A recording may be a stranger's, so the copy grants
/// no rights: it belongs to the user, and has no devices, setuid bits or capabilities.
pub fn export(tree: &Tree, dir: &Path) -> Result<()> {
    let (mut folders, mut next) = (vec![(FileId::ROOT, dir.to_owned())], 0);
    let mut saved = FxHashMap::<FileId, PathBuf>::default();
    let node = |file| tree.node(file).expect("a name leads to a node");
    while let Some((folder, dir)) = folders.get(next).cloned() {
        for (name, &file) in &node(folder).entries {
            let path = dir.join(name);
            let made = match (saved.get(&file), node(file).kind) {
                (Some(first), _) => fs::hard_link(first, &path),
                (_, FileKind::File) => write(node(file), &path),
                (_, FileKind::Symlink) => std::os::unix::fs::symlink(&node(file).target, &path),
                (_, FileKind::Fifo) => {
                    nix::unistd::mkfifo(&path, Mode::S_IRUSR | Mode::S_IWUSR).map_err(Into::into)
                }
                (_, FileKind::Directory) => {
                    fs::create_dir(&path).map(|()| folders.push((file, path.clone())))
                }
                _ => {
                    log::warn!(
                        "{}: left out, as it is a device or a socket",
                        printable(path.as_os_str())
                    );
                    continue;
                }
            };
            made.map_err(Error::host(&path))?;
            saved.insert(file, path);
        }
        next += 1;
    }
    // Only now, as a folder may be closed to its own owner.
    for (folder, path) in folders[1..].iter().rev() {
        let mode = Permissions::from_mode(u32::from(node(*folder).perm) & 0o777);
        fs::set_permissions(path, mode).map_err(Error::host(path))?;
    }
    Ok(())
}
