//! The images of format version 1 pass to today's format with their first write.

use std::io::Read;
use std::path::Path;

use fastrand::Rng;

use super::model::{Tree, tree_without};
use super::recording::on_all_cores;
use super::rig::{assert_sound, at_most, copy_of, setting, total, unmount};
use super::workload::fill;
use crate::Result;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::Recovery;
use crate::nand::{Access, Chip};

/// Each image, and the capacity that version 1 gave it.
const IMAGES: [(&str, u64); 9] = [
    ("wpfa", 12168 << 10),
    ("mfc", 668 << 10),
    ("lilifcwa", 334 << 10),
    ("none", 972 << 10),
    ("lilifc", 334 << 10),
    ("ilifc", 334 << 10),
    ("wom", 1694 << 10),
    ("waterfall", 814 << 10),
    ("floating", 604 << 10),
];

fn load(code: &str) -> Chip {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("images/v1-{code}.img.gz"));
    let (packed, mut image) = (std::fs::read(path).unwrap(), Vec::new());
    let mut reader = flate2::read::GzDecoder::new(&packed[..]);
    reader.read_to_end(&mut image).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &image).unwrap();
    let spec = Chip::open(file.path(), Access::Read)
        .unwrap()
        .spec()
        .clone();
    let mut chip = Chip::in_memory(spec).unwrap();
    chip.image().copy_from_slice(&image);
    chip
}

fn open(chip: Chip) -> Result<Filesystem> {
    Filesystem::open_chip(chip, Default::default(), Recovery::Strict)
}

/// What the tests leave alone. The sparse file is too long to read through.
fn old_files(fs: &Filesystem) -> Tree {
    let (sparse, mut far) = (fs.lookup(InodeId::ROOT, "sparse").unwrap(), [0; 3]);
    fs.read(sparse.inode, 5 << 30, &mut far).unwrap();
    assert_eq!(&far, b"far");
    let mut tree = tree_without(fs, &["sparse", "device", "new"]).unwrap();
    tree.remove(Path::new("/"));
    tree
}

fn read_new(fs: &Filesystem) -> Option<Vec<u8>> {
    let file = fs.lookup(InodeId::ROOT, "new").ok()?;
    let mut bytes = vec![0; file.size as usize];
    fs.read(file.inode, 0, &mut bytes).unwrap();
    Some(bytes)
}

fn create_new(fs: &mut Filesystem) -> Result<InodeId> {
    let made = fs.create(InodeId::ROOT, "new", NewFile::new(FileKind::File, 0o600))?;
    Ok(made.inode)
}

fn for_each_image(test: impl Fn(&str, u64) + Sync) {
    on_all_cores(|n| {
        let image = IMAGES.get(n as usize);
        image
            .map(|(code, capacity)| test(code, *capacity))
            .is_some()
    });
}

#[test]
fn an_old_image_fills_to_its_old_capacity_and_is_collected_again_and_again() {
    for_each_image(|code, capacity| {
        let (mut fs, mut rng) = (open(load(code)).unwrap(), Rng::with_seed(1));
        let (before, file) = (old_files(&fs), create_new(&mut fs).unwrap());
        let usage = fs.usage();
        assert_eq!(usage.capacity, capacity, "{code}");
        let mut bytes = vec![0; usage.available as usize];
        rng.fill(&mut bytes);
        fs.write(file, 0, &bytes).expect(code);
        let erases = |fs: &Filesystem| total(fs.chip(), |block| block.erases);
        let rounds = setting("CFLASHFS_ROUNDS", 3);
        let (start, blocks) = (erases(&fs), u64::from(fs.chip().spec().blocks));
        for round in 1..=rounds {
            let mut more = at_most(1_000_000);
            while more() && erases(&fs) < start + round * blocks {
                let (at, len) = (rng.usize(..bytes.len()), rng.usize(..20_000));
                let end = bytes.len().min(at + len);
                fill(&mut bytes[at..end], rng.bool(), &mut rng);
                fs.write(file, at as u64, &bytes[at..end]).expect(code);
                if rng.u8(..4) == 0 {
                    fs.sync().expect(code);
                }
            }
            fs = open(unmount(fs)).expect(code);
        }
        assert_sound(&fs, code);
        assert_eq!((old_files(&fs), fs.usage().capacity), (before, capacity));
        assert!(read_new(&fs) == Some(bytes), "{code}");
    });
}

#[test]
fn a_cut_anywhere_in_the_first_writing_mount_of_an_old_image_loses_nothing() {
    for_each_image(|code, _| {
        let (mut sample, mut bytes) = (load(code), vec![0; 24 << 10]);
        Rng::with_seed(1).fill(&mut bytes);
        let before = old_files(&open(copy_of(&mut sample)).unwrap());
        let mut chip = copy_of(&mut sample);
        for seed in 0..setting("CFLASHFS_SEEDS", 1) {
            for cut in 1.. {
                let context = format!("{code}, cut {cut}, seed {seed}");
                chip.image().copy_from_slice(sample.image());
                let mut fs = open(chip).expect(&context);
                let ftl = fs.cache_mut().ftl_mut();
                ftl.chip_mut().cut_power_at(cut, seed << 16 | cut);
                let written = create_new(&mut fs).and_then(|file| fs.write(file, 0, &bytes));
                let synced = written.and_then(|()| fs.sync()).is_ok();
                let _ = fs.finish();
                chip = fs.into_chip();
                let was_cut = chip.check_power().is_err();
                chip.restore_power();

                let mut fs = open(chip).expect(&context);
                let found = read_new(&fs);
                assert!(!synced || found.as_ref() == Some(&bytes), "{context}");
                assert!(found.is_none_or(|it| bytes.starts_with(&it)), "{context}");
                let _ = fs.unlink(InodeId::ROOT, "new");
                create_new(&mut fs).expect(&context);
                let fs = open(unmount(fs)).expect(&context);
                assert_sound(&fs, &context);
                assert_eq!(old_files(&fs), before, "{context}");
                chip = fs.into_chip();
                if !was_cut {
                    println!("{code}: {} cuts", cut - 1);
                    assert!(synced && cut > 5, "{context}");
                    break;
                }
            }
        }
    });
}
