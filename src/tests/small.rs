//! Small files in the tree: how many fit, and what they cost.

use super::full::{FILE, content};
use super::rig::{Rig, assert_sound};
use crate::FormatOptions;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile, SetAttr};
use crate::ftl::Mapping;
use crate::nand::{CellKind, Chip};
use crate::{Error, Result};

fn small_chip() -> Filesystem {
    let options = FormatOptions {
        size: 64 << 20,
        chip: "slc-2k".into(),
        ..FormatOptions::default()
    };
    let plan = options.plan().unwrap();
    let chip = Chip::in_memory(plan.spec.clone()).unwrap();
    Filesystem::format_chip(chip, &plan, Default::default(), None).unwrap()
}

fn noise(file: InodeId, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(file.0).fill(&mut bytes);
    bytes
}

/// Makes folders of 1,000 files until the disk is full. It creates `batch` files before it writes them.
fn fill(fs: &mut Filesystem, size: usize, batch: usize) -> Vec<InodeId> {
    let mut files = Vec::new();
    let full = (0..).try_for_each(|folder| -> Result<()> {
        let new = NewFile::new(FileKind::Directory, 0o755);
        let dir = fs.create(InodeId::ROOT, format!("d{folder}"), new)?.inode;
        for first in (0..1000).step_by(batch) {
            let made = (first..first + batch)
                .map(|n| Ok(fs.create(dir, format!("file-{n}.txt"), FILE)?.inode));
            for file in made.collect::<Result<Vec<_>>>()? {
                fs.write(file, 0, &noise(file, size))?;
                files.push(file);
            }
        }
        Ok(())
    });
    assert!(matches!(full, Err(Error::Posix(libc::ENOSPC))), "{full:?}");
    files
}

#[test]
fn the_small_chip_holds_150_000_files_of_50_bytes() {
    let mut fs = small_chip();
    let files = fill(&mut fs, 50, 1);
    println!("{} files", files.len());
    assert!(files.len() >= 150_000);
    assert!(
        files
            .iter()
            .all(|&file| content(&fs, file) == noise(file, 50))
    );
}

#[test]
fn files_of_500_bytes_fill_half_the_capacity_in_any_order_of_calls() {
    for batch in [1, 4, 1000] {
        let mut fs = small_chip();
        let share = (fill(&mut fs, 500, batch).len() * 500) as f64 / fs.usage().capacity as f64;
        println!("in batches of {batch}: {share:.2}");
        assert!(share >= 0.5);
    }
}

#[test]
fn small_files_on_a_full_disk_are_overwritten_resized_and_removed() {
    let rig = Rig {
        blocks: 100,
        ..Rig::new("none", Mapping::Page, CellKind::Slc)
    };
    let mut fs = rig.format();
    let (empty, files) = (fs.usage(), fill(&mut fs, 300, 1));
    let dir = fs.resolve("d0").unwrap().inode;
    while fs
        .create(dir, format!("{}", fs.usage().files), FILE)
        .is_ok()
    {}
    for &file in &files {
        fs.write(file, 100, &[7; 200]).unwrap();
        for size in [150, 1 << 40, 2000] {
            fs.set_attr(
                file,
                SetAttr {
                    size: Some(size),
                    ..SetAttr::default()
                },
            )
            .unwrap();
        }
    }
    let mut fs = rig.remount(fs);
    for &file in &files {
        assert_eq!(
            content(&fs, file),
            [&noise(file, 300)[..100], &[7; 50], &[0; 1850]].concat()
        );
        assert_eq!(fs.attr(file).unwrap().allocated, 512);
    }
    assert_sound(&fs, "when full");
    for folder in fs.read_dir(InodeId::ROOT).unwrap() {
        for entry in fs.read_dir(folder.inode).unwrap() {
            fs.unlink(folder.inode, entry.name).unwrap();
        }
        fs.remove_dir(InodeId::ROOT, folder.name).unwrap();
    }
    assert_eq!(fs.usage(), empty);
}
