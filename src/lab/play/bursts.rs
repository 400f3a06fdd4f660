//! Finds the calls that belong together, such as those of one transaction.
//!
//! A command that does not wait leaves no times worth keeping, so its calls are spread over the
//! time that it stands for. They are spread in *bursts*, or a timer would land inside every
//! transaction. Bursts follow from the calls alone, so a busy host gives the same ones.

use std::ffi::OsString;
use std::mem::{Discriminant, discriminant};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use crate::FileKind;
use crate::lab::recording::{Call, FileId, Tree};
use crate::wear::view::advice::SQLITE_COMPANIONS;

/// Calls wait this long for a sync that would bind them together.
const LOOKAHEAD: usize = 4096;
/// A program that writes so much at once is emptying a buffer, and more is on its way.
const FULL_BUFFER: usize = 32 << 10;
/// So many calls that only make and open files belong to the work that follows them.
const MOST_PREPARATIONS: u32 = 16;
/// FUSE splits a write at the end of a page that it covers in part.
const PAGE: u64 = 4096;
/// The usual limit of a log's line.
const LONGEST_LINE: usize = 1024;
/// A frame of SQLite's write-ahead log starts with a header of this size.
const WAL_FRAME_HEADER: usize = 24;

/// A file and its companions: the folder, and the name without a companion's ending.
type Family = (FileId, OsString);

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Plain,
    Journal,
    Wal,
    SharedIndex,
}

/// What the call before leaves the next one of its family to be.
#[derive(Clone, Copy, Default, PartialEq)]
enum Sequel {
    /// The start of a new burst.
    #[default]
    New,
    /// A new burst, unless a sync or a rename soon shows that both were one save.
    Undecided,
    Same,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Transaction {
    #[default]
    None,
    Open,
    /// The next write to the write-ahead log ends it.
    Committing,
}

/// Takes a recording's calls, and says for each whether it starts a burst.
#[derive(Default)]
pub struct Splitter {
    family: Option<Family>,
    sequel: Sequel,
    transaction: Transaction,
    /// The burst made or emptied its file.
    rewrites: bool,
    previous: Option<(Discriminant<Call>, bool)>,
    /// The burst's calls, while they have only made and opened files.
    preparations: u32,
    /// Where the write before ended, if the kernel may have split it there.
    split_at: Option<(FileId, u64)>,
    /// The answers that a later call may still change.
    undecided: Vec<bool>,
}

fn family_of(call: &Call, file: FileId, tree: &Tree) -> (Family, Role) {
    let name = match call {
        Call::Create { at, .. } => at.as_ref(),
        _ => tree.node(file).and_then(|node| node.names.first()),
    };
    let Some(name) = name else {
        return ((file, OsString::new()), Role::Plain);
    };
    let whole = name.name.as_bytes();
    let mut companions =
        SQLITE_COMPANIONS
            .iter()
            .zip([Role::Journal, Role::Wal, Role::SharedIndex]);
    let found =
        companions.find_map(|(end, role)| Some((whole.strip_suffix(end.as_bytes())?, role)));
    let (stem, role) = found.unwrap_or((whole, Role::Plain));
    ((name.dir, OsString::from_vec(stem.into())), role)
}

impl Splitter {
    /// Adds to `starts` the answers that have become certain. `tree` is that before the call.
    pub fn push(&mut self, call: &Call, tree: &Tree, starts: &mut Vec<bool>) {
        let is_dir = |file| {
            tree.node(file)
                .is_some_and(|node| node.kind == FileKind::Directory)
        };
        let sequel = match (call, call.file()) {
            (Call::RunStart(_) | Call::RunEnd(_), _) => {
                starts.append(&mut self.undecided);
                *self = Self::default();
                return starts.push(false);
            }
            (Call::SyncAll, _) => self.bind(),
            (Call::Sync { file, .. }, _) if is_dir(*file) => self.bind(),
            (_, Some(file)) => self.step(call, file, tree),
            (_, None) => Sequel::Same,
        };
        if sequel == Sequel::New || self.undecided.len() >= LOOKAHEAD {
            starts.append(&mut self.undecided);
        }
        match sequel {
            Sequel::New => starts.push(true),
            _ => self.undecided.push(sequel == Sequel::Undecided),
        }
    }

    /// The calls so far were one save, which is now over.
    fn bind(&mut self) -> Sequel {
        self.undecided.fill(false);
        self.sequel = Sequel::New;
        Sequel::Same
    }

    fn step(&mut self, call: &Call, file: FileId, tree: &Tree) -> Sequel {
        let (family, role) = family_of(call, file, tree);
        let split_at = self.split_at.take();
        if let Call::Write { offset, bytes, .. } = call {
            let end = offset + bytes.len() as u64;
            self.split_at = (offset % PAGE > 0 && end.is_multiple_of(PAGE)).then_some((file, end));
            if split_at == Some((file, *offset)) {
                // Only the first part of a write-ahead log's frame says what follows it.
                if role != Role::Wal {
                    self.wrote(bytes, role);
                }
                return Sequel::Same;
            }
        }
        let prepared = std::mem::take(&mut self.preparations);
        let related = self.family.as_ref() == Some(&family);
        let sets_time = matches!(call, Call::SetAttr { set, .. } if set.mtime.is_some());
        let kind = Some((discriminant(call), sets_time));
        let repeats = std::mem::replace(&mut self.previous, kind) == kind;
        let this = match call {
            // These change nothing, and end the work of an earlier burst.
            Call::Close { .. } | Call::Sync { .. } if !related => return Sequel::Same,
            Call::Write { .. } if role == Role::SharedIndex => return Sequel::Same,
            _ if !related => Sequel::New,
            _ if self.transaction != Transaction::None => Sequel::Same,
            Call::Create { .. } if matches!(role, Role::Plain | Role::Journal) => Sequel::New,
            Call::Truncate { .. } if role == Role::Journal => Sequel::Same,
            Call::Open { .. }
            | Call::Write { .. }
            | Call::Truncate { .. }
            | Call::Allocate { .. } => self.sequel,
            Call::Close { .. } | Call::Sync { .. } => Sequel::Same,
            _ if repeats && role == Role::Plain => Sequel::New,
            _ => Sequel::Same,
        };
        if this == Sequel::New {
            (self.family, self.rewrites) = (Some(family), false);
            (self.transaction, self.sequel) = Default::default();
        }
        match call {
            Call::Open { .. } => self.sequel = Sequel::Same,
            Call::Create { .. } => (self.sequel, self.rewrites) = (Sequel::Same, true),
            Call::Truncate { .. } | Call::Remove { .. } if role == Role::Journal => {
                (self.transaction, self.sequel) = Default::default();
            }
            Call::Truncate { .. } => (self.sequel, self.rewrites) = (Sequel::Same, true),
            Call::Write { bytes, .. } => self.wrote(bytes, role),
            Call::Allocate { .. } => self.sequel = Sequel::Undecided,
            Call::Sync { .. } | Call::Rename { .. } if this != Sequel::New => {
                self.bind();
                // The database's own sync ends a transaction whose journal is kept.
                if role == Role::Plain {
                    self.transaction = Transaction::None;
                }
            }
            Call::Close { .. } | Call::Remove { .. } => self.sequel = Sequel::New,
            _ => {}
        }
        let prepares = matches!(call, Call::Create { .. } | Call::Open { .. });
        if prepares && (this == Sequel::New || prepared > 0) {
            self.preparations = (prepared + 1) % MOST_PREPARATIONS;
        }
        if prepared > 0 { Sequel::Same } else { this }
    }

    fn wrote(&mut self, bytes: &[u8], role: Role) {
        let is_line = bytes.len() <= LONGEST_LINE && bytes.ends_with(b"\n");
        self.sequel = match bytes.len() {
            _ if is_line && !self.rewrites => Sequel::New,
            FULL_BUFFER.. => Sequel::Same,
            _ => Sequel::Undecided,
        };
        self.transaction = match (role, self.transaction) {
            (Role::Journal, _) => Transaction::Open,
            (Role::Wal, Transaction::Committing) => {
                self.sequel = Sequel::New;
                Transaction::None
            }
            // Only the last frame of a transaction gives the database's size.
            (Role::Wal, _) if bytes.len() == WAL_FRAME_HEADER => match bytes[4..8] == [0; 4] {
                true => Transaction::Open,
                false => Transaction::Committing,
            },
            (_, transaction) => transaction,
        };
    }
}
