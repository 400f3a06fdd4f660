//! `cflashfs unpack`.

use std::path::PathBuf;

use cflashfs::image::{self, Unpacked};
use cflashfs::text::printable;
use cflashfs::{Error, Result, program};

use super::check::open_for_salvage;
use super::progress::Progress;

const EXAMPLES: &str = "\
It replaces nothing, and writes nothing outside DIR. It names each damaged file, and then exits with 1.

Example:
  cflashfs unpack flash.img rootfs";

/// Copy an image's files to a folder, or save what is left of a damaged one
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The image, which is not mounted for writing
    #[arg(value_name = "IMG")]
    image: PathBuf,
    /// The folder; it is made if it does not exist
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let fs = open_for_salvage(&args.image)?;
    let Unpacked {
        files,
        damaged,
        skipped,
    } = image::unpack(&fs, &args.dir, &mut Progress::new("unpacking"))?;
    let [image, dir] = [&args.image, &args.dir].map(|path| printable(path.as_os_str()));
    if damaged > 0 {
        return Err(Error::Invalid(format!(
            "{image} is damaged; what could be saved is in {dir} (files: {files})"
        )));
    }
    if skipped > 0 {
        return Err(Error::Invalid(format!(
            "{dir} lacks some of {image} (names not unpacked: {skipped}); a name that exists is never replaced"
        )));
    }
    program::print(format_args!("unpacked {image} to {dir} (files: {files})\n"))
}
