//! A chip that is full, or nearly: a call that is refused changes nothing, and removing works.

use super::model::tree_of;
use super::random::run;
use super::rig::{Rig, assert_sound, copy_of, setting};
use super::workload::Workload;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::Mapping;
use crate::nand::{CellKind, Counter};
use crate::{Error, Result};

pub const FILE: NewFile = NewFile::new(FileKind::File, 0o644);

pub fn paged(blocks: u32) -> Rig {
    Rig {
        blocks,
        ..Rig::new("wpfa", Mapping::Page, CellKind::Slc)
    }
}

pub fn create(fs: &mut Filesystem, name: &str) -> Result<InodeId> {
    Ok(fs.create(InodeId::ROOT, name, FILE)?.inode)
}

pub fn content(fs: &Filesystem, file: InodeId) -> Vec<u8> {
    let mut bytes = vec![0xAA; fs.attr(file).unwrap().size as usize];
    fs.read(file, 0, &mut bytes).unwrap();
    bytes
}

#[track_caller]
pub fn refused<T>(result: Result<T>) -> bool {
    assert!(
        matches!(result, Ok(_) | Err(Error::Posix(libc::ENOSPC))),
        "{:?}",
        result.err()
    );
    result.is_err()
}

fn fill_up(fs: &mut Filesystem) -> InodeId {
    let file = create(fs, "filler").unwrap();
    fs.write(file, 0, &vec![1; fs.usage().available as usize])
        .unwrap();
    file
}

#[test]
fn each_call_that_a_nearly_full_chip_refuses_changes_nothing() {
    for seed in 0..setting("CFLASHFS_SEEDS", 2) {
        let block = Rig {
            mapping: Mapping::Block,
            ..paged(64)
        };
        for rig in [paged(64), block, paged(64).overcommitted()] {
            let (mut fs, mut work) = (rig.format(), Workload::new(seed));
            (work.reach, work.longest, work.zeroes) = (150_000, 150_000, true);
            let cold = fs.usage().available * 3 / 4;
            work.add_cold(&mut fs, cold);
            for step in 0..2000 {
                let (context, refusals) = (
                    format!("{}, seed {seed}, step {step}", rig.name()),
                    work.refusals,
                );
                work.step(&mut fs).expect(&context);
                if work.refusals > refusals {
                    assert_eq!(tree_of(&fs).unwrap(), work.model.tree(), "{context}");
                }
            }
            assert!(work.refusals > 50, "{}: {}", rig.name(), work.refusals);
            run(&rig, fs, &mut work, 200);
        }
    }
}

#[test]
fn zeroing_a_range_on_a_full_disk_keeps_its_pages_or_its_data() {
    let mut fs = paged(200).format();
    let (db, data) = (create(&mut fs, "db").unwrap(), vec![7; 1 << 20]);
    fs.write(db, 0, &data).unwrap();
    fill_up(&mut fs);
    (0..200).for_each(|n| drop(create(&mut fs, &n.to_string())));
    assert!(refused(fs.zero_range(db, 0, 2 << 20, true)));
    assert!(content(&fs, db) == data);
    fs.zero_range(db, 0, 1 << 20, true).unwrap();
    assert!(content(&fs, db) == vec![0; 1 << 20]);
    fs.write(db, 0, &data).unwrap();
}

#[test]
fn a_reservation_whose_extents_do_not_fit_keeps_no_page() {
    let mut fs = paged(600).format();
    let (file, filler) = (create(&mut fs, "file").unwrap(), fill_up(&mut fs));
    for at in (0..fs.attr(filler).unwrap().size).step_by(2048) {
        fs.punch_hole(filler, at, 1024).unwrap();
    }
    let before = (fs.usage(), fs.attr(file).unwrap());
    assert!(refused(fs.allocate(
        file,
        0,
        before.0.available - 50 * 1024,
        true
    )));
    assert_eq!((fs.usage(), fs.attr(file).unwrap()), before);
}

#[test]
fn thousands_of_open_files_are_removed_from_a_full_disk_and_freed_after_a_cut() {
    let rig = paged(200);
    let mut fs = rig.format();
    let (empty, names) = (fs.usage(), || (0..8000).map(|n| n.to_string()));
    for name in names() {
        let file = create(&mut fs, &name).unwrap();
        fs.pin(file);
    }
    let filler = fill_up(&mut fs);
    for name in names() {
        fs.unlink(InodeId::ROOT, name).unwrap();
        let end = fs.attr(filler).unwrap().size;
        refused(fs.write(filler, end, &[1; 1024]));
    }
    fs.unlink(InodeId::ROOT, "filler").and(fs.sync()).unwrap();
    let fs = rig.open(fs.into_chip()).unwrap();
    assert_sound(&fs, "after the cut");
    assert_eq!(fs.usage(), empty);
}

#[test]
fn seeking_in_a_file_that_was_written_backwards_reads_a_few_nodes() {
    let rig = paged(3000).uncompressed();
    let mut fs = rig.format();
    let file = create(&mut fs, "file").unwrap();
    for page in (0..40_000).rev() {
        fs.write(file, page * 1024, &[1; 1024]).unwrap();
    }
    let fs = rig.remount(fs);
    let before = fs.chip().count(Counter::CacheReadMisses);
    assert_eq!(fs.next_data(file, 5000).unwrap(), Some(5000));
    assert_eq!(fs.next_hole(file, 5000).unwrap(), Some(40_000 * 1024));
    assert!((1..20).contains(&(fs.chip().count(Counter::CacheReadMisses) - before)));
}

/// The journal then often finds no free block to name as its next one, until its last is full.
#[test]
fn every_sync_is_found_again_while_the_journal_borrows_the_last_free_blocks() {
    let rig = paged(128);
    let (mut fs, mut rng) = (rig.format(), fastrand::Rng::with_seed(1));
    let (file, pages) = (
        create(&mut fs, "file").unwrap(),
        fs.usage().available / 1024 * 9 / 10,
    );
    let (mut page, mut found) = ([0; 1024], [0; 1024]);
    for n in 0..pages + 2500 {
        let at = if n < pages { n } else { rng.u64(..pages) } * 1024;
        rng.fill(&mut page[..640]);
        fs.write(file, at, &page).and(fs.sync()).unwrap();
        if n >= pages {
            let after_cut = rig
                .open(copy_of(fs.cache_mut().ftl_mut().chip_mut()))
                .unwrap();
            after_cut.read(file, at, &mut found).unwrap();
            assert!(found == page, "write {n}");
        }
    }
}
