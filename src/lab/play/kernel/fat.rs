//! Names on FAT, which refuses some letters and does not tell capitals from small ones.
//!
//! A name that it cannot hold gets a stand-in, so that the file's wear still counts.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use crate::lab::recording::{Entry, FileId, Tree};

/// The stand-ins. On other filesystems there are none.
#[derive(Default)]
pub struct Names {
    stand_ins: FxHashMap<Entry, OsString>,
    made: u64,
}

fn is_legal(name: &OsStr) -> bool {
    let forbidden = |letter: char| letter.is_control() || r#""*:<>?\|"#.contains(letter);
    name.to_str()
        .is_some_and(|name| !name.contains(forbidden) && !name.ends_with(['.', ' ']))
}

impl Names {
    fn name<'a>(&'a self, at: &'a Entry) -> &'a OsStr {
        self.stand_ins.get(at).unwrap_or(&at.name)
    }

    /// The path below `root` of a node, if it has a name.
    pub fn path(&self, root: &Path, file: FileId, tree: &Tree) -> Option<PathBuf> {
        let name = |file| tree.node(file)?.names.first();
        let entries: Vec<_> = std::iter::successors(name(file), |at| name(at.dir)).collect();
        let mut path = root.to_owned();
        path.extend(entries.iter().rev().map(|at| self.name(at)));
        (entries.last().map_or(file, |top| top.dir) == FileId::ROOT).then_some(path)
    }

    pub fn path_of(&self, root: &Path, at: &Entry, tree: &Tree) -> Option<PathBuf> {
        Some(self.path(root, at.dir, tree)?.join(self.name(at)))
    }

    /// Comes before a new name is made on FAT. Says whether it needed a stand-in.
    pub fn admit(&mut self, root: &Path, at: &Entry, tree: &Tree) -> bool {
        let mut replaced = false;
        while !is_legal(self.name(at))
            || self
                .path_of(root, at, tree)
                .is_some_and(|path| path.exists())
        {
            self.made += 1;
            self.stand_ins
                .insert(at.clone(), format!("stand-in-{}", self.made).into());
            replaced = true;
        }
        replaced
    }

    /// Comes after a name has gone.
    pub fn release(&mut self, at: &Entry) {
        self.stand_ins.remove(at);
    }
}
