//! flashstat: where a chip's wear went, why, and how long the chip would last.
//!
//! It needs only read access, takes no lock that a mount would notice, and never changes the image.

// `program::print` survives a closed pipe, and `println!` does not.
#![warn(clippy::print_stdout)]

mod culprits;
mod export;
mod map;
mod rates;
mod screen;
mod summary;
mod watch;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use cflashfs::fuse::table;
use cflashfs::nand::Access;
use cflashfs::wear::stats::{Snapshot, Survey};
use cflashfs::wear::view::html::Page;
use cflashfs::{Error, Result, program, text};
use clap::Parser;

use export::List;
use rates::Rates;
use screen::Screen;
use summary::Summary;

const EXAMPLES: &str = "\
Examples:
  flashstat mnt                        one screen on a mounted image
  flashstat mnt --files --programs     all that cause the wear
  flashstat flash.img --html wear.html a page to keep or send
  flashstat mnt --json > before.json   then run a workload, and:
  flashstat mnt --since before.json    what that workload did
  flashstat mnt --watch                live, with rates; q ends it

NO_COLOR=1 turns colour off.";

/// A saved snapshot may take this many bytes for each block, however it is indented.
const SAVED_BLOCK_BYTES: u64 = 1 << 10;
/// The slack lets one from a larger chip be recognised as that.
const SAVED_SLACK: u64 = 64 << 20;

/// Show where a flash chip's wear went, why, and how long the chip would last
#[derive(Parser)]
#[command(name = "flashstat", version, after_help = EXAMPLES)]
struct Args {
    /// An image or a real chip, mounted or not, or a mount point
    #[arg(value_name = "IMG|DIR")]
    path: PathBuf,
    /// Print every figure as JSON
    #[arg(long, group = "view")]
    json: bool,
    /// Print CSV: a row for each block, or with --files, --folders or --programs for each of those
    #[arg(long, group = "view")]
    csv: bool,
    /// Write one self-contained web page
    #[arg(long, value_name = "FILE", group = "view")]
    html: Option<PathBuf>,
    /// Redraw every second with the rates, until q or Ctrl-C
    #[arg(long, group = "view")]
    watch: bool,
    /// Show a row for each block; with --watch, for the most erased ones
    #[arg(long)]
    blocks: bool,
    /// List the files that cause a mount's wear
    #[arg(long)]
    files: bool,
    /// List the folders that hold those files
    #[arg(long)]
    folders: bool,
    /// List the programs that cause it
    #[arg(long)]
    programs: bool,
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
        let blocks = cflashfs::image::open_device(&image, Access::Observe)?
            .spec()
            .blocks;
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

impl Args {
    /// The lists that were asked for, or why there are none.
    fn lists<'a>(&self, s: &'a Snapshot) -> Result<Vec<List<'a>>> {
        let lists = [
            (self.files, "Files", "path", &s.files),
            (self.folders, "Folders", "folder", &s.folders),
            (self.programs, "Programs", "name", &s.programs),
        ];
        let why = match s.mount {
            None => "is not mounted for writing, and only a mount knows its files and programs",
            Some(_) => {
                "shows files and programs only to the mount's owner and root, and not under -o noblame"
            }
        };
        let asked = lists.into_iter().filter(|&(asked, ..)| asked);
        let lists = asked.map(|(_, title, key, ranking)| {
            let ranking = ranking.as_ref()?;
            Some(List {
                title,
                key,
                ranking,
            })
        });
        let lists: Option<_> = lists.collect();
        lists.ok_or_else(|| Error::Invalid(format!("{} {why}", self.path.display())))
    }

    /// The tables that were asked for, or else the summary.
    fn text(&self, summary: Summary<'_>, screen: Screen) -> Result<String> {
        let (s, lists) = (summary.snapshot, self.lists(summary.snapshot)?);
        let tables = lists.len() + usize::from(self.blocks);
        if tables == 0 {
            return Ok(summary.draw(screen));
        }
        let mut lines = summary
            .now
            .map_or(Vec::new(), |now| screen.flow("Now", &now));
        let rows = match self.watch {
            true => (screen.rows.saturating_sub(lines.len() + 1) / tables).max(3),
            false => usize::MAX,
        };
        for list in lists {
            let shown = list.ranking.largest(rows - 1);
            lines.extend(culprits::table(
                list.title,
                &shown,
                if self.watch {
                    screen
                } else {
                    culprits::roomy(&shown, screen)
                },
            ));
        }
        Ok(screen::join(&lines)
            + &match (self.blocks, self.watch) {
                (true, true) => export::worst_blocks(s, rows),
                (true, false) => export::blocks(s),
                (false, _) => String::new(),
            })
    }
}

fn run(args: Args) -> Result<()> {
    let subject = Subject::new(&args)?;
    let name = &subject.name();
    let text = |snapshot: &Snapshot, now, screen| {
        args.text(
            Summary {
                name,
                snapshot,
                now,
            },
            screen,
        )
    };
    if args.watch {
        let mut rates = Rates::default();
        return watch::run(|screen| {
            let snapshot = subject.snapshot(Survey::Glance)?;
            text(&snapshot, Some(rates.update(&snapshot)), screen)
        });
    }
    let snapshot = subject.snapshot(Survey::Thorough)?;
    if let Some(file) = &args.html {
        let page = Page {
            name,
            snapshot: &snapshot,
            every_block: args.blocks,
            every_culprit: !args.lists(&snapshot)?.is_empty(),
        };
        return page.save(file);
    }
    program::print(if args.json {
        export::json(snapshot)
    } else if args.csv {
        match &args.lists(&snapshot)?[..] {
            [] => export::blocks_csv(&snapshot),
            lists => export::culprits_csv(lists),
        }
    } else {
        text(&snapshot, None, Screen::of_stdout())?
    })
}

fn main() -> ExitCode {
    program::main(run)
}
