//! A garbage collector of one's own, beside the built-in ones, and then under a mount.
//!
//!     cargo run --example collector FOLDER [TRACE]
//!
//! Without a trace it runs a synthetic workload. The folder gets a table, plots and an image.

use std::collections::HashMap;
use std::error::Error;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{env, fs};

use cflashfs::lab::{self, Block, Collector, ReplayOptions, Write};
use cflashfs::{Filesystem, FormatOptions};

static CHOICES: AtomicU64 = AtomicU64::new(0);

/// Keeps the pages that the host writes often apart from the others.
#[derive(Clone, Default)]
struct Frequent {
    writes: HashMap<u32, u64>,
    all_writes: u64,
}

impl Collector for Frequent {
    /// Room gained for each page copied, with a little weight on age.
    fn victim<'a>(&mut self, blocks: &'a [Block]) -> Option<&'a Block> {
        CHOICES.fetch_add(1, Relaxed);
        let score = |b: &Block| f64::from(b.dead) / f64::from(b.live + 1) * (b.age as f64).sqrt();
        blocks.iter().max_by(|a, b| score(a).total_cmp(&score(b)))
    }

    /// Class 0 for a page with more writes than the mean page, and else class 1.
    fn class(&mut self, write: &Write) -> usize {
        let Some(page) = write.page else { return 1 };
        let mean = self.all_writes / self.writes.len().max(1) as u64;
        let count = self.writes.entry(page).or_default();
        if !write.moved {
            *count += 1;
            self.all_writes += 1;
        }
        usize::from(*count <= mean)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args_os().skip(1).map(PathBuf::from);
    let folder = arguments.next().ok_or("name a folder for the results")?;
    lab::register_collector("frequent", Frequent::default())?;

    let mut options = ReplayOptions::default();
    options.gc = "greedy,cost-benefit,frequent".into();
    (options.size, options.capacity) = (32 << 20, Some(26 << 20));
    (options.steady, options.seeds) = (true, 3);
    let replay = match arguments.next() {
        Some(trace) => lab::replay(trace, &options)?,
        None => lab::replay_workload("skew:80/20", &options)?,
    };
    print!("{replay}");
    replay.save(&folder)?;

    let (image, dir) = (folder.join("frequent.img"), folder.join("mnt"));
    let mut options = FormatOptions::default();
    (options.size, options.compress, options.force) = (16 << 20, "none".into(), true);
    Filesystem::format(&image, &options)?;
    CHOICES.store(0, Relaxed);
    let mount = lab::mount(&image, &dir, "gc=frequent")?;
    let file = fs::File::create(dir.join("pages"))?;
    let mut random = 1_u64;
    for step in 0..8000 {
        // Lehmer's generator scatters the writes over 10 MiB.
        random = random * 48_271 % 0x7fff_ffff;
        file.write_all_at(&[step as u8 | 1; 4096], random % 2560 * 4096)?;
        if step % 50 == 0 {
            file.sync_data()?;
        }
    }
    drop(file);
    mount.unmount()?;
    println!("\nBlocks chosen under the mount: {}", CHOICES.load(Relaxed));
    Ok(())
}
