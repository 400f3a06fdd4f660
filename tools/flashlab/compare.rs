//! `flashlab compare`: one command on a scratch mount of each code and mapping, in one table.

mod processes;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use cflashfs::code::CodeSpec;
use cflashfs::ftl::Mapping;
use cflashfs::fuse::{MountOptions, table};
use cflashfs::stats::{Snapshot, Survey};
use cflashfs::text::printable;
use cflashfs::units::{format_size, parse_size};
use cflashfs::{Error, Filesystem, FormatOptions, Result, program};
use serde_json::{Value, json};

use crate::report::{Cell, Table};
use processes::{Daemon, Interrupt, Workload};

const EXAMPLES: &str = "\
The command runs once for each code and mapping, without a shell, with the mount as its
working directory. Scratch images are sparse files in $TMPDIR.

Examples:
  flashlab compare -- cp -a /usr/include/linux .
  flashlab compare --code wpfa,mfc --ftl page --size 64M -- ./workload.sh
  flashlab compare --json -- sh -c 'for i in $(seq 999); do echo $i >> log; sync log; done'";

const COLUMNS: [&str; 9] = [
    "code",
    "ftl",
    "erases",
    "worst",
    "ampl.",
    "usable MiB",
    "time s",
    "device s",
    "life GiB",
];

/// Run a command on a scratch mount of each code and mapping, and compare the wear
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The codes, separated by commas; parameters follow a colon
    #[arg(long, value_name = "LIST", default_value = "none,wpfa,mfc,lilifcwa", value_parser = CodeSpec::parse_list)]
    code: Codes,
    /// The mappings, separated by commas
    #[arg(
        long,
        value_name = "LIST",
        default_value = "page,block",
        value_delimiter = ','
    )]
    ftl: Vec<Mapping>,
    /// slc-4k, slc-2k, mlc-8k, or a TOML file
    #[arg(long, value_name = "NAME", default_value = "slc-4k")]
    chip: OsString,
    /// The chip's raw data area, such as 64M or 1.5G
    #[arg(long, default_value = "1G", value_parser = parse_size)]
    size: u64,
    /// Options for `cflashfs mount`, separated by commas
    #[arg(short, value_name = "OPTIONS", default_value = "defaults", value_parser = mount_options)]
    options: String,
    /// Print JSON; the command's output goes to standard error
    #[arg(long)]
    json: bool,
    /// The program and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

/// Under another name, clap takes the list for one value.
type Codes = Vec<CodeSpec>;

fn mount_options(text: &str) -> Result<String, String> {
    text.parse::<MountOptions>().map(|_| text.to_owned())
}

/// What the command did to one image.
struct Run {
    code: CodeSpec,
    mapping: Mapping,
    status: ExitStatus,
    time: Duration,
    /// From before the mount to after the unmount.
    wear: Snapshot,
}

impl Args {
    fn format_options(&self, code: &CodeSpec, mapping: Mapping) -> FormatOptions {
        let mut options = FormatOptions::default();
        (options.size, options.chip) = (self.size, self.chip.clone());
        (options.code, options.ftl) = (code.to_string(), mapping.to_string());
        options.sparse = true;
        options
    }

    /// Leaves no process, mount or file behind, however it ends.
    fn run_on(&self, code: &CodeSpec, mapping: Mapping, interrupt: &Interrupt) -> Result<Run> {
        let scratch = tempfile::Builder::new().prefix("flashlab-").tempdir();
        let scratch = scratch.map_err(Error::host(&std::env::temp_dir()))?;
        let folder = table::real_path(scratch.path())?;
        let (image, dir) = (folder.join("flash.img"), folder.join("mnt"));
        Filesystem::format(&image, &self.format_options(code, mapping))?;
        let before = Snapshot::of_image(&image, Survey::Glance)?;
        let daemon = Daemon::start(&image, &dir, &self.options, interrupt)?;
        let start = Instant::now();
        let status = Workload::start(&self.command, &dir, self.json)?.wait(interrupt)?;
        daemon.finish()?;
        let time = start.elapsed();
        let wear = Snapshot::of_image(&image, Survey::Glance)?.since(&before);
        Ok(Run {
            code: code.clone(),
            mapping,
            status,
            time,
            wear: wear.map_err(|why| Error::Invalid(format!("the first snapshot {why}")))?,
        })
    }
}

impl Run {
    fn row(&self) -> Vec<Cell> {
        let s = &self.wear;
        let size = |bytes: Option<u64>, unit: u64, decimals| {
            Cell::real(bytes.map_or(f64::NAN, |n| n as f64 / unit as f64), decimals)
        };
        vec![
            self.name().into(),
            self.mapping.to_string().into(),
            s.flash.erases.into(),
            s.wear.max.into(),
            Cell::real(s.write_amplification.unwrap_or(f64::NAN), 2),
            size(s.capacity_bytes, 1 << 20, 1),
            Cell::real(self.time.as_secs_f64(), 2),
            Cell::real(s.flash.busy_ns as f64 / 1e9, 2),
            size(s.life.bytes_left, 1 << 30, 0),
        ]
    }

    /// The code, without its parameters if they are the defaults.
    fn name(&self) -> String {
        match self.code.name().parse().as_ref() == Ok(&self.code) {
            true => self.code.name().into(),
            false => self.code.to_string(),
        }
    }

    fn json(&self) -> Value {
        let s = &self.wear;
        json!({
            "code": self.code.name(),
            "code_spec": s.code_spec,
            "ftl": s.ftl,
            "success": self.status.success(),
            "bytes_written": s.host.bytes_written,
            "programs": s.flash.programs,
            "erases": s.flash.erases,
            "worst_block_erases": s.wear.max,
            "write_amplification": s.write_amplification,
            "slot_writes_per_erase": s.slot_writes_per_erase,
            "capacity_bytes": s.capacity_bytes,
            "seconds": self.time.as_secs_f64(),
            "device_seconds": s.flash.busy_ns as f64 / 1e9,
            "life_bytes": s.life.bytes_left,
            "life_settled": s.life.settled,
        })
    }

    fn failure(&self) -> Option<String> {
        let (code, mapping, status) = (self.name(), self.mapping, self.status);
        (!status.success()).then(|| format!("under {code} with {mapping} mapping ({status})"))
    }
}

fn table(runs: &[Run]) -> Table {
    let chip = &runs[0].wear.chip;
    let (size, name) = (format_size(chip.size_bytes), &chip.name);
    let mut table = Table::new(
        "compare",
        &format!("One run on a {size} {name} chip"),
        &COLUMNS,
    );
    for run in runs {
        let mut row = run.row();
        // The figures of a part of the work would pass for a better result.
        if !run.status.success() {
            row[2..].fill(None::<u32>.into());
            row[2] = "failed".into();
        }
        table.row(row);
    }
    table.note("worst: erases of the worst block. ampl.: write amplification, in whole pages.");
    table.note("life: what can be written at this run's rate, if wear is levelled.");
    if runs.iter().any(|run| !run.wear.life.settled) {
        table.note("Not every chip was filled twice, so life is an early estimate; lower --size.");
    }
    if runs.iter().any(|run| run.wear.rewrites()) {
        table.note("Rewrite codes assume more programs of a page than datasheets allow.");
    }
    table
}

pub fn run(args: &Args) -> Result<()> {
    let pairs = args.code.iter();
    let pairs = pairs.flat_map(|code| args.ftl.iter().map(move |&mapping| (code, mapping)));
    let pairs: Vec<_> = pairs.collect();
    // Refuse an impossible choice before the first run takes its time.
    for &(code, mapping) in &pairs {
        let plan = args.format_options(code, mapping).plan();
        plan.map_err(|error| Error::Invalid(format!("code {}: {error}", code.name())))?;
    }
    let interrupt = Interrupt::catch()?;
    let mut runs = Vec::new();
    for (index, &(code, mapping)) in pairs.iter().enumerate() {
        // A bar would be torn up by the command's output.
        if io::stderr().is_terminal() {
            let (number, all) = (index + 1, pairs.len());
            let _ = writeln!(io::stderr(), "[{number}/{all}] {code}, {mapping} mapping");
        }
        runs.push(args.run_on(code, mapping, &interrupt)?);
        interrupt.check()?;
    }
    if args.json {
        let command: Vec<_> = args
            .command
            .iter()
            .map(|arg| arg.to_string_lossy())
            .collect();
        let results: Vec<_> = runs.iter().map(Run::json).collect();
        let report = json!({"command": command, "chip": runs[0].wear.chip, "results": results});
        program::print(format_args!("{report:#}\n"))?;
    } else {
        program::print(table(&runs))?;
    }
    let failures: Vec<_> = runs.iter().filter_map(Run::failure).collect();
    let Some(first) = failures.first() else {
        return Ok(());
    };
    let (program, failed, all) = (printable(&args.command[0]), failures.len(), runs.len());
    Err(Error::Invalid(format!(
        "{program} failed in {failed} of {all} runs, first {first}"
    )))
}
