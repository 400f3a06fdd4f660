//! Mutated images, some with valid checksums, give errors: no panic, hang or huge allocation.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;

use super::forge::{Journals, edit_slot, packed_slots};
use super::random::run;
use super::rig::{Rig, copy_of, setting, unmount, used_pages};
use super::workload::Workload;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile, Rename, SetAttr};
use crate::ftl::{Ftl, Label, LogicalPage, Mapping, Recovery, Store};
use crate::nand::{Access, BlockId, CellKind, Chip};
use crate::slot::{FrameCodec, Kind, LabelPages, Page};
use crate::wear::stats::{Snapshot, Survey};
use crate::{Result, image};

/// The images are a few MiB at most.
const HUGE: usize = 64 << 20;
const HANG: Duration = Duration::from_secs(60);

thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

struct Watched;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promises are those that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watched = Watched;

/// Also gives the largest block that Rust allocated for `job`.
pub fn largest_allocation<T>(job: impl FnOnce() -> T) -> (T, usize) {
    LARGEST.set(0);
    (job(), LARGEST.get())
}

/// Changes a few places, favouring the start, where headers are, and values at the limits.
fn mangle(bytes: &mut [u8], rng: &mut Rng) {
    for _ in 0..rng.usize(1..4) {
        let end = if rng.bool() {
            bytes.len()
        } else {
            bytes.len().min(48)
        };
        let (at, from) = (rng.usize(..end), rng.usize(..bytes.len()));
        let len = [1, 1, 2, 4, 8, 16][rng.usize(..6)].min(bytes.len() - at.max(from));
        match rng.u8(..6) {
            0 => bytes[at] ^= 1 << rng.u8(..8),
            1 => bytes[at] = bytes[at].wrapping_add(rng.i8(-3..4) as u8),
            2 => bytes[at..at + len].fill(0),
            3 => bytes[at..at + len].fill(0xFF),
            4 => bytes.copy_within(from..from + len, at),
            _ => rng.fill(&mut bytes[at..at + len]),
        }
    }
}

/// Any bytes of the file, or a page that takes another's place.
fn mutate_raw(chip: &mut Chip, rng: &mut Rng) {
    let (pages, raw) = (used_pages(chip), chip.profile().raw_page());
    let offset = |rng: &mut Rng| {
        rng.choice(&pages)
            .map(|at| chip.spec().cells_offset(at.block) + at.page as usize * raw)
            .unwrap()
    };
    let (from, to, cells) = (
        offset(rng),
        offset(rng),
        chip.spec().cells_offset(BlockId(0)),
    );
    match rng.u8(..5) {
        0 => mangle(&mut chip.image()[..400], rng),
        1 => {
            (0..200).for_each(|_| mangle(&mut chip.image()[rng.usize(2048..cells - 8)..][..8], rng))
        }
        2 => chip.image().copy_within(from..from + raw, to),
        _ => (0..rng.usize(1..30)).for_each(|_| mangle(&mut chip.image()[to..to + raw], rng)),
    }
}

/// A digit of the chip's description, under a valid checksum.
fn mutate_header(chip: &mut Chip, rng: &mut Rng) {
    let image = chip.image();
    let end = 20 + usize::from(image[12]) + 256 * usize::from(image[13]);
    let digits: Vec<usize> = (20..end).filter(|&at| image[at].is_ascii_digit()).collect();
    image[rng.choice(digits).unwrap()] = rng.digit(10) as u8;
    let crc = crc32fast::hash(&image[20..end]);
    image[16..20].copy_from_slice(&crc.to_le_bytes());
}

/// A label or a frame, under a valid checksum and ECC, and if it is a whole commit, a valid CRC.
fn mutate_journal(chip: &mut Chip, rng: &mut Rng) {
    let (pages, profile) = (used_pages(chip), chip.profile().clone());
    let (recipe, raw) = (Label::find(chip).unwrap().recipe, profile.raw_page());
    let size = FrameCodec::smallest(&profile, recipe, chip.spec().limit_lifted);
    let (frames, mut data) = (FrameCodec::new(&profile, recipe, size).unwrap(), Vec::new());
    loop {
        let (at, n) = (rng.choice(&pages).unwrap(), rng.usize(..frames.per_page()));
        let page = &mut chip.disturb(at.block).unwrap()[at.page as usize * raw..][..raw];
        if let Some(mut label) = LabelPages::decode(&profile, page) {
            mangle(&mut label.content[..80], rng);
            let cells = LabelPages::encode(&profile, recipe, &label.content).unwrap();
            return page.copy_from_slice(&cells);
        }
        let Some(found) = frames.read(page, n, &[], &mut data) else {
            continue;
        };
        let end = 15 + usize::from(u16::from_le_bytes([data[16], data[17]]));
        if end > 19 && rng.u8(..4) > 0 {
            mangle(&mut data[19..end], rng);
            let crc = crc32fast::hash(&data[19..end]);
            data[end..end + 4].copy_from_slice(&crc.to_le_bytes());
        } else {
            mangle(&mut data[..80], rng);
        }
        return frames.encode(found.tag.address, &data, n, page);
    }
}

/// Runs, or their headers, in slots with a valid checksum and ECC. False if there are none.
fn mutate_run(chip: &mut Chip, rng: &mut Rng) -> bool {
    let slots = packed_slots(chip);
    // Most are stale.
    for &(at, _) in rng.choose_multiple(&slots, 1 + slots.len() / 8) {
        edit_slot(chip, at, |data| mangle(data, rng));
    }
    !slots.is_empty()
}

/// A compressed commit, or the records in it, under valid checksums. False if there is none.
fn mutate_stream(chip: &mut Chip, rng: &mut Rng) -> bool {
    let mut journals = Journals::read(chip);
    let Some(n) = rng.choice(0..journals.commits.len()) else {
        return false;
    };
    if rng.u8(..3) == 0 {
        let mut stored = journals.commits[n].stored.clone();
        mangle(&mut stored, rng);
        stored.truncate(rng.usize(..4 * stored.len()));
        return journals.store(chip, n, &stored);
    }
    // Patches fill the middle of most commits, and the records of blocks and slots their ends.
    journals.edit_records(chip, n, |records| {
        let from = [0, records.len().saturating_sub(40)][rng.usize(..2)];
        mangle(&mut records[from..], rng);
    });
    true
}

/// A page of metadata, written and committed as any other.
fn mutate_metadata(chip: Chip, rng: &mut Rng) -> Chip {
    let mut ftl = Ftl::open(chip, Recovery::Strict).unwrap();
    let pages = (0..ftl.label().pages)
        .map(LogicalPage)
        .map(|page| (page, ftl.read_page(page).unwrap()));
    let metadata: Vec<(LogicalPage, Page)> = pages
        .filter(|(_, (_, kind))| *kind == Kind::Metadata)
        .map(|(page, (bytes, _))| (page, bytes))
        .collect();
    let (page, mut bytes) = rng.choice(&metadata).unwrap().clone();
    let bytes_mut = Page::make_mut(&mut bytes);
    // In a node, most of what matters is at the start of an item.
    let item = 6 + 2 * rng.usize(..usize::from(bytes_mut[2]).clamp(1, 50));
    let item = usize::from(u16::from_le_bytes([bytes_mut[item], bytes_mut[item + 1]])).min(1000);
    match rng.u8(..10) {
        0 => bytes_mut.copy_from_slice(&rng.choice(&metadata).unwrap().1),
        1..3 => mangle(bytes_mut, rng),
        _ => mangle(&mut bytes_mut[item..(item + 94).min(1024)], rng),
    }
    ftl.write(vec![Store::changed(
        page,
        bytes,
        Kind::Metadata,
        Default::default(),
    )]);
    ftl.commit(Vec::new(), Default::default()).unwrap();
    ftl.into_chip()
}

/// Does to every file what a user might. Errors are fine.
fn use_everything(fs: &mut Filesystem, dir: InodeId, budget: &mut u32) -> Result<()> {
    for entry in fs.salvage_dir(dir)?.0 {
        let Some(left) = budget.checked_sub(1) else {
            break;
        };
        *budget = left;
        let (file, name) = (entry.inode, &entry.name);
        let size = fs.lookup(dir, name).map_or(0, |attr| attr.size);
        let _ = (
            fs.read(file, size / 2, &mut [0; 3000]),
            fs.next_data(file, 0),
            fs.read_link(file),
        );
        let _ = fs.xattr_names(file).map(|names| {
            names
                .iter()
                .map(|name| fs.xattr(file, name))
                .collect::<Vec<_>>()
        });
        let _ = (
            fs.write(file, size, &[1; 1500]),
            fs.punch_hole(file, 100, 3000),
            fs.allocate(file, 0, 5000, true),
        );
        let _ = (
            fs.set_attr(
                file,
                SetAttr {
                    size: Some(size / 3),
                    ..SetAttr::default()
                },
            ),
            fs.set_xattr(file, "user.1".as_ref(), Some(b"x")),
        );
        let _ = (
            fs.create(file, "new", NewFile::new(FileKind::File, 0)),
            fs.link(file, dir, "link"),
            use_everything(fs, file, budget),
        );
        let _ = (
            fs.rename(dir, "link", file, "moved", Rename::Replace),
            fs.rename(dir, name, InodeId::ROOT, "0", Rename::Exchange),
        );
        let _ = (fs.unlink(dir, name), fs.remove_dir(dir, name));
    }
    Ok(())
}

/// What flashstat, `check`, `ls`, `unpack` and a mount do. Says whether any found something wrong.
fn open_every_way(path: &Path) -> bool {
    let stat = Snapshot::of_image(path, Survey::Glance)
        .map(|snapshot| serde_json::to_string(&snapshot).unwrap());
    let salvaged = Chip::open(path, Access::Read)
        .and_then(|chip| Filesystem::open_chip(chip, Default::default(), Recovery::Salvage));
    let sound = salvaged.and_then(|fs| {
        let folder = tempfile::tempdir_in(path.parent().unwrap()).unwrap();
        let _ = (
            image::list(&fs, Path::new("/"), &mut ()),
            image::unpack(&fs, folder.path(), &mut ()),
        );
        Ok(fs.check(&mut |_| ())?.problems.is_empty())
    });
    let _ = Chip::open(path, Access::Write).and_then(|mut chip| {
        chip.set_host_sync(false);
        let mut fs = Filesystem::open_chip(chip, Default::default(), Recovery::Strict)?;
        let _ = use_everything(&mut fs, InodeId::ROOT, &mut 25);
        fs.close()
    });
    stat.is_err() || !sound.unwrap_or(false)
}

#[test]
fn a_journal_that_names_impossible_next_blocks_goes_on_in_others() {
    let rig = &Rig::all(&["wpfa"])[0];
    for names_itself in [false, true] {
        let mut chip = unmount(rig.format());
        let (profile, mut data) = (chip.profile().clone(), Vec::new());
        let (recipe, raw) = (Label::find(&chip).unwrap().recipe, profile.raw_page());
        let size = FrameCodec::smallest(&profile, recipe, chip.spec().limit_lifted);
        let frames = FrameCodec::new(&profile, recipe, size).unwrap();
        for at in used_pages(&chip) {
            let page = &mut chip.disturb(at.block).unwrap()[at.page as usize * raw..][..raw];
            let named = if names_itself { at.block.0 } else { 1 << 24 };
            for n in 0..frames.per_page() {
                if let Some(found) = frames.read(page, n, &[], &mut data) {
                    data[8..16].copy_from_slice([named.to_le_bytes(); 2].as_flattened());
                    frames.encode(found.tag.address, &data, n, page);
                }
            }
        }
        let open = |chip| Filesystem::open_chip(chip, Default::default(), Recovery::Strict);
        let fs = run(rig, open(chip).unwrap(), &mut Workload::new(1), 500);
        let report = open(unmount(fs)).unwrap().check(&mut |_| ()).unwrap();
        assert!(report.problems.is_empty());
    }
}

#[test]
fn mutated_images_give_errors_and_nothing_worse() {
    let (first, count) = (
        setting("CFLASHFS_FIRST", 0),
        setting("CFLASHFS_MUTATIONS", 2000),
    );
    let (progress, watched) = crossbeam_channel::unbounded();
    let worker = std::thread::spawn(move || {
        let mut rigs = [Rig::all(&["none"]), Rig::all(&["wpfa"])].concat();
        rigs.push(Rig::new("mfc", Mapping::Page, CellKind::Slc));
        rigs.push(Rig {
            blocks: 160,
            ..Rig::new("wpfa", Mapping::Page, CellKind::Slc).overcommitted()
        });
        let sample = |(n, rig): (usize, &Rig)| {
            let mut fs = run(rig, rig.format(), &mut Workload::new(n as u64), 250);
            fs.sync().unwrap();
            if n % 3 == 2 {
                unmount(fs)
            } else {
                fs.into_chip()
            }
        };
        let mut samples: Vec<Chip> = rigs.iter().enumerate().map(sample).collect();
        let (folder, mut noticed) = (tempfile::tempdir_in("/dev/shm").unwrap(), BTreeMap::new());
        for seed in first..first + count {
            progress.send(seed).unwrap();
            let (mut rng, path) = (Rng::with_seed(seed), folder.path().join("img"));
            let mut chip = copy_of(&mut samples[rng.usize(..rigs.len())]);
            let kind = match rng.u8(..24) {
                0 => {
                    mutate_header(&mut chip, &mut rng);
                    "header"
                }
                1..5 => {
                    mutate_raw(&mut chip, &mut rng);
                    "bytes"
                }
                5..9 => {
                    mutate_journal(&mut chip, &mut rng);
                    "frame"
                }
                9..12 if mutate_run(&mut chip, &mut rng) => "run",
                12..18 if mutate_stream(&mut chip, &mut rng) => "stream",
                _ => {
                    chip = mutate_metadata(chip, &mut rng);
                    "metadata"
                }
            };
            std::fs::write(&path, chip.image()).unwrap();
            let [made, found] = noticed.entry(kind).or_insert([0_u64; 2]);
            (*made, *found) = (*made + 1, *found + u64::from(open_every_way(&path)));
            assert!(
                LARGEST.get() < HUGE,
                "an allocation of {} bytes",
                LARGEST.get()
            );
        }
        noticed
    });
    let mut seed = first;
    loop {
        match watched.recv_timeout(HANG) {
            Ok(next) => seed = next,
            Err(error) if error.is_timeout() => panic!("mutation {seed} hangs"),
            Err(_) => break,
        }
    }
    let noticed = worker
        .join()
        .unwrap_or_else(|_| panic!("mutation {seed} panics"));
    println!("mutated images, and those that were found damaged: {noticed:?}");
    for kind in ["bytes", "frame", "run", "stream", "metadata"] {
        let [made, found] = noticed[kind];
        assert!(
            made > count / 20 && found > made / 20,
            "{kind} hardly matters"
        );
    }
}
