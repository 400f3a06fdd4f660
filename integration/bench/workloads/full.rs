//! Workloads that keep a chip nearly full, where collection decides the wear.

use std::fs::{self, File};
use std::io::Result;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::Rng;
use crate::harness::{Scratch, figure};

const PAGE: u64 = 4096;

/// Writes a file of `pages` pages, and then overwrites them at random.
#[derive(Clone, Copy)]
pub struct Overwrites {
    pub pages: u64,
    pub overwrites: u64,
    /// The percentage of writes that an fsync follows.
    pub syncs: u64,
    /// The random bytes among each 512. The rest are zeros.
    pub random: usize,
    pub seed: u64,
}

impl Overwrites {
    /// Each write's offset and bytes, and whether an fsync follows.
    fn writes(self) -> impl Iterator<Item = (u64, Vec<u8>, bool)> {
        let mut rng = Rng(self.seed * 1_000_003);
        (0..self.pages + self.overwrites).map(move |n| {
            let sector = |_| [rng.bytes(self.random), vec![0; 512 - self.random]].concat();
            let bytes = (0..PAGE / 512).flat_map(sector).collect();
            let page = if n < self.pages {
                n
            } else {
                rng.below(self.pages)
            };
            (page * PAGE, bytes, rng.below(100) < self.syncs)
        })
    }

    pub fn run(self, path: &Path) -> Result<()> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        for (offset, bytes, sync) in self.writes() {
            file.write_all_at(&bytes, offset)?;
            if sync {
                file.sync_all()?;
            }
        }
        Ok(())
    }

    /// What the file holds afterwards.
    pub fn content(self) -> Vec<u8> {
        let mut content = vec![0; (self.pages * PAGE) as usize];
        for (offset, bytes, _) in self.writes() {
            content[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        content
    }
}

/// The erases of one mount of `img`, with these flags, in which `run` is given the mount point.
fn erases_of_mount(scratch: &Scratch, flags: &str, run: impl FnOnce(&Path) -> Result<()>) -> u64 {
    let erases = || figure(&scratch.stats("img"), "/flash/erases") as u64;
    let before = erases();
    scratch.sh(&format!("cflashfs mount img mnt {flags}"));
    run(&scratch.path("mnt")).unwrap();
    scratch.sh("cflashfs umount mnt");
    erases() - before
}

/// Where the writes of a window go.
#[derive(Clone, Copy)]
pub enum Spread {
    Uniform,
    /// Nine in ten go to this tenth of the data.
    Hot(u64),
}

/// A 64 MiB chip with files of random bytes, which are overwritten in windows of 64 MiB.
pub struct Steady {
    scratch: Scratch,
    pages: u64,
    flags: String,
    rng: Rng,
}

impl Steady {
    /// What root can store in UBIFS on this chip, so that a fill means the same bytes for both.
    const FULL_KIB: u64 = 58_440;
    const FILE_PAGES: u64 = 1024;
    const WINDOW: u64 = 16_384;
    const WRITES_PER_SYNC: u64 = 16;

    /// Its mounts get `flags`.
    pub fn new(percent: u64, flags: &str) -> Self {
        let mut steady = Self {
            scratch: Scratch::new(),
            pages: Self::FULL_KIB * percent / 400,
            flags: flags.into(),
            rng: Rng::named("steady"),
        };
        steady
            .scratch
            .sh(&format!("cflashfs format img {}", super::CHIP));
        steady.write((0..steady.pages).collect(), Self::FILE_PAGES);
        steady
    }

    fn write(&mut self, pages: Vec<u64>, per_sync: u64) -> u64 {
        erases_of_mount(&self.scratch, &self.flags, |mnt| {
            let open = |n| {
                let path = mnt.join(format!("s{n}"));
                File::options()
                    .write(true)
                    .create(true)
                    .truncate(false)
                    .open(path)
            };
            let files = (0..self.pages.div_ceil(Self::FILE_PAGES)).map(open);
            let files = files.collect::<Result<Vec<File>>>()?;
            let file = |page: u64| &files[(page / Self::FILE_PAGES) as usize];
            for batch in pages.chunks(per_sync as usize) {
                for &page in batch {
                    let bytes = self.rng.bytes(PAGE as usize);
                    file(page).write_all_at(&bytes, page % Self::FILE_PAGES * PAGE)?;
                }
                batch.iter().try_for_each(|&page| file(page).sync_all())?;
            }
            Ok(())
        })
    }

    /// The erases of one window, in a mount of its own. 512 would be no amplification.
    pub fn window(&mut self, spread: Spread) -> u64 {
        let (all, tenth, rng) = (self.pages, self.pages / 10, &mut self.rng);
        let page = |_| match spread {
            Spread::Uniform => rng.below(all),
            Spread::Hot(n) if rng.below(10) < 9 => n * tenth + rng.below(tenth),
            Spread::Hot(n) => ((n + 1) * tenth + rng.below(all - tenth)) % all,
        };
        let pages = (0..Self::WINDOW).map(page).collect();
        self.write(pages, Self::WRITES_PER_SYNC)
    }

    /// The mean erases of the sixth to the eighth window. They have settled by then.
    pub fn settled(&mut self, spread: Spread) -> u64 {
        let windows: Vec<u64> = (0..8).map(|_| self.window(spread)).collect();
        windows[5..].iter().sum::<u64>() / 3
    }
}

/// Fills a chip of 8 MiB with files of 300 random bytes. Gives their number, and the erases that
/// removing them in random order takes.
pub fn removal(flags: &str) -> (usize, u64) {
    let scratch = Scratch::mounted(&format!("--chip slc-2k --size 8M {flags}"));
    let (mut rng, mut files) = (Rng::named("removal"), Vec::new());
    loop {
        let path = scratch.path(format!("mnt/f{}", files.len()));
        let written = fs::write(&path, rng.bytes(300));
        files.extend(path.exists().then_some(path));
        if let Err(error) = written {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
            break;
        }
    }
    scratch.sh("cflashfs umount mnt");
    fastrand::Rng::with_seed(1).shuffle(&mut files);
    let remove = |_: &Path| files.iter().try_for_each(fs::remove_file);
    (files.len(), erases_of_mount(&scratch, "", remove))
}
