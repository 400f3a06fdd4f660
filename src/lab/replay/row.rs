//! One row of the results: a configuration, its figures over the seeds, and the command that
//! gives them again.

use serde::Serialize;

use super::fit::Fitting;
use super::interval::{half_width, mean};
use super::job::{Configuration, Experiment, Job};
use super::run::Source;
use super::simulation::Outcome;
use super::steady::Warmup;
use super::trace::flag_value;
use crate::lab::card::Card;
use crate::nand::ChipSpec;
use crate::wear::stats::Wear;

/// One configuration under one seed.
#[derive(Clone, Serialize)]
pub struct Run {
    pub seed: u64,
    #[serde(flatten)]
    pub outcome: Outcome,
    #[serde(flatten)]
    pub warmup: Option<Warmup>,
    /// The time over which the counted requests arrived, if they have times.
    #[serde(skip)]
    pub seconds: Option<f64>,
    #[serde(skip)]
    pub fit: Option<Fitting>,
}

#[derive(Serialize)]
pub struct Row {
    pub ftl: String,
    pub code: String,
    pub cache_policy: Option<String>,
    pub gc: Option<String>,
    pub capacity_bytes: u64,
    /// The rest of the chip, in percent of the capacity.
    pub spare_percent: f64,
    /// The means over the seeds. Counts are rounded.
    #[serde(flatten)]
    pub outcome: Outcome,
    #[serde(flatten)]
    pub intervals: Intervals,
    /// The longest of the seeds'. It has settled if each of them has.
    #[serde(flatten)]
    pub warmup: Option<Warmup>,
    pub seconds: Option<f64>,
    /// How long a new card lasts at this pace.
    pub years: Option<f64>,
    pub fit: Option<Fitting>,
    pub command: String,
    /// Each seed's own figures, if there are several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub runs: Vec<Run>,
}

/// Half the widths of the 95% intervals. One seed gives none.
#[derive(Serialize)]
pub struct Intervals {
    pub erases_ci95: Option<f64>,
    pub write_amplification_ci95: Option<f64>,
    pub mean_response_us_ci95: Option<f64>,
    pub p99_response_us_ci95: Option<f64>,
    pub mean_service_us_ci95: Option<f64>,
}

impl Row {
    /// `runs` has one for each seed.
    pub fn new(
        job: &Job,
        source: &Source,
        experiment: &Experiment,
        configuration: &Configuration,
        runs: &[Run],
    ) -> Self {
        let (chip, blocks) = (
            &experiment.chip_for(configuration),
            configuration.logical_blocks,
        );
        let capacity_bytes = u64::from(blocks) * chip.profile.block_size();
        let interval = |figure| half_width(&each(runs, figure)?);
        let longest = |a: Warmup, b: Warmup| Warmup {
            bytes: a.bytes.max(b.bytes),
            settled: a.settled && b.settled,
        };
        let seconds: Option<Vec<f64>> = runs.iter().map(|run| run.seconds).collect();
        let (outcome, seconds) = (mean_outcome(runs), seconds.as_deref().map(mean));
        let years = |(card, seconds): (&Card, f64)| card.years(outcome.erases as f64, seconds);
        let mut row = Self {
            years: experiment.card.as_ref().zip(seconds).and_then(years),
            ftl: configuration.scheme.to_string(),
            code: configuration.code.to_string(),
            cache_policy: configuration.cache_policy.as_ref().map(ToString::to_string),
            gc: configuration.collector.as_ref().map(ToString::to_string),
            capacity_bytes,
            spare_percent: f64::from(chip.blocks - blocks) * 100.0 / f64::from(blocks),
            outcome,
            intervals: Intervals {
                erases_ci95: interval(|o| Some(o.erases as f64)),
                write_amplification_ci95: interval(|o| o.write_amplification),
                mean_response_us_ci95: interval(|o| o.mean_response_us),
                p99_response_us_ci95: interval(|o| o.p99_response_us),
                mean_service_us_ci95: interval(|o| o.mean_service_us),
            },
            warmup: runs.iter().filter_map(|run| run.warmup).reduce(longest),
            seconds,
            fit: runs[0].fit,
            command: String::new(),
            runs: if runs.len() > 1 {
                runs.to_vec()
            } else {
                Vec::new()
            },
        };
        row.command = row.command(job, source, chip);
        row
    }

    /// Names every setting, so that it does not depend on the defaults of a release.
    fn command(&self, job: &Job, source: &Source, chip: &ChipSpec) -> String {
        let cached = |count: u32| self.cache_policy.as_ref().map(|_| count.to_string());
        let no_cache = (job.cache_pages == 0).then(|| "0".into());
        let on_chip = |value: String| job.card.is_none().then_some(value);
        let flags = [
            ("--ftl", Some(self.ftl.clone())),
            ("--code", Some(self.code.clone())),
            ("--gc", self.gc.clone()),
            (
                "--card",
                job.card.as_ref().map(|card| card.to_string_lossy().into()),
            ),
            ("--chip", on_chip(job.chip.to_string_lossy().into())),
            ("--size", on_chip(chip.size().to_string())),
            ("--capacity", on_chip(self.capacity_bytes.to_string())),
            ("--cache-pages", cached(job.cache_pages).or(no_cache)),
            ("--cache-blocks", cached(job.cache_blocks)),
            ("--cache-policy", self.cache_policy.clone()),
            ("--seed", Some(job.seed.to_string())),
            ("--seeds", Some(job.seeds.to_string())),
            ("--format", job.hints.format.map(flag_value)),
            ("--time-unit", job.hints.time_unit.map(flag_value)),
            (
                "--address-unit",
                job.hints.address_unit.map(|unit| unit.0.to_string()),
            ),
            (
                "--size-unit",
                job.hints.size_unit.map(|unit| unit.0.to_string()),
            ),
        ];
        let mut words = vec!["flashlab".to_owned(), "replay".to_owned()];
        for (flag, value) in flags {
            words.extend(value.into_iter().flat_map(|value| [flag.into(), value]));
        }
        words.extend(job.dirty.then(|| "--dirty".into()));
        words.extend(job.steady.then(|| "--steady".into()));
        words.extend(match source {
            Source::Workload(workload) => ["--workload".into(), workload.to_string()],
            Source::Trace(path) => ["--".into(), path.to_string_lossy().into()],
        });
        // Only a NUL cannot be quoted, and no file that was opened has one in its name.
        shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
    }
}

/// A figure of each run, if all have it.
fn each(runs: &[Run], figure: fn(&Outcome) -> Option<f64>) -> Option<Vec<f64>> {
    runs.iter().map(|run| figure(&run.outcome)).collect()
}

fn mean_outcome(runs: &[Run]) -> Outcome {
    if let [only] = runs {
        return only.outcome.clone();
    }
    let real = |figure| each(runs, figure).as_deref().map(mean);
    let count = |figure: fn(&Outcome) -> u64| {
        let sum: u64 = runs.iter().map(|run| figure(&run.outcome)).sum();
        (sum as f64 / runs.len() as f64).round() as u64
    };
    Outcome {
        erases: count(|o| o.erases),
        programs: count(|o| o.programs),
        page_reads: count(|o| o.page_reads),
        requests: count(|o| o.requests),
        bytes_written: count(|o| o.bytes_written),
        write_amplification: real(|o| o.write_amplification),
        wear: Wear {
            min: count(|o| o.wear.min.into()) as u32,
            max: count(|o| o.wear.max.into()) as u32,
            mean: real(|o| Some(o.wear.mean)).unwrap_or(0.0),
            stddev: real(|o| Some(o.wear.stddev)).unwrap_or(0.0),
            ..Wear::default()
        },
        mean_response_us: real(|o| o.mean_response_us),
        p99_response_us: real(|o| o.p99_response_us),
        max_response_us: real(|o| o.max_response_us),
        mean_service_us: real(|o| o.mean_service_us),
    }
}
