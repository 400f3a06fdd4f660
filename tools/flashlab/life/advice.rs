//! The one change that would help most, if the figures show one.

use cflashfs::units::format_size;
use cflashfs::wear::blame::{Culprit, Ranking, Tally};
use cflashfs::wear::stats::{Snapshot, ratio};
use cflashfs::wear::view::rows;
use cflashfs::wear::view::words::counted;

/// A smaller cause is not worth a change of design.
const LARGE: f64 = 0.4;
/// The files that SQLite keeps beside a database.
const COMPANIONS: [&str; 3] = ["-wal", "-journal", "-shm"];
/// Syncs are to blame if there are this many, and each costs no more than a few pages.
const MANY_SYNCS: u64 = 10;
const FEW_PAGES: u64 = 4;

fn share(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn stem(name: &str) -> &str {
    let mut stems = COMPANIONS.iter().filter_map(|end| name.strip_suffix(end));
    stems.next().unwrap_or(name)
}

/// What the flash does on its own.
fn for_chip(s: &Snapshot) -> Option<String> {
    let large = |programs: u64| {
        let part = ratio(programs as f64, s.flash.programs as f64);
        part.filter(|&part| part > 0.5).map(share)
    };
    let merges = large(s.causes.merge).map(|part| {
        format!("Merges of the block mapping cause {part} of the wear: choose --ftl page.")
    });
    merges.or(large(s.causes.garbage_collection).map(|part| {
        format!("Garbage collection causes {part} of the wear: keep more of the chip free.")
    }))
}

fn for_file(files: &Ranking, page_size: u64) -> Option<String> {
    let named = || files.0.iter().filter(|row| !row.others);
    let family =
        |of: &'_ str| -> Vec<_> { named().filter(|row| stem(&row.name) == stem(of)).collect() };
    let part = |rows: &[&Culprit]| rows.iter().map(|row| row.share).sum::<f64>();
    let mut families = named()
        .take(COMPANIONS.len() + 1)
        .map(|row| family(&row.name));
    let family = families.find(|rows| part(rows) >= LARGE)?;
    let mut sum = Tally::default();
    family.iter().for_each(|row| sum += row.tally);
    let (top, part) = (rows::name(family[0]), share(part(&family)));
    let names = match family.len() {
        1 => top,
        _ => format!("{} and its journal", stem(&top)),
    };
    let (syncs, written) = (counted(sum.syncs, "sync"), format_size(sum.bytes_written));
    if sum.syncs >= MANY_SYNCS && sum.flash_bytes / sum.syncs <= FEW_PAGES * page_size {
        return Some(format!(
            "{syncs} of {names} cause {part} of the wear: gather more changes for each sync."
        ));
    }
    let flash = format_size(sum.flash_bytes);
    (sum.bytes_written >= FEW_PAGES * page_size).then(|| {
        format!(
            "{written} written to {names} take {flash} of flash and cause {part} of the wear: \
             write less of it, or keep it in RAM."
        )
    })
}

pub fn advice(s: &Snapshot) -> Option<String> {
    for_chip(s).or_else(|| for_file(s.files.as_ref()?, s.chip.page_size as u64))
}
