//! flashstat: where a chip's wear went, why, and how long the chip would last.
//!
//! It needs only read access, takes no lock that a mount would notice, and never changes the image.

// `program::print` survives a closed pipe, and `println!` does not.
#![warn(clippy::print_stdout)]

mod export;
mod facts;
mod histogram;
mod html;
mod terminal;
mod watch;
mod words;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use cflashfs::fuse::table;
use cflashfs::nand::{Access, Chip};
use cflashfs::stats::{Snapshot, Survey};
use cflashfs::{Error, Result, program, text};
use clap::Parser;

use terminal::Screen;

const EXAMPLES: &str = "\
Examples:
  flashstat mnt                        one screen on a mounted image
  flashstat flash.img --html wear.html a page to keep or send
  flashstat mnt --json > before.json   then run a workload, and:
  flashstat mnt --since before.json    what that workload did
  flashstat mnt --watch                live; Ctrl-C ends it

NO_COLOR=1 turns colour off.";

/// A saved snapshot may take this many bytes for each block, however it is indented.
const SAVED_BLOCK_BYTES: u64 = 1 << 10;
/// The slack lets one from a larger chip be recognised as that.
const SAVED_SLACK: u64 = 64 << 20;

/// Show where a flash chip's wear went, why, and how long the chip would last
#[derive(Parser)]
#[command(name = "flashstat", version, after_help = EXAMPLES)]
struct Args {
    /// An image, mounted or not, or a mount point
    #[arg(value_name = "IMG|DIR")]
    path: PathBuf,
    /// Print every figure as JSON
    #[arg(long, group = "view")]
    json: bool,
    /// Print a row for each block as CSV
    #[arg(long, group = "view")]
    csv: bool,
    /// Write one self-contained web page
    #[arg(long, value_name = "FILE", group = "view")]
    html: Option<PathBuf>,
    /// Redraw every second, until Ctrl-C
    #[arg(long, group = "view")]
    watch: bool,
    /// Show a row for each block; with --watch, for the most erased ones
    #[arg(long)]
    blocks: bool,
    /// Count from the output of an earlier --json, and not from format
    #[arg(long, value_name = "SAVED.json")]
    since: Option<PathBuf>,
}

/// The image to look at, and where its counts start.
struct Subject {
    image: PathBuf,
    earlier: Option<(PathBuf, Snapshot)>,
}

impl Subject {
    fn new(args: &Args) -> Result<Self> {
        let image = table::image_for(&args.path)?;
        let blocks = Chip::open(&image, Access::Observe)?.spec().blocks;
        let earlier = match &args.since {
            Some(saved) => Some((saved.clone(), read_saved(saved, blocks)?)),
            None => None,
        };
        Ok(Self { image, earlier })
    }

    fn name(&self) -> String {
        text::printable(self.image.file_name().unwrap_or_default())
    }

    fn snapshot(&self, survey: Survey) -> Result<Snapshot> {
        let now = Snapshot::of_image(&self.image, survey)?;
        let Some((saved, earlier)) = &self.earlier else {
            return Ok(now);
        };
        now.since(earlier)
            .map_err(|why| Error::Invalid(format!("{} {why}", saved.display())))
    }
}

fn read_saved(path: &Path, blocks: u32) -> Result<Snapshot> {
    let text = text::read_file(path, SAVED_SLACK + u64::from(blocks) * SAVED_BLOCK_BYTES)?;
    serde_json::from_str(&text).map_err(|error| {
        let path = path.display();
        Error::Invalid(format!(
            "{path} is not the output of `flashstat --json`: {error}"
        ))
    })
}

fn write_page(file: &Path, page: &str) -> Result<()> {
    // Going by content catches links to the image, and every other image too.
    if file.is_file() && Chip::open(file, Access::Observe).is_ok() {
        return Err(Error::Invalid(format!(
            "{} is a cflashfs image, which --html would overwrite; choose another name",
            file.display()
        )));
    }
    fs::write(file, page).map_err(Error::host(file))
}

fn run(args: Args) -> Result<()> {
    let subject = Subject::new(&args)?;
    let name = subject.name();
    if args.watch {
        return watch::run(|screen| {
            let snapshot = subject.snapshot(Survey::Glance)?;
            Ok(match args.blocks {
                true => export::worst_rows(&snapshot, screen.rows),
                false => terminal::summary(&name, &snapshot, screen),
            })
        });
    }
    let snapshot = subject.snapshot(Survey::Thorough)?;
    if let Some(file) = &args.html {
        return write_page(file, &html::page(&name, &snapshot, args.blocks));
    }
    program::print(if args.json {
        export::json(snapshot)
    } else if args.csv {
        export::csv(&snapshot)
    } else if args.blocks {
        export::rows(&snapshot)
    } else {
        terminal::summary(&name, &snapshot, Screen::of_stdout())
    })
}

fn main() -> ExitCode {
    program::main(run)
}
