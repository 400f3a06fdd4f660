//! `flashlab compare`: one command on a scratch mount of each code and mapping, in one table.

use std::fmt;
use std::io::{self, IsTerminal, Write};

use cflashfs::code::CodeSpec;
use cflashfs::compress::Compression;
use cflashfs::ftl::{Coding, Mapping};
use cflashfs::image::ChipFlags;
use cflashfs::units::format_size;
use cflashfs::wear::stats::ratio;
use cflashfs::{Error, Filesystem, FormatOptions, Result};
use serde::Serialize;
use serde_json::{Value, json};

use crate::plot::Plot;
use crate::report::{Cell, Output, Report, Table};
use crate::scratch::{Interrupt, Job, Scratch, Trial};

const EXAMPLES: &str = "\
The command runs once for each code and mapping, without a shell, inside the mount: name your
own files by absolute paths. Scratch images are sparse files in $TMPDIR.

Examples:
  flashlab compare -- cp -a /usr/include/linux .
  flashlab compare --code wpfa,mfc --ftl page --size 64M -- ./workload.sh
  flashlab compare --code wpfa,auto --compress zstd,none -- ./workload.sh
  flashlab compare --out results -- ./workload.sh    also a CSV table and SVG plots
  flashlab compare --json -- sh -c 'for i in $(seq 999); do echo $i >> log; sync log; done'";

pub const LIFTED_LIMIT: &str =
    "Rewrite codes assume more programs of a page than datasheets allow.";

const COLUMNS: [&str; 10] = [
    "code",
    "ftl",
    "compress",
    "erases",
    "worst",
    "ampl.",
    "usable MiB",
    "time s",
    "device s",
    "life runs",
];

/// Run a command on a scratch mount of each code and mapping, and compare the wear
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The codes or auto, separated by commas; parameters follow a colon
    #[arg(long, value_name = "LIST", default_value = "none,wpfa,mfc,lilifcwa", value_parser = CodeSpec::parse_each::<Coding>)]
    code: Codes,
    /// The mappings, separated by commas
    #[arg(
        long,
        value_name = "LIST",
        default_value = "page,block",
        value_delimiter = ','
    )]
    ftl: Vec<Mapping>,
    /// The compressions, separated by commas: zstd, zstd:LEVEL or none
    #[arg(
        long,
        value_name = "LIST",
        default_value = "zstd",
        value_delimiter = ','
    )]
    compress: Vec<Compression>,
    #[command(flatten)]
    chip: ChipFlags,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    job: Job,
}

/// Under another name, clap takes the list for one value.
type Codes = Vec<Coding>;

/// One image to try.
struct Choice {
    code: Coding,
    mapping: Mapping,
    compression: Compression,
}

/// What the command did to one image.
struct Run {
    choice: Choice,
    trial: Trial,
    /// The runs of the command that would wear such a chip out.
    life: Option<f64>,
}

impl Args {
    fn choices(&self) -> Vec<Choice> {
        let mut choices = Vec::new();
        for code in &self.code {
            // `auto` has only the page mapping. If that was not asked for, its plan says so.
            let only_page = *code == Coding::Auto && self.ftl.contains(&Mapping::Page);
            for &mapping in self
                .ftl
                .iter()
                .filter(|&&it| !only_page || it == Mapping::Page)
            {
                choices.extend(self.compress.iter().map(|&compression| Choice {
                    code: code.clone(),
                    mapping,
                    compression,
                }));
            }
        }
        choices
    }

    fn run_on(&self, chip: &FormatOptions, choice: Choice, interrupt: &Interrupt) -> Result<Run> {
        let scratch = Scratch::new()?;
        Filesystem::format(&scratch.image, &choice.on(chip))?;
        let for_machines = self.output.json || self.output.csv;
        let trial = scratch.run(&self.job, "", for_machines, interrupt)?;
        let each = trial.erases() / f64::from(self.job.repeat);
        Ok(Run {
            choice,
            life: ratio(trial.work.erases_when_new(), each),
            trial,
        })
    }
}

impl Choice {
    fn on(&self, chip: &FormatOptions) -> FormatOptions {
        let mut options = chip.clone();
        (options.code, options.ftl) = (self.code.to_string(), self.mapping.to_string());
        (options.compress, options.sparse) = (self.compression.to_string(), true);
        options
    }

    /// The code, without its parameters if they are the defaults.
    fn code(&self) -> String {
        match self.code.name().parse().as_ref() == Ok(&self.code) {
            true => self.code.name().into(),
            false => self.code.to_string(),
        }
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with {} mapping", self.code(), self.mapping)?;
        match self.compression {
            usual if usual == Compression::default() => Ok(()),
            Compression::None => f.write_str(", uncompressed"),
            other => write!(f, ", {other}"),
        }
    }
}

impl Run {
    fn succeeded(&self) -> bool {
        self.trial.status.success()
    }

    fn seconds(&self) -> f64 {
        (self.trial.time + self.trial.closing_time).as_secs_f64()
    }

    fn row(&self) -> Vec<Cell> {
        let s = &self.trial.whole;
        let real = |value: Option<f64>, decimals| Cell::real(value.unwrap_or(f64::NAN), decimals);
        let mut figures = [
            s.flash.erases.into(),
            s.wear.max.into(),
            real(s.write_amplification, 2),
            real(s.capacity_bytes.map(|n| n as f64 / f64::from(1 << 20)), 1),
            Cell::real(self.seconds(), 2),
            Cell::real(s.flash.busy_ns as f64 / 1e9, 2),
            real(self.life, 0),
        ];
        // The figures of a part of the work would pass for a better result.
        if !self.succeeded() {
            figures.fill(None::<u32>.into());
            figures[0] = "failed".into();
        }
        let names = [
            self.choice.code(),
            self.choice.mapping.to_string(),
            self.choice.compression.to_string(),
        ];
        names.into_iter().map(Cell::from).chain(figures).collect()
    }

    fn json(&self) -> Value {
        let s = &self.trial.whole;
        json!({
            "code": self.choice.code.name(),
            "code_spec": s.code_spec,
            "ftl": s.ftl,
            "compression": s.compression,
            "success": self.succeeded(),
            "bytes_written": s.host.bytes_written,
            "unsynced_changes": self.trial.unsynced.changes,
            "programs": s.flash.programs,
            "erases": s.flash.erases,
            "worst_block_erases": s.wear.max,
            "write_amplification": s.write_amplification,
            "slot_writes_per_erase": s.slot_writes_per_erase,
            "capacity_bytes": s.capacity_bytes,
            "seconds": self.seconds(),
            "device_seconds": s.flash.busy_ns as f64 / 1e9,
            "life_runs": self.life,
            "life_bytes": s.life.bytes_left,
            "life_settled": s.life.settled,
        })
    }
}

/// What could make the figures of the runs that succeeded mislead.
fn warnings(runs: &[Run], job: &Job) -> Vec<&'static str> {
    let any = |test: fn(&Trial) -> bool| runs.iter().any(|run| run.succeeded() && test(&run.trial));
    let warnings = [
        (
            any(|trial| trial.whole.rewrites() && !trial.whole.life.settled),
            "A rewrite code pays off only once the chip has been filled twice, so its life here is \
             an early estimate; add --repeat, or lower --size.",
        ),
        (any(|trial| trial.whole.rewrites()), LIFTED_LIMIT),
        (
            any(|trial| trial.unsynced.changes > 0) && job.timer().is_some(),
            "The command left data unsynced. If this run is sped up, the commit timer's wear is \
             missing; `flashlab life --stands-for` adds it.",
        ),
    ];
    let apt = warnings.into_iter().filter(|&(apt, _)| apt);
    apt.map(|(_, warning)| warning).collect()
}

fn report(runs: &[Run], job: &Job) -> Report {
    let chip = &runs[0].trial.whole.chip;
    let (size, name) = (format_size(chip.size_bytes), &chip.name);
    let title = match job.repeat {
        1 => format!("One run on a {size} {name} chip"),
        repeat => format!("{repeat} runs on a {size} {name} chip"),
    };
    let mut table = Table::new("compare", &title, &COLUMNS);
    runs.iter().for_each(|run| table.row(run.row()));
    table.note("worst: erases of the worst block. ampl.: write amplification, in whole pages.");
    table.note("life: the runs of the command that wear the chip out.");
    for warning in warnings(runs, job) {
        table.note(warning);
    }
    let plot = |name, label, value: fn(&Run) -> Option<f64>| {
        let good = runs.iter().filter(|run| run.succeeded());
        let bars = good.filter_map(|run| Some((run.choice.to_string(), value(run)?)));
        Plot::bars(name, &title, label, bars)
    };
    let erases = |run: &Run| Some(run.trial.whole.flash.erases as f64);
    let plots = vec![
        plot("compare-erases", "block erases", erases),
        plot("compare-life", "runs until the chip is worn out", |run| {
            run.life
        }),
    ];
    Report {
        title,
        tables: vec![table],
        plots,
    }
}

/// The results as text and as JSON.
#[derive(Serialize)]
struct Findings<'a> {
    #[serde(skip)]
    table: &'a Table,
    #[serde(flatten)]
    json: Value,
}

impl fmt::Display for Findings<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table.fmt(f)
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (choices, job) = (args.choices(), &args.job);
    let chip = FormatOptions::from(args.chip.clone());
    // Refuse an impossible choice before the first run takes its time.
    for choice in &choices {
        let plan = choice.on(&chip).plan();
        plan.map_err(|error| Error::Invalid(format!("code {}: {error}", choice.code.name())))?;
    }
    args.output.prepare()?;
    let (interrupt, all) = (Interrupt::catch()?, choices.len());
    let mut runs = Vec::new();
    for choice in choices {
        // A bar would be torn up by the command's output.
        if io::stderr().is_terminal() {
            let _ = writeln!(io::stderr(), "[{}/{all}] {choice}", runs.len() + 1);
        }
        runs.push(args.run_on(&chip, choice, &interrupt)?);
        interrupt.check()?;
    }
    let report = report(&runs, job);
    let json = json!({
        "command": job.words(),
        "repeat": job.repeat,
        "chip": runs[0].trial.whole.chip,
        "results": runs.iter().map(Run::json).collect::<Value>(),
        "notes": warnings(&runs, job),
    });
    let table = &report.tables[0];
    let emitted = args.output.emit(&Findings { table, json }, &report);
    let failed: Vec<_> = runs.iter().filter(|run| !run.succeeded()).collect();
    let Some(Run { choice, trial, .. }) = failed.first() else {
        return emitted;
    };
    let (program, status, count) = (job.program(), trial.status, failed.len());
    let hint = if count == all {
        job.hint()
    } else {
        String::new()
    };
    Err(Error::Invalid(format!(
        "{program} failed in {count} of {all} runs, first under {choice} ({status}){hint}"
    )))
}
