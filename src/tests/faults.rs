//! Bad blocks, wrong cells, wear-out, and damage to the journal.

use super::model::tree_of;
use super::random::run;
use super::rig::{
    Rig, assert_sound, at_most, copy_of, flip_one_in_1024, total, unmount, used_pages,
};
use super::workload::Workload;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile, SetAttr};
use crate::ftl::{Mapping, Recovery};
use crate::nand::{BlockId, Cause, CellKind, Chip, Counter, PageAddr};
use crate::{Damage, Error};

fn chip_of(fs: &mut Filesystem) -> &mut Chip {
    fs.cache_mut().ftl_mut().chip_mut()
}

/// A filesystem that has been through some random operations.
fn used(rig: &Rig, steps: u32) -> (Filesystem, Workload) {
    let mut work = Workload::new(3);
    (run(rig, rig.format(), &mut work, steps), work)
}

fn destroy(chip: &mut Chip, at: PageAddr) {
    let raw = chip.profile().raw_page();
    fastrand::Rng::with_seed(at.page.into())
        .fill(&mut chip.disturb(at.block).unwrap()[at.page as usize * raw..][..raw]);
}

#[test]
fn two_percent_of_blocks_bad_from_the_factory_and_as_many_failing_lose_nothing() {
    for mut rig in Rig::all(&["wpfa", "mfc"]) {
        (rig.blocks, rig.bad_blocks) = (100, vec![0, 1]);
        let (mut fs, mut work) = used(&rig, 300);
        // One that fails while it is being written, and one that fails its next erase.
        let counters = fs.chip().block_counters().unwrap();
        for partly_written in [true, false] {
            let found = counters.iter().position(|block| {
                block.erases > 0
                    && (block.pages_used < rig.profile.pages_per_block) == partly_written
            });
            chip_of(&mut fs)
                .fail_block(BlockId(found.unwrap() as u32))
                .unwrap();
        }
        let mut more = at_most(200);
        while more() && total(fs.chip(), |block| block.bad.into()) < 4 {
            fs = run(&rig, fs, &mut work, 500);
        }
        let fs = run(&rig, fs, &mut work, 300);
        assert!(
            fs.chip().block_counters().unwrap()[..2]
                .iter()
                .all(|block| block.erases == 0),
            "{}",
            rig.name()
        );
    }
}

#[test]
fn any_block_may_fail_at_any_time() {
    for rig in Rig::all(&["wpfa"]) {
        let (mut fs, mut work) = used(&rig, 200);
        fs.sync().unwrap();
        work.forget_pins();
        for block in (0..rig.blocks).map(BlockId) {
            let (mut fs, mut work) = (rig.open(copy_of(chip_of(&mut fs))).unwrap(), work.clone());
            (0..block.0 + 5).for_each(|_| work.step(&mut fs).and(fs.sync()).unwrap());
            chip_of(&mut fs).fail_block(block).unwrap();
            run(&rig, fs, &mut work, 150);
        }
    }
}

#[test]
fn one_wrong_cell_in_each_1024_is_corrected_everywhere_and_the_pages_move() {
    let mut rigs = Rig::all(&["none", "wpfa", "mfc", "lilifcwa"]);
    rigs.extend(
        ["auto", "lilifc", "ilifc", "wom", "waterfall", "floating"]
            .map(|code| Rig::new(code, Mapping::Page, CellKind::Slc)),
    );
    for rig in rigs {
        let (mut fs, work) = used(&rig, 200);
        fs.sync().unwrap();
        let mut chip = fs.into_chip();
        flip_one_in_1024(&mut chip);
        let fs = rig.open(chip).unwrap();
        assert_eq!(tree_of(&fs).unwrap(), work.model.tree());
        assert_sound(&fs, &rig.name());
        // Many wrong cells do not change what a floating code reads, so its ECC is not strained.
        if rig.code == "floating" {
            continue;
        }
        let fs = rig.remount(fs);
        assert!(fs.chip().count(Counter::Scrubs) > 0, "{}", rig.name());
        let corrected = fs.chip().count(Counter::CorrectedErrors);
        assert_eq!(tree_of(&fs).unwrap(), work.model.tree());
        assert!(
            fs.chip().count(Counter::CorrectedErrors) - corrected < corrected / 10,
            "{}",
            rig.name()
        );
    }
}

/// Whatever is destroyed, a mount or a read fails, or everything is right.
#[test]
fn a_destroyed_page_or_block_never_gives_old_or_wrong_files() {
    for (rig, clean) in Rig::all(&["wpfa"])
        .into_iter()
        .flat_map(|rig| [(rig.clone(), true), (rig, false)])
    {
        let (mut fs, mut work) = used(&rig, 300);
        (0..40).for_each(|_| work.step(&mut fs).and(fs.sync()).unwrap());
        // A block's worth of commits that the model does not see: only a cut could take those away.
        let unnamed = fs.create_unnamed(InodeId::ROOT, NewFile::new(FileKind::File, 0));
        let unnamed = unnamed.unwrap().inode;
        fs.pin(unnamed);
        for _ in 1..rig.profile.pages_per_block * 2 + 4 {
            work.tick(&mut fs);
            fs.set_attr(unnamed, SetAttr::default())
                .and(fs.sync())
                .unwrap();
        }
        let mut chip = if clean { unmount(fs) } else { fs.into_chip() };
        let (pages, mut refused, mut unreadable) = (used_pages(&chip), 0, 0);
        let blocks = pages.chunk_by(|a, b| a.block == b.block);
        for victims in pages.chunks(1).chain(blocks) {
            let mut copy = copy_of(&mut chip);
            victims.iter().for_each(|&at| destroy(&mut copy, at));
            match rig.open(copy).map(|fs| (tree_of(&fs), fs)) {
                Ok((Ok(tree), _)) => {
                    assert!(tree == work.model.tree(), "{} {victims:?}", rig.name())
                }
                Ok((Err(error), fs)) => {
                    assert_eq!(error.errno(), libc::EIO);
                    assert!(
                        fs.check(&mut |_| ())
                            .unwrap()
                            .problems
                            .iter()
                            .any(|problem| problem.path.is_some())
                    );
                    unreadable += 1;
                }
                Err(error) => {
                    refused += u32::from(matches!(error, Error::Damaged(Damage::Commit { .. })))
                }
            }
        }
        assert!(
            unreadable > 0 && (refused == 0) == clean,
            "{}: {refused} {unreadable}",
            rig.name()
        );
    }
}

#[test]
fn salvage_reads_past_an_unreadable_commit_and_says_so() {
    let rig = Rig::new("wpfa", Mapping::Page, CellKind::Mlc);
    let mut fs = rig.remount(rig.format());
    let file = fs
        .create(InodeId::ROOT, "file", NewFile::new(FileKind::File, 0))
        .unwrap()
        .inode;
    fs.write(file, 0, &[1; 3072]).and(fs.sync()).unwrap();
    let before = used_pages(fs.chip());
    fs.write(file, 5, b"lost").and(fs.sync()).unwrap();
    let commit = used_pages(fs.chip())
        .into_iter()
        .rfind(|at| !before.contains(at))
        .unwrap();
    // The timer seals the last commit.
    fs.cache_mut().tick().unwrap();
    let mut chip = fs.into_chip();
    destroy(&mut chip, commit);
    assert!(matches!(
        rig.open(copy_of(&mut chip)),
        Err(Error::Damaged(Damage::Commit { .. }))
    ));

    let image = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&image, chip.image()).unwrap();
    let chip = Chip::open(image.path(), crate::nand::Access::Read).unwrap();
    let (fs, mut read) = (
        Filesystem::open_chip(chip, rig.cache.clone(), Recovery::Salvage).unwrap(),
        [0; 3072],
    );
    assert!(matches!(fs.warnings(), [Damage::Commit { .. }]));
    assert!(fs.read(file, 0, &mut read).is_ok() && read == [1; 3072]);
}

#[test]
fn an_unreadable_page_stays_an_error_when_its_block_is_collected() {
    for rig in Rig::all(&["wpfa"]).into_iter().map(Rig::uncompressed) {
        let mut fs = rig.format();
        let [file, other] = ["file", "other"].map(|name| {
            fs.create(InodeId::ROOT, name, NewFile::new(FileKind::File, 0))
                .unwrap()
                .inode
        });
        fs.write(file, 0, &[0xC3; 1024]).unwrap();
        let size = fs.usage().available as usize;
        fs.write(other, 0, &vec![0; size]).unwrap();
        let mut chip = unmount(fs);
        let holds_file = |at: &PageAddr| {
            chip.read(*at).unwrap()[..1024]
                .iter()
                .all(|byte| matches!(byte, 0x96 | 0x69))
        };
        let victims: Vec<PageAddr> = used_pages(&chip).into_iter().filter(holds_file).collect();
        victims.iter().for_each(|&at| destroy(&mut chip, at));
        let (mut fs, mut rng) = (rig.open(chip).unwrap(), fastrand::Rng::with_seed(1));
        (0..3000).for_each(|_| {
            fs.write(other, rng.u64(..size as u64 / 1024) * 1024, &[1; 1024])
                .unwrap()
        });
        let mut fs = rig.remount(fs);
        assert!(
            matches!(
                fs.read(file, 0, &mut [0; 10]),
                Err(Error::Damaged(Damage::Page(_)))
            ),
            "{}",
            rig.name()
        );
        fs.write(file, 0, &[2; 1024]).unwrap();
        assert_sound(&fs, &rig.name());
    }
}

#[test]
fn a_chip_that_wears_out_turns_read_only_with_every_file_readable() {
    let mut rigs = Rig::all(&["wpfa"]);
    rigs.push(Rig::new("mfc", Mapping::Page, CellKind::Slc));
    for mut rig in rigs {
        rig.profile.endurance = if rig.code == "mfc" { 8 } else { 50 };
        let (mut fs, mut work) = (rig.format(), Workload::new(5));
        let mut more = at_most(1_000_000);
        let error = loop {
            more();
            if let Err(error) = work.step(&mut fs) {
                break error;
            }
            if work.rng.u8(..10) == 0 {
                fs.sync().unwrap();
            }
        };
        assert!(matches!(error, Error::WornOut), "{}: {error}", rig.name());
        let mut fs = rig.remount(fs);
        assert_eq!(tree_of(&fs).unwrap(), work.model.tree(), "{}", rig.name());
        assert_sound(&fs, &rig.name());
        assert_eq!(
            fs.create(InodeId::ROOT, "new", NewFile::new(FileKind::File, 0))
                .unwrap_err()
                .errno(),
            libc::EROFS
        );
        let mean = total(fs.chip(), |block| block.erases) / u64::from(rig.blocks);
        assert!(
            mean >= u64::from(rig.profile.endurance) * 6 / 10,
            "{} wore out at {mean}",
            rig.name()
        );
    }
}

#[test]
fn levelling_moves_cold_data_and_costs_little() {
    for mapping in [Mapping::Page, Mapping::Block] {
        let rig = Rig {
            blocks: 256,
            ..Rig::new("none", mapping, CellKind::Slc).uncompressed()
        };
        let mut fs = rig.format();
        let [cold, hot] = ["cold", "hot"].map(|name| {
            fs.create(InodeId::ROOT, name, NewFile::new(FileKind::File, 0))
                .unwrap()
                .inode
        });
        fs.write(cold, 0, &vec![1; fs.chip().spec().size() as usize / 2])
            .unwrap();
        let mut more = at_most(100_000);
        while more() && total(fs.chip(), |block| block.erases) < 200 * 256 {
            fs.write(hot, 0, &vec![2; 512 << 10])
                .and(fs.sync())
                .unwrap();
        }
        let counters = fs.chip().block_counters().unwrap();
        let (erases, worst) = (
            total(fs.chip(), |block| block.erases),
            counters.iter().map(|block| block.erases).max().unwrap(),
        );
        let levelling = total(fs.chip(), |block| {
            (block.by_cause[Cause::Levelling as usize]).div_ceil(16)
        });
        assert!(
            worst <= 250 && levelling * 100 <= (erases - levelling) * 5,
            "{mapping}: worst {worst}, {levelling} of {erases}"
        );
    }
}

/// The blocks that cold data leaves are still the least worn when they hold hot data. On a full
/// chip the journal keeps taking the few free blocks, and on a large one those can all start it.
#[test]
fn levelling_lets_no_block_run_ahead_or_stay_behind() {
    for (mapping, blocks, hot_percent, cold_percent) in [
        (Mapping::Page, 256, 30, 30),
        (Mapping::Block, 256, 30, 30),
        (Mapping::Page, 256, 45, 50),
        (Mapping::Page, 1024, 45, 50),
    ] {
        let rig = Rig {
            blocks,
            ..Rig::new("none", mapping, CellKind::Slc).uncompressed()
        };
        let (mut fs, mut rng) = (rig.format(), fastrand::Rng::with_seed(1));
        let file = fs.create(InodeId::ROOT, "file", NewFile::new(FileKind::File, 0));
        let (file, percent) = (file.unwrap().inode, fs.usage().available / 100);
        let size = (hot_percent + cold_percent) * percent;
        fs.write(file, 0, &vec![1; size as usize]).unwrap();
        let mut pieces: Vec<u64> = (0..hot_percent * percent).step_by(4096).collect();
        let mut more = at_most(100_000);
        while more() && total(fs.chip(), |block| block.erases) < 80 * u64::from(blocks) {
            rng.shuffle(&mut pieces);
            for &offset in &pieces {
                fs.write(file, offset, &[2; 4096]).unwrap();
            }
            let counters = fs.chip().block_counters().unwrap();
            let mut erases: Vec<_> = counters.iter().map(|block| block.erases).collect();
            erases.sort_unstable();
            // A few blocks stay open for streams that get no pages.
            let (least, most) = (erases[8], erases[erases.len() - 1]);
            assert!(
                most <= least + 35,
                "{mapping}, {blocks} blocks, {hot_percent}% hot: from {least} to {most}"
            );
        }
    }
}

#[test]
fn no_sync_on_a_disk_85_percent_full_waits_for_more_than_a_few_blocks() {
    let rig = Rig {
        blocks: 512,
        cache: Default::default(),
        ..Rig::new("wpfa", Mapping::Page, CellKind::Slc).uncompressed()
    };
    let (mut fs, mut rng) = (rig.format(), fastrand::Rng::with_seed(1));
    let logs = [1, 2, 3, 4, 5, 6].map(|n| {
        fs.create(
            InodeId::ROOT,
            n.to_string(),
            NewFile::new(FileKind::File, 0),
        )
        .unwrap()
        .inode
    });
    let (size, mut ends, mut worst) = (fs.usage().capacity * 85 / 100 / 6, [0; 6], 0);
    logs.iter()
        .for_each(|&log| fs.write(log, 0, &vec![1; size as usize]).unwrap());
    fs.sync().unwrap();
    for _ in 0..40_000 {
        // Rings that turn at different speeds, so that every block has live pages left in it.
        let (log, before) = (rng.usize(..6), fs.chip().count(Counter::SlotWrites));
        let record = vec![rng.u8(..); 300 * (log + 1)];
        ends[log] = (ends[log] + record.len() as u64) % (size - 2000);
        fs.write(logs[log], ends[log], &record)
            .and(fs.sync())
            .unwrap();
        worst = worst.max(fs.chip().count(Counter::SlotWrites) - before);
    }
    assert!(
        total(fs.chip(), |block| block.by_cause
            [Cause::Collection as usize])
            > 1000
    );
    assert!(worst <= 4 * 16, "one sync wrote {worst} pages");
}
