//! `cflashfs ls`.

use std::path::PathBuf;

use cflashfs::image::{self, Observer};
use cflashfs::text::printable;
use cflashfs::{Error, Result, program};

use super::check::open_for_salvage;
use super::progress;

const EXAMPLES: &str = "\
Owners are numbers, and times are in UTC.

Examples:
  cflashfs ls flash.img
  cflashfs ls flash.img etc/fstab";

/// List a folder or a file in an image, as `ls -l` does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The image, which is not mounted for writing
    #[arg(value_name = "IMG")]
    image: PathBuf,
    /// A path in the image
    #[arg(default_value = "/")]
    path: PathBuf,
}

struct Notes(Vec<String>);

impl Observer for Notes {
    fn note(&mut self, line: &str) {
        self.0.push(line.into());
    }
}

pub fn run(args: Args) -> Result<()> {
    let fs = open_for_salvage(&args.image)?;
    let mut notes = Notes(fs.warnings().iter().map(ToString::to_string).collect());
    let printed = program::print(image::list(&fs, &args.path, &mut notes)?);
    if notes.0.is_empty() {
        return printed;
    }
    notes.0.iter().for_each(|line| progress::note(line));
    Err(Error::Invalid(format!(
        "{} is damaged; `cflashfs unpack` saves what can be saved",
        printable(args.image.as_os_str())
    )))
}
