//! How a recording's tree grows, and how much data lies where it overwrites or removes some.

use std::ops::Range;

use rustc_hash::FxHashSet;

use crate::FileKind;
use crate::lab::recording::{Call, FileId, Node, Tree};
use crate::wear::view::advice::SQLITE_COMPANIONS;

/// What a tree gains in one run, and would go on gaining.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Growth {
    pub bytes: f64,
    pub files: f64,
}

impl Growth {
    /// The room that it takes where files get room in steps of `unit`. `None` if it takes none.
    pub fn room(self, unit: u64) -> Option<f64> {
        let whole = self.files.max(0.0) * unit as f64;
        Some(whole.max(self.bytes + whole / 2.0)).filter(|&room| room > 0.0)
    }
}

/// SQLite's companions come and go, and never grow for long.
fn lasting(node: &Node) -> bool {
    let passing = |end: &&str| {
        let mut names = node.names.iter();
        names.any(|at| at.name.as_encoded_bytes().ends_with(end.as_bytes()))
    };
    !SQLITE_COMPANIONS.iter().any(passing)
}

pub fn bytes_of(tree: &Tree) -> f64 {
    let nodes = tree.nodes().filter(|(_, node)| lasting(node));
    nodes.map(|(_, node)| node.content.size() as f64).sum()
}

/// Watches the calls of a recording.
pub struct Watcher {
    /// The runs over which growth is taken. The earlier ones may still be making their files.
    runs: Range<usize>,
    start: Option<Tree>,
    /// Those of the files at the start that have been cut short since.
    shortened: FxHashSet<FileId>,
    /// The largest file that has been removed, replaced or cut short since.
    largest_discard: u64,
    /// The folders in which any run overwrote or discarded data.
    churning: FxHashSet<FileId>,
}

impl Watcher {
    pub fn new(runs: usize) -> Self {
        Self {
            runs: runs / 2..runs,
            start: None,
            shortened: FxHashSet::default(),
            largest_discard: 0,
            churning: FxHashSet::default(),
        }
    }

    /// Takes a call of the run with this number. `tree` is that before the call.
    pub fn push(&mut self, run: usize, call: &Call, tree: &Tree) {
        if run >= self.runs.start && self.start.is_none() {
            self.start = Some(tree.clone());
        }
        let (file, kept) = match call {
            Call::Write { file, offset, .. } => (Some(*file), *offset),
            Call::Truncate { file, size } => (Some(*file), *size),
            Call::Remove { file, .. } => (Some(*file), 0),
            Call::Rename { to, .. } => (tree.lookup(to), 0),
            _ => (None, 0),
        };
        let Some((file, node)) = file.and_then(|file| Some((file, tree.node(file)?))) else {
            return;
        };
        if kept >= node.content.size() {
            return;
        }
        self.churning.extend(node.names.first().map(|at| at.dir));
        if let Some(start) = &self.start
            && !matches!(call, Call::Write { .. })
            && lasting(node)
        {
            self.largest_discard = self.largest_discard.max(node.content.size());
            self.shortened.extend(start.node(file).map(|_| file));
        }
    }

    pub fn growth(&self, end: &Tree) -> Growth {
        let Some(start) = &self.start else {
            return Growth::default();
        };
        let gain = |(file, old): (FileId, &Node)| {
            let new = end
                .node(file)
                .filter(|new| new.names == old.names && lasting(new))?;
            let gain = new.content.size() as f64 - old.content.size() as f64;
            (!self.shortened.contains(&file)).then_some(gain)
        };
        let appended: f64 = start.nodes().filter_map(gain).sum();
        // Files that are replaced or rotated differ by up to one of them, wherever one looks.
        let rest = bytes_of(end) - bytes_of(start) - appended;
        let rest = if rest.abs() > self.largest_discard as f64 {
            rest
        } else {
            0.0
        };
        let count = |tree: &Tree| tree.nodes().filter(|(_, node)| lasting(node)).count() as f64;
        let runs = self.runs.len() as f64;
        Growth {
            bytes: (appended + rest) / runs,
            files: (count(end) - count(start)) / runs,
        }
    }

    /// The bytes of the files in the folders where data was overwritten or discarded.
    pub fn churning_bytes(&self, end: &Tree) -> u64 {
        let folders = self.churning.iter().filter_map(|&dir| end.node(dir));
        let nodes = folders.flat_map(|dir| dir.entries.values().filter_map(|&file| end.node(file)));
        let files = nodes.filter(|node| node.kind == FileKind::File);
        files.fold(0, |sum, node| sum.saturating_add(node.content.size()))
    }
}
