use super::*;
use crate::nand::{BlockId, Chip, Profile};

/// Four blocks of 64 pages of 2 KiB, rated for 10 erases, with no filesystem.
fn blank_chip() -> Chip {
    sized_chip(4)
}

fn sized_chip(blocks: u64) -> Chip {
    let mut profile = Profile::load("slc-2k").unwrap();
    profile.endurance = 10;
    Chip::in_memory(ChipSpec::new(profile, blocks << 17, false).unwrap()).unwrap()
}

fn look(chip: &Chip) -> Snapshot {
    Snapshot::of_chip(chip, Survey::Thorough).unwrap()
}

fn erase(chip: &mut Chip, block: u32, times: u32) {
    (0..times).for_each(|_| chip.erase(BlockId(block)).unwrap());
}

fn program(chip: &mut Chip, block: u32, pages: u32, charge: u8, cause: Cause) {
    for page in 0..pages {
        let at = BlockId(block).page(page);
        chip.program(at, &[charge; 2176], cause).unwrap();
    }
}

/// Its good blocks have 1, 4 and 1 erases, and it has taken 8 pages for 4 of the host's.
fn used_chip() -> Chip {
    let mut chip = blank_chip();
    chip.mark_factory_bad(BlockId(0)).unwrap();
    for (block, times) in [(1, 1), (2, 4), (3, 1)] {
        erase(&mut chip, block, times);
    }
    program(&mut chip, 1, 6, 0xFF, Cause::Data);
    program(&mut chip, 2, 2, 0x03, Cause::Collection);
    chip.add(Counter::HostBytesWritten, 4 * 2048);
    chip
}

#[test]
fn a_blank_chip_is_reported_without_a_code_or_a_ratio() {
    let s = look(&blank_chip());
    assert_eq!((s.code, s.capacity_bytes, s.blocks.len()), (None, None, 4));
    assert_eq!((s.write_amplification, s.life.bytes_left), (None, None));
    assert_eq!((s.life.used, s.life.erases_left), (0.0, 40));
}

#[test]
fn wear_and_life_are_those_of_the_good_blocks() {
    let s = look(&used_chip());
    assert_eq!((s.wear.min, s.wear.mean, s.wear.max), (1, 2.0, 4));
    assert_eq!(s.wear.stddev, 2f64.sqrt());
    assert_eq!((s.wear.worst_blocks, s.wear.bad_blocks), (vec![2, 1, 3], 1));
    assert_eq!((s.life.used, s.life.worst_used), (0.2, 0.4));
    // Six erases bought 8 KiB, and 24 are left.
    assert_eq!(
        (s.life.erases_left, s.life.bytes_left),
        (24, Some(32 << 10))
    );
    assert_eq!(s.write_amplification, Some(2.0));
    assert_eq!(s.erase_amplification, Some(6.0 * 128.0 / 8.0));
    assert_eq!((s.causes.data, s.causes.garbage_collection), (6, 2));
    let charge: Vec<_> = s.blocks.iter().map(|block| block.charge_used).collect();
    assert_eq!(charge, [0.0, 6.0 / 64.0, 0.5 / 64.0, 0.0].map(Some));
    assert!(!s.cells.sampled);
}

#[test]
fn a_difference_has_the_workloads_counts_and_the_chips_life() {
    let mut chip = used_chip();
    let saved = serde_json::to_string(&look(&chip)).unwrap();
    let saved: Snapshot = serde_json::from_str(&saved).unwrap();
    erase(&mut chip, 3, 3);
    program(&mut chip, 3, 5, 0xFF, Cause::Metadata);
    chip.add(Counter::HostBytesWritten, 3 * 2048);
    let s = look(&chip).since(&saved).unwrap();
    assert_eq!((s.flash.erases, s.flash.programs), (3, 5));
    assert_eq!((s.causes.data, s.causes.metadata), (0, 5));
    assert_eq!((s.wear.min, s.wear.max, s.wear.worst_blocks[0]), (0, 3, 3));
    assert_eq!((s.life.used, s.life.bytes_left), (0.3, Some(21 * 2048)));
    assert!(look(&chip).since(&s).unwrap_err().contains("difference"));
}

#[test]
fn a_snapshot_that_is_not_an_earlier_state_is_refused() {
    let refusal = |now: &Chip, saved: &Chip| look(now).since(&look(saved)).unwrap_err();
    assert!(refusal(&blank_chip(), &sized_chip(5)).contains("another image"));
    assert!(refusal(&blank_chip(), &used_chip()).contains("higher counts"));
    // Here only one block's count is higher, and no total.
    let (mut now, mut saved) = (blank_chip(), blank_chip());
    erase(&mut now, 0, 2);
    erase(&mut saved, 1, 1);
    assert!(refusal(&now, &saved).contains("higher counts"));
}

#[test]
fn a_sample_estimates_the_charge_of_a_chip_that_is_unevenly_used() {
    let mut chip = sized_chip(600);
    (0..200).for_each(|block| program(&mut chip, block, 64, 0xFF, Cause::Data));
    (200..400).for_each(|block| program(&mut chip, block, 32, 0x0F, Cause::Data));
    let s = Snapshot::of_chip(&chip, Survey::Glance).unwrap();
    assert!(s.cells.sampled && s.cells.pages_read <= 1024);
    assert_eq!(s.cells.pages_used, 200 * 96);
    assert!((s.cells.charge_used - 1.25 / 3.0).abs() < 0.01);
    for (index, block) in s.blocks.iter().enumerate() {
        let charge = [1.0, 0.25, 0.0][index / 200];
        assert!(block.charge_used.is_none_or(|found| found == charge));
    }
}

#[test]
fn any_counters_give_finite_figures_that_add_up() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..200 {
        let mut chip = blank_chip();
        let image = &mut chip.image()[2048..][..20_000];
        match round {
            0 => image.fill(0xFF),
            _ => rng.fill(image),
        }
        let s = look(&chip);
        let causes = serde_json::to_value(s.causes).unwrap();
        let causes = causes.as_object().unwrap().values();
        assert_eq!(
            s.flash.programs,
            causes.filter_map(|n| n.as_u64()).sum::<u64>()
        );
        let figures = [s.wear.stddev, s.life.used, s.write_amplification.unwrap()];
        assert!(figures.iter().all(|figure| figure.is_finite()));
        assert!((0.0..=1.0).contains(&s.cells.charge_used));
        assert_eq!(s.clone().since(&s).unwrap().flash.erases, 0);
    }
}
