//! What a filesystem may do with a program's calls when the power fails.
//!
//! `ext4` is `posix` with more promises, so each of its states is one of `posix` too.

/// A filesystem's promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Model {
    /// Only what was synced is safe: for a program that must work on any filesystem
    Posix,
    /// ext4 in its default mode: names also change in order
    Ext4,
}

/// One thing that a model promises or allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A sync of a file keeps its bytes and its size.
    FileSync,
    /// A sync of a folder keeps its names.
    FolderSync,
    /// `sync` and `syncfs` keep everything.
    SyncAll,
    /// A rename happens wholly or not at all.
    AtomicRename,
    /// The changes to one name keep their order, and a folder is empty before it goes.
    NameOrder,
    /// A change that is not synced may be lost while later ones survive.
    Reordering,
    /// A write may survive in some sectors and not in others.
    TornWrites,
    /// A file may grow before its bytes arrive, and then shows zeros.
    SizeBeforeBytes,
    /// A truncation may clear the rest of its last block, and yet leave the old size.
    TornTruncation,
    /// `msync`, `O_SYNC` and `O_DSYNC` keep only the bytes that they cover.
    RangeSync,
    /// `fdatasync` does not keep a file's mode, owner or extended attributes.
    DataSync,
    /// Names, truncations and attributes change in the order of their calls.
    JournalOrder,
    /// A sync commits the journal: wholly for a folder, and for a file as far as it concerns it.
    JournalCommit,
    /// The writes to one sector keep their order.
    SectorOrder,
    /// Bytes written where blocks were freed cannot show before those are freed.
    FreshBlocks,
}

use Rule::*;

const POSIX: &[Rule] = &[
    FileSync,
    FolderSync,
    SyncAll,
    AtomicRename,
    NameOrder,
    Reordering,
    TornWrites,
    SizeBeforeBytes,
    TornTruncation,
    RangeSync,
    DataSync,
];
const EXT4_ALSO: &[Rule] = &[JournalOrder, JournalCommit, SectorOrder, FreshBlocks];

impl Model {
    pub fn rules(self) -> Vec<Rule> {
        match self {
            Self::Posix => POSIX.to_vec(),
            Self::Ext4 => [POSIX, EXT4_ALSO].concat(),
        }
    }
}

impl std::fmt::Display for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Posix => "posix",
            Self::Ext4 => "ext4",
        })
    }
}
