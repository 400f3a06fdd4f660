//! The command-line flags that say what a new image is like, for every program that makes one.
//!
//! They fill in [`FormatOptions`], which has the defaults, and which alone turns text into choices.

use std::ffi::OsString;

use crate::compress::Compression;
use crate::ftl::{Capacity, Coding, Mapping};
use crate::nand::Profile;
use crate::program::checked;
use crate::units::ChipSize;
use crate::{FormatOptions, code};

// Which chip, and how much of it. A doc comment here would replace the command's own.
#[derive(Clone, clap::Args)]
pub struct ChipFlags {
    /// The chip's raw data area, such as 64M or 1.5G [default: the part's own, or else 1G]
    #[arg(long)]
    size: Option<ChipSize>,
    /// A profile that `cflashfs chips` lists, or a TOML file
    #[arg(long, value_name = "NAME", default_value = FormatOptions::DEFAULT_CHIP)]
    chip: OsString,
}

#[derive(Clone, clap::Args)]
pub struct FormatFlags {
    #[command(flatten)]
    chip: ChipFlags,
    #[arg(long, help = format!("auto, {}; parameters follow a colon", code::names()))]
    #[arg(default_value_t = FormatOptions::default().code, value_parser = checked::<Coding>)]
    code: String,
    /// The mapping: page or block
    #[arg(long, default_value_t = FormatOptions::default().ftl, value_parser = checked::<Mapping>)]
    ftl: String,
    /// zstd, zstd:LEVEL with a level from 1 to 19, or none
    #[arg(long, default_value_t = FormatOptions::default().compress)]
    #[arg(value_parser = checked::<Compression>)]
    compress: String,
    /// What to offer, such as 200M or 3x, counting on compression [default: what the chip is sure to hold]
    #[arg(long, value_name = "SIZE|FACTORx", value_parser = checked::<Capacity>)]
    capacity: Option<String>,
    /// Blocks that are bad from the factory, such as 0,1,77
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = |text: &str| text.trim().parse::<u32>())]
    bad_blocks: Vec<u32>,
    /// The erases that a block survives [default: the chip's]
    #[arg(long, value_name = "CYCLES")]
    endurance: Option<u32>,
    /// Claim the host's disk space only as blocks are used
    #[arg(long)]
    sparse: bool,
    /// Replace a file that exists, or erase what a real chip holds
    #[arg(long)]
    force: bool,
}

/// This prints the size's note, if it has one, so a program does it once.
impl From<ChipFlags> for FormatOptions {
    fn from(flags: ChipFlags) -> Self {
        // A profile that does not load is reported by whatever uses the options.
        let own = || Profile::load(&flags.chip).ok()?.own_size();
        let size = flags.size.map(ChipSize::announced).or_else(own);
        Self {
            size: size.unwrap_or(Self::default().size),
            chip: flags.chip,
            ..Self::default()
        }
    }
}

impl From<FormatFlags> for FormatOptions {
    fn from(flags: FormatFlags) -> Self {
        Self {
            code: flags.code,
            ftl: flags.ftl,
            compress: flags.compress,
            capacity: flags.capacity,
            bad_blocks: flags.bad_blocks,
            endurance: flags.endurance,
            sparse: flags.sparse,
            force: flags.force,
            ..flags.chip.into()
        }
    }
}
