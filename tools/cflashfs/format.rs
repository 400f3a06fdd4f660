//! `cflashfs format`, and the lines by which it, `pack` and `load` describe an image.

use std::path::{Path, PathBuf};

use cflashfs::fs::capacity;
use cflashfs::ftl::Label;
use cflashfs::image::FormatFlags;
use cflashfs::nand::ChipSpec;
use cflashfs::text::printable;
use cflashfs::units::format_size;
use cflashfs::{FormatOptions, Result, program};

const EXAMPLES: &str = "\
Examples:
  cflashfs format flash.img
  cflashfs format flash.img --chip w25n01gv --bad-blocks 7,300
  cflashfs format flash.img --size 64M --chip slc-2k --ftl block
  cflashfs format /dev/mtd3 --endurance 60000
  cflashfs format flash.img --code mfc:rate=2/3,states=64 --force";

/// Make an image with an empty filesystem
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The image to make, or a real chip as /dev/mtdN or mtd:NAME
    #[arg(value_name = "IMG")]
    image: PathBuf,
    #[command(flatten)]
    flags: FormatFlags,
}

pub fn run(args: Args) -> Result<()> {
    program::print(format(&args.image, &args.flags.into())?)
}

/// Formats, and gives the lines that say what it made.
pub fn format(image: &Path, options: &FormatOptions) -> Result<String> {
    let plan = cflashfs::image::format(image, options)?;
    Ok(format!(
        "formatted {}",
        describe(image, &plan.spec, &plan.label)
    ))
}

/// The lines that say what an image is.
pub fn describe(image: &Path, spec: &ChipSpec, label: &Label) -> String {
    let (image, profile) = (printable(image.as_os_str()), &spec.profile);
    let usable = capacity(profile, label);
    let mut text = format!(
        "{image}: {} {}, code {}, {} mapping\nusable capacity: {} ({:.1}% of the chip)\n",
        format_size(spec.size()),
        profile.name,
        label.coding(),
        label.mapping,
        format_size(usable),
        100.0 * usable as f64 / spec.size() as f64,
    );
    text += &format!("compression: {}", label.compression);
    if label.backed_pages() < label.pages {
        let backed = u64::from(label.backed_pages()) * profile.page_size as u64;
        text += &format!(
            "; the chip holds less than {} of data that does not compress",
            format_size(backed)
        );
    }
    text += &format!("\nECC: {}", label.recipe);
    if profile.has_controller() {
        text += &format!(
            "\nendurance: taken to be {} erases of a block",
            profile.endurance
        );
    }
    if spec.limit_lifted {
        text += "; under a rewrite code, any wrong cells that are 1024 cells apart";
        if profile.ecc().is_some_and(|ecc| 128 * ecc.bits > ecc.step) {
            text += ", which is less than this chip needs";
        }
    }
    text.push('\n');
    if spec.limit_lifted {
        let limit = profile.program_limit;
        text += &format!(
            "the datasheet's limit on programs of a page ({limit}) is lifted, as this code assumes\n"
        );
    }
    text
}
