//! `flashlab replay`: the command line of the library's replay.

use std::io::{self, Write};
use std::path::PathBuf;

use cflashfs::Result;
use cflashfs::lab::replay::{Job, Source, Workload};
use cflashfs::lab::report::Output;

const EXAMPLES: &str = "\
Examples:
  flashlab replay hm_0.csv.gz --dirty
  flashlab replay job.iolog --ftl page --code none,mfc --size 1G
  flashlab replay job.iolog --ftl c-lash --cache-policy lru,lfu --out results
  flashlab replay --workload skew:80/20 --steady --gc greedy,cost-benefit --spare 7,15,28 --seeds 5
  blkparse -i sda | flashlab replay - --ftl page,dftl,fast --json";

/// Replay a block trace or a synthetic workload on cflashfs's cache and mappings, and on four baselines
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A text file, also gzipped, or - for standard input
    #[arg(required_unless_present = "workload")]
    trace: Option<PathBuf>,
    /// In place of a trace: uniform, skew:80/20, zipf:0.99 or sequential. Keys may follow, as in uniform:size=16K,reads=30,iops=500,total=1G
    #[arg(long, value_name = "SPEC", conflicts_with = "trace")]
    workload: Option<Workload>,
    #[command(flatten)]
    job: Job,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: &Args) -> Result<()> {
    args.output.prepare()?;
    let trace = || Source::Trace(args.trace.clone().unwrap_or_default());
    let findings = args
        .job
        .replay(&args.workload.map_or_else(trace, Source::Workload))?;
    if args.output.csv {
        // A table has no place for them, and a guessed unit must not pass in silence.
        for note in &findings.notes {
            let _ = writeln!(io::stderr(), "note: {note}");
        }
    }
    args.output.emit(&findings, &findings.report())
}
