//! `cflashfs pack`.

use std::path::PathBuf;

use cflashfs::{Result, image, program};

use super::format::describe;
use super::progress::Progress;

const EXAMPLES: &str = "\
With SOURCE_DATE_EPOCH set, no time is later than it, and the same files give the same bytes.

Examples:
  cflashfs pack rootfs flash.img --size 64M --chip slc-2k
  SOURCE_DATE_EPOCH=$(git log -1 --format=%ct) cflashfs pack rootfs flash.img --force";

/// Make an image of a folder, without mounting it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The folder that becomes the root
    dir: PathBuf,
    /// The image to make, or a real chip as /dev/mtdN or mtd:NAME
    #[arg(value_name = "IMG")]
    image: PathBuf,
    #[command(flatten)]
    flags: image::FormatFlags,
}

pub fn run(args: Args) -> Result<()> {
    let epoch = image::parse_epoch(&std::env::var_os("SOURCE_DATE_EPOCH").unwrap_or_default())?;
    let (plan, files) = image::pack(
        &args.dir,
        &args.image,
        &args.flags.into(),
        epoch,
        &mut Progress::new("packing"),
    )?;
    let image = describe(&args.image, &plan.spec, &plan.label);
    program::print(format_args!("packed {image}files: {files}\n"))
}
