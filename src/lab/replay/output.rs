//! What a replay found, as JSON, CSV and plots, or as text that says what was assumed.

use std::fmt;

use crate::units::format_size;
use serde::Serialize;

use super::fit::Fitting;
use super::simulation::Outcome;
use crate::lab::replay::trace::Summary;
use crate::lab::report::plot::Plot;
use crate::lab::report::{Cell, Report, Table};

#[derive(Serialize)]
pub struct Findings {
    pub trace: Summary,
    pub chip: Conditions,
    pub fit: Fitting,
    pub results: Vec<Row>,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Conditions {
    pub name: String,
    pub size_bytes: u64,
    pub logical_bytes: u64,
    pub dirty: bool,
}

#[derive(Serialize)]
pub struct Row {
    pub ftl: String,
    pub code: String,
    pub cache_policy: Option<String>,
    #[serde(flatten)]
    pub outcome: Outcome,
}

impl Findings {
    /// Adds a note on each thing that could make the figures mislead.
    pub fn add_cautions(&mut self) {
        let trace = &self.trace;
        let requests = trace.requests() as f64;
        let overloaded = self
            .results
            .iter()
            .filter_map(|row| row.outcome.mean_service_us);
        let overloaded = overloaded.filter(|us| us * 1e3 * requests > trace.duration_ns as f64);
        if overloaded.count() > 0 && trace.time_unit.is_some() && requests > 1.0 {
            self.notes.push(
                "Requests come faster than some schemes serve them, so their response time is \
                 mostly queueing. Compare the service times."
                    .into(),
            );
        }
        if !self.chip.dirty && requests > 0.0 {
            self.notes.push(
                "On a blank chip, unwritten pages are read for nothing, and only page and block \
                 erase a block before its first use. --dirty starts every scheme from a full chip."
                    .into(),
            );
        }
    }

    fn write_trace(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let trace = &self.trace;
        let Some((format, (address, size))) =
            trace.format.zip(trace.address_unit.zip(trace.size_unit))
        else {
            return writeln!(f, "Trace  empty");
        };
        let [address, size] = [address, size].map(|unit| match unit {
            1 => "bytes".into(),
            512 => "512-byte sectors".into(),
            other => format!("units of {other} bytes"),
        });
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

    fn write_fit(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (chip, fit) = (&self.chip, &self.fit);
        let [size, logical, extent, shared] = [
            chip.size_bytes,
            chip.logical_bytes,
            fit.extent_bytes,
            fit.bytes_shared,
        ]
        .map(format_size);
        let (name, state) = (&chip.name, if chip.dirty { "dirty" } else { "blank" });
        writeln!(
            f,
            "Chip   {name}, {size}, {state}; every scheme offers {logical}"
        )?;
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

    /// Every figure under its JSON key, and a chart of each of the main ones.
    pub fn report(&self) -> Report {
        type Figure = fn(&Outcome) -> Option<f64>;
        let charts: [(&str, &str, Figure); 4] = [
            ("erases", "Block erases", |o| Some(o.erases as f64)),
            ("amplification", "Write amplification", |o| {
                o.write_amplification
            }),
            ("response", "Mean response time (µs)", |o| {
                o.mean_response_us
            }),
            ("service", "Mean service time (µs)", |o| o.mean_service_us),
        ];
        let Conditions {
            name,
            size_bytes,
            dirty,
            ..
        } = &self.chip;
        let state = if *dirty { "dirty" } else { "blank" };
        let title = format!("Replay on {} of {name}, {state}", format_size(*size_bytes));
        let chart = |(name, label, figure): (&str, &str, Figure)| {
            let rows = self.results.iter();
            let bars = rows.filter_map(|row| Some((self.label(row), figure(&row.outcome)?)));
            Plot::bars(&format!("replay-{name}"), &title, label, bars)
        };
        Report {
            plots: charts.map(chart).into(),
            tables: vec![self.figures()],
            title,
        }
    }

    /// A row's scheme, and whatever else tells it from that scheme's other rows.
    fn label(&self, row: &Row) -> String {
        let others = || self.results.iter().filter(|other| other.ftl == row.ftl);
        let code = Some(&*row.code).filter(|code| others().any(|other| other.code != *code));
        let policy = row.cache_policy.as_deref();
        let policy =
            policy.filter(|_| others().any(|other| other.cache_policy != row.cache_policy));
        let parts: Vec<_> = [Some(&*row.ftl), code, policy]
            .into_iter()
            .flatten()
            .collect();
        parts.join(", ")
    }

    fn figures(&self) -> Table {
        let columns = [
            "ftl",
            "code",
            "cache_policy",
            "erases",
            "worst_block_erases",
            "programs",
            "page_reads",
            "write_amplification",
            "mean_response_us",
            "max_response_us",
            "mean_service_us",
        ];
        let mut table = Table::new("replay", "", &columns);
        for Row {
            ftl,
            code,
            cache_policy,
            outcome,
        } in &self.results
        {
            let names =
                [Some(ftl), Some(code), cache_policy.as_ref()].map(|name| name.cloned().into());
            let counts = [
                outcome.erases,
                outcome.wear.max.into(),
                outcome.programs,
                outcome.page_reads,
            ];
            let means = [
                outcome.write_amplification,
                outcome.mean_response_us,
                outcome.max_response_us,
                outcome.mean_service_us,
            ];
            let means = means.map(|value| value.map(|value| Cell::real(value, 2)).into());
            table.row(names.into_iter().chain(counts.map(Cell::from)).chain(means));
        }
        table
    }

    fn table(&self) -> Table {
        let columns = [
            "ftl",
            "code",
            "policy",
            "erases",
            "worst block",
            "programs",
            "amplification",
            "response (µs)",
            "service (µs)",
        ];
        let mut table = Table::new("replay", "", &columns);
        for Row {
            ftl,
            code,
            cache_policy,
            outcome,
        } in &self.results
        {
            let real = |value: Option<f64>, decimals| value.map(|v| Cell::real(v, decimals)).into();
            table.row([
                ftl.as_str().into(),
                code.as_str().into(),
                cache_policy.clone().into(),
                outcome.erases.into(),
                outcome.wear.max.into(),
                outcome.programs.into(),
                real(outcome.write_amplification, 2),
                real(outcome.mean_response_us, 1),
                real(outcome.mean_service_us, 1),
            ]);
        }
        table.note(
            "\nTimes are means in chip time. Response is service plus the wait in one queue.",
        );
        self.notes.iter().for_each(|note| table.note(note));
        table
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_trace(f)?;
        self.write_fit(f)?;
        self.table().fmt(f)
    }
}
