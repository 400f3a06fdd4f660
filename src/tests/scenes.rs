//! Cuts in what a tiny chip under random operations seldom does, or never.
//!
//! Each scene takes a seed, and gives the number of first and of second cuts.

use std::ops::Range;

use super::recording::{Recording, Take, coverage, filled};
use super::rig::{Rig, at_most, programs, setting, total, unmount};
use super::workload::{Workload, fill};
use crate::Error;
use crate::fs::InodeId;
use crate::ftl::Mapping;
use crate::nand::{BlockId, Cause, CellKind, Chip, Counter, Device, Event};

type Cuts = (u64, u64);
type Scene = fn(u64) -> Cuts;

macro_rules! scenes {
    ($($scene:ident),*) => {
        pub const ALL: &[(&str, Scene)] = &[$((stringify!($scene), $scene)),*];

        mod cuts_lose_nothing_in {
            $(#[test]
            fn $scene() {
                for seed in 0..super::setting("CFLASHFS_SEEDS", 2) {
                    let cuts = super::$scene(seed);
                    assert!(cuts.0 >= 20, "{cuts:?}");
                }
            })*
        }
    };
}

scenes!(
    a_chip_full_of_small_files,
    separate_streams,
    journals_in_some_blocks_only,
    levelling,
    a_truncation_in_several_steps,
    a_block_that_fails,
    clean_remounts,
    blocks_that_change_their_code,
    a_full_chip_that_offers_more_than_it_backs
);

/// SLC and MLC in turn, and for some seeds the block mapping.
fn rig(seed: u64) -> Rig {
    Rig::all(&["wpfa"]).swap_remove([0, 3, 1, 2][seed as usize % 4])
}

fn paged(code: &'static str, seed: u64, blocks: u32) -> Rig {
    let cell = [CellKind::Slc, CellKind::Mlc][seed as usize % 2];
    Rig {
        blocks,
        ..Rig::new(code, Mapping::Page, cell)
    }
}

/// The tree is deep then, and its nodes are most of what is written.
fn a_chip_full_of_small_files(seed: u64) -> Cuts {
    let rig = rig(seed);
    let (chip, mut work) = filled(&rig, 0, seed);
    work.most_files = usize::MAX;
    let counts =
        |chip: &dyn Device| [coverage(&rig, chip), vec![programs(chip, Cause::Metadata)]].concat();
    let mut recording = Recording::until(&rig, chip, &mut work, |mut take| {
        let before = counts(take.fs.chip());
        take.run(200);
        let rose = counts(take.fs.chip())
            .iter()
            .zip(before)
            .all(|(&now, before)| now > before);
        (rose && take.work.refusals > 0, take)
    });
    recording.cut_everywhere(seed)
}

/// From 128 blocks on, data, metadata and collected pages each have an open block.
fn separate_streams(seed: u64) -> Cuts {
    let rig = paged("wpfa", seed, 128);
    let (chip, mut work) = filled(&rig, 80, seed);
    work.reach = 40_000;
    Recording::covering(&rig, chip, &mut work, 200, |chip| coverage(&rig, chip))
        .cut_everywhere(seed)
}

/// From 1,024 blocks on, a mount looks into every second block first.
fn journals_in_some_blocks_only(seed: u64) -> Cuts {
    let mut rig = paged("wpfa", seed, 1024);
    rig.profile.pages_per_block = 8;
    let (chip, mut work) = filled(&rig, 1, seed);
    let checkpoints = |chip: &dyn Device| vec![chip.count(Counter::Checkpoints)];
    Recording::covering(&rig, chip, &mut work, 150, checkpoints).cut_everywhere(seed)
}

fn levelling(seed: u64) -> Cuts {
    let mut rig = rig(seed);
    // Blocks that last less are levelled sooner.
    rig.profile.endurance = 80;
    let (chip, mut work) = filled(&rig, 50, seed);
    let moves = |chip: &dyn Device| vec![programs(chip, Cause::Levelling)];
    Recording::covering(&rig, chip, &mut work, 200, moves).cut_everywhere(seed)
}

/// Writes up to a step of new bytes, and says whether there was room.
fn write(take: &mut Take<'_>, file: InodeId, bytes: Range<usize>, compressible: bool) -> bool {
    let mut done = true;
    take.act(|work, fs| {
        let mut data = vec![0; bytes.len()];
        fill(&mut data, compressible, &mut work.rng);
        work.tick(fs);
        let result = work.write_at(fs, file, bytes.start, &data).map(drop);
        done = !matches!(result, Err(Error::Posix(libc::ENOSPC)));
        if done { result } else { Ok(()) }
    });
    done
}

/// A chip with an empty file that only the scene touches.
fn with_file(rig: &Rig, seed: u64) -> (Chip, Workload, InodeId) {
    let (mut fs, mut work) = (rig.format(), Workload::new(seed));
    let file = work.add_cold(&mut fs, 0);
    (unmount(fs), work, file)
}

/// A step frees 16 extents.
fn a_truncation_in_several_steps(seed: u64) -> Cuts {
    let rig = rig(seed);
    let (chip, mut work, file) = with_file(&rig, seed);
    let mut recording = Recording::until(&rig, chip, &mut work, |mut take| {
        for page in 0..80 {
            assert!(write(
                &mut take,
                file,
                page * 2048..page * 2048 + 1024,
                page % 3 == 0
            ));
        }
        take.sync();
        let commits = take.fs.chip().count(Counter::Commits);
        take.fs.cache_mut().eager = true;
        take.act(|work, fs| work.truncate(fs, file, 100));
        assert!(take.fs.chip().count(Counter::Commits) >= commits + 4);
        assert!(write(&mut take, file, 150_000..151_000, false));
        (true, take)
    });
    recording.cut_everywhere(seed)
}

/// The block that was programmed last fails: an open one, or the journal's.
fn a_block_that_fails(seed: u64) -> Cuts {
    let rig = Rig {
        blocks: 100,
        ..rig(seed)
    };
    let (chip, mut work) = filled(&rig, 30, seed);
    let mut recording = Recording::until(&rig, chip, &mut work, |mut take| {
        for bad in 1..=2 {
            take.run(30);
            let events = take.fs.chip().emulator().unwrap().events.lock();
            let block = events.iter().flatten().rev().find_map(|event| match event {
                Event::Program(at, _) => Some(at.block),
                _ => None,
            });
            drop(events);
            let chip = take.fs.cache_mut().ftl_mut().chip_mut();
            chip.fail_block(block.unwrap_or(BlockId(0))).unwrap();
            let mut more = at_most(2000);
            while more() && total(take.fs.chip(), |block| block.bad.into()) < bad {
                take.run(10);
            }
        }
        take.run(60);
        (true, take)
    });
    // A block that had just been filled fails only when its turn comes again.
    let marks = recording.events.iter().enumerate();
    let marks = marks.filter(|(_, event)| matches!(event, Event::Mark(_)));
    let marks: Vec<usize> = marks.map(|(at, _)| at).collect();
    recording.cut_where(seed, |at| {
        marks
            .iter()
            .any(|mark| (*mark..mark + 80).contains(&(at + 5)))
    })
}

fn clean_remounts(seed: u64) -> Cuts {
    let rig = match seed % 5 {
        4 => paged("wom", seed, 44),
        _ => rig(seed),
    };
    let (chip, mut work) = filled(&rig, 30, seed);
    let mut recording = Recording::until(&rig, chip, &mut work, |mut take| {
        let aged = take.fs.chip().count(Counter::SlotCycles) > 10;
        let mut more = at_most(1000);
        while more() && take.recorded() < 500 {
            let events = take.work.rng.usize(1..8);
            take.run(events);
            take = take.remount();
        }
        (aged, take)
    });
    let cuts = recording.cut_everywhere(seed);
    recording.crash_host(seed, |_| true);
    cuts
}

/// Under `auto`, hot pages go to coded blocks, and those turn plain again as the chip fills.
fn blocks_that_change_their_code(seed: u64) -> Cuts {
    let rig = paged("auto", seed, 44);
    let (chip, mut work, file) = with_file(&rig, seed);
    let coded = |take: &Take<'_>| total(take.fs.chip(), |block| (block.code > 0).into());
    let mut recording = Recording::until(&rig, chip, &mut work, |mut take| {
        for _ in 0..150 {
            assert!(write(&mut take, file, 0..4096, false));
            take.sync();
        }
        let (mut lent, mut end) = (coded(&take), 0);
        assert!(lent > 1 && total(take.fs.chip(), |block| block.reprograms) > 100);
        let mut more = at_most(100_000);
        while more() && write(&mut take, file, end..end + 4096, false) {
            end += 4096;
            assert!(write(&mut take, file, 0..2048, false));
            take.sync();
            lent = lent.max(coded(&take));
        }
        assert!(coded(&take) < lent);
        (true, take)
    });
    recording.cut_where(seed, |at| at as u64 % 16 == seed % 16)
}

/// Compressible data fills the chip, and random data then overwrites it.
fn a_full_chip_that_offers_more_than_it_backs(seed: u64) -> Cuts {
    let rig = paged("wpfa", seed, 48).overcommitted();
    let (chip, mut work, file) = with_file(&rig, seed);
    let mut recording = Recording::until(&rig, chip, &mut work, |mut take| {
        let (mut size, mut refusals) = (take.work.model.node(file).data.len(), 0);
        if size == 0 {
            let mut more = at_most(100_000);
            while more() && write(&mut take, file, size..size + 4096, true) {
                size += 4096;
            }
            assert!(size as u64 > take.fs.usage().capacity / 3);
            return (false, take);
        }
        for round in 1..=100 {
            let at = take.work.rng.usize(..size - 3000);
            refusals += u32::from(!write(&mut take, file, at..at + 3000, false));
            take.act(Workload::step);
            if round % 10 == 0 {
                size -= 20_000;
                take.act(|work, fs| work.truncate(fs, file, size));
                take.sync();
            }
        }
        assert!((1..100).contains(&refusals), "{refusals} refusals");
        (true, take)
    });
    recording.cut_where(seed, |at| at as u64 % 8 == seed % 8)
}
