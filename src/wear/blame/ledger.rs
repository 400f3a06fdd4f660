//! A mount's accounts without the mount, for a caller that plays calls on any filesystem.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::place::Place;
use super::report::{Ranking, Tally, Unsynced};
use super::tracker::{DEEPEST, FileOp, Holder, Tracker, parts_of, payer};
use crate::fs::{Filesystem, InodeId};
use crate::ftl::Payer;

/// Accounts of files, under any numbers that the caller chooses, and of programs.
#[derive(Default)]
pub struct Ledger(Tracker);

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
        let file = match op {
            FileOp::SyncDir(_) => self.0.latest.unwrap_or(file),
            _ => file,
        };
        let payer = self.payer(file, program);
        self.0.note(op, file, parts_of(payer).1, lost, bytes);
        payer
    }

    /// Who pays for a call on `file`. Without a program's name, that is its last writer.
    pub fn payer(&mut self, file: InodeId, program: &str) -> Payer {
        let program = match program {
            "" => self.0.files.open(file).about.writer,
            name => self.0.programs.named(name.as_bytes()),
        };
        payer(file, program)
    }

    /// Notes a sync of the whole filesystem. It counts for the file that changed last.
    pub fn sync_all(&mut self, program: &str) -> Payer {
        let file = self.0.latest.unwrap_or(InodeId::ROOT);
        self.0.unsynced = Unsynced::default();
        self.0.files.all_synced();
        self.enter(FileOp::Sync(file), file, program, None, 0)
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
