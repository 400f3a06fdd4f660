//! `cflashfs inject`.

use std::path::PathBuf;
use std::time::Duration;

use cflashfs::image::{self, Faults, parse_age};
use cflashfs::nand::ageing::YEAR;
use cflashfs::nand::{Access, BlockId, Chip};
use cflashfs::{Result, program};
use clap::ArgGroup;

const EXAMPLES: &str = "\
Faults cannot be undone, so inject them into a copy.

Examples:
  cflashfs inject flash.img --flip-bits 100 --seed 7
  cflashfs inject flash.img --fail-block 3,17
  cflashfs inject flash.img --age 10y";

/// Flip bits, make blocks fail, or let the chip age
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(ArgGroup::new("fault").required(true).multiple(true)))]
pub struct Args {
    /// The image, which is not mounted
    #[arg(value_name = "IMG")]
    image: PathBuf,
    /// Flip this many bits, spread over the programmed pages
    #[arg(long, value_name = "N", group = "fault")]
    flip_bits: Option<u64>,
    /// Make every later program and erase of these blocks fail, such as 3 or 3,17
    #[arg(long, value_name = "B", group = "fault", value_delimiter = ',', value_parser = |text: &str| text.trim().parse::<u32>())]
    fail_block: Vec<u32>,
    /// Let the cells leak for this long, such as 10y, "6 months" or 30d
    #[arg(long, value_name = "DURATION", group = "fault", value_parser = parse_age)]
    age: Option<Duration>,
    /// The same seed gives the same faults on the same image
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
}

pub fn run(mut args: Args) -> Result<()> {
    args.fail_block.sort_unstable();
    args.fail_block.dedup();
    let faults = Faults {
        flipped_bits: args.flip_bits.unwrap_or(0),
        failing_blocks: args.fail_block.iter().copied().map(BlockId).collect(),
        age: args.age.unwrap_or_default(),
        seed: args.seed,
    };
    let leaked = image::inject(&mut Chip::open(&args.image, Access::Write)?, &faults)?;
    let (seed, mut said) = (args.seed, String::new());
    if let Some(bits) = args.flip_bits {
        said += &format!("bits flipped: {bits} (seed {seed})\n");
    }
    if let Some(age) = args.age {
        let years = age.div_duration_f64(YEAR);
        said += &format!("cells that lost charge in {years:.2} years: {leaked} (seed {seed})\n");
    }
    for block in args.fail_block {
        said += &format!("block {block} now fails every program and erase\n");
    }
    program::print(said)
}
