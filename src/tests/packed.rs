//! Damage to compressed data: to runs, and to the journal's stream.

use std::ops::Range;

use fastrand::Rng;

use super::forge::{Journals, cells, edit_slot, packed_slots};
use super::mutations::largest_allocation;
use super::rig::{Rig, assert_sound, at_most, copy_of, total, unmount};
use crate::compress::{COMMIT_BYTES, RUN_BYTES};
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::{Mapping, Recovery};
use crate::image::{self, Unpacked};
use crate::nand::{Access, BlockId, CellKind, Chip, Counter};
use crate::{Damage, Error};

const PAGE: usize = 1024;

/// It compresses to a little over half, so a run covers several slots.
fn hex(len: usize, rng: &mut Rng) -> Vec<u8> {
    (0..len).map(|_| rng.digit(16) as u8).collect()
}

fn put(fs: &mut Filesystem, name: &str, bytes: &[u8]) -> InodeId {
    let made = fs.create(InodeId::ROOT, name, NewFile::new(FileKind::File, 0o600));
    let file = made.unwrap().inode;
    fs.write(file, 0, bytes).and(fs.sync()).unwrap();
    file
}

/// A chip with one file, all of it in runs.
fn packed(rig: &Rig, pages: usize) -> (Chip, InodeId, Vec<u8>) {
    let (mut fs, bytes) = (rig.format(), hex(pages * PAGE, &mut Rng::with_seed(1)));
    let made = fs.create(InodeId::ROOT, "file", NewFile::new(FileKind::File, 0o600));
    let file = made.unwrap().inode;
    fs.write(file, 0, &bytes).unwrap();
    fs.cache_mut().drain().unwrap();
    let chip = unmount(fs);
    let [offered, stored] = [Counter::OfferedBytes, Counter::PackedBytes].map(|it| chip.count(it));
    assert!(stored * 10 < offered * 8, "{}", rig.name());
    (chip, file, bytes)
}

/// The pages that give `EIO`. All others must be right.
fn lost_pages(fs: &Filesystem, file: InodeId, bytes: &[u8]) -> Vec<usize> {
    let lost = |&page: &usize| {
        let mut read = [0; PAGE];
        match fs.read(file, (page * PAGE) as u64, &mut read) {
            Ok(_) => assert!(read == bytes[page * PAGE..][..PAGE], "page {page}"),
            Err(error) => return (error.errno() == libc::EIO).then_some(true).unwrap(),
        }
        false
    };
    (0..bytes.len() / PAGE).filter(lost).collect()
}

fn unpack(chip: &mut Chip) -> (tempfile::TempDir, Unpacked) {
    let folder = tempfile::tempdir().unwrap();
    let (image, out) = (folder.path().join("img"), folder.path().join("out"));
    std::fs::write(&image, chip.image()).unwrap();
    let chip = Chip::open(&image, Access::Read).unwrap();
    let fs = Filesystem::open_chip(chip, Default::default(), Recovery::Salvage).unwrap();
    let outcome = image::unpack(&fs, &out, &mut ()).unwrap();
    (folder, outcome)
}

/// Writes and removes a file until every block has been erased three times, on average.
fn churn(fs: &mut Filesystem) {
    let (mut rng, erases) = (Rng::with_seed(2), |fs: &Filesystem| {
        total(fs.chip(), |block| block.erases)
    });
    let (mut bytes, end) = (
        vec![0; fs.usage().available as usize / PAGE / 10 * 9 * PAGE],
        erases(fs),
    );
    rng.fill(&mut bytes);
    let file = put(fs, "churn", &bytes);
    let mut more = at_most(1_000_000);
    while more() && erases(fs) < end + 3 * u64::from(fs.chip().spec().blocks) {
        let at = rng.usize(..bytes.len() / PAGE) * PAGE;
        rng.fill(&mut bytes[..PAGE]);
        fs.write(file, at as u64, &bytes[..PAGE]).unwrap();
    }
    fs.unlink(InodeId::ROOT, "churn").unwrap();
}

#[test]
fn a_damaged_run_loses_its_own_pages_and_no_others() {
    for mapping in [Mapping::Page, Mapping::Block] {
        let rig = Rig::new("wpfa", mapping, CellKind::Slc);
        let (mut sample, file, bytes) = packed(&rig, 100);
        // The pages that each slot's loss takes along.
        let mut losses: Vec<Range<usize>> = Vec::new();
        for (n, (at, _)) in packed_slots(&sample).into_iter().enumerate() {
            let mut chip = copy_of(&mut sample);
            Rng::with_seed(1).fill(cells(&mut chip, at));
            // A run of metadata takes the whole file along.
            let opened = rig.open(copy_of(&mut chip));
            let Some(mut fs) = opened.ok().filter(|fs| fs.attr(file).is_ok()) else {
                continue;
            };
            let (folder, outcome) = unpack(&mut chip);
            let lost = lost_pages(&fs, file, &bytes);
            let problems = fs.check(&mut |_| ()).map(|report| report.problems);
            let (Some(&first), Some(&last)) = (lost.first(), lost.last()) else {
                continue;
            };
            // A slot holds the end of one run at most, and the start of the next.
            assert!(lost.len() <= 2 * RUN_BYTES / PAGE, "{lost:?}");
            losses.push(first..last + 1);
            let said = problems.unwrap()[0].to_string();
            let expected = format!("/file: its data at byte {} ", first * PAGE);
            assert!(said.starts_with(&expected), "{said}");

            let mut salvaged = bytes.clone();
            lost.iter()
                .for_each(|page| salvaged[page * PAGE..][..PAGE].fill(0));
            assert!(std::fs::read(folder.path().join("out/file")).unwrap() == salvaged);
            assert!(outcome.damaged > 0);

            if n % 4 == 0 {
                churn(&mut fs);
                fs = rig.remount(fs);
                assert_eq!(lost_pages(&fs, file, &bytes), lost, "{mapping}");
            }
            for at in lost.iter().map(|page| page * PAGE) {
                fs.write(file, at as u64, &bytes[at..][..PAGE]).unwrap();
            }
            let fs = rig.remount(fs);
            assert_eq!(lost_pages(&fs, file, &bytes), [0; 0]);
            assert_sound(&fs, &rig.name());
        }
        // Only the slots of its own run lose a page.
        assert!(losses.len() >= 30, "{mapping}: {losses:?}");
        for page in 0..100 {
            let needs = losses.iter().filter(|it| it.contains(&page)).count();
            assert!(needs <= RUN_BYTES / PAGE * 6 / 10 + 2, "{losses:?}");
        }
    }
}

#[test]
fn wrong_cells_in_runs_are_corrected_and_the_runs_move() {
    for rig in Rig::all(&["none", "wpfa"]) {
        let (mut chip, file, bytes) = packed(&rig, 60);
        for block in (0..rig.blocks).map(BlockId) {
            let cells = chip.disturb(block).unwrap();
            cells.iter_mut().step_by(128).for_each(|byte| *byte ^= 8);
        }
        let corrections = |fs: &Filesystem| {
            let before = fs.chip().count(Counter::CorrectedErrors);
            assert_eq!(lost_pages(fs, file, &bytes), [0; 0]);
            fs.chip().count(Counter::CorrectedErrors) - before
        };
        let fs = rig.open(chip).unwrap();
        assert!(corrections(&fs) > 100, "{}", rig.name());
        let fs = rig.remount(fs);
        assert!(fs.chip().count(Counter::Scrubs) > 0, "{}", rig.name());
        assert_eq!(corrections(&fs), 0, "{}", rig.name());
        assert_sound(&fs, &rig.name());
    }
}

/// A chip after a cut, whose journal has compressed commits in several blocks. Each overwrites
/// one page of `file`, whose content was `old` and is `new`.
fn logged(rig: &Rig) -> (Chip, [Vec<u8>; 2]) {
    let (mut fs, mut rng) = (rig.format(), Rng::with_seed(1));
    let [old, mut new] = [(); 2].map(|()| hex(80 * PAGE, &mut rng));
    let file = put(&mut fs, "file", &old);
    fs.cache_mut().drain().unwrap();
    let mut fs = rig.remount(fs);
    for (page, bytes) in (0..).zip(new.chunks_mut(PAGE)) {
        bytes[700..].copy_from_slice(&old[page * PAGE + 700..][..PAGE - 700]);
        fs.write(file, (page * PAGE) as u64, bytes)
            .and(fs.sync())
            .unwrap();
    }
    fs.cache_mut().tick().unwrap();
    (fs.into_chip(), [old, new])
}

fn roomy() -> Rig {
    Rig {
        blocks: 256,
        cache: Default::default(),
        ..Rig::new("wpfa", Mapping::Page, CellKind::Slc)
    }
}

#[test]
fn salvage_takes_up_a_damaged_stream_again_in_the_next_block() {
    let rig = roomy();
    let (mut chip, [old, new]) = logged(&rig);
    let commits = Journals::read(&chip).commits;
    let streams: Vec<_> = commits.chunk_by(|_, next| !next.restarts).collect();
    let damaged = streams[streams.len() - 2];
    assert!(damaged.len() > 10);
    Rng::with_seed(1).fill(cells(&mut chip, damaged[5].first_page()));
    let refused = rig.open(copy_of(&mut chip));
    assert!(matches!(
        refused,
        Err(Error::Damaged(Damage::Commit { .. }))
    ));

    let (folder, outcome) = unpack(&mut chip);
    let saved = std::fs::read(folder.path().join("out/file")).unwrap();
    let page = |bytes: &[u8], n: usize| bytes[n * PAGE..][..PAGE].to_vec();
    let stale: Vec<usize> = (0..80)
        .filter(|&n| page(&saved, n) != page(&new, n))
        .collect();
    assert!(stale.iter().all(|&n| page(&saved, n) == page(&old, n)));
    assert!(
        (1..damaged.len()).contains(&stale.len()) && !stale.contains(&79),
        "{stale:?}"
    );
    assert!(outcome.damaged > 0);
}

/// zstd frames that ask for far more than they take: by their content, their stated size, and
/// their window.
fn bombs() -> [Vec<u8>; 3] {
    let magic = [0x28, 0xB5, 0x2F, 0xFD];
    // A block of 128 KiB of one byte.
    let block = [2, 0, 0x10, 0];
    [
        [&magic[..], &[0, 10 << 3], &block.repeat(200)].concat(),
        [&magic[..], &[0xA0, 0, 0, 0, 0x40], &block].concat(),
        [&magic[..], &[0, 20 << 3], &block].concat(),
    ]
}

#[test]
fn a_bomb_in_a_run_is_eio_and_takes_no_more_than_a_run() {
    let rig = roomy();
    let (mut sample, file, bytes) = packed(&rig, 100);
    let firsts = packed_slots(&sample).into_iter().filter(|slot| slot.1 == 0);
    let mut refused = 0;
    for (at, _) in firsts {
        for bomb in bombs() {
            let mut chip = copy_of(&mut sample);
            edit_slot(&mut chip, at, |data| {
                let frame = data.windows(4).position(|it| it == &bomb[..4]).unwrap();
                data[frame..][..bomb.len()].copy_from_slice(&bomb);
            });
            let Ok(fs) = rig.open(chip) else { continue };
            let (lost, largest) = largest_allocation(|| lost_pages(&fs, file, &bytes));
            assert!(largest <= RUN_BYTES + 2 * PAGE, "{largest}");
            refused += u32::from(!lost.is_empty());
        }
    }
    assert!(refused >= 3);
}

#[test]
fn a_bomb_in_the_journal_is_damage_and_takes_no_more_than_a_commit() {
    let rig = roomy();
    let (mut fs, mut rng) = (rig.format(), Rng::with_seed(1));
    let file = put(&mut fs, "file", &[]);
    for page in 0..8 {
        fs.write(file, page * 2048, &hex(500, &mut rng)).unwrap();
    }
    fs.sync().unwrap();
    let mut sample = fs.into_chip();
    let journals = Journals::read(&sample);
    let last = journals.commits.iter().rposition(|it| it.restarts).unwrap();
    for bomb in bombs() {
        let mut chip = copy_of(&mut sample);
        assert!(journals.store(&mut chip, last, &bomb));
        let (opened, largest) = largest_allocation(|| rig.open(chip).map(drop));
        assert!(matches!(opened, Err(Error::Damaged(_))), "{opened:?}");
        assert!(largest <= COMMIT_BYTES + 1, "{largest}");
    }
}
