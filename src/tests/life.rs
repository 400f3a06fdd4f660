//! A device's whole life: short mounts, repeated cuts, upkeep on a full chip, and the end.

use std::collections::BTreeSet;

use super::model::tree_of;
use super::rig::{Rig, assert_sound, at_most, copy_of, total, unmount, used_pages};
use super::workload::Workload;
use crate::fs::{Filesystem, InodeId};
use crate::ftl::Mapping;
use crate::nand::{BlockId, CellKind, Chip, Counter, Event};
use crate::{Error, Result};

/// A chip with cold data and a file that each mount writes to.
struct Device {
    rig: Rig,
    work: Workload,
    log: InodeId,
    cold: InodeId,
}

impl Device {
    fn new(rig: Rig, percent: u64) -> (Self, Chip) {
        let (mut fs, mut work) = (rig.format(), Workload::new(1));
        let log = work.add_cold(&mut fs, 8192);
        // The file itself takes a few nodes.
        let bytes = (fs.usage().available - 4096) * percent / 100;
        let cold = work.add_cold(&mut fs, bytes);
        (
            Self {
                rig,
                work,
                log,
                cold,
            },
            unmount(fs),
        )
    }

    fn write(&mut self, fs: &mut Filesystem, file: InodeId, len: usize) -> Result<()> {
        let bytes: Vec<u8> = (0..len).map(|_| self.work.rng.u8(..)).collect();
        let size = self.work.model.node(file).data.len();
        let offset = self.work.rng.usize(..size - len);
        self.work.tick(fs);
        self.work.write_at(fs, file, offset, &bytes).map(drop)
    }

    /// Mounts, writes, and unmounts, which must succeed even if the write does not.
    fn boot(&mut self, chip: Chip, len: usize) -> (Chip, Result<()>) {
        let mut fs = self.rig.open(chip).unwrap();
        let written = self.write(&mut fs, self.log, len);
        (unmount(fs), written)
    }

    /// Boots until a write is refused, and holds the chip to an orderly end.
    fn wear_out(&mut self, mut chip: Chip, len: usize) -> Chip {
        let mut more = at_most(1_000_000);
        let error = loop {
            more();
            let written;
            (chip, written) = self.boot(chip, len);
            if let Err(error) = written {
                break error;
            }
        };
        assert!(matches!(error, Error::WornOut), "{error}");
        assert_eq!(chip.count(Counter::WornOut), 1);
        let mut fs = self.verify(chip);
        assert!(fs.cache().ftl().worn_out(), "{}", self.rig.name());
        let removed = fs.unlink(InodeId::ROOT, "cold 0");
        assert!(matches!(removed, Err(Error::WornOut)), "{removed:?}");
        unmount(fs)
    }

    fn verify(&self, chip: Chip) -> Filesystem {
        let fs = self.rig.open(chip).unwrap();
        assert!(
            tree_of(&fs).unwrap() == self.work.model.tree(),
            "{}",
            self.rig.name()
        );
        assert_sound(&fs, &self.rig.name());
        fs
    }
}

fn rig(mapping: Mapping, blocks: u32, endurance: u32) -> Rig {
    let mut rig = Rig::new("wpfa", mapping, CellKind::Slc);
    (rig.blocks, rig.profile.endurance) = (blocks, endurance);
    rig
}

fn erases(chip: &Chip) -> Vec<u32> {
    let blocks = chip.block_counters().unwrap();
    blocks.iter().map(|block| block.erases).collect()
}

#[test]
fn three_hundred_short_mounts_cost_about_twenty_erases() {
    let mut rig = rig(Mapping::Page, 128, 1000);
    rig.profile.pages_per_block = 64;
    let (mut device, mut chip) = Device::new(rig, 50);
    let before = total(&chip, |block| block.erases);
    for _ in 0..300 {
        chip = device.boot(chip, 40).0;
    }
    let spent = total(&chip, |block| block.erases) - before;
    assert!((1..=22).contains(&spent), "{spent} erases");
    device.verify(chip);
}

#[test]
fn short_mounts_wear_a_chip_out_evenly() {
    for (mapping, blocks, endurance, percent, len, least) in [
        (Mapping::Page, 128, 16, 80, 40, 85),
        (Mapping::Page, 128, 30, 100, 4000, 95),
        (Mapping::Block, 128, 16, 80, 40, 87),
        (Mapping::Page, 1024, 8, 80, 7000, 70),
    ] {
        let mut rig = rig(mapping, blocks, endurance);
        rig.profile.pages_per_block = if blocks > 128 { 8 } else { 16 };
        let (mut device, chip) = Device::new(rig, percent);
        let chip = device.wear_out(chip, len);
        let used = total(&chip, |block| block.erases) * 100 / u64::from(blocks * endurance);
        assert!(
            used >= least,
            "{}, {percent}% full: {used}%",
            device.rig.name()
        );
    }
}

#[test]
fn mounts_that_are_all_cut_early_spread_their_erases() {
    for (blocks, operation) in [(128, 1), (128, 2), (128, 3), (256, 6), (1024, 3)] {
        let (mut device, mut chip) = Device::new(rig(Mapping::Page, blocks, 1000), 30);
        let (before, work) = (erases(&chip), device.work.clone());
        for seed in 0..300 {
            let mut fs = device.rig.open(chip).unwrap();
            let power = fs.cache_mut().ftl_mut().chip_mut();
            power.cut_power_at(operation, seed);
            device.work = work.clone();
            let written = device.write(&mut fs, device.log, 8000);
            assert!(written.and_then(|()| fs.sync()).is_err());
            chip = fs.into_chip();
            chip.restore_power();
        }
        let pairs = erases(&chip).into_iter().zip(before);
        let worst = pairs.map(|(now, before)| now - before).max().unwrap();
        assert!(worst <= 15, "{blocks} blocks, cut at {operation}: {worst}");
        device.work = work;
        device.verify(chip);
    }
}

/// On 1,024 blocks, journals usually begin in every second block.
#[test]
fn a_full_chip_of_weak_blocks_ends_read_only_and_loses_nothing() {
    for mapping in [Mapping::Page, Mapping::Block] {
        let mut rig = rig(mapping, 1024, 6);
        rig.profile.pages_per_block = 8;
        let (mut device, chip) = Device::new(rig, 100);
        let mut fs = device.rig.open(chip).unwrap();
        (0..300).for_each(|_| device.write(&mut fs, device.cold, 1024).unwrap());
        device.wear_out(unmount(fs), 3000);
    }
}

#[test]
fn two_percent_may_fail_even_if_all_are_where_journals_begin() {
    for mapping in [Mapping::Page, Mapping::Block] {
        let mut rig = rig(mapping, 1024, 1000);
        rig.profile.pages_per_block = 8;
        let (mut device, mut chip) = Device::new(rig, 100);
        let mut failed = BTreeSet::new();
        for _ in 0..300 {
            // A rehearsal shows which of those blocks the mount erases, and they fail first.
            loop {
                let (mut copy, work) = (copy_of(&mut chip), device.work.clone());
                *copy.events.get_mut() = Some(Vec::new());
                let events = device.boot(copy, 3000).0.events.into_inner();
                device.work = work;
                let next = events.into_iter().flatten().find_map(|event| match event {
                    Event::Erase(block) if block.0 % 2 == 0 && !failed.contains(&block) => {
                        Some(block)
                    }
                    _ => None,
                });
                let Some(block) = next.filter(|_| failed.len() < 20) else {
                    break;
                };
                chip.fail_block(block).unwrap();
                failed.insert(block);
            }
            let written;
            (chip, written) = device.boot(chip, 3000);
            written.unwrap();
            if total(&chip, |block| block.bad.into()) == 20 {
                break;
            }
        }
        assert_eq!(total(&chip, |block| block.bad.into()), 20);
        for _ in 0..100 {
            let written;
            (chip, written) = device.boot(chip, 3000);
            written.unwrap();
        }
        device.verify(chip);
    }
}

#[test]
fn a_chip_whose_blocks_all_fail_at_once_acknowledges_nothing_that_it_loses() {
    for rig in Rig::all(&["wpfa"]) {
        let (mut device, mut chip) = Device::new(rig, 50);
        for block in (0..device.rig.blocks).map(BlockId) {
            chip.fail_block(block).unwrap();
        }
        let mut fs = device.rig.open(chip).unwrap();
        let refused = device.write(&mut fs, device.log, 100);
        assert!(matches!(refused, Err(Error::WornOut)), "{refused:?}");
        // Their erases were torn, but those of the blocks in use were never tried.
        let fs = device.verify(fs.into_chip());
        assert!(fs.cache().ftl().worn_out(), "{}", device.rig.name());
    }
}

#[test]
fn a_full_chip_moves_its_pages_off_weak_cells_in_short_mounts() {
    for mapping in [Mapping::Page, Mapping::Block] {
        let (mut device, chip) = Device::new(rig(mapping, 128, 1000), 100);
        let mut fs = device.rig.open(chip).unwrap();
        (0..2000).for_each(|_| device.write(&mut fs, device.cold, 1024).unwrap());
        let mut chip = unmount(fs);
        for at in used_pages(&chip) {
            let start = at.page as usize * chip.profile().raw_page();
            let cells = &mut chip.disturb(at.block).unwrap()[start..][..5];
            cells.iter_mut().for_each(|byte| *byte ^= 1);
        }
        let chip = unmount(device.verify(chip));
        let corrected = chip.count(Counter::CorrectedErrors);
        let again = device.verify(chip).chip().count(Counter::CorrectedErrors) - corrected;
        assert!(
            again * 20 < corrected,
            "{mapping}: {again} after {corrected}"
        );
    }
}

#[test]
fn a_full_chip_empties_a_block_that_has_failed() {
    let (mut device, mut chip) = Device::new(rig(Mapping::Page, 128, 1000), 100);
    let open = |chip: &dyn crate::nand::Device| {
        let blocks = (0..).map(BlockId).zip(chip.block_counters().unwrap());
        let mut partly = blocks.filter(|(_, block)| (4..12).contains(&block.pages_used));
        partly
            .find(|(_, block)| block.by_cause[0] > 0)
            .map(|(id, _)| id)
    };
    let mut fs = device.rig.open(chip).unwrap();
    (0..2000).for_each(|_| device.write(&mut fs, device.cold, 1024).unwrap());
    let mut more = at_most(100_000);
    let block = loop {
        more();
        device
            .write(&mut fs, device.cold, 2048)
            .and(fs.sync())
            .unwrap();
        if let Some(block) = open(fs.chip()) {
            break block;
        }
    };
    chip = unmount(fs);
    chip.fail_block(block).unwrap();
    let mut more = at_most(10_000);
    while more() && total(&chip, |block| block.bad.into()) == 0 {
        chip = device.boot(chip, 4000).0;
    }
    chip.disturb(block).unwrap().fill(0);
    device.verify(chip);
}

/// A torn erase or program leaves cells that a datasheet promises nothing of.
#[test]
fn a_rewrite_code_reuses_slots_after_an_unmount_but_not_after_a_cut() {
    for (mapping, clean) in [Mapping::Page, Mapping::Block]
        .map(|m| [(m, true), (m, false)])
        .concat()
    {
        let (mut device, chip) = Device::new(Rig::new("mfc", mapping, CellKind::Slc), 30);
        let mut work = |chip| {
            let mut fs = device.rig.open(chip).unwrap();
            (0..60).for_each(|_| {
                device
                    .write(&mut fs, device.log, 3000)
                    .and(fs.sync())
                    .unwrap()
            });
            fs
        };
        let fs = work(chip);
        let mut chip = if clean { unmount(fs) } else { fs.into_chip() };
        let used: BTreeSet<_> = used_pages(&chip)
            .iter()
            .map(|at| (at.block, at.page))
            .collect();
        *chip.events.get_mut() = Some(Vec::new());
        let (mut erased, mut reused) = (BTreeSet::new(), false);
        for event in work(chip).into_chip().events.into_inner().unwrap() {
            match event {
                Event::Erase(block) => drop(erased.insert(block)),
                Event::Program(at, _) if !erased.contains(&at.block) => {
                    assert!(clean, "{mapping}: {at:?} was programmed before an erase");
                    reused |= used.contains(&(at.block, at.page));
                }
                _ => {}
            }
        }
        assert_eq!(reused, clean, "{mapping}");
    }
}

/// The number and the block of the newest journal whose label is on the chip.
fn newest_label(chip: &Chip) -> (u32, BlockId) {
    let label = |block: BlockId| {
        let cells = chip.read(block.page(0)).unwrap();
        let bytes: [u8; 24] = std::array::from_fn(|at| !cells[at]);
        let epoch = u32::from_le_bytes(*bytes.last_chunk().unwrap());
        bytes
            .starts_with(b"cflashfs journal")
            .then_some((epoch, block))
    };
    let labels = (0..chip.spec().blocks).map(BlockId).filter_map(label);
    labels.max_by_key(|&(epoch, _)| epoch).unwrap()
}

/// Otherwise that copy's later blocks would pass for commits of the new journal.
#[test]
fn no_journal_takes_the_number_of_a_copy_whose_label_is_gone() {
    let rig = Rig::new("wpfa", Mapping::Page, CellKind::Mlc);
    let (mut device, mut chip) = Device::new(rig, 30);
    for _ in 0..40 {
        chip = device.boot(chip, 40).0;
        // An unmount's copy is the newest journal.
        let (lost, block) = newest_label(&chip);
        chip.erase(block).unwrap();
        chip = device.boot(chip, 40).0;
        assert!(newest_label(&chip).0 > lost);
        chip = unmount(device.verify(chip));
    }
}
