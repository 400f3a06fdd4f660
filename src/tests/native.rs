//! Codes on a chip's own levels: the model, cuts, a crash of the host, and wrong cells.

use super::model::tree_of;
use super::random::run;
use super::recording::{Recording, coverage};
use super::rig::{Rig, assert_sound, setting, total, unmount};
use super::workload::Workload;
use crate::ftl::Mapping::{Block, Page};
use crate::nand::CellKind::{Mlc, Qlc, Tlc};
use crate::nand::{BlockId, Chip, Counter, Device, MARKER_BYTES, charge_of_level, level_of_charge};

/// Every code, with both mappings, each kind of cell, and rows whose pages lie apart.
fn rigs() -> [Rig; 9] {
    [
        ("mfc:cells=native,bits=2,states=8", Page, Qlc, 32, 1),
        ("womv", Block, Tlc, 48, 4),
        ("lilifcwa:cells=native", Page, Mlc, 64, 3),
        ("mfc:cells=native", Page, Tlc, 48, 1),
        ("womv:bits=3", Page, Qlc, 64, 5),
        ("waterfall:cells=native,levels=6", Page, Qlc, 32, 1),
        ("lilifc:cells=native,k=2,n=4", Block, Tlc, 48, 1),
        ("ilifc:cells=native,k=2,n=6", Page, Mlc, 48, 1),
        ("floating:cells=native,n=9", Page, Mlc, 48, 1),
    ]
    .map(|(code, mapping, cell, pages, distance)| {
        let mut rig = Rig::new(code, mapping, cell);
        (rig.profile.pages_per_block, rig.profile.program_limit) = (pages, 1);
        rig.profile.pair_distance = Some(distance);
        rig
    })
}

#[test]
fn random_operations_match_the_model_on_native_levels() {
    for seed in 0..setting("CFLASHFS_SEEDS", 1) {
        for rig in rigs() {
            let fs = run(&rig, rig.format(), &mut Workload::new(seed), 2000);
            let raised = total(fs.chip(), |block| {
                block.reprograms * u32::from(block.native)
            });
            assert!(raised > 0, "{}", rig.name());
        }
    }
}

#[test]
fn a_cut_at_every_raise_and_a_crash_of_the_host_lose_nothing() {
    let seeds = setting("CFLASHFS_SEEDS", 1);
    let count = if seeds == 1 { 3 } else { usize::MAX };
    for seed in 0..seeds {
        for rig in rigs().iter().take(count) {
            let mut work = Workload::new(seed);
            let chip = unmount(run(rig, rig.format(), &mut work, 1500));
            // Other slots last so long that collection and erases seldom fall in one short mount.
            let counts = |chip: &dyn Device| match rig.code.starts_with("womv") {
                true => coverage(rig, chip),
                false => vec![total(chip, |block| block.reprograms)],
            };
            let mut recording = Recording::covering(rig, chip, &mut work, 300, counts);
            assert!(recording.cut_everywhere(seed).0 > 200, "{}", rig.name());
            assert!(recording.crash_host(seed, |_| true) > 10, "{}", rig.name());
        }
    }
}

/// Moves one cell in each 1,024 by a level, in the blocks that hold native levels.
fn disturb(chip: &mut Chip) {
    let (rows, raw) = (chip.profile().rows(), chip.profile().raw_page());
    let blocks = (0..).map(BlockId).zip(chip.block_counters().unwrap());
    for (block, _) in blocks.filter(|(_, counters)| counters.native) {
        let pages = chip.disturb(block).unwrap();
        // Slots skip the marker's cells, so those do not count towards the distance.
        let step = 1024 + 8 * MARKER_BYTES + 1;
        for cell in (block.0 as usize..8 * raw * rows.count() as usize).step_by(step) {
            let row = rows.pages((cell / 8 / raw) as u32);
            let bytes = row.map(|page| page as usize * raw + cell / 8 % raw);
            let charge = (bytes.clone()).fold(0, |sum, at| sum << 1 | pages[at] >> (cell % 8) & 1);
            let level = level_of_charge(charge);
            let wrong = charge ^ charge_of_level(level.checked_sub(1).unwrap_or(1));
            for (digit, at) in bytes.rev().enumerate() {
                pages[at] ^= (wrong >> digit & 1) << (cell % 8);
            }
        }
    }
}

#[test]
fn one_cell_in_each_1024_that_is_off_by_a_level_is_corrected() {
    for rig in rigs() {
        let mut work = Workload::new(3);
        let mut chip = unmount(run(&rig, rig.format(), &mut work, 300));
        disturb(&mut chip);
        let fs = rig.open(chip).expect(rig.code);
        assert_eq!(tree_of(&fs).expect(rig.code), work.model.tree());
        assert_sound(&fs, &rig.name());
        assert!(fs.chip().count(Counter::CorrectedErrors) > 0);
        work.forget_pins();
        run(&rig, fs, &mut work, 300);
    }
}
