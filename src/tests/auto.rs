//! `--code auto`: codes where there is room, and the capacity of a plain chip.

use fastrand::Rng;

use super::model::tree_of;
use super::rig::{Rig, assert_sound, copy_of, flip_one_in_1024, total};
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::Mapping;
use crate::nand::{CellKind, Counter};

fn rig(code: &'static str) -> Rig {
    let mut rig = Rig::new(code, Mapping::Page, CellKind::Slc);
    (rig.blocks, rig.profile.pages_per_block) = (128, 32);
    rig
}

fn create(fs: &mut Filesystem, name: &str) -> InodeId {
    let file = fs.create(InodeId::ROOT, name, NewFile::new(FileKind::File, 0));
    file.unwrap().inode
}

fn write(fs: &mut Filesystem, file: InodeId, page: u64, pages: usize, rng: &mut Rng) {
    let mut bytes = vec![0; pages << 10];
    rng.fill(&mut bytes);
    fs.write(file, page << 10, &bytes).and(fs.sync()).unwrap();
}

/// The erases of overwrites, of which four in five go to 64 of a file's 640 pages.
fn overwrite(fs: &mut Filesystem, file: InodeId, rng: &mut Rng) -> u64 {
    let before = total(fs.chip(), |block| block.erases);
    for _ in 0..1500 {
        let reach = if rng.u8(..5) == 0 { 80 } else { 8 };
        write(fs, file, rng.u64(..reach) * 8, 8, rng);
    }
    total(fs.chip(), |block| block.erases) - before
}

#[test]
fn codes_save_erases_give_way_to_a_full_disk_and_return() {
    let rng = &mut Rng::with_seed(1);
    let [(mut plain, plain_file), (mut fs, file)] = ["wpfa", "auto"].map(|code| {
        let mut fs = rig(code).format();
        let file = create(&mut fs, "hot");
        write(&mut fs, file, 0, 640, rng);
        (fs, file)
    });
    assert!(fs.usage().capacity * 100 >= plain.usage().capacity * 97);
    let usual = overwrite(&mut plain, plain_file, rng);
    let coded = overwrite(&mut fs, file, rng);
    assert!(coded * 100 <= usual * 80, "{coded} against {usual}");

    let (all, mut end, mut worst) = (create(&mut fs, "all"), 0, 0);
    while let pages @ 1.. = (fs.usage().available >> 10).min(8) {
        let before = fs.chip().count(Counter::SlotWrites);
        write(&mut fs, all, end, pages as usize, rng);
        worst = worst.max(fs.chip().count(Counter::SlotWrites) - before);
        end += pages;
    }
    assert!(worst <= 4 * 32, "one write moved {worst} pages");
    overwrite(&mut fs, file, rng);

    fs.unlink(InodeId::ROOT, "all").unwrap();
    let again = overwrite(&mut fs, file, rng);
    assert!(again * 100 <= usual * 80, "{again} against {usual}");
    assert_sound(&rig("auto").remount(fs), "auto");
}

#[test]
fn wrong_cells_are_corrected_while_blocks_change_their_code() {
    let (rig, rng) = (rig("auto"), &mut Rng::with_seed(1));
    let mut fs = rig.format();
    let [file, all] = ["hot", "all"].map(|name| create(&mut fs, name));
    overwrite(&mut fs, file, rng);
    let (quarter, mut coded) = ((fs.usage().available >> 12) - 8, Vec::new());
    for part in 0..4 {
        let mut chip = copy_of(fs.cache_mut().ftl_mut().chip_mut());
        coded.push(total(&chip, |block| (block.code > 0).into()));
        flip_one_in_1024(&mut chip);
        let hurt = rig.open(chip).unwrap();
        assert_eq!(tree_of(&hurt).unwrap(), tree_of(&fs).unwrap());
        write(&mut fs, all, part * quarter, quarter as usize, rng);
    }
    assert!(coded[0] > coded[3] && coded[3] > 0, "{coded:?}");
}

#[test]
fn pages_that_stay_are_never_coded() {
    let mut fs = rig("auto").format();
    let (file, pages) = (create(&mut fs, "cold"), fs.usage().available >> 10);
    write(&mut fs, file, 0, pages as usize - 8, &mut Rng::with_seed(1));
    assert_eq!(total(fs.chip(), |block| block.code.into()), 0);
}

#[test]
fn a_short_mount_starts_with_the_codes_that_the_last_one_chose() {
    let [plain, coded] = ["wpfa", "auto"].map(|code| {
        let (rig, rng) = (rig(code), &mut Rng::with_seed(1));
        let mut fs = rig.format();
        let file = create(&mut fs, "hot");
        write(&mut fs, file, 0, 640, rng);
        overwrite(&mut fs, file, rng);
        let before = total(fs.chip(), |block| block.erases);
        for n in 0..1000 {
            // Too few writes for a mount to find out anything by itself.
            if n % 8 == 0 {
                fs = rig.remount(fs);
            }
            let reach = if rng.u8(..5) == 0 { 80 } else { 8 };
            write(&mut fs, file, rng.u64(..reach) * 8, 8, rng);
        }
        total(fs.chip(), |block| block.erases) - before
    });
    assert!(coded * 100 <= plain * 90, "{coded} against {plain}");
}
