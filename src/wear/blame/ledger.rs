//! A mount's accounts without the mount, for a caller that plays calls on any filesystem.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::books::{Books, DEEPEST, FileOp, Holder, parts_of, payer};
use super::place::Place;
use super::report::{Ranking, Tally, Unsynced};
use crate::fs::{Filesystem, InodeId};
use crate::ftl::Payer;

/// Accounts of files, under any numbers that the caller chooses, and of programs.
#[derive(Default)]
pub struct Ledger(Books);

/// Who caused the wear.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blamed {
    pub files: Ranking,
    pub folders: Ranking,
    pub programs: Ranking,
    pub unsynced: Unsynced,
}

impl Ledger {
    /// Notes a call on `file`, and says who pays for it. `lost` had a name that the call took away.
    pub fn enter(
        &mut self,
        op: FileOp<'_>,
        file: InodeId,
        program: &str,
        lost: Option<Holder>,
        bytes: u64,
    ) -> Payer {
        let books = &mut self.0;
        let file = match op {
            FileOp::SyncDir(_) => books.latest.unwrap_or(file),
            _ => file,
        };
        let program = match program {
            "" => books.files.open(file).about.writer,
            name => books.programs.named(name.as_bytes()),
        };
        books.note(op, file, program, lost, bytes);
        payer(file, program)
    }

    /// Notes that a sync of the whole filesystem has left no change to a timer.
    pub fn all_synced(&mut self) {
        self.0.unsynced = Unsynced::default();
        self.0.files.all_synced();
    }

    pub fn charge(&mut self, payer: Payer, flash_bytes: u64) {
        let (file, program) = parts_of(payer);
        let tally = Tally {
            flash_bytes,
            ..Tally::default()
        };
        self.0.charge(file, program, tally);
    }

    /// Charges what cflashfs has billed to the payers that it was given.
    pub fn collect(&mut self, fs: &mut Filesystem) {
        self.0.collect(fs);
    }

    /// `name_of` gives the folder and the name of a file that no call has named.
    pub fn close(mut self, name_of: impl Fn(InodeId) -> Option<(InodeId, OsString)>) -> Blamed {
        let place = |file| {
            let (dir, name) = name_of(file).unwrap_or((InodeId::ROOT, "(removed)".into()));
            (file, Place::new(dir, name))
        };
        for _ in 0..DEEPEST {
            let (_, lacking) = self.0.rankings();
            if lacking.is_empty() || !self.0.files.learn(lacking.into_iter().map(place).collect()) {
                break;
            }
        }
        let (rankings, _) = self.0.rankings();
        Blamed {
            files: rankings.files,
            folders: rankings.folders,
            programs: self.0.programs.ranking(),
            unsynced: self.0.unsynced,
        }
    }
}
