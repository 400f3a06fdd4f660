//! Errors that grow with wear and with reads.

use super::rig::{Rig, assert_sound, unmount};
use crate::fs::{FileKind, InodeId, NewFile};
use crate::ftl::Mapping;
use crate::nand::{BlockId, Cause, CellKind, Chip, ChipSpec, Counter, Profile};

fn noisy(profile: Profile, new: f64, disturb_reads: u32) -> Profile {
    Profile {
        endurance: 100,
        error_rate_new: Some(new),
        error_rate_worn: Some(10.0 * new),
        disturb_reads: Some(disturb_reads),
        ..profile
    }
}

#[test]
fn the_error_rate_is_the_profiles_when_new_when_worn_and_after_the_reads_that_double_it() {
    let profile = noisy(Profile::load("slc-4k").unwrap(), 1e-3, 5000);
    let (raw, size) = (profile.raw_page(), profile.block_size());
    let rate = |erases, reads| {
        let mut chip =
            Chip::in_memory(ChipSpec::new(profile.clone(), size, false).unwrap()).unwrap();
        (0..erases).for_each(|_| chip.erase(BlockId(0)).unwrap());
        let pages = (0..64).map(|page| BlockId(0).page(page));
        pages
            .clone()
            .for_each(|at| chip.program(at, &vec![0x55; raw], Cause::Data).unwrap());
        (0..reads).for_each(|_| drop(chip.read(BlockId(0).page(0))));
        let wrong = |at| {
            chip.read(at)
                .unwrap()
                .iter()
                .map(|byte| (byte ^ 0x55).count_ones())
                .sum::<u32>()
        };
        f64::from(pages.map(wrong).sum::<u32>()) / (64 * 8 * raw) as f64
    };
    for (erases, reads, stated) in [(0, 0, 1e-3), (100, 0, 1e-2), (0, 5000, 2e-3)] {
        let found = rate(erases, reads);
        assert!((found / stated - 1.0).abs() < 0.07, "{found} for {stated}");
        assert_eq!(rate(erases, reads), found);
    }
}

#[test]
fn a_page_that_is_read_again_and_again_ruins_its_block_only_if_nothing_moves() {
    let host = Rig::new("wpfa", Mapping::Page, CellKind::Slc).uncompressed();
    for mut rig in [host.clone(), host.controlled(1, 0)] {
        // After 20,000 reads, a sector would have 16 wrong bits, and the ECC corrects 8.
        rig.profile = noisy(rig.profile, 2e-5, 100);
        for moving in [true, false] {
            let (mut fs, mut data) = (rig.format(), vec![0; 48 << 10]);
            fastrand::Rng::with_seed(1).fill(&mut data);
            let file = fs.create(InodeId::ROOT, "file", NewFile::new(FileKind::File, 0o600));
            let file = file.unwrap().inode;
            fs.write(file, 0, &data).unwrap();
            let mut fs = rig.open(unmount(fs)).unwrap();
            for _ in 0..200 {
                (0..100).for_each(|_| drop(fs.read(file, 24 << 10, &mut [0; 1024])));
                while moving && fs.cache_mut().rescue_block().unwrap() {}
            }
            let mut found = vec![0; data.len()];
            let read = fs.read(file, 0, &mut found);
            assert_eq!(read.is_ok(), moving, "{}", rig.name());
            if moving {
                assert!(found == data && fs.chip().count(Counter::Scrubs) > 0);
                assert_sound(&fs, &rig.name());
            }
        }
    }
}
