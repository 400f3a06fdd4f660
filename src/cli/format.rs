//! `cflashfs format`, and the flags that `pack` shares with it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use cflashfs::code::CodeSpec;
use cflashfs::fs::capacity;
use cflashfs::ftl::{Label, Mapping};
use cflashfs::nand::ChipSpec;
use cflashfs::text::printable;
use cflashfs::units::{format_size, parse_size};
use cflashfs::{Filesystem, FormatOptions, Result, program};

const EXAMPLES: &str = "\
Examples:
  cflashfs format flash.img
  cflashfs format flash.img --size 64M --chip slc-2k --ftl block
  cflashfs format flash.img --code mfc:rate=2/3,states=64 --force";

/// Make an image with an empty filesystem
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The image to make
    #[arg(value_name = "IMG")]
    image: PathBuf,
    #[command(flatten)]
    flags: Flags,
}

/// What a new image is like.
#[derive(clap::Args)]
pub struct Flags {
    /// The chip's raw data area, such as 64M or 1.5G
    #[arg(long, default_value = "1G", value_parser = parse_size)]
    size: u64,
    /// slc-4k, slc-2k, mlc-8k, or a TOML file
    #[arg(long, default_value = "slc-4k")]
    chip: OsString,
    /// none, wpfa, mfc, lilifcwa, lilifc, ilifc, wom, waterfall or floating; parameters follow a colon
    #[arg(long, default_value = "wpfa")]
    code: CodeSpec,
    /// The mapping: page or block
    #[arg(long, default_value = "page")]
    ftl: Mapping,
    /// Blocks that are bad from the factory, such as 0,1,77
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = |text: &str| text.trim().parse::<u32>())]
    bad_blocks: Vec<u32>,
    /// The erases that a block survives [default: the chip's]
    #[arg(long, value_name = "CYCLES")]
    endurance: Option<u32>,
    /// Claim the host's disk space only as blocks are used
    #[arg(long)]
    sparse: bool,
    /// Replace a file that exists
    #[arg(long)]
    force: bool,
}

impl From<Flags> for FormatOptions {
    fn from(flags: Flags) -> Self {
        let mut options = Self::default();
        (options.size, options.chip) = (flags.size, flags.chip);
        (options.code, options.ftl) = (flags.code.to_string(), flags.ftl.to_string());
        (options.bad_blocks, options.endurance) = (flags.bad_blocks, flags.endurance);
        (options.sparse, options.force) = (flags.sparse, flags.force);
        options
    }
}

pub fn run(args: Args) -> Result<()> {
    program::print(format(&args.image, &args.flags.into())?)
}

/// Formats, and gives the lines that say what it made.
pub fn format(image: &Path, options: &FormatOptions) -> Result<String> {
    let plan = options.plan()?;
    Filesystem::format(image, options)?;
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
        label.code,
        label.mapping,
        format_size(usable),
        100.0 * usable as f64 / spec.size() as f64,
    );
    if spec.limit_lifted {
        let limit = profile.program_limit;
        text += &format!(
            "the datasheet's limit on programs of a page ({limit}) is lifted, as this code assumes\n"
        );
    }
    text
}
