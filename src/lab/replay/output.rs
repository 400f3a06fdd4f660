//! What a replay found, as JSON, or as text that says what was assumed.

use std::fmt;

use serde::Serialize;

use super::cautions::{assumptions, cautions};
use super::fit::Fitting;
use super::job::{Experiment, Job};
use super::row::{Row, Run};
use super::run::Source;
use super::trace::{Summary, Trace, Unit};
use crate::lab::card::Card;
use crate::lab::report::{Cell, Table};
use crate::nand::Profile;
use crate::units::format_size;

#[derive(Serialize)]
pub struct Findings {
    pub trace: Option<Summary>,
    pub workload: Option<String>,
    pub chip: Conditions,
    pub card: Option<Card>,
    pub settings: Settings,
    /// That of the first row.
    pub fit: Option<Fitting>,
    pub results: Vec<Row>,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Conditions {
    pub name: String,
    pub size_bytes: u64,
    /// That of the first row.
    pub logical_bytes: u64,
    pub dirty: bool,
    pub profile: Profile,
}

#[derive(Serialize)]
pub struct Settings {
    pub version: &'static str,
    pub steady: bool,
    pub seed: u64,
    pub seeds: u32,
    pub cache_pages: u32,
    pub cache_blocks: u32,
    /// A workload's.
    pub request_bytes: Option<u64>,
}

impl Findings {
    /// `runs` has each configuration's seeds, one after another.
    pub(super) fn new(
        job: &Job,
        source: &Source,
        experiment: &Experiment,
        trace: Option<&Trace>,
        runs: &[Run],
    ) -> Self {
        let (chip, seeds) = (&experiment.chip, runs.chunks(job.seeds as usize));
        let row = |(configuration, runs)| Row::new(job, source, experiment, configuration, runs);
        let results: Vec<Row> = experiment
            .configurations
            .iter()
            .zip(seeds)
            .map(row)
            .collect();
        let workload = match source {
            Source::Workload(workload) => Some(workload),
            Source::Trace(_) => None,
        };
        let mut found = Self {
            trace: trace.map(Trace::summary),
            workload: workload.map(ToString::to_string),
            chip: Conditions {
                name: chip.profile.name.clone(),
                size_bytes: chip.size(),
                logical_bytes: results[0].capacity_bytes,
                dirty: job.starts_dirty(),
                profile: chip.profile.clone(),
            },
            card: experiment.card.clone(),
            settings: Settings {
                version: env!("CARGO_PKG_VERSION"),
                steady: job.is_steady(),
                seed: job.seed,
                seeds: job.seeds,
                cache_pages: job.cache_pages,
                cache_blocks: job.cache_blocks,
                request_bytes: workload.map(|it| it.request_bytes(chip.profile.page_size)),
            },
            fit: results[0].fit,
            results,
            notes: Vec::new(),
        };
        let of_trace = trace.map(Trace::notes).unwrap_or_default();
        found.notes = [
            of_trace,
            experiment.notes.clone(),
            assumptions(experiment),
            cautions(&found),
        ]
        .concat();
        found
    }

    pub(super) fn is_sweep(&self) -> bool {
        self.results
            .iter()
            .any(|row| row.capacity_bytes != self.chip.logical_bytes)
    }

    /// The chip when the counting began.
    pub(super) fn state(&self) -> &'static str {
        match (self.settings.steady, self.chip.dirty) {
            (true, _) => "steady",
            (false, true) => "dirty",
            (false, false) => "blank",
        }
    }

    fn write_trace(trace: &Summary, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((format, (address, size))) =
            trace.format.zip(trace.address_unit.zip(trace.size_unit))
        else {
            return writeln!(f, "Trace  empty");
        };
        let [address, size] = [address, size].map(|unit| Unit(unit).title());
        writeln!(
            f,
            "Trace  {}, addresses in {address}, sizes in {size}",
            format.title()
        )?;
        let (read, written) = (trace.bytes_read, trace.bytes_written);
        writeln!(
            f,
            "       {} reads ({read} bytes), {} writes ({written} bytes), {} trims, {} flushes",
            trace.reads, trace.writes, trace.trims, trace.flushes
        )?;
        if let Some(action) = trace.blkparse_action {
            writeln!(f, "       each request counts once, at its {action} action")?;
        }
        if trace.repeats > 0 {
            writeln!(
                f,
                "       requeued, or passed down by a stacked device, and not counted again: {}",
                trace.repeats
            )?;
        }
        if trace.heading_lines > 0 {
            writeln!(f, "       title or header lines: {}", trace.heading_lines)?;
        }
        let seconds = trace.duration_ns as f64 / 1e9;
        match trace.time_unit {
            Some(unit) => writeln!(f, "Time   read as {}: {seconds:.3} s in all", unit.title())?,
            None => writeln!(f, "Time   none: each request follows the one before")?,
        }
        match trace.out_of_order {
            0 => Ok(()),
            late => writeln!(
                f,
                "       lines out of order, replayed as they stand: {late}"
            ),
        }
    }

    fn write_chip(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [size, logical] = [self.chip.size_bytes, self.chip.logical_bytes].map(format_size);
        write!(f, "Chip   {}, {size}, {}", self.chip.name, self.state())?;
        match (self.is_sweep(), self.results[0].spare_percent) {
            (true, _) => writeln!(f),
            _ if self.card.is_some() => writeln!(f, "; a card that offers {logical}"),
            (false, spare) => {
                writeln!(f, "; every scheme offers {logical}, with {spare:.1}% spare")
            }
        }
    }

    fn write_fit(fit: &Fitting, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [extent, shared] = [fit.extent_bytes, fit.bytes_shared].map(format_size);
        writeln!(
            f,
            "Fit    writes took {} of {} extents of {extent}; {} were moved to fit",
            fit.extents_written, fit.extents, fit.extents_moved
        )?;
        match fit.bytes_shared {
            0 => Ok(()),
            _ => writeln!(
                f,
                "       {shared} of writes had to share extents; a larger --size avoids that"
            ),
        }
    }

    /// A column that would say nothing is left out.
    fn columns(&self, row: &Row) -> Vec<(&'static str, Cell)> {
        let real =
            |value: Option<f64>, decimals| Cell::from(value.map(|v| Cell::real(v, decimals)));
        let any = |has: fn(&Row) -> bool| self.results.iter().any(has);
        let (outcome, sweep, seeds) = (&row.outcome, self.is_sweep(), self.settings.seeds > 1);
        let card = self.card.is_some();
        let decimals = if seeds { 3 } else { 2 };
        let columns = [
            (true, "ftl", row.ftl.clone().into()),
            (true, "code", row.code.clone().into()),
            (
                any(|row| row.cache_policy.is_some()),
                "policy",
                row.cache_policy.clone().into(),
            ),
            (any(|row| row.gc.is_some()), "gc", row.gc.clone().into()),
            (
                sweep,
                "MiB",
                real(Some(row.capacity_bytes as f64 / f64::from(1 << 20)), 1),
            ),
            (sweep, "spare %", real(Some(row.spare_percent), 1)),
            (card, "years", real(row.years, 2)),
            (
                card,
                "MiB written",
                real(Some(outcome.bytes_written as f64 / f64::from(1 << 20)), 1),
            ),
            (true, "erases", outcome.erases.into()),
            (!card, "worst block", outcome.wear.max.into()),
            (true, "programs", outcome.programs.into()),
            (
                true,
                "amplification",
                real(outcome.write_amplification, decimals),
            ),
            (
                seeds,
                "±",
                real(row.intervals.write_amplification_ci95, decimals),
            ),
            (true, "response (µs)", real(outcome.mean_response_us, 1)),
            (true, "p99 (µs)", real(outcome.p99_response_us, 1)),
            (true, "service (µs)", real(outcome.mean_service_us, 1)),
        ];
        let shown = columns.into_iter().filter(|column| column.0);
        shown.map(|(_, heading, cell)| (heading, cell)).collect()
    }

    fn table(&self) -> Table {
        let mut table = Table::of(
            "replay",
            "",
            self.results.iter().map(|row| self.columns(row)),
        );
        table.note(
            "\nTimes are means in chip time. Response is service plus the wait in one queue, and p99 its 99th percentile.",
        );
        if let seeds @ 2.. = self.settings.seeds {
            table.note(format!(
                "Figures are means of {seeds} seeds, and ± is half the width of the 95% interval."
            ));
        }
        if self.settings.steady {
            let counted = self.results.iter().map(|row| row.outcome.bytes_written);
            let warmups = self
                .results
                .iter()
                .filter_map(|row| Some(row.warmup?.bytes));
            table.note(format!(
                "Counted: {} of writes, after a warm-up of {}.",
                size_range(counted),
                size_range(warmups)
            ));
        }
        self.notes.iter().for_each(|note| table.note(note));
        table
    }
}

fn size_range(sizes: impl Iterator<Item = u64> + Clone) -> String {
    let [least, most] =
        [sizes.clone().min(), sizes.max()].map(|size| format_size(size.unwrap_or(0)));
    if least == most {
        least
    } else {
        format!("{least} to {most}")
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(trace) = &self.trace {
            Self::write_trace(trace, f)?;
        }
        if let Some((workload, size)) = self.workload.as_ref().zip(self.settings.request_bytes) {
            writeln!(f, "Load   {workload}, in requests of {}", format_size(size))?;
        }
        self.write_chip(f)?;
        let mut fits: Vec<Fitting> = self.results.iter().filter_map(|row| row.fit).collect();
        fits.sort_by_key(|fit| fit.extents);
        fits.dedup();
        fits.iter().try_for_each(|fit| Self::write_fit(fit, f))?;
        self.table().fmt(f)
    }
}
