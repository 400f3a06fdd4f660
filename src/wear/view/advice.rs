//! The one change that would help most, if the figures show one.

use super::rows;
use super::words::counted;
use crate::units::format_size;
use crate::wear::blame::{Culprit, Ranking, Tally};
use crate::wear::stats::{Snapshot, ratio};

/// The files that SQLite keeps beside a database: its rollback journal, its write-ahead log, and
/// the index of that.
pub const SQLITE_COMPANIONS: [&str; 3] = ["-journal", "-wal", "-shm"];
/// A smaller cause is not worth a change of design.
const LARGE: f64 = 1.0 / 3.0;
/// Syncs are to blame if there are this many, and each saves no more than so many bytes.
const MANY_SYNCS: u64 = 10;
const SMALL_SYNC: u64 = 64 << 10;
/// Less is what making a file or two costs, and too little to give advice on.
const LEAST_FLASH: u64 = 8 << 10;
/// A file that takes so many times its bytes is written out in small pieces.
const PIECEMEAL: u64 = 4;

/// Rows that are taken together.
struct Group {
    name: String,
    tally: Tally,
    share: f64,
}

impl Group {
    fn of<'a>(name: &str, rows: impl Iterator<Item = &'a Culprit>) -> Self {
        let (name, mut tally, mut share) = (name.into(), Tally::default(), 0.0);
        for row in rows {
            tally += row.tally;
            share += row.share;
        }
        Self { name, tally, share }
    }

    fn matters(&self) -> bool {
        self.share >= LARGE && self.tally.flash_bytes >= LEAST_FLASH
    }

    /// The sentence that blames its syncs, if they are many and small.
    fn syncs(&self, subject: &str, remedy: &str) -> Option<String> {
        let Tally {
            syncs,
            bytes_written,
            ..
        } = self.tally;
        (syncs >= MANY_SYNCS && bytes_written / syncs <= SMALL_SYNC).then(|| {
            let (syncs, part) = (counted(syncs, "sync"), share(self.share));
            format!("{syncs} of {subject} cause {part} of the wear: {remedy}.")
        })
    }

    fn bytes(&self, subject: &str, remedy: &str) -> String {
        let [written, flash] = [self.tally.bytes_written, self.tally.flash_bytes].map(format_size);
        let part = share(self.share);
        format!(
            "{written} written to {subject} take {flash} and cause {part} of the wear: {remedy}."
        )
    }

    fn plain(&self, subject: &str, folder: Option<&str>) -> String {
        let place = folder.map_or("it".into(), |it| {
            format!("the folder {}", rows::harmless(it))
        });
        let in_ram = format!("keep {place} in RAM (tmpfs)");
        let piecemeal = self.tally.flash_bytes / PIECEMEAL >= self.tally.bytes_written;
        let how = if piecemeal {
            "write it in larger batches"
        } else {
            "write less of it"
        };
        let syncs = self.syncs(subject, &format!("sync less often, or {in_ram}"));
        syncs.unwrap_or_else(|| self.bytes(subject, &format!("{how}, or {in_ram}")))
    }
}

fn share(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn stem(name: &str) -> &str {
    let mut stems = SQLITE_COMPANIONS
        .iter()
        .filter_map(|end| name.strip_suffix(end));
    stems.next().unwrap_or(name)
}

fn named(ranking: &Ranking) -> impl Iterator<Item = &Culprit> {
    ranking.0.iter().filter(|row| !row.others)
}

/// The folders that hold `path`, the innermost first.
fn above(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(slash, _)| &path[..slash])
}

fn for_file(files: &Ranking) -> Option<String> {
    let family = |name| Group::of(name, named(files).filter(|row| stem(&row.name) == name));
    let families = named(files)
        .take(SQLITE_COMPANIONS.len() + 1)
        .map(|row| family(stem(&row.name)));
    let family = families
        .filter(Group::matters)
        .max_by(|a, b| a.share.total_cmp(&b.share))?;
    let has = |end| named(files).any(|row| row.name.strip_prefix(&family.name) == Some(end));
    let name = rows::harmless(&family.name);
    let (companion, mode) = match SQLITE_COMPANIONS.map(has) {
        [_, true, _] => ("write-ahead log", "PRAGMA synchronous=NORMAL"),
        [true, ..] => ("journal", "PRAGMA journal_mode=WAL with synchronous=NORMAL"),
        _ => return Some(family.plain(&name, above(&family.name).next())),
    };
    let (subject, batch) = (
        format!("{name} and its {companion}"),
        "put more rows into each transaction",
    );
    // In its normal mode, a write-ahead log is synced only at a checkpoint, which is large.
    let syncs = family.syncs(&subject, &format!("try SQLite's {mode}, or {batch}"));
    Some(syncs.unwrap_or_else(|| family.bytes(&subject, batch)))
}

/// For wear that is spread over many files, such as those of a rotated log.
fn for_folder(folders: &Ranking) -> Option<String> {
    let top = &folders.top()?.name;
    let within = |folder| {
        let inside = |row: &&Culprit| row.name == folder || above(&row.name).any(|it| it == folder);
        Group::of(folder, named(folders).filter(inside))
    };
    let folder = std::iter::once(&**top)
        .chain(above(top))
        .map(within)
        .find(Group::matters)?;
    Some(match &*folder.name {
        "." => folder.plain("the files in the top folder", None),
        name => folder.plain(
            &format!("the files in {}", rows::harmless(name)),
            Some(name),
        ),
    })
}

/// What a program could do differently, on any filesystem.
pub fn for_programs(files: &Ranking, folders: &Ranking) -> Option<String> {
    for_file(files).or_else(|| for_folder(folders))
}

/// That, unless most of the wear is what cflashfs does on its own.
pub fn for_snapshot(s: &Snapshot) -> Option<String> {
    let large = |programs: u64| {
        let part = ratio(programs as f64, s.flash.programs as f64);
        part.filter(|&part| part > 0.5).map(share)
    };
    let merges = large(s.causes.merge).map(|part| {
        format!("Merges of the block mapping cause {part} of the wear: choose --ftl page.")
    });
    let collection = large(s.causes.garbage_collection).map(|part| {
        format!("Garbage collection causes {part} of the wear: keep more of the chip free.")
    });
    merges
        .or(collection)
        .or_else(|| for_programs(s.files.as_ref()?, s.folders.as_ref()?))
}
