//! `flashlab compare`: one command on a scratch mount of each code and mapping, in one table.

mod choice;

use std::fmt;
use std::io::{self, IsTerminal, Write};

use cflashfs::code::CodeSpec;
use cflashfs::compress::Compression;
use cflashfs::ftl::{Coding, Mapping};
use cflashfs::image::ChipFlags;
use cflashfs::lab::tolerance::{self, REACH, READS_FOR_EACH_LOSS};
use cflashfs::units::format_size;
use cflashfs::wear::stats::ratio;
use cflashfs::{Error, Filesystem, FormatOptions, Result};
use serde::Serialize;
use serde_json::{Value, json};

use crate::plot::Plot;
use crate::report::{Cell, Output, Report, Table};
use crate::scratch::{Interrupt, Job, Scratch, Trial};
use choice::Choice;

const EXAMPLES: &str = "\
The command runs once for each code and mapping, without a shell, inside the mount: name your
own files by absolute paths. Scratch images are sparse files in $TMPDIR.

Examples:
  flashlab compare -- cp -a /usr/include/linux .
  flashlab compare --code wpfa,mfc --ftl page --size 64M -- ./workload.sh
  flashlab compare --code wpfa,auto --compress zstd,none -- ./workload.sh
  flashlab compare --chip part.toml --code none --ecc 4,8 -- ./workload.sh
  flashlab compare --out results -- ./workload.sh    also a CSV table and SVG plots
  flashlab compare --json -- sh -c 'for i in $(seq 999); do echo $i >> log; sync log; done'";

pub const LIFTED_LIMIT: &str =
    "Rewrite codes assume more programs of a page than datasheets allow.";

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
    /// The bits that the ECC corrects in each of the chip's steps, separated by commas. On a chip with error rates, this changes its life [default: the chip's]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    ecc: Vec<usize>,
    /// Seed of the data on which the ECC is tried
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    chip: ChipFlags,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    job: Job,
}

/// Under another name, clap takes the list for one value.
type Codes = Vec<Coding>;

/// What the command did to one image.
struct Run {
    choice: Choice,
    trial: Trial,
    /// The runs of the command that would wear such a chip out.
    life: Option<f64>,
    /// Whether the chip's profile has error rates.
    has_errors: bool,
    /// The erases of a block that the ECC bears, if errors overcome it.
    ecc_erases: Option<u32>,
}

impl Args {
    fn choices(&self) -> Vec<Choice> {
        let mut choices = Vec::new();
        let own = self.ecc.is_empty().then_some(None);
        let eccs: Vec<_> = self.ecc.iter().copied().map(Some).chain(own).collect();
        for code in &self.code {
            // `auto` has only the page mapping. If that was not asked for, its plan says so.
            let only_page = *code == Coding::Auto && self.ftl.contains(&Mapping::Page);
            for &mapping in self
                .ftl
                .iter()
                .filter(|&&it| !only_page || it == Mapping::Page)
            {
                for &compression in &self.compress {
                    choices.extend(eccs.iter().map(|&ecc_bits| Choice {
                        code: code.clone(),
                        mapping,
                        compression,
                        ecc_bits,
                    }));
                }
            }
        }
        choices
    }

    fn run_on(&self, chip: &FormatOptions, choice: Choice, interrupt: &Interrupt) -> Result<Run> {
        let scratch = Scratch::new()?;
        let folder = profile_folder()?;
        let options = choice.on(chip, folder.path())?;
        let plan = options.plan()?;
        Filesystem::format(&scratch.image, &options)?;
        drop(folder);
        let for_machines = self.output.json || self.output.csv;
        let trial = scratch.run(&self.job, "", for_machines, interrupt)?;
        let each = trial.erases() / f64::from(self.job.repeat);
        let (profile, ecc_erases) = (
            &plan.spec.profile,
            tolerance::tolerated_erases(&plan, self.seed)?,
        );
        let usable = ecc_erases.map_or(1.0, |erases| {
            f64::from(erases) / f64::from(profile.endurance)
        });
        Ok(Run {
            has_errors: profile.error_rate_new.is_some(),
            ecc_erases,
            choice,
            life: ratio(trial.work.erases_when_new() * usable.min(1.0), each),
            trial,
        })
    }
}

fn profile_folder() -> Result<tempfile::TempDir> {
    tempfile::tempdir().map_err(Error::host(&std::env::temp_dir()))
}

impl Run {
    fn succeeded(&self) -> bool {
        self.trial.status.success()
    }

    fn seconds(&self) -> f64 {
        (self.trial.time + self.trial.closing_time).as_secs_f64()
    }

    /// Scripts may count the columns of the CSV, so a new one goes to the end.
    fn row(&self) -> Vec<(&'static str, Cell)> {
        let s = &self.trial.whole;
        let real = |value: Option<f64>, decimals| Cell::real(value.unwrap_or(f64::NAN), decimals);
        let mebibytes = s.capacity_bytes.map(|n| n as f64 / f64::from(1 << 20));
        let mut figures = [
            ("erases", s.flash.erases.into()),
            ("worst", s.wear.max.into()),
            ("ampl.", real(s.write_amplification, 2)),
            ("usable MiB", real(mebibytes, 1)),
            ("time s", Cell::real(self.seconds(), 2)),
            ("device s", Cell::real(s.flash.busy_ns as f64 / 1e9, 2)),
            ("life runs", real(self.life, 0)),
        ];
        // The figures of a part of the work would pass for a better result.
        if !self.succeeded() {
            figures
                .iter_mut()
                .for_each(|figure| figure.1 = None::<u32>.into());
            figures[0].1 = "failed".into();
        }
        let mut row = vec![
            ("code", self.choice.code().into()),
            ("ftl", self.choice.mapping.to_string().into()),
            ("compress", self.choice.compression.to_string().into()),
        ];
        row.extend(figures);
        row.extend(self.choice.ecc_bits.map(|bits| ("ecc bits", bits.into())));
        row.extend(
            self.has_errors
                .then(|| ("ecc erases", self.ecc_erases.into())),
        );
        row
    }

    /// The same with what it takes to repeat the run.
    fn saved_row(&self, args: &Args) -> Vec<(&'static str, Cell)> {
        let s = &self.trial.whole;
        let mut row = self.row();
        row.extend([
            ("capacity_bytes", s.capacity_bytes.into()),
            ("chip", s.chip.name.clone().into()),
            ("size_bytes", s.chip.size_bytes.into()),
            ("repeat", args.job.repeat.into()),
            ("seed", args.seed.into()),
        ]);
        row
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
            "ecc_bits": self.choice.ecc_bits,
            "ecc_erases": self.ecc_erases,
            "life_bytes": s.life.bytes_left,
            "life_settled": s.life.settled,
        })
    }
}

/// What could make the figures of the runs that succeeded mislead.
fn warnings(runs: &[Run], job: &Job) -> Vec<String> {
    let any = |test: fn(&Trial) -> bool| runs.iter().any(|run| run.succeeded() && test(&run.trial));
    let capacities = || runs.iter().filter_map(|run| run.trial.whole.capacity_bytes);
    let (least, most) = (
        capacities().min().unwrap_or(0),
        capacities().max().unwrap_or(0),
    );
    let unequal = format!(
        "The codes leave from {} to {} for files, so the same command fills some chips more than others.",
        format_size(least),
        format_size(most)
    );
    let ecc = format!(
        "ecc erases: the wear of a block at which one read in {READS_FOR_EACH_LOSS} fails, under the profile's \
         error rates; none if that is beyond {REACH} times the endurance. Life ends there, or at the endurance."
    );
    let warnings = [
        (runs[0].has_errors, &*ecc),
        (
            !runs[0].has_errors && runs[0].choice.ecc_bits.is_some(),
            "The chip has no errors, so a stronger ECC buys nothing; give its profile error_rate_new and error_rate_worn.",
        ),
        // The mappings alone differ by less than this.
        (least < most / 10 * 9, &unequal),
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
    apt.map(|(_, warning)| warning.into()).collect()
}

/// The table to print, and the report to save.
fn report(runs: &[Run], args: &Args) -> (Table, Report) {
    let job = &args.job;
    let chip = &runs[0].trial.whole.chip;
    let (size, name) = (format_size(chip.size_bytes), &chip.name);
    let title = match job.repeat {
        1 => format!("One run on a {size} {name} chip"),
        repeat => format!("{repeat} runs on a {size} {name} chip"),
    };
    let mut table = Table::of("compare", &title, runs.iter().map(Run::row));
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
    let tables = vec![Table::of(
        "compare",
        &title,
        runs.iter().map(|run| run.saved_row(args)),
    )];
    (
        table,
        Report {
            title,
            tables,
            plots,
        },
    )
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
        let folder = profile_folder()?;
        let plan = choice
            .on(&chip, folder.path())
            .and_then(|options| options.plan());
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
    let (table, report) = report(&runs, args);
    let json = json!({
        "command": job.words(),
        "repeat": job.repeat,
        "seed": args.seed,
        "chip": runs[0].trial.whole.chip,
        "results": runs.iter().map(Run::json).collect::<Value>(),
        "notes": warnings(&runs, job),
    });
    let table = &table;
    if args.output.csv {
        // A table has no place for them.
        for note in warnings(&runs, job) {
            let _ = writeln!(io::stderr(), "note: {note}");
        }
    }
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
