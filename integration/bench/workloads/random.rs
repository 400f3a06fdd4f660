//! Five workloads of incompressible data. Every file is read back.

use std::fs::{self, File, OpenOptions};
use std::io::{Result, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{Rng, Workload};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The limits are up to a tenth above what was measured.
pub const WORKLOADS: [Workload; 5] = [
    Workload {
        name: "logger",
        run: logger::<100>,
        compressible: false,
        limit: Some(511),
    },
    Workload {
        name: "config",
        run: config::<512>,
        compressible: false,
        limit: Some(260),
    },
    Workload {
        name: "database",
        run: database,
        compressible: false,
        limit: Some(1449),
    },
    Workload {
        name: "camera",
        run: camera,
        compressible: false,
        limit: Some(4183),
    },
    Workload {
        name: "tree",
        run: tree,
        compressible: false,
        limit: Some(1411),
    },
];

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

/// `mib` MiB that stay, then 128 MiB written and deleted, so that no block is factory-fresh.
pub fn cold(dir: &Path, rng: &mut Rng, mib: usize) -> Result<()> {
    for i in 0..mib / 2 {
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
        let path = dir.join(format!("conf{}", rng.index(8)));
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
        let page = if rng.index(10) < 8 {
            rng.index(hot)
        } else {
            hot + rng.index(PAGES - hot)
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
            let size = 1 + rng.index(16 * KIB);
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
