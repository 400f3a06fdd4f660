//! What each file has cost the chip, in bounded memory.
//!
//! Costs follow the inode, so a temporary file counts for the name that it is renamed to. When there
//! are too many inodes, the cheaper ones are added up by their names: a file that is replaced a million
//! times has one row. The cheapest of those are added up by their folders, and then become "others".

use rustc_hash::{FxHashMap, FxHashSet};

use super::accounts::{Account, Accounts};
use super::place::Place;
use super::programs::{ProgramId, Programs};
use super::report::{Ranking, Tally, Unsynced};
use crate::fs::InodeId;

const MOST: usize = 2048;
const KEPT: usize = 500;
/// An account is kept for this many calls after its use, since a draft has cost nothing yet.
const GRACE: u64 = 256;
/// The path of the top folder.
const TOP: &str = ".";

#[derive(Default)]
pub(super) struct File {
    /// Unknown until a call names it, or a report needs it.
    pub place: Option<Place>,
    /// Known only once it has been synced or removed.
    pub is_dir: bool,
    pub removed_dir: bool,
    /// Who pays for what the kernel writes back.
    pub writer: ProgramId,
    pub unsynced: Unsynced,
    pub double_write: DoubleWrite,
    used: u64,
}

/// The sync of another file sweeps a file's changes into the journal, and most go to slots later.
/// Neither file would cause that second copy alone, so only the dearer of the two is charged.
#[derive(Default)]
pub(super) struct DoubleWrite {
    stored: u64,
    swept: u64,
}

impl DoubleWrite {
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
    /// The keys are places with an empty last name.
    by_folder: Accounts<Place, ()>,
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
        let account = self.open(file);
        let mut left = Account::<()>::default();
        left.absorb(account);
        (account.tally, account.main_writer) = Default::default();
        self.by_place.open(place).absorb(&left);
        self.shed_places();
    }

    pub fn all_synced(&mut self) {
        let rows = self.by_inode.rows.values_mut();
        rows.for_each(|row| row.about.unsynced = Unsynced::default());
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
            self.by_folder.rekey(lift);
        }
        for (_, mut row) in shed {
            match row.about.place.take() {
                Some(mut place) => {
                    lift(&mut place);
                    self.by_place.open(place).absorb(&row);
                    self.shed_places();
                }
                None => self.others += row.tally,
            }
        }
    }

    fn shed_places(&mut self) {
        if self.by_place.rows.len() >= 2 * KEPT {
            for (place, row) in self.by_place.shed(KEPT, |()| None) {
                self.by_folder.open(place.without_name()).absorb(&row);
            }
        }
        if self.by_folder.rows.len() >= 2 * KEPT {
            for (_, row) in self.by_folder.shed(KEPT, |()| None) {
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
    pub fn rankings(&self, programs: &Programs) -> (Rankings, FxHashSet<InodeId>) {
        let place_of = |file| self.by_inode.rows.get(&file)?.about.place.as_ref();
        let mut lacking = FxHashSet::default();
        let (mut files, mut folders) = (Sums::default(), Sums::default());
        let mut path_of = |place: &Place| {
            let mut place = place.clone();
            place.climb(place_of);
            lacking.insert(place.dir);
            place.text()
        };
        let mut unplaced = Vec::new();
        (files.others, folders.others) = (self.others, self.others);
        for (&file, row) in &self.by_inode.rows {
            match (&row.about.place, file) {
                _ if row.tally == Tally::default() => {}
                (_, InodeId::ROOT) => {
                    files.add(TOP, row);
                    folders.add(TOP, row);
                }
                (Some(place), _) => {
                    let path = path_of(place);
                    files.add(&path, row);
                    folders.add(
                        if row.about.is_dir {
                            &path
                        } else {
                            folder(&path)
                        },
                        row,
                    );
                }
                (None, _) => {
                    unplaced.push(file);
                    files.others += row.tally;
                    folders.others += row.tally;
                }
            }
        }
        for (place, row) in &self.by_place.rows {
            let path = path_of(place);
            files.add(&path, row);
            folders.add(folder(&path), row);
        }
        for (place, row) in &self.by_folder.rows {
            files.others += row.tally;
            folders.add(folder(&path_of(place)), row);
        }
        lacking.extend(unplaced);
        lacking.remove(&InodeId::ROOT);
        let [files, folders] = [files, folders].map(|sums| sums.ranking(programs));
        (Rankings { files, folders }, lacking)
    }
}

pub(super) struct Rankings {
    pub files: Ranking,
    /// Each has the files that lie in it directly.
    pub folders: Ranking,
}

fn folder(path: &str) -> &str {
    path.rsplit_once('/').map_or(TOP, |(folder, _)| folder)
}

/// Accounts added up by their paths.
#[derive(Default)]
struct Sums {
    named: FxHashMap<String, Account<()>>,
    others: Tally,
}

impl Sums {
    fn add<T>(&mut self, path: &str, row: &Account<T>) {
        self.named.entry(path.into()).or_default().absorb(row);
    }

    fn ranking(self, programs: &Programs) -> Ranking {
        let tallies = self
            .named
            .iter()
            .map(|(path, row)| (path.clone(), row.tally));
        Ranking::new(tallies, self.others)
            .with_programs(|path| programs.name(self.named.get(path)?.main_writer.program))
    }
}
