//! A full chip, through real mounts: it goes on, and at a bearable price.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use flate2::read::GzDecoder;

use crate::harness::{Scratch, figure};
use crate::workloads::full::{Overwrites, Spread, Steady, removal};

fn assert_takes(size: &str, overwrites: Overwrites) {
    let scratch = Scratch::mounted(&format!("--size {size} --chip slc-2k"));
    let (file, seed) = (scratch.path("mnt/a"), overwrites.seed);
    let written = overwrites.run(&file);
    written.unwrap_or_else(|error| panic!("{size}, seed {seed}: {error}"));
    scratch.remount();
    assert!(
        fs::read(file).unwrap() == overwrites.content(),
        "seed {seed}"
    );
}

/// Such pages waste most of their bundles, and their patches take the most room.
fn barely_compressible(
    pages: u64,
    overwrites: u64,
    syncs: u64,
    random: usize,
    seed: u64,
) -> Overwrites {
    Overwrites {
        pages,
        overwrites,
        syncs,
        random,
        seed,
    }
}

#[test]
fn pages_that_barely_compress_are_overwritten_for_ever() {
    assert_takes("16M", barely_compressible(2530, 8000, 20, 384, 513));
    assert_takes("4M", barely_compressible(560, 8000, 30, 256, 2));
}

#[test]
#[ignore = "takes minutes"]
fn pages_that_barely_compress_are_overwritten_for_every_seed_and_on_a_large_chip() {
    assert_takes("16M", barely_compressible(2530, 40_000, 20, 384, 513));
    assert_takes("128M", barely_compressible(24_504, 36_756, 20, 368, 3020));
    (1..=100).for_each(|seed| assert_takes("4M", barely_compressible(560, 20_000, 30, 256, seed)));
}

#[test]
fn a_healthy_chip_that_version_2_called_worn_out_is_writable_again() {
    let (scratch, made_by) = (Scratch::new(), barely_compressible(171, 312, 20, 384, 1));
    let sample = File::open(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/images/v2-stuck.img.gz"
    ));
    let mut image = File::create(scratch.path("img")).unwrap();
    io::copy(&mut GzDecoder::new(sample.unwrap()), &mut image).unwrap();
    drop(image);
    assert_eq!(scratch.stats("img")["life"]["worn_out"], true);

    scratch.sh("cflashfs mount img mnt");
    let (file, more) = (
        scratch.path("mnt/a"),
        Overwrites {
            overwrites: 2000,
            seed: 99,
            ..made_by
        },
    );
    assert!(fs::read(&file).unwrap() == made_by.content());
    more.run(&file).unwrap();
    scratch.remount();
    assert!(fs::read(&file).unwrap() == more.content());
    assert_eq!(scratch.stats("mnt")["life"]["worn_out"], false);
}

#[test]
fn every_write_that_a_dying_chip_accepts_is_there_afterwards() {
    let seeds = std::env::var("CFLASHFS_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let scratch = Scratch::mounted("--size 24M --chip tlc-8k --endurance 4");
        let room: usize = scratch
            .sh("df -B1 --output=avail mnt | tail -1")
            .trim()
            .parse()
            .unwrap();
        let (mut rng, mut content) = (
            fastrand::Rng::with_seed(seed),
            vec![0; room / 100 * 99 / 8192 * 8192],
        );
        rng.fill(&mut content);
        let (file, mut page) = (File::create(scratch.path("mnt/a")).unwrap(), [0; 8192]);
        file.write_all_at(&content, 0).unwrap();
        let refusal = (0..100_000).find_map(|_| {
            let at = rng.usize(..content.len() / page.len()) * page.len();
            rng.fill(&mut page);
            let written = file.write_all_at(&page, at as u64);
            written
                .map(|()| content[at..][..page.len()].copy_from_slice(&page))
                .err()
        });
        assert_eq!(
            refusal.unwrap().raw_os_error(),
            Some(libc::EROFS),
            "seed {seed}"
        );
        drop(file);
        scratch.sh("cflashfs umount mnt");
        let said = scratch.sh("cflashfs mount img mnt 2>&1");
        assert!(
            fs::read(scratch.path("mnt/a")).unwrap() == content,
            "seed {seed}"
        );
        let bad = figure(&scratch.stats("mnt"), "/wear/bad_blocks");
        assert!(
            bad > 0.0 && said.contains(&format!("({bad} of its ")),
            "seed {seed}: {said}"
        );
        scratch.fails("touch mnt/b", 1, "Read-only");
    }
}

#[test]
fn skewed_writes_cost_less_than_under_greedy_collection_although_each_mount_is_short() {
    let third_window = |flags| {
        let mut chip = Steady::new(90, flags);
        [(); 3].map(|()| chip.window(Spread::Hot(0)))[2]
    };
    let (default, greedy) = (third_window(""), third_window("-o gc=greedy"));
    assert!(default <= 1100 && greedy >= 1500, "{default} and {greedy}");
    Scratch::new().fails(
        "cflashfs mount img mnt -o gc=lazy",
        2,
        "cost-benefit, greedy, fifo",
    );
}

#[test]
fn removing_many_small_files_from_a_full_chip_takes_few_erases() {
    let (files, erases) = removal("");
    assert!(
        files > 12_000 && erases <= 18,
        "{files} files, {erases} erases"
    );
}
