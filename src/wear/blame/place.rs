//! Where a file is or was. Paths are put together only for a report, so that they follow the
//! renames of directories, and a write pays nothing for them.

use std::ffi::OsStr;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::fs::{Filesystem, InodeId};

/// A longer path loses its start.
const LONGEST_PATH: usize = 1024;
/// The entries that a search reads before it lets a writer in.
const ENTRIES_AT_ONCE: usize = 1024;

/// A path from a directory. It is one name, unless directories on the way have been removed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub dir: InodeId,
    path: Box<[u8]>,
}

impl Place {
    pub fn new(dir: InodeId, name: impl AsRef<OsStr>) -> Self {
        let path = name.as_ref().as_bytes().into();
        Self { dir, path }
    }

    /// What all names in its folder have in common.
    pub fn without_name(&self) -> Self {
        let end = self.path.iter().rposition(|&byte| byte == b'/');
        let path = self.path[..end.map_or(0, |slash| slash + 1)].into();
        Self { path, ..*self }
    }

    /// Starts from further up, as far as `place_of` knows the directories.
    pub fn climb<'a>(&mut self, place_of: impl Fn(InodeId) -> Option<&'a Self>) {
        while self.dir != InodeId::ROOT
            && let Some(above) = place_of(self.dir)
        {
            let (dir, start) = match above.path.len() + self.path.len() < LONGEST_PATH {
                true => (above.dir, &*above.path),
                false => (InodeId::ROOT, "…".as_bytes()),
            };
            (self.dir, self.path) = (dir, [start, b"/", &self.path].concat().into());
        }
    }

    pub fn text(&self) -> String {
        let start = if self.dir == InodeId::ROOT {
            ""
        } else {
            "…/"
        };
        start.to_owned() + &text(&self.path)
    }
}

/// Bytes that are not UTF-8 are spelt out, so that names which differ in them stay apart.
pub(super) fn text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// Finds files that this mount has not seen being named, with one pass over each directory.
pub(super) fn search<F: Deref<Target = Filesystem>>(
    files: FxHashSet<InodeId>,
    fs: impl Fn() -> F,
) -> Vec<(InodeId, Place)> {
    let (mut found, mut homes) = (Vec::new(), FxHashMap::<_, FxHashSet<_>>::default());
    for file in files {
        match fs().home(file) {
            Ok(dir) => _ = homes.entry(dir).or_default().insert(file),
            Err(_) => found.push((file, Place::new(InodeId::ROOT, "(removed)"))),
        }
    }
    for (dir, mut wanted) in homes {
        let mut next = Some(0);
        while let Some(cookie) = next.take().filter(|_| !wanted.is_empty()) {
            let mut read = 0;
            // A directory that cannot be read leaves its files their numbers.
            let _ = fs().list(dir, cookie, |entry, after| {
                if wanted.remove(&entry.inode) {
                    found.push((entry.inode, Place::new(dir, entry.name)));
                }
                read += 1;
                next = (read == ENTRIES_AT_ONCE).then_some(after);
                Ok(next.is_none() && !wanted.is_empty())
            });
        }
        let numbered = |file: InodeId| Place::new(InodeId::ROOT, format!("(inode {})", file.0));
        found.extend(wanted.into_iter().map(|file| (file, numbered(file))));
    }
    found
}
