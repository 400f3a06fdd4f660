//! `flashlab reproduce`: a paper's experiments, with our figures beside the paper's.
//!
//! Each paper is a module with `pub fn run(seed: u64) -> Result<Report>`. The same seed gives
//! the same report, on any number of cores.

mod c_lash;
mod floating;
mod lilifcwa;
mod mfc;
mod wpfa;

use std::fs;
use std::path::PathBuf;

use cflashfs::{Error, Result};

use crate::report::Report;

/// Run a paper's experiments, and print our figures beside the paper's
#[derive(clap::Args)]
pub struct Args {
    /// The paper, by its subject
    #[arg(ignore_case = true)]
    paper: Paper,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    /// Also write a CSV file for each table and an SVG file for each plot into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Seed of all random choices
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Paper {
    /// C-lash: response time and erases, beside a page map, DFTL and FAST
    #[value(alias = "clash")]
    CLash,
    /// Floating codes: guaranteed rewrites, beside the theorems and bounds
    Floating,
    /// WPFA: ones, stripes, program current, flags and retention, against its rivals
    Wpfa,
    /// Indexless codes with absorption: write deficiency ratios
    Lilifcwa,
    /// Methuselah flash codes: writes for each erase, space and gain
    Mfc,
}

impl Paper {
    fn run(self, seed: u64) -> Result<Report> {
        match self {
            Self::CLash => c_lash::run(seed),
            Self::Floating => floating::run(seed),
            Self::Wpfa => wpfa::run(seed),
            Self::Lilifcwa => lilifcwa::run(seed),
            Self::Mfc => mfc::run(seed),
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    // A folder that cannot be made should fail before the experiments, not after them.
    if let Some(folder) = &args.out {
        fs::create_dir_all(folder).map_err(Error::host(folder))?;
    }
    let report = args.paper.run(args.seed)?;
    // Neither a closed pipe nor a full disk may lose the other copy of the results.
    let saved = args.out.as_ref().map_or(Ok(()), |out| report.save(out));
    let printed = report.print(args.json);
    saved.and(printed)
}
