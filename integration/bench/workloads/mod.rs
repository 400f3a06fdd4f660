//! The wear workloads, for any mounted filesystem, and the method by which they are measured.
//!
//! All data is seeded, and every workload checks what it wrote.

pub mod full;
pub mod programs;
pub mod random;

use std::fs::File;
use std::io::Result;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::Value;

use crate::harness::{Scratch, figure};

/// The chip on which the peers were measured.
pub const CHIP: &str = "--chip slc-2k --size 64M";

/// A workload, with what it may cost on [`CHIP`].
#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    /// Takes the folder, the data's source, and the number that its length is divided by.
    pub run: fn(&Path, &mut Rng, usize) -> Result<()>,
    pub compressible: bool,
    pub limit: Option<u64>,
}

impl Workload {
    /// `SEED` in the environment picks other data.
    pub fn rng(&self) -> Rng {
        let seed = std::env::var("SEED").map_or(0, |n| n.parse().expect("SEED must be a number"));
        match self.compressible {
            true => Rng(seed),
            false => Rng(Rng::named(self.name).0.wrapping_add(seed)),
        }
    }
}

pub fn all() -> impl Iterator<Item = Workload> {
    random::WORKLOADS.into_iter().chain(programs::WORKLOADS)
}

pub fn named(name: &str) -> Workload {
    all().find(|workload| workload.name == name).unwrap()
}

/// What some mounts did to an aged chip.
pub struct Wear {
    pub erases: u64,
    pub worst_block: u64,
    pub host_bytes: u64,
}

/// A chip that holds cold data and has no fresh block. Each measurement gets a copy of it.
pub struct Aged(Scratch);

impl Aged {
    /// Formats with `flags`, and leaves 24 MiB on the chip.
    pub fn new(flags: &str) -> Self {
        Self::holding(flags, 24)
    }

    pub fn holding(flags: &str, cold_mib: usize) -> Self {
        let scratch = Scratch::mounted(flags);
        random::cold(&scratch.path("mnt"), &mut Rng::named("cold"), cold_mib).unwrap();
        scratch.sh("cflashfs umount mnt");
        Self(scratch)
    }

    /// The folder of `img`, for ageing it further.
    pub fn scratch(&self) -> &Scratch {
        &self.0
    }

    /// Counts one mount that runs a workload, or the part of it that `divisor` leaves.
    pub fn measure(&self, workload: &Workload, divisor: usize) -> Wear {
        self.count(|scratch| {
            scratch.sh("cflashfs mount img mnt");
            (workload.run)(&scratch.path("mnt"), &mut workload.rng(), divisor).unwrap();
            scratch.sh("cflashfs umount mnt");
        })
    }

    /// Counts what `mounts` does to `img`, which it finds and leaves unmounted.
    pub fn count(&self, mounts: impl FnOnce(&Scratch)) -> Wear {
        let scratch = Scratch::new();
        std::fs::copy(self.0.path("img"), scratch.path("img")).unwrap();
        scratch.sh("flashstat img --json > aged.json");
        mounts(&scratch);
        scratch.sh("cflashfs check img");
        let found = scratch.stats("img --since aged.json");
        let [erases, worst_block, host_bytes] =
            ["/flash/erases", "/wear/max", "/host/bytes_written"]
                .map(|path| figure(&found, path) as u64);
        Wear {
            erases,
            worst_block,
            host_bytes,
        }
    }
}

/// A mount in which one file is overwritten with random data and synced, again and again.
pub struct Overwriter {
    file: File,
    len: usize,
    rng: fastrand::Rng,
    scratch: Scratch,
}

impl Overwriter {
    pub fn new(flags: &str, len: usize) -> Self {
        let scratch = Scratch::mounted(flags);
        Self {
            file: File::create(scratch.path("mnt/data")).unwrap(),
            len,
            rng: fastrand::Rng::with_seed(1),
            scratch,
        }
    }

    /// Goes on until the mean block has `erases`, and gives flashstat's report.
    pub fn until(&mut self, erases: f64) -> Value {
        let mut bytes = vec![0; 64 << 10];
        loop {
            for _ in 0..(32 << 20) / self.len {
                for offset in (0..self.len).step_by(bytes.len()) {
                    self.rng.fill(&mut bytes);
                    self.file.write_all_at(&bytes, offset as u64).unwrap();
                }
                self.file.sync_all().unwrap();
            }
            let found = self.scratch.stats("mnt");
            if figure(&found, "/wear/mean") >= erases {
                return found;
            }
        }
    }
}

/// Overwrites a file, which fits the code with the least capacity, until the mean block has
/// `erases`. Gives flashstat's report, and the erases for each byte.
pub fn overwrite(flags: &str, erases: f64) -> (Value, f64) {
    let found = Overwriter::new(flags, 512 << 10).until(erases);
    let cost = figure(&found, "/flash/erases") / figure(&found, "/host/bytes_written");
    (found, cost)
}

/// SplitMix64.
pub struct Rng(u64);

impl Rng {
    pub fn named(name: &str) -> Self {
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

    fn below(&mut self, n: u64) -> u64 {
        self.next() % n
    }

    fn index(&mut self, n: usize) -> usize {
        self.below(n as u64) as usize
    }

    pub fn bytes(&mut self, n: usize) -> Vec<u8> {
        let mut out = Vec::with_capacity(n + 8);
        while out.len() < n {
            out.extend(self.next().to_le_bytes());
        }
        out.truncate(n);
        out
    }
}

/// Mounts `img` so many times, and appends a line each time.
pub fn boots(scratch: &Scratch, count: u32) {
    scratch.sh(&format!(
        "for n in $(seq {count}); do
            cflashfs mount img mnt; echo \"boot $n at $(date)\" >> mnt/boots; cflashfs umount mnt
        done"
    ));
}
