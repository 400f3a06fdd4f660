//! A capacity that the chip does not back: its promises, while data stops compressing.

use fastrand::Rng;

use super::full::{content, create, paged, refused};
use super::random::run;
use super::rig::{Rig, assert_sound, at_most, setting};
use super::workload::{Workload, fill};
use crate::fs::{Filesystem, InodeId, SetAttr};
use crate::ftl::{Capacity, Mapping};
use crate::nand::CellKind;

/// Each with a generator of its own.
fn rigs() -> impl Iterator<Item = (Rig, Rng)> {
    let kinds = [
        ("wpfa", CellKind::Slc, 64),
        ("none", CellKind::Mlc, 200),
        ("auto", CellKind::Slc, 64),
        ("wom", CellKind::Slc, 64),
    ];
    (0..setting("CFLASHFS_SEEDS", 1)).flat_map(move |seed| {
        kinds.map(|(code, cell, blocks)| {
            let rig = Rig {
                blocks,
                ..Rig::new(code, Mapping::Page, cell)
            };
            (rig.overcommitted(), Rng::with_seed(seed))
        })
    })
}

fn bytes(len: usize, compressible: bool, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    bytes
        .chunks_mut(20_000)
        .for_each(|part| fill(part, compressible, rng));
    bytes
}

/// Writes until a step is refused, and follows that in `model`. Says whether all went in.
fn write(
    fs: &mut Filesystem,
    file: InodeId,
    mut at: usize,
    mut data: &[u8],
    model: &mut Vec<u8>,
) -> bool {
    while !data.is_empty() {
        let done = match fs.write_some(file, at as u64, data) {
            Ok(done) => done,
            error => return !refused(error),
        };
        model.resize(model.len().max(at + done), 0);
        model[at..][..done].copy_from_slice(&data[..done]);
        (at, data) = (at + done, &data[done..]);
    }
    true
}

/// Takes all the room that is left, with data and then with attributes.
fn stuff(fs: &mut Filesystem, file: InodeId, rng: &mut Rng) {
    for len in [20_000, 1024] {
        while !refused(fs.write(file, fs.attr(file).unwrap().size, &bytes(len, false, rng))) {}
    }
    let mut add = || {
        let (name, value) = (format!("user.{}", rng.u64(..)), bytes(200, false, rng));
        fs.set_xattr(file, name.as_ref(), Some(&value))
    };
    let mut more = at_most(1_000_000);
    while more() && !refused(add()) {}
}

fn truncate(fs: &mut Filesystem, file: InodeId, size: usize) -> crate::Result<()> {
    let set = SetAttr {
        size: Some(size as u64),
        ..SetAttr::default()
    };
    fs.set_attr(file, set).map(drop)
}

#[test]
fn random_operations_match_the_model_while_data_stops_compressing() {
    for (rig, mut rng) in rigs() {
        let (mut fs, mut work) = (rig.format(), Workload::new(rng.u64(..)));
        let cold = fs.usage().available * 3 / 4;
        work.add_cold(&mut fs, cold);
        (work.reach, work.names, work.zeroes) = (60_000, 9, true);
        for share in [100, 0, 50] {
            work.compressible = share;
            fs = run(&rig, fs, &mut work, 1500);
        }
        assert!(work.refusals > 0, "{} was never full", rig.name());
    }
}

#[test]
fn an_overwrite_that_is_refused_leaves_the_old_data_and_the_rest_is_committed() {
    for (rig, mut rng) in rigs() {
        let mut fs = rig.format();
        let (empty, file, mut model) = (fs.usage(), create(&mut fs, "file").unwrap(), Vec::new());
        write(
            &mut fs,
            file,
            0,
            &bytes(empty.capacity as usize, true, &mut rng),
            &mut model,
        );
        assert!(model.len() as u64 > 2 * empty.available, "{}", rig.name());
        let mut refusals = 0;
        let mut more = at_most(1_000_000);
        while more() && refusals < 100 {
            let (at, len) = (rng.usize(..model.len() - 5000), rng.usize(1..5000));
            let data = bytes(len, false, &mut rng);
            refusals += u32::from(!write(&mut fs, file, at, &data, &mut model));
            if rng.u8(..10) == 0 {
                fs.sync().unwrap();
            }
        }
        fs.sync().unwrap();
        let mut fs = rig.open(fs.into_chip()).unwrap();
        assert!(content(&fs, file) == model, "{}", rig.name());
        assert_sound(&fs, &rig.name());
        fs.unlink(InodeId::ROOT, "file").unwrap();
        let left = rig.remount(fs).usage();
        assert!(
            left.used == 0 && left.available > empty.available * 19 / 20,
            "{left:?} of {empty:?}"
        );
    }
}

#[test]
fn what_statfs_offers_takes_random_data() {
    for (rig, mut rng) in rigs() {
        let (mut fs, mut work) = (rig.format(), Workload::new(rng.u64(..)));
        (work.reach, work.names, work.compressible) = (60_000, 9, 80);
        let file = work.add_cold(&mut fs, 0);
        for round in 0..8 {
            fs = run(&rig, fs, &mut work, 200);
            let offered = fs.usage().available;
            assert!(round > 0 || offered > 0);
            if round % 4 == 3 {
                fs.allocate(file, 0, offered, true).unwrap();
            }
            let (data, piece) = (
                bytes(offered as usize, false, &mut rng),
                [700, 50_000][round % 2],
            );
            for (n, part) in data.chunks(piece).enumerate() {
                let written = fs.write(file, (n * piece) as u64, part);
                written.unwrap_or_else(|error| panic!("{}, round {round}: {error}", rig.name()));
                if round % 3 == 0 {
                    fs.sync().unwrap();
                }
            }
            work.truncate(&mut fs, file, 0).unwrap();
        }
    }
}

#[test]
fn a_range_from_fallocate_takes_any_data_for_ever() {
    for (rig, mut rng) in rigs() {
        let mut fs = rig.format();
        let [db, other] = ["db", "other"].map(|name| create(&mut fs, name).unwrap());
        let (len, mut model) = (fs.usage().available as usize / 2048 * 1024, Vec::new());
        assert!(write(
            &mut fs,
            db,
            0,
            &bytes(len / 2, true, &mut rng),
            &mut model
        ));
        fs.allocate(db, 0, len as u64, false).unwrap();
        for round in 0..4 {
            fs = rig.remount(fs);
            stuff(&mut fs, other, &mut rng);
            for _ in 0..len / 1000 {
                let (at, most) = (rng.usize(..len), rng.usize(1..3000));
                let data = bytes(most.min(len - at), round % 2 == 0, &mut rng);
                assert!(
                    write(&mut fs, db, at, &data, &mut model),
                    "{}, round {round}",
                    rig.name()
                );
                if rng.bool() {
                    fs.sync().unwrap();
                }
            }
        }
        stuff(&mut fs, other, &mut rng);
        let data = bytes(len + 50_000, false, &mut rng);
        assert!(!write(&mut fs, db, 100, &data, &mut model) && model.len() >= len);
        assert!(content(&rig.remount(fs), db) == model, "{}", rig.name());
    }
}

/// The files are alike, so they take next to no room until each is cut at a place of its own.
#[test]
fn truncating_and_removing_work_though_what_is_left_compresses_worse() {
    let rig = Rig {
        capacity: Some(Capacity::Times(8.0)),
        ..paged(64)
    };
    let (mut fs, mut rng) = (rig.format(), Rng::with_seed(1));
    let text: Vec<u8> = (0..2048).map(|_| rng.digit(16) as u8).collect();
    let other = create(&mut fs, "other").unwrap();
    let mut files = Vec::new();
    while fs.usage().available > 0
        && let Ok(file) = create(&mut fs, &files.len().to_string())
    {
        fs.write(file, 0, &text).unwrap();
        files.push(file);
    }
    stuff(&mut fs, other, &mut rng);
    let mut sizes = Vec::new();
    for &file in &files {
        sizes.push(rng.usize(1025..2048));
        refused(fs.punch_hole(other, rng.u64(..20_000), 3));
        stuff(&mut fs, other, &mut rng);
        truncate(&mut fs, file, sizes[sizes.len() - 1]).unwrap();
    }
    let mut fs = rig.remount(fs);
    assert_sound(&fs, "after truncating");
    let grown: Vec<_> = files
        .iter()
        .map(|&file| !refused(truncate(&mut fs, file, 2048)))
        .collect();
    assert!(grown.contains(&false), "no truncation had to wait for room");
    for n in (0..files.len()).filter(|n| n % 8 > 0) {
        fs.unlink(InodeId::ROOT, n.to_string()).unwrap();
    }
    fs.unlink(InodeId::ROOT, "other").unwrap();
    for (&file, size) in files.iter().zip(sizes).step_by(8) {
        truncate(&mut fs, file, 2048).unwrap();
        assert!(content(&fs, file) == [&text[..size], &vec![0; 2048 - size]].concat());
    }
}

#[test]
fn small_files_that_fill_the_chip_are_emptied_and_removed_in_any_order() {
    let rig = Rig {
        capacity: Some(Capacity::Times(8.0)),
        ..paged(64)
    };
    let (mut fs, mut rng, mut files) = (rig.format(), Rng::with_seed(1), Vec::new());
    while let Ok(file) = create(&mut fs, &files.len().to_string()) {
        files.push((files.len().to_string(), file));
        refused(fs.write(file, 0, b"the same line in each of them"));
    }
    assert!(
        2 * fs.usage().used > 3 * rig.format().usage().available,
        "{:?}",
        fs.usage()
    );
    let mut tick = |fs: &mut Filesystem| {
        fs.stop_clock(std::time::UNIX_EPOCH + std::time::Duration::from_nanos(rng.u64(..1 << 40)))
    };
    Rng::with_seed(2).shuffle(&mut files);
    for (_, file) in &files {
        tick(&mut fs);
        truncate(&mut fs, *file, 0).unwrap();
    }
    for (name, _) in &files {
        tick(&mut fs);
        fs.unlink(InodeId::ROOT, name).unwrap();
    }
    assert_eq!(rig.remount(fs).usage().used, 0);
}
