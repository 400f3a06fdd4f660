//! The layout for chips whose controller owns the ECC: no spare bytes, and weak cells after a cut.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::model::tree_of;
use super::random::run;
use super::recording::{Recording, filled, on_all_cores};
use super::rig::{Rig, assert_sound, copy_of, setting, total, unmount, used_pages};
use super::workload::Workload;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::{Label, Mapping, Plan};
use crate::image::dump_for_nandwrite;
use crate::nand::{BlockId, Cause, CellKind, Chip, Counter, Device, Event};
use crate::{Error, Result};

fn slc(program_limit: u8, free_spare: usize) -> Rig {
    Rig::new("wpfa", Mapping::Page, CellKind::Slc).controlled(program_limit, free_spare)
}

/// Whole pages and subpages, with and without WPFA, under both mappings, and on MLC.
pub fn rigs() -> [Rig; 5] {
    [
        slc(1, 0),
        slc(2, 0),
        slc(2, 24).uncompressed(),
        Rig::new("wpfa", Mapping::Block, CellKind::Slc).controlled(1, 0),
        Rig::new("wpfa", Mapping::Page, CellKind::Mlc).controlled(1, 24),
    ]
}

fn put(fs: &mut Filesystem, name: &str, bytes: &[u8]) -> Result<InodeId> {
    let file = fs.create(InodeId::ROOT, name, NewFile::new(FileKind::File, 0o600))?;
    fs.write(file.inode, 0, bytes)?;
    fs.sync().map(|()| file.inode)
}

#[test]
fn random_operations_match_the_model_behind_a_controller() {
    for (seed, rig) in (0..).zip(rigs()) {
        let mut work = Workload::new(seed);
        work.reach = 40_000;
        let mut fs = rig.format();
        let cold = fs.usage().available / 4 * 3;
        work.add_cold(&mut fs, cold);
        run(&rig, fs, &mut work, 800);
        assert!(work.refusals > 0, "{} was never full", rig.name());
    }
}

#[test]
fn cuts_behind_a_controller_lose_nothing() {
    let (wanted, rigs) = (setting("CFLASHFS_CUTS", 1000), rigs());
    let (first, second) = (AtomicU64::new(0), AtomicU64::new(0));
    on_all_cores(|number| {
        if number >= rigs.len() as u64 && first.load(Relaxed) >= wanted {
            return false;
        }
        let seed = number + setting("CFLASHFS_FIRST", 0);
        let rig = &rigs[seed as usize % rigs.len()];
        let mut recording = if seed / 5 % 2 == seed % 2 {
            Recording::new(rig, seed, 300)
        } else {
            // Short mounts, so that many cuts fall into an unmount, or into the first write after one.
            let (chip, mut work) = filled(rig, 50, seed);
            Recording::until(rig, chip, &mut work, |mut take| {
                for _ in 0..8 {
                    take.run(15);
                    take = take.remount();
                }
                (true, take)
            })
        };
        println!("{}, seed {seed}", rig.name());
        let cuts = recording.cut_everywhere(seed);
        first.fetch_add(cuts.0, Relaxed);
        second.fetch_add(cuts.1, Relaxed);
        true
    });
    let (first, second) = (first.into_inner(), second.into_inner());
    println!("in all: {first} cuts, and {second} more during recovery");
    assert!(second > first / 5, "the second cut hardly ever came");
}

#[test]
fn a_torn_page_reads_as_blank_as_whole_or_differently_each_time_until_it_is_programmed_again() {
    let (rig, at) = (slc(1, 0), BlockId(0).page(0));
    let (spec, cells) = (rig.format().chip().spec().clone(), [0x5A; 1024]);
    let (mut flickered_blank, mut flickered_whole) = (false, false);
    for seed in 0..40 {
        let mut chip = Chip::in_memory(spec.clone()).unwrap();
        chip.cut_power_at(1, seed);
        (&mut chip as &mut dyn Device)
            .program(at, &cells, Cause::Data)
            .unwrap_err();
        chip.restore_power();
        let chip: &mut dyn Device = &mut chip;
        let times = |chip: &dyn Device, wanted: [u8; 1024]| {
            (0..50)
                .filter(|_| *chip.read(at).unwrap() == wanted)
                .count()
        };
        flickered_blank |= (1..50).contains(&times(chip, [0; 1024]));
        flickered_whole |= (1..50).contains(&times(chip, cells));
        if times(chip, [0; 1024]) > 0 {
            continue;
        }
        chip.reprogram(
            at,
            crate::nand::Span {
                offset: 0,
                cells: &cells,
            },
        )
        .unwrap();
        assert_eq!(times(chip, cells), 50);
    }
    assert!(flickered_blank && flickered_whole);
}

/// Each mount erases what its own view of the journal does not need, so two views would be fatal.
#[test]
fn a_commit_that_reads_only_at_times_harms_no_later_mount() {
    let (mut flickered, mut rng) = (0, fastrand::Rng::with_seed(1));
    for rig in [slc(1, 0).uncompressed(), slc(2, 0).uncompressed()] {
        let (chip, _) = filled(&rig, 70, 1);
        let mut fs = rig.open(chip).unwrap();
        let file = put(&mut fs, "file", &[0; 40 << 10]).unwrap();
        let mut start = unmount(fs);
        let overwrite = |chip, byte| {
            let mut fs = rig.open(chip).unwrap();
            // Small enough to be one operation, so that a cut leaves each piece whole.
            let done = (0..10).try_for_each(|n| fs.write(file, n << 12, &[byte; 4096]));
            (done.and_then(|()| fs.sync()).is_ok(), fs.into_chip())
        };
        for seed in 0..setting("CFLASHFS_SEEDS", 1) * 60 {
            let mut rehearsal = copy_of(&mut start);
            *rehearsal.events.get_mut() = Some(Vec::new());
            let events = overwrite(rehearsal, 1).1.events.into_inner().unwrap();
            let mut chip = copy_of(&mut start);
            let last = events
                .iter()
                .filter(|event| !matches!(event, Event::Flush))
                .count();
            chip.cut_power_at(last as u64, seed);
            (_, chip) = overwrite(chip, 1);
            let mut seen = std::collections::BTreeSet::new();
            for _ in 0..4 {
                chip.restore_power();
                let (fs, mut bytes) = (rig.open(chip).unwrap(), vec![9; 40 << 10]);
                assert_sound(&fs, &format!("seed {seed}"));
                fs.read(file, 0, &mut bytes).unwrap();
                seen.insert(bytes);
                chip = fs.into_chip();
                // Among the erases of the next checkpoint.
                chip.cut_power_at(rng.u64(1..7), rng.u64(..));
                (_, chip) = overwrite(chip, 2);
            }
            flickered += usize::from(seen.len() > 1);
        }
    }
    assert!(
        flickered > 0,
        "no mount ever saw another state than the one before it"
    );
}

#[test]
fn a_failed_block_is_marked_only_once_nothing_needs_it() {
    for mut rig in [slc(1, 0), slc(2, 24)] {
        (rig.blocks, rig.bad_blocks) = (100, vec![0]);
        let (mut work, mut marked) = (Workload::new(3), 0);
        let mut start = unmount(run(&rig, rig.format(), &mut work, 300));
        work.forget_pins();
        for steps in 1..12 {
            let mut chip = copy_of(&mut start);
            *chip.events.get_mut() = Some(Vec::new());
            let (mut fs, mut work) = (rig.open(chip).unwrap(), work.clone());
            (0..5 * steps).for_each(|_| work.step(&mut fs).and(fs.sync()).unwrap());
            // The journal's block or an open one. The mark drains it, so an early mark would lose files.
            let chip = fs.cache_mut().ftl_mut().chip_mut();
            let events = chip.events.get_mut().take().unwrap();
            let mut blocks: Vec<BlockId> = (events.iter().rev())
                .filter_map(|event| match event {
                    Event::Program(at, _) => Some(at.block),
                    _ => None,
                })
                .collect();
            blocks.dedup();
            chip.fail_block(blocks[steps % 2 % blocks.len()]).unwrap();
            let chip = unmount(run(&rig, fs, &mut work, 100));
            let failed = total(&chip, |block| block.bad.into()) as usize;
            assert_eq!(chip.marked_bad().unwrap().len(), failed);
            marked += failed - 1;
        }
        assert!(marked > 5, "{marked}");
    }
}

/// Flips cells in the first sector of each programmed page.
fn flip(chip: &mut Chip, errors: usize, chosen: impl Fn(&[u8]) -> bool) {
    let raw = chip.profile().raw_page();
    for at in used_pages(chip) {
        let page = &mut chip.disturb(at.block).unwrap()[at.page as usize * raw..];
        if chosen(page) {
            (0..errors).for_each(|n| page[100 + 17 * n] ^= 4);
        }
    }
}

#[test]
fn pages_move_at_the_threshold_and_give_an_error_past_the_ecc() {
    // The ECC corrects 8 bits, and Linux's threshold for that is 6.
    for (errors, moves, readable) in [
        (5, false, true),
        (6, true, true),
        (8, true, true),
        (9, false, false),
    ] {
        let (rig, mut data) = (slc(1, 0).uncompressed(), vec![0x0F; 20 << 10]);
        let mut fs = rig.format();
        let file = put(&mut fs, "file", &data).unwrap();
        let mut chip = unmount(fs);
        flip(&mut chip, errors, |page| page[..64] == [0xF0; 64]);
        let mut fs = rig.open(chip).unwrap();
        match fs.read(file, 0, &mut data) {
            Ok(_) => assert!(readable && data == [0x0F; 20 << 10]),
            Err(error) => assert!(!readable && matches!(error, Error::Damaged(_))),
        }
        while fs.cache_mut().rescue_block().unwrap() {}
        assert_eq!(
            fs.chip().count(Counter::Scrubs) >= 20,
            moves,
            "{errors} errors"
        );
    }
}

#[test]
fn wpfa_is_the_default_where_its_flags_have_room_and_rewrite_codes_are_refused() {
    let code = |rig: Rig| Label::find(rig.format().chip()).unwrap().code.to_string();
    // Of 24 bytes, 7 are parity, and 16 are a flag for each 64 bits of a 1 KiB page.
    assert_eq!(
        [code(slc(1, 0)), code(slc(1, 7)), code(slc(1, 24))],
        ["none", "none", "wpfa:unit=64"]
    );
    let refusal = Plan::new(
        &slc(1, 24).profile,
        8 << 20,
        &"wom".parse().unwrap(),
        Mapping::Page,
        &[],
    );
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains("which a real chip does not allow")
    );
}

fn dump(chip: &Chip) -> Vec<u8> {
    let mut all = Vec::new();
    dump_for_nandwrite(chip, &mut |bytes| {
        all.extend_from_slice(bytes);
        Ok(())
    })
    .unwrap();
    all
}

#[test]
fn a_file_that_holds_a_dump_never_passes_for_the_journal() {
    let rig = Rig {
        blocks: 64,
        ..slc(2, 0).uncompressed()
    };
    let mut other = rig.format();
    // Each cut raises the journal's number, so that this one would win.
    for n in 0..5 {
        put(&mut other, &format!("other {n}"), b"x").unwrap();
        other = rig.open(other.into_chip()).unwrap();
    }
    let journal = &dump(&other.into_chip())[16 << 10..][..16 << 10];
    // At every place in a block, so that a label lands where a mount looks for one.
    let bytes = [journal, &[7; 1024]].concat().repeat(16);
    let mut fs = rig.format();
    let file = put(&mut fs, "dump", &bytes).unwrap();
    let (fs, mut found) = (rig.remount(fs), vec![0; bytes.len()]);
    fs.read(fs.resolve("/dump").unwrap().inode, 0, &mut found)
        .unwrap();
    assert!(found == bytes && fs.resolve("/dump").unwrap().inode == file);
}

/// Does what `nandwrite` does on an erased chip.
fn nandwrite(image: &Chip, bad_blocks: &[u32]) -> Chip {
    let (mut chip, profile) = (
        Chip::in_memory(image.spec().clone()).unwrap(),
        image.profile(),
    );
    bad_blocks
        .iter()
        .for_each(|&block| chip.mark_factory_bad(BlockId(block)).unwrap());
    let good = (0..)
        .filter(|block| !bad_blocks.contains(block))
        .map(BlockId);
    let pages =
        good.flat_map(|block| (0..profile.pages_per_block).map(move |page| block.page(page)));
    for (at, bits) in pages.zip(dump(image).chunks(profile.page_size)) {
        let cells: Vec<u8> = bits.iter().map(|bits| !bits).collect();
        (&mut chip as &mut dyn Device)
            .program(at, &cells, Cause::Data)
            .unwrap();
    }
    chip
}

#[test]
fn a_dump_mounts_on_a_chip_with_other_bad_blocks_and_survives_cuts_in_its_first_write() {
    for mut rig in [slc(1, 0), slc(2, 0)] {
        (rig.blocks, rig.bad_blocks) = (160, vec![5]);
        let (chip, mut work) = filled(&rig, 40, 2);
        let image = unmount(run(&rig, rig.open(chip).unwrap(), &mut work, 300));
        work.forget_pins();
        let chip = nandwrite(&image, &[0, 2, 30]);
        Recording::until(&rig, chip, &mut work.clone(), |mut take| {
            take.run(40);
            (true, take)
        })
        .cut_where(1, |event| event < 30);
        let fs = rig.open(nandwrite(&image, &[0, 1, 31])).unwrap();
        assert_eq!(tree_of(&fs).unwrap(), work.model.tree());
        let fs = run(&rig, fs, &mut work, 500);
        assert_eq!(total(fs.chip(), |block| block.bad.into()), 3);
        assert_eq!(fs.cache().ftl().bad_blocks(), [0, 1, 31].map(BlockId));
    }
}
