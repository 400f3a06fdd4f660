//! `cflashfs load`.

use std::ffi::OsString;
use std::path::PathBuf;

use cflashfs::image::{self, LoadOptions};
use cflashfs::nand::BlockId;
use cflashfs::{Result, program};

use super::format::describe;
use super::progress::Progress;

const EXAMPLES: &str = "\
Examples:
  cflashfs load flash.bin copy.img
  cflashfs load flash.bin copy.img --chip my-chip.toml";

/// Make an image by programming a dump into a blank chip
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The dump, with spare areas
    file: PathBuf,
    /// The image to make
    #[arg(value_name = "IMG")]
    image: PathBuf,
    /// A profile that `cflashfs chips` lists, or a TOML file [default: the one that the dump names]
    #[arg(long)]
    chip: Option<OsString>,
    /// The blocks that --bb skipbad left out, such as 0,1,77 [default: those that the dump's journal names]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = |text: &str| text.trim().parse::<u32>())]
    bad_blocks: Vec<u32>,
    /// Claim the host's disk space only as blocks are used
    #[arg(long)]
    sparse: bool,
    /// Replace a file that exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Result<()> {
    let options = LoadOptions {
        chip: args.chip,
        bad_blocks: args.bad_blocks.into_iter().map(BlockId).collect(),
        sparse: args.sparse,
        force: args.force,
    };
    let loaded = image::load(
        &args.file,
        &args.image,
        &options,
        &mut Progress::new("loading"),
    );
    let (spec, label) = loaded?;
    let image = describe(&args.image, &spec, &label);
    program::print(format_args!("loaded {image}"))
}
