//! The files' accounts.
//!
//! An account follows its inode, so a draft counts for the name that it ends up with. When there
//! are too many, the lighter ones are added up by their names: a file that is replaced a million
//! times has one row. The lightest of those become "others".

use rustc_hash::{FxHashMap, FxHashSet};

use super::accounts::{Account, Accounts};
use super::place::Place;
use super::programs::ProgramId;
use super::report::{Ranking, Tally, Unsynced};
use crate::fs::InodeId;

const MOST: usize = 2048;
const KEPT: usize = 500;
/// An account is kept for this many calls after its use, since a draft has cost nothing yet.
const GRACE: u64 = 256;

#[derive(Default)]
pub(super) struct File {
    /// Unknown until a call names it, or a report needs it.
    pub place: Option<Place>,
    pub removed_dir: bool,
    /// Who pays for what the kernel writes back.
    pub writer: ProgramId,
    pub unsynced: Unsynced,
    pub twice: Twice,
    used: u64,
}

/// The sync of another file sweeps a file's changes into the journal, and most go to slots later.
/// Neither file would cause that second copy alone, so only the dearer of the two is charged.
#[derive(Default)]
pub(super) struct Twice {
    stored: u64,
    swept: u64,
}

impl Twice {
    /// Gives the bytes to charge.
    pub fn add(&mut self, stored: u64, swept: u64) -> u64 {
        let paid = self.stored.max(self.swept);
        (self.stored, self.swept) = (self.stored + stored, self.swept + swept);
        self.stored.max(self.swept) - paid
    }
}

#[derive(Default)]
pub(super) struct Files {
    by_inode: Accounts<InodeId, File>,
    by_place: Accounts<Place, ()>,
    others: Tally,
    clock: u64,
}

impl Files {
    pub fn open(&mut self, file: InodeId) -> &mut Account<File> {
        if self.by_inode.rows.len() >= MOST {
            self.shed();
        }
        self.clock += 1;
        let account = self.by_inode.open(file);
        account.about.used = self.clock;
        account
    }

    /// Leaves what a file has cost so far with the name that it gives up.
    pub fn leave(&mut self, file: InodeId, place: Place) {
        let tally = std::mem::take(&mut self.open(file).tally);
        self.by_place.open(place).tally += tally;
        self.shed_places();
    }

    fn shed(&mut self) {
        let stays = |file: &File| match file.removed_dir {
            true => Some(false),
            false => (self.clock - file.used < GRACE).then_some(true),
        };
        let shed = self.by_inode.shed(KEPT, stays);
        // Nothing could tell these directories' names later.
        let removed = shed.iter().filter(|(_, row)| row.about.removed_dir);
        let removed = removed.filter_map(|(dir, row)| Some((*dir, row.about.place.clone()?)));
        let removed: FxHashMap<_, _> = removed.collect();
        let lift = |place: &mut Place| place.climb(|dir| removed.get(&dir));
        if !removed.is_empty() {
            let kept = self.by_inode.rows.values_mut();
            kept.filter_map(|row| row.about.place.as_mut())
                .for_each(lift);
            self.by_place.rekey(lift);
        }
        for (_, Account { tally, about, .. }) in shed {
            match about.place {
                Some(mut place) => {
                    lift(&mut place);
                    self.by_place.open(place).tally += tally;
                    self.shed_places();
                }
                None => self.others += tally,
            }
        }
    }

    fn shed_places(&mut self) {
        if self.by_place.rows.len() >= 2 * KEPT {
            for (_, row) in self.by_place.shed(KEPT, |()| None) {
                self.others += row.tally;
            }
        }
    }

    /// Takes in the places that a search found, and says whether there is room for more.
    pub fn learn(&mut self, found: Vec<(InodeId, Place)>) -> bool {
        for (file, place) in found {
            self.by_inode.open(file).about.place.get_or_insert(place);
        }
        self.by_inode.rows.len() < 2 * MOST
    }

    /// Also gives the files and directories whose places it lacks.
    pub fn ranking(&self) -> (Ranking, FxHashSet<InodeId>) {
        let place_of = |file| self.by_inode.rows.get(&file)?.about.place.as_ref();
        let by_inode = self.by_inode.rows.iter();
        let by_inode = by_inode.map(|(&file, row)| (place_of(file).ok_or(file), row.tally));
        let by_place = self.by_place.rows.iter();
        let rows = by_inode.chain(by_place.map(|(place, row)| (Ok(place), row.tally)));
        let (mut named, mut others, mut lacking) = (Vec::new(), self.others, FxHashSet::default());
        for (place, tally) in rows.filter(|(_, tally)| *tally != Tally::default()) {
            match place.cloned() {
                Ok(mut place) => {
                    place.climb(place_of);
                    lacking.insert(place.dir);
                    named.push((place.text(), tally));
                }
                Err(InodeId::ROOT) => named.push((".".into(), tally)),
                Err(file) => {
                    lacking.insert(file);
                    others += tally;
                }
            }
        }
        lacking.remove(&InodeId::ROOT);
        (Ranking::new(named, others), lacking)
    }
}
