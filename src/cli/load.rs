//! `cflashfs load`.

use std::ffi::OsString;
use std::path::PathBuf;

use cflashfs::image::{self, LoadOptions};
use cflashfs::{Result, program};

use super::format::describe;
use super::watch::Watch;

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
    /// slc-4k, slc-2k, mlc-8k, or a TOML file [default: the built-in chip that fits the dump]
    #[arg(long)]
    chip: Option<OsString>,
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
        sparse: args.sparse,
        force: args.force,
    };
    let loaded = image::load(
        &args.file,
        &args.image,
        &options,
        &mut Watch::new("loading"),
    );
    let (spec, label) = loaded?;
    let image = describe(&args.image, &spec, &label);
    program::print(format_args!("loaded {image}"))
}
