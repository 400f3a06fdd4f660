//! The wear workloads, for any mounted filesystem.
//!
//! All data is seeded and incompressible, and every file is read back.

use std::fs::{self, File, OpenOptions};
use std::io::{Result, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::Value;

use crate::harness::{Scratch, figure};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A workload, with what it costs elsewhere on the 64 MiB chip.
pub struct Workload {
    pub name: &'static str,
    /// Takes the folder, the data's source, and the number that its length is divided by.
    pub run: fn(&Path, &mut Rng, usize) -> Result<()>,
    /// The fewest erases of UBIFS, JFFS2 and littlefs.
    pub best_peer: u64,
    pub target: u64,
}

pub const WORKLOADS: [Workload; 5] = [
    Workload {
        name: "logger",
        run: logger::<100>,
        best_peer: 3762,
        target: 800,
    },
    Workload {
        name: "config",
        run: config::<512>,
        best_peer: 1012,
        target: 600,
    },
    Workload {
        name: "database",
        run: database,
        best_peer: 1524,
        target: 1500,
    },
    Workload {
        name: "camera",
        run: camera,
        best_peer: 4370,
        target: 4300,
    },
    Workload {
        name: "tree",
        run: tree,
        best_peer: 1959,
        target: 1800,
    },
];

/// What one mount did to an aged chip.
pub struct Wear {
    pub erases: u64,
    pub worst_block: u64,
    pub host_bytes: u64,
}

/// Formats, runs `cold` in one mount and the workload in a second, and counts the second.
pub fn measure(ftl: &str, name: &str, run: impl FnOnce(&Path, &mut Rng) -> Result<()>) -> Wear {
    let scratch = Scratch::mounted(&format!("--chip slc-2k --size 64M --ftl {ftl}"));
    cold(&scratch.path("mnt"), &mut Rng::named("cold")).unwrap();
    scratch.sh("cflashfs umount mnt; flashstat img --json > cold.json; cflashfs mount img mnt");
    run(&scratch.path("mnt"), &mut Rng::named(name)).unwrap();
    scratch.sh("cflashfs umount mnt; cflashfs check img");
    let found = scratch.stats("img --since cold.json");
    let [erases, worst_block, host_bytes] = ["/flash/erases", "/wear/max", "/host/bytes_written"]
        .map(|path| figure(&found, path) as u64);
    Wear {
        erases,
        worst_block,
        host_bytes,
    }
}

/// Overwrites a file, which fits the code with the least capacity, with random data until the
/// mean block has `erases`. Gives flashstat's report, and the erases for each byte.
pub fn overwrite(flags: &str, erases: f64) -> (Value, f64) {
    let scratch = Scratch::mounted(flags);
    let file = File::create(scratch.path("mnt/data")).unwrap();
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), vec![0; 64 * KIB]);
    loop {
        for _ in 0..64 {
            for offset in (0..512 * KIB).step_by(bytes.len()) {
                rng.fill(&mut bytes);
                file.write_all_at(&bytes, offset as u64).unwrap();
            }
            file.sync_all().unwrap();
        }
        let found = scratch.stats("mnt");
        if figure(&found, "/wear/mean") >= erases {
            let cost = figure(&found, "/flash/erases") / figure(&found, "/host/bytes_written");
            return (found, cost);
        }
    }
}

/// SplitMix64.
pub struct Rng(u64);

impl Rng {
    fn named(name: &str) -> Self {
        Self(name.bytes().fold(0, |hash: u64, byte| {
            hash.wrapping_mul(31).wrapping_add(byte.into())
        }))
    }

    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        z ^ (z >> 31)
    }

    fn below(&mut self, n: usize) -> usize {
        (self.next() % n as u64) as usize
    }

    fn bytes(&mut self, n: usize) -> Vec<u8> {
        let mut out = Vec::with_capacity(n + 8);
        while out.len() < n {
            out.extend(self.next().to_le_bytes());
        }
        out.truncate(n);
        out
    }
}

fn write_synced(path: &Path, data: &[u8]) -> Result<()> {
    let mut file = File::create(path)?;
    for chunk in data.chunks(128 * KIB) {
        file.write_all(chunk)?;
    }
    file.sync_all()
}

fn verify(path: &Path, want: &[u8]) -> Result<()> {
    assert!(
        fs::read(path)? == want,
        "{} reads back wrong",
        path.display()
    );
    Ok(())
}

/// 24 MiB that stays, then 128 MiB written and deleted, so that no block is factory-fresh.
fn cold(dir: &Path, rng: &mut Rng) -> Result<()> {
    for i in 0..12 {
        write_synced(&dir.join(format!("cold{i}")), &rng.bytes(2 * MIB))?;
    }
    for _ in 0..64 {
        write_synced(&dir.join("churn"), &rng.bytes(2 * MIB))?;
        fs::remove_file(dir.join("churn"))?;
    }
    Ok(())
}

/// 10 MB in synced appends of `LINE` bytes, rotating over two 1 MB files.
pub fn logger<const LINE: usize>(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    for round in 0..10 / divisor {
        let path = dir.join(format!("log{}", round % 2));
        let data = rng.bytes(1_000_000);
        let mut file = File::create(&path)?;
        for line in data.chunks(LINE) {
            file.write_all(line)?;
            file.sync_all()?;
        }
        drop(file);
        verify(&path, &data)?;
    }
    Ok(())
}

/// 30,000 atomic replacements (write, fsync, rename) of one of eight files of `SIZE` bytes.
pub fn config<const SIZE: usize>(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    let draft = dir.join("draft");
    for _ in 0..30_000 / divisor {
        let path = dir.join(format!("conf{}", rng.below(8)));
        let data = rng.bytes(SIZE);
        write_synced(&draft, &data)?;
        fs::rename(&draft, &path)?;
        verify(&path, &data)?;
    }
    Ok(())
}

/// 40,000 overwrites of 4 KiB in an 8 MiB file, 80% of them in its first fifth, synced by fours.
fn database(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    const PAGES: usize = 2048;
    let path = dir.join("db");
    let mut model = rng.bytes(PAGES * 4 * KIB);
    write_synced(&path, &model)?;
    let file = OpenOptions::new().read(true).write(true).open(&path)?;
    for i in 1..=40_000 / divisor {
        let hot = PAGES / 5;
        let page = if rng.below(10) < 8 {
            rng.below(hot)
        } else {
            hot + rng.below(PAGES - hot)
        };
        let (at, data) = (page * 4 * KIB, rng.bytes(4 * KIB));
        file.write_all_at(&data, at as u64)?;
        model[at..at + data.len()].copy_from_slice(&data);
        if i % 4 == 0 {
            file.sync_all()?;
        }
    }
    drop(file);
    verify(&path, &model)?;
    Ok(())
}

/// 256 synced files of 2 MiB; only the newest four are kept.
fn camera(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    for i in 0..256 / divisor {
        let (path, data) = (dir.join(format!("clip{}", i % 4)), rng.bytes(2 * MIB));
        if path.exists() {
            fs::remove_file(&path)?;
        }
        write_synced(&path, &data)?;
        verify(&path, &data)?;
    }
    Ok(())
}

/// 200 times: create 100 files of 1 byte to 16 KiB, each synced, then delete them.
fn tree(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    let root = dir.join("tree");
    for _ in 0..200 / divisor {
        for i in 0..100 {
            let folder = root.join(format!("d{}", i / 20));
            fs::create_dir_all(&folder)?;
            let size = 1 + rng.below(16 * KIB);
            let (path, data) = (folder.join(format!("f{i}")), rng.bytes(size));
            write_synced(&path, &data)?;
            verify(&path, &data)?;
        }
        for i in 0..100 {
            fs::remove_file(root.join(format!("d{}/f{i}", i / 20)))?;
        }
    }
    Ok(())
}
