//! `flashlab replay`: the command line of the library's trace replay.

use std::io::{self, Write};
use std::path::PathBuf;

use cflashfs::Result;
use cflashfs::lab::replay::Job;
use cflashfs::lab::report::Output;

const EXAMPLES: &str = "\
Examples:
  flashlab replay hm_0.csv.gz --dirty
  flashlab replay job.iolog --ftl page --code none,mfc --size 1G
  flashlab replay job.iolog --ftl c-lash --cache-policy lru,lfu --out results
  blkparse -i sda | flashlab replay - --ftl page,dftl,fast --json";

/// Replay a block trace on cflashfs's cache and mappings, and on their rivals
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A text file, also gzipped, or - for standard input
    trace: PathBuf,
    #[command(flatten)]
    job: Job,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: &Args) -> Result<()> {
    args.output.prepare()?;
    let findings = args.job.replay(&args.trace)?;
    if args.output.csv {
        // A table has no place for them, and a guessed unit must not pass in silence.
        for note in &findings.notes {
            let _ = writeln!(io::stderr(), "note: {note}");
        }
    }
    args.output.emit(&findings, &findings.report())
}
