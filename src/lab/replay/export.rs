//! A replay's findings as one CSV table and as plots. Each row of the table stands alone: it has
//! its conditions, and the command that repeats it.

use super::output::Findings;
use super::row::Row;
use crate::lab::report::plot::{Estimate, Plot};
use crate::lab::report::{Cell, Report, Table};
use crate::units::format_size;

/// A figure with half the width of its interval.
type Figure = fn(&Row) -> (Option<f64>, Option<f64>);

const PLOTS: [(&str, &str, Figure); 5] = [
    ("erases", "Block erases", |row| {
        (Some(row.outcome.erases as f64), row.intervals.erases_ci95)
    }),
    ("amplification", "Write amplification", |row| {
        (
            row.outcome.write_amplification,
            row.intervals.write_amplification_ci95,
        )
    }),
    ("response", "Mean response time (µs)", |row| {
        (
            row.outcome.mean_response_us,
            row.intervals.mean_response_us_ci95,
        )
    }),
    ("p99", "99th percentile of response time (µs)", |row| {
        (
            row.outcome.p99_response_us,
            row.intervals.p99_response_us_ci95,
        )
    }),
    ("service", "Mean service time (µs)", |row| {
        (
            row.outcome.mean_service_us,
            row.intervals.mean_service_us_ci95,
        )
    }),
];

impl Findings {
    /// Every figure under its JSON key, and a plot of each of the main ones.
    pub fn report(&self) -> Report {
        let (what, size) = (
            self.workload.as_deref().unwrap_or("Replay"),
            format_size(self.chip.size_bytes),
        );
        let mut title = format!("{what} on {size} of {}, {}", self.chip.name, self.state());
        if self.settings.seeds > 1 {
            title += &format!("; 95% intervals of {} seeds", self.settings.seeds);
        }
        Report {
            plots: PLOTS
                .map(|(name, label, figure)| self.plot(name, &title, label, figure))
                .into(),
            tables: vec![self.figures()],
            title,
        }
    }

    /// Curves over the spare room for a sweep, and else bars.
    fn plot(&self, name: &str, title: &str, label: &str, figure: Figure) -> Plot {
        let name = format!("replay-{name}");
        let estimate = |row: &Row| {
            let (mean, half_width) = figure(row);
            mean.map(|mean| Estimate { mean, half_width })
        };
        if !self.is_sweep() {
            let bars = self
                .results
                .iter()
                .filter_map(|row| Some((self.label(row), estimate(row)?)));
            return Plot::bars(&name, title, label, bars);
        }
        let mut plot = Plot::new(&name, title, "Spare room (% of the capacity)", label);
        for rows in self.results.chunk_by(|a, b| self.label(a) == self.label(b)) {
            let points = rows
                .iter()
                .filter_map(|row| Some((row.spare_percent, estimate(row)?)));
            let mut points: Vec<_> = points.collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            plot.line(&self.label(&rows[0]), points);
        }
        plot
    }

    /// A row's scheme, and whatever but the capacity tells it from that scheme's other rows.
    fn label(&self, row: &Row) -> String {
        let names: [fn(&Row) -> Option<&str>; 3] = [
            |row| Some(&row.code),
            |row| row.cache_policy.as_deref(),
            |row| row.gc.as_deref(),
        ];
        let others = || self.results.iter().filter(|other| other.ftl == row.ftl);
        let telling = names
            .into_iter()
            .filter(|name| others().any(|other| name(other) != name(row)));
        let parts: Vec<_> = [&*row.ftl]
            .into_iter()
            .chain(telling.filter_map(|name| name(row)))
            .collect();
        parts.join(", ")
    }

    fn figures(&self) -> Table {
        Table::of("replay", "", self.results.iter().map(|row| self.cells(row)))
    }

    /// Scripts may count the columns, so a new one goes to the end.
    fn cells(&self, row: &Row) -> Vec<(&'static str, Cell)> {
        let real = |value: Option<f64>| Cell::from(value.map(|value| Cell::real(value, 2)));
        let (outcome, intervals, settings) = (&row.outcome, &row.intervals, &self.settings);
        vec![
            ("ftl", row.ftl.clone().into()),
            ("code", row.code.clone().into()),
            ("cache_policy", row.cache_policy.clone().into()),
            ("erases", outcome.erases.into()),
            ("worst_block_erases", outcome.wear.max.into()),
            ("programs", outcome.programs.into()),
            ("page_reads", outcome.page_reads.into()),
            ("write_amplification", real(outcome.write_amplification)),
            ("mean_response_us", real(outcome.mean_response_us)),
            ("max_response_us", real(outcome.max_response_us)),
            ("mean_service_us", real(outcome.mean_service_us)),
            ("p99_response_us", real(outcome.p99_response_us)),
            ("gc", row.gc.clone().into()),
            ("capacity_bytes", row.capacity_bytes.into()),
            ("spare_percent", real(Some(row.spare_percent))),
            ("erases_ci95", real(intervals.erases_ci95)),
            (
                "write_amplification_ci95",
                real(intervals.write_amplification_ci95),
            ),
            (
                "mean_response_us_ci95",
                real(intervals.mean_response_us_ci95),
            ),
            ("p99_response_us_ci95", real(intervals.p99_response_us_ci95)),
            ("mean_service_us_ci95", real(intervals.mean_service_us_ci95)),
            ("requests", outcome.requests.into()),
            ("bytes_written", outcome.bytes_written.into()),
            ("warmup_bytes", row.warmup.map(|warmup| warmup.bytes).into()),
            ("settled", row.warmup.map(|warmup| warmup.settled).into()),
            ("seconds", real(row.seconds)),
            ("years", real(row.years)),
            ("workload", self.workload.clone().into()),
            ("chip", self.chip.name.clone().into()),
            ("size_bytes", self.chip.size_bytes.into()),
            ("seed", settings.seed.into()),
            ("seeds", settings.seeds.into()),
            ("version", settings.version.into()),
            ("command", row.command.clone().into()),
        ]
    }
}
