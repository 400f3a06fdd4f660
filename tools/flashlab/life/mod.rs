//! `flashlab life`: how many years a chip lasts under a command, and which files are to blame.

mod advice;
mod ageing;
mod forecast;

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use cflashfs::image::{self, FormatFlags, Observer, parse_age};
use cflashfs::text::printable;
use cflashfs::wear::blame::Ranking;
use cflashfs::wear::stats::Snapshot;
use cflashfs::wear::view::html::{self, Page};
use cflashfs::wear::view::words::{percent, real, years};
use cflashfs::wear::view::{facts, rows};
use cflashfs::{Error, Filesystem, FormatOptions, Result, program};
use serde_json::{Value, json};

use crate::scratch::{Interrupt, Job, Scratch};
use ageing::Aged;
use forecast::Forecast;

const EXAMPLES: &str = "\
The command runs without a shell, inside the mount: name your own files by absolute paths.
The scratch image is a file in $TMPDIR, about as large as the chip. A missed budget exits with 1.

Examples:
  flashlab life --chip w25n01gv --stands-for '1 day' -- ./one-day.sh
  flashlab life --size 256M --from rootfs --html life.html -- ./one-day.sh
  flashlab life --size 64M --stands-for 1h --min-years 10 --max-erases 5 -- ./one-hour.sh";

const SCOPE: &str = "The figure is for cflashfs on this chip. In our measurements \
    UBIFS and JFFS2 erased from about as much to over 15 times as much, and littlefs up to \
    200 times.";

const USUAL_FILL: f64 = 50.0;
const MOST_FILL: f64 = 99.0;
/// The rows of files and of programs in the text.
const ROWS: usize = 6;
/// With a last time, `pack` gives the same bytes for the same tree. This one changes no file's.
const FAR_FUTURE: Duration = Duration::from_secs(1 << 32);

/// Run a command on an aged chip, and tell how many years the chip would last
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("force", |it| it.hide(true)), mut_arg("sparse", |it| it.hide(true)))]
pub struct Args {
    /// The real time that one run represents, such as 15min or "1 day" [default: the time it takes]
    #[arg(long, value_name = "DURATION", value_parser = some_time)]
    stands_for: Option<Duration>,
    /// Add data that never changes, until the chip is this full [default: 50, or 0 with --from]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    fill: Option<f64>,
    /// Start from a copy of this folder
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Fail if the chip would last fewer years
    #[arg(long, value_name = "N", value_parser = amount)]
    min_years: Option<f64>,
    /// Fail if one run costs more erases
    #[arg(long, value_name = "N", value_parser = amount)]
    max_erases: Option<f64>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    /// Also write one self-contained web page
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    html: Option<PathBuf>,
    #[command(flatten)]
    format: FormatFlags,
    #[command(flatten)]
    job: Job,
}

fn some_time(text: &str) -> Result<Duration, String> {
    let time = Some(parse_age(text)?).filter(|time| !time.is_zero());
    time.ok_or("a run must stand for some time".into())
}

fn amount(text: &str) -> Result<f64, String> {
    let number = text.trim().parse().ok();
    let number = number.filter(|number: &f64| number.is_finite() && *number >= 0.0);
    number.ok_or("it must be a number of 0 or more, such as 10 or 2.5".into())
}

fn percentage(text: &str) -> Result<f64, String> {
    let number = amount(text.trim().trim_end_matches('%')).ok();
    let number = number.filter(|&number| number <= MOST_FILL);
    number.ok_or(format!("it must be a percentage from 0 to {MOST_FILL}"))
}

struct Packing<'a>(&'a Interrupt);

impl Observer for Packing<'_> {
    fn progress(&mut self, _: u64, _: u64) -> Result<()> {
        self.0.check()
    }

    fn note(&mut self, line: &str) {
        log::warn!("{line}");
    }
}

impl Args {
    fn prepare(&self, scratch: &Scratch, interrupt: &Interrupt) -> Result<Aged> {
        let mut options = FormatOptions::from(self.format.clone());
        options.sparse = true;
        let epoch = Some(UNIX_EPOCH + FAR_FUTURE);
        match &self.from {
            Some(dir) => drop(image::pack(
                dir,
                &scratch.image,
                &options,
                epoch,
                &mut Packing(interrupt),
            )?),
            None => Filesystem::format(&scratch.image, &options)?,
        }
        let usual = if self.from.is_some() { 0.0 } else { USUAL_FILL };
        let aged = ageing::age(
            &scratch.image,
            self.fill.unwrap_or(usual) / 100.0,
            interrupt,
        );
        aged.map_err(|error| match error {
            Error::WornOut => Error::Invalid("ageing wore the chip out; raise --endurance".into()),
            Error::Posix(libc::ENOSPC) => {
                Error::Invalid("the chip is too full to age; lower --fill, or raise --size".into())
            }
            other => other,
        })
    }

    /// The budgets that were missed, and the file that is most to blame.
    fn verdict(&self, forecast: &Forecast, s: &Snapshot) -> Option<String> {
        let short = forecast
            .years
            .zip(self.min_years)
            .filter(|(life, least)| life < least);
        let costly = self.max_erases.filter(|&most| forecast.erases > most);
        let erases = real(forecast.erases);
        let missed = [
            short.map(|(life, least)| {
                format!("the chip lasts {}, under --min-years {least}", years(life))
            }),
            costly.map(|most| format!("a run costs {erases} erases, over --max-erases {most}")),
        ];
        let missed: Vec<_> = missed.into_iter().flatten().collect();
        let top = s.files.as_ref().and_then(Ranking::top);
        let top = top.map(|top| {
            format!(
                "; the top file is {}, with {} of the wear",
                rows::name(top),
                percent(top.share)
            )
        });
        (!missed.is_empty()).then(|| missed.join(", and ") + &top.unwrap_or_default())
    }

    /// What could make the figures mislead.
    fn notes(&self, forecast: &Forecast, s: &Snapshot) -> Vec<String> {
        let ends = forecast.years_low.zip(forecast.years);
        let close = self.min_years.zip(ends);
        let close =
            close.filter(|&(least, (low, high))| (low..=high).contains(&least) && low < least);
        let notes = [
            forecast.caveat(),
            close.map(|(least, _)| format!("Only the range's high end meets --min-years {least}.")),
            s.rewrites().then(|| crate::compare::LIFTED_LIMIT.into()),
            Some(SCOPE.into()),
        ];
        notes.into_iter().flatten().collect()
    }
}

/// Names come last, where their length shifts nothing.
fn table(kind: &str, ranking: Option<&Ranking>) -> String {
    let line = |[share, written, syncs]: [String; 3], name: &str| {
        format!("{share:>7}  {written:>9}  {syncs:>9}  {name}\n")
    };
    let head = ranking.map_or(Vec::new(), |ranking| ranking.head(ROWS));
    let lines = head
        .iter()
        .map(|row| line(rows::culprit(row), &rows::name(row)));
    let headings = line(rows::CULPRIT_HEADINGS.map(String::from), kind);
    match head.is_empty() {
        true => String::new(),
        false => format!("\n{headings}{}", lines.collect::<String>()),
    }
}

fn text(forecast: &Forecast, s: &Snapshot, aged: &Aged, findings: &[String]) -> String {
    format!(
        "Life  {}\nWear  {}\nChip  {}, {:.0}% full\n{}{}\n{}\n",
        forecast.life(),
        forecast.wear(),
        facts::identity(s).join(", "),
        100.0 * aged.fill,
        table("file", s.files.as_ref()),
        table("program", s.programs.as_ref()),
        findings.join("\n"),
    )
}

pub fn run(args: &Args) -> Result<()> {
    args.html.as_deref().map_or(Ok(()), html::check_target)?;
    let (job, interrupt, scratch) = (&args.job, Interrupt::catch()?, Scratch::new()?);
    let aged = args.prepare(&scratch, &interrupt)?;
    let mut trial = scratch.run(job, "nohostsync,blame", args.json, &interrupt)?;
    if !trial.status.success() {
        let (program, status, full) = (job.program(), trial.status, 100.0 * aged.fill);
        return Err(Error::Invalid(format!(
            "{program} failed ({status}) on a chip that was {full:.0}% full{}",
            job.hint()
        )));
    }
    let forecast = Forecast::new(&trial, job, &aged, args.stands_for);
    forecast.show_in(&mut trial.work);
    let s = &trial.work;
    let (advice, notes) = (advice::advice(s), args.notes(&forecast, s));
    let verdict = args.verdict(&forecast, s);
    let findings: Vec<_> = advice.iter().chain(&notes).cloned().collect();

    let printed = if args.json {
        let mut json = json!({
            "command": job.words(),
            "repeat": job.repeat,
            "chip": s.chip,
            "code": s.code,
            "code_spec": s.code_spec,
            "ftl": s.ftl,
            "compression": s.compression,
            "fill": aged.fill,
            "bytes_written": s.host.bytes_written,
            "files": s.files.as_ref().map(Ranking::with_paths),
            "programs": s.programs,
            "advice": advice,
            "notes": notes,
            "within_budget": verdict.is_none(),
        });
        if let (Value::Object(json), Value::Object(figures)) = (&mut json, json!(forecast)) {
            json.extend(figures);
        }
        program::print(format_args!("{json:#}\n"))
    } else {
        program::print(text(&forecast, s, &aged, &findings))
    };
    let saved = args.html.as_ref().map_or(Ok(()), |file| {
        let lead = format!("Life: {}. Wear: {}.", forecast.life(), forecast.wear());
        let page = Page {
            name: &printable(job.words().join(" ").as_ref()),
            snapshot: s,
            findings: &[vec![lead], findings].concat(),
            every_block: false,
            every_culprit: false,
        };
        page.save(file)
    });
    // A closed pipe must not hide a missed budget.
    verdict.map_or(saved.and(printed), |missed| Err(Error::Invalid(missed)))
}
