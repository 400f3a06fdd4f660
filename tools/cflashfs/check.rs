//! `cflashfs check`.

use std::path::{Path, PathBuf};

use cflashfs::ftl::Recovery;
use cflashfs::nand::Access;
use cflashfs::{Error, Filesystem, Result, program};

/// Verify every structure and checksum, without changing the image
#[derive(clap::Args)]
pub struct Args {
    /// The image or real chip, which is not mounted for writing
    #[arg(value_name = "IMG")]
    image: PathBuf,
}

/// Opens an image for reading, past whatever damage can be passed.
pub fn open_for_salvage(image: &Path) -> Result<Filesystem> {
    Filesystem::open_chip(
        cflashfs::image::open_device(image, Access::Read)?,
        Default::default(),
        Recovery::Salvage,
    )
}

pub fn run(args: Args) -> Result<()> {
    let (fs, image) = (open_for_salvage(&args.image)?, args.image.display());
    let usage = fs.usage();
    let bar = program::progress_bar(
        "checking",
        (usage.capacity - usage.available) / u64::from(usage.page_size),
    );
    let report = fs.check(&mut |pages| bar.inc(pages))?;
    drop(bar);
    if let Some(why) = fs.cache().ftl().wear_out() {
        log::warn!("{why}");
    }
    if report.problems.is_empty() {
        return program::print(format_args!(
            "{image}: no damage in {} files and {} pages\n",
            report.files, report.pages
        ));
    }
    // The verdict matters more than a closed pipe.
    let _ = program::print(
        report
            .problems
            .iter()
            .map(|problem| format!("{problem}\n"))
            .collect::<String>(),
    );
    let count = report.problems.len();
    Err(Error::Invalid(format!(
        "{image} is damaged (problems found: {count}); `cflashfs unpack` saves what can be saved"
    )))
}
