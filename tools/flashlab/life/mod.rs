//! `flashlab life`: how many years a device lasts under a command, and which files are to blame.
//!
//! `trial` records the command and plays it on each filesystem. `forecast` turns what that
//! measured into years, `findings` judges them, and `text`, `json` and `page` show them.

mod findings;
mod forecast;
mod json;
mod page;
mod text;
mod trial;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use cflashfs::fuse::MountOptions;
use cflashfs::image::FormatFlags;
use cflashfs::lab::play::{self, Fs};
use cflashfs::lab::replay::Scheme;
use cflashfs::wear::view::html;
use cflashfs::{Error, Result, program};

use crate::record::{Source, some_time};
use crate::scratch::Interrupt;
use findings::Findings;
use trial::{Devices, Trial};

const EXAMPLES: &str = "\
The command runs without a shell, in a scratch folder: name your own files by absolute paths.
It may be run again, to see whether its files go on growing and until its figure settles.
Linux's own filesystems need root and their modules, or else QEMU. A missed budget exits with 1.

Examples:
  flashlab life --fs ext4,f2fs,ubifs,cflashfs --card sd-32g --chip w25n01gv --stands-for 1h -- ./hour.sh
  flashlab life --fs ext4 --from rootfs --chroot --duration 10min --html life.html -- /usr/bin/meter
  flashlab life --fs ext4 --amplification 6 --stands-for 1h --min-years 10 --recording hour.rec";

const MOST_FILL: f64 = 99.0;

/// Tell how many years a card or a chip lasts under a command, on each of some filesystems
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("force", |it| it.hide(true)), mut_arg("sparse", |it| it.hide(true)))]
pub struct Args {
    /// The filesystems. cflashfs and ubifs run on --chip, and the others on --card [default: cflashfs]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    fs: Vec<Fs>,
    /// A profile that `flashlab cards` lists, or a TOML file [default: emmc-8g]
    #[arg(long, value_name = "NAME|FILE")]
    card: Option<OsString>,
    /// Assume this one controller in the card [default: its profile's good and simple ones]
    #[arg(
        long,
        value_name = "SCHEME",
        ignore_case = true,
        hide_possible_values = true
    )]
    controller: Option<Scheme>,
    /// The bytes that your card erases for each one that it is sent, if you have measured them
    #[arg(long, value_name = "X", value_parser = factor, conflicts_with = "controller")]
    amplification: Option<f64>,
    /// The real time that one run represents, such as 15min or "1 day" [default: the time it takes]
    #[arg(long, value_name = "DURATION", value_parser = run_time)]
    stands_for: Option<Duration>,
    /// How long the device's Linux lets changed data wait, as vm.dirty_expire_centisecs says
    #[arg(long, value_name = "DURATION", value_parser = run_time, default_value = "30s")]
    writeback: Duration,
    /// Add data that never changes, until the device is this full [default: 50, or 0 with --from]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    fill: Option<f64>,
    /// Fail if any filesystem would last fewer years, under the worse controller
    #[arg(long, value_name = "N", value_parser = amount)]
    min_years: Option<f64>,
    /// Fail if one run costs more erases on any filesystem
    #[arg(long, value_name = "N", value_parser = amount)]
    max_erases: Option<f64>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    /// Also write one self-contained web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Options for `cflashfs mount`, separated by commas. ext4 takes commit=SECONDS too
    #[arg(short, value_name = "OPTIONS", value_parser = mount_options)]
    options: Vec<String>,
    #[command(flatten)]
    format: FormatFlags,
    #[command(flatten)]
    source: Source,
}

/// What `life` runs in a process of its own.
#[derive(clap::Subcommand)]
pub enum Helper {
    #[command(hide = true)]
    ServeDisk { trace: PathBuf },
    #[command(hide = true)]
    PlayJob {
        scratch: PathBuf,
        recording: PathBuf,
    },
}

impl Helper {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::ServeDisk { trace } => play::serve_disk(trace),
            Self::PlayJob { scratch, recording } => play::play_job(scratch, recording),
        }
    }
}

fn mount_options(text: &str) -> Result<String, String> {
    text.parse::<MountOptions>().map(|_| text.to_owned())
}

fn run_time(text: &str) -> Result<Duration, String> {
    let time = some_time(text).map_err(|why| format!("it must be some time: {why}"))?;
    let fits = time <= play::Outline::LONGEST_RUN;
    fits.then_some(time)
        .ok_or("it can be at most 136 years".into())
}

fn amount(text: &str) -> Result<f64, String> {
    let number = text.trim().parse().ok();
    let number = number.filter(|number: &f64| number.is_finite() && *number >= 0.0);
    number.ok_or("it must be a number of 0 or more, such as 10 or 2.5".into())
}

fn factor(text: &str) -> Result<f64, String> {
    let number = amount(text.trim().trim_end_matches(['x', 'X', '×'])).ok();
    let number = number.filter(|number| (0.01..=1e6).contains(number));
    number.ok_or("it must be a factor from 0.01 to 1000000, such as 4 or 12.5".into())
}

fn percentage(text: &str) -> Result<f64, String> {
    let number = amount(text.trim().trim_end_matches('%')).ok();
    let number = number.filter(|&number| number <= MOST_FILL);
    number.ok_or(format!("it must be a percentage from 0 to {MOST_FILL}"))
}

pub fn run(args: &Args) -> Result<()> {
    args.html.as_deref().map_or(Ok(()), html::check_target)?;
    let (devices, interrupt) = (Devices::new(args)?, Interrupt::catch()?);
    let trial = Trial::run(args, &devices, &interrupt)?;
    let findings = Findings::new(args, &devices, &trial);
    let printed = match args.json {
        true => program::print(format_args!(
            "{:#}\n",
            json::report(&devices, &trial, &findings)
        )),
        false => program::print(text::report(args, &trial, &findings)),
    };
    let saved = args
        .html
        .as_ref()
        .map_or(Ok(()), |file| page::save(file, args, &trial, &findings));
    // A closed pipe must not hide a missed budget.
    findings
        .verdict
        .map_or(saved.and(printed), |missed| Err(Error::Invalid(missed)))
}
