//! Tells equal trees apart from unequal ones, at a cost that follows what a recording touches.
//!
//! Two trees are equal if their paths lead to nodes with equal kinds, bytes, owners, modes and
//! extended attributes. A folder's digest holds the sum of its entries', so the share of those
//! that no step touches is added up once.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::lab::recording::{Entry, FileId, Node, Tree, digest};

#[derive(Default)]
pub(super) struct Digester {
    /// The names in each folder that change, or lead to something that does.
    changing: FxHashMap<FileId, BTreeSet<OsString>>,
    /// The sum over each folder's other entries.
    fixed: FxHashMap<FileId, u128>,
}

/// Digests `tree` from its leaves up. `names` gives the entries of a folder to look at, `rest` the
/// sum over its others, and `each` is told what each entry adds.
fn fold<'a, I: Iterator<Item = &'a OsString>>(
    tree: &'a Tree,
    names: impl Fn(FileId, &'a Node) -> I,
    rest: impl Fn(FileId) -> u128,
    mut each: impl FnMut(FileId, &OsStr, u128),
) -> u128 {
    let node = |file| tree.node(file).expect("a name leads to a node");
    // Each node comes after its folder, whose place it holds. No recursion limits the depth.
    let mut found = vec![(FileId::ROOT, node(FileId::ROOT), OsStr::new(""), 0)];
    let mut next = 0;
    while let Some(&(file, folder, ..)) = found.get(next) {
        let entries =
            names(file, folder).filter_map(|name| Some((name, *folder.entries.get(name)?)));
        found.extend(entries.map(|(name, file)| (file, node(file), name.as_os_str(), next)));
        next += 1;
    }
    let (mut sums, mut share) = (vec![0u128; found.len()], 0);
    for (place, &(file, node, name, parent)) in found.iter().enumerate().rev() {
        share = digest((name, node.digest(), sums[place].wrapping_add(rest(file))));
        sums[parent] = sums[parent].wrapping_add(share);
        each(found[parent].0, name, share);
    }
    share
}

/// The digest of any tree. It looks at every node.
pub fn tree_digest(tree: &Tree) -> u128 {
    fold(tree, |_, node| node.entries.keys(), |_| 0, |_, _, _| {})
}

impl Digester {
    /// For trees that differ from `start` only in these nodes and names.
    pub fn new<'a>(
        start: &Tree,
        files: impl Iterator<Item = FileId>,
        names: impl Iterator<Item = &'a Entry>,
    ) -> Self {
        let (mut digester, mut seen) = (Self::default(), FxHashSet::default());
        let mut open: Vec<_> = files.collect();
        let mut mark = |at: &Entry| {
            digester
                .changing
                .entry(at.dir)
                .or_default()
                .insert(at.name.clone());
            at.dir
        };
        open.extend(names.map(&mut mark));
        while let Some(file) = open.pop() {
            let node = start.node(file).filter(|_| seen.insert(file));
            open.extend(node.iter().flat_map(|node| &node.names).map(&mut mark));
        }
        let add_if_fixed = |dir, name: &OsStr, share| {
            let changes = digester
                .changing
                .get(&dir)
                .is_some_and(|names| names.contains(name));
            if !changes && !name.is_empty() {
                let sum = digester.fixed.entry(dir).or_default();
                *sum = sum.wrapping_add(share);
            }
        };
        fold(start, |_, node| node.entries.keys(), |_| 0, add_if_fixed);
        digester
    }

    /// The same as [`tree_digest`].
    pub fn digest(&self, tree: &Tree) -> u128 {
        let names = |dir, _| self.changing.get(&dir).into_iter().flatten();
        let rest = |dir| self.fixed.get(&dir).copied().unwrap_or(0);
        fold(tree, names, rest, |_, _, _| {})
    }
}
