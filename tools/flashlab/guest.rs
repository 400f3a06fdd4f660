//! `flashlab guest`: a script in the virtual machine that `life` uses, for tests and benchmarks.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use cflashfs::image::parse_age;
use cflashfs::lab::guest::{Guest, Script, Share};
use cflashfs::{Error, Result, text};

use crate::scratch::Interrupt;

const SCRIPT_LIMIT: u64 = 1 << 20;

/// Run a shell script as root in a virtual machine, which sees the current folder as /share
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    /// The folder that the guest sees as /opt, and has on its PATH [default: flashlab's own]
    #[arg(long, value_name = "DIR")]
    bin: Option<PathBuf>,
    /// End a guest that runs for longer
    #[arg(long, value_name = "DURATION", value_parser = parse_age, default_value = "30min")]
    timeout: Duration,
    script: PathBuf,
    /// The script's arguments
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<String>,
}

/// Exits with the script's status.
pub fn run(args: Args) -> Result<()> {
    let own = std::env::current_exe().map_err(Error::host(Path::new("flashlab")))?;
    let share = |host: PathBuf, guest, writable| Share {
        host,
        guest,
        writable,
    };
    let script = Script {
        text: text::read_file(&args.script, SCRIPT_LIMIT)?,
        words: args.words,
        shares: vec![
            share(args.bin.unwrap_or(own.with_file_name("")), "/opt", false),
            share(".".into(), "/share", true),
        ],
        output: Stdio::inherit(),
    };
    let (guest, interrupt, start) = (Guest::find()?, Interrupt::catch()?, Instant::now());
    let mut poll = || match start.elapsed() > args.timeout {
        true => Err(Error::Invalid("the guest ran past --timeout".into())),
        false => interrupt.check(),
    };
    std::process::exit(guest.run(script, &mut poll)?)
}
