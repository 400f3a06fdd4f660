//! flashlab: experiments on the library's own chip, cache, mappings and codes.

// `program::print` survives a closed pipe, and `println!` does not.
#![warn(clippy::print_stdout)]

mod cards;
mod code;
mod compare;
mod crash;
mod guest;
mod life;
mod lifetime;
mod record;
mod replay;
mod reproduce;
mod scratch;

use std::process::ExitCode;

use cflashfs::lab::parallel;
use cflashfs::lab::report::{self, plot};
use cflashfs::program;
use clap::Parser;

const EXAMPLES: &str = "\
Examples:
  flashlab code mfc:rate=2/3                 one code's writes, space and speed
  flashlab reproduce floating                our figures beside the paper's
  flashlab reproduce floating --out results  also as CSV tables and SVG plots
  flashlab replay trace.csv.gz --dirty       a block trace on every scheme
  flashlab life --stands-for 1h -- ./hour.sh the years that a card or chip lasts under your command
  flashlab crash --check ./ok.sh -- ./save   the missing fsync in your command
  flashlab compare -- ./workload.sh          your command on every code and mapping";

/// Reproduce papers on flash codes and caches, and try your own workload on every scheme
#[derive(Parser)]
#[command(name = "flashlab", version, after_help = EXAMPLES)]
enum Command {
    Reproduce(reproduce::Args),
    Code(code::Args),
    Crash(crash::Args),
    Record(record::Args),
    Life(life::Args),
    Cards(cards::Args),
    Guest(guest::Args),
    #[command(flatten)]
    LifeHelper(life::Helper),
    Compare(compare::Args),
    Replay(replay::Args),
}

fn main() -> ExitCode {
    program::main(|command| match command {
        Command::Reproduce(args) => reproduce::run(&args),
        Command::Code(args) => code::run(&args),
        Command::Crash(args) => crash::run(&args),
        Command::Record(args) => record::run(&args),
        Command::Life(args) => life::run(&args),
        Command::Cards(args) => cards::run(&args),
        Command::LifeHelper(helper) => helper.run(),
        Command::Guest(args) => guest::run(args),
        Command::Compare(args) => compare::run(&args),
        Command::Replay(args) => replay::run(&args),
    })
}
