//! One of the paper's four studies: a parameter varies, and every scheme runs each workload.

use super::workload::Workload;
use crate::plot::{Plot, Scale};
use crate::report::{Cell, Table};
use cflashfs::lab::replay::{Outcome, Scheme};

pub const SCHEMES: [Scheme; 4] = [Scheme::CLash, Scheme::Ideal, Scheme::Dftl, Scheme::Fast];

pub fn title(scheme: Scheme) -> &'static str {
    match scheme {
        Scheme::Page => "cflashfs page",
        Scheme::Block => "cflashfs block",
        Scheme::CLash => "C-lash",
        Scheme::Ideal => "page map",
        Scheme::Dftl => "DFTL",
        Scheme::Fast => "FAST",
    }
}

/// The paper's three measures. Less is better in each.
#[derive(Clone, Copy)]
pub enum Metric {
    Response,
    Erases,
    Spread,
}

impl Metric {
    pub const ALL: [Self; 3] = [Self::Response, Self::Erases, Self::Spread];

    pub fn of(self, outcome: &Outcome) -> f64 {
        match self {
            Self::Response => outcome.mean_response_us.map_or(f64::NAN, |us| us / 1e3),
            Self::Erases => outcome.erases as f64,
            Self::Spread => outcome.wear.stddev / outcome.wear.mean,
        }
    }

    pub fn cell(self, outcome: &Outcome) -> Cell {
        match self {
            Self::Erases => outcome.erases.into(),
            _ => Cell::real(self.of(outcome), 2),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Response => "response",
            Self::Erases => "erases",
            Self::Spread => "spread",
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Response => "mean response time (ms)",
            Self::Erases => "erases",
            Self::Spread => "spread of erases (deviation / mean)",
        }
    }
}

pub struct Sweep {
    pub name: &'static str,
    pub title: &'static str,
    pub parameter: &'static str,
    pub scale: Scale,
    /// The parameter's value, and its workload.
    pub points: Vec<(u32, Workload)>,
    /// For each point, in the order of [`SCHEMES`].
    pub outcomes: Vec<Vec<Outcome>>,
}

impl Sweep {
    fn curve(&self, scheme: Scheme, metric: Metric) -> impl Iterator<Item = (u32, f64)> {
        let rows = self.points.iter().zip(&self.outcomes);
        rows.flat_map(move |(point, row)| {
            let own = SCHEMES.iter().zip(row).filter(move |(s, _)| **s == scheme);
            own.map(move |(_, outcome)| (point.0, metric.of(outcome)))
        })
    }

    /// The parameter's values at which C-lash does better than `rival`.
    pub fn wins(&self, rival: Scheme, metric: Metric) -> Vec<u32> {
        let pairs = self
            .curve(Scheme::CLash, metric)
            .zip(self.curve(rival, metric));
        pairs
            .filter(|(own, other)| own.1 < other.1)
            .map(|(own, _)| own.0)
            .collect()
    }

    pub fn table(&self, metric: Metric) -> Table {
        let columns: Vec<_> = [self.parameter]
            .into_iter()
            .chain(SCHEMES.map(title))
            .collect();
        let heading = format!("{}: {}", self.title, metric.label());
        let mut table = Table::new(&self.stem(metric), &heading, &columns);
        for ((value, _), row) in self.points.iter().zip(&self.outcomes) {
            table.row(
                [(*value).into()]
                    .into_iter()
                    .chain(row.iter().map(|o| metric.cell(o))),
            );
        }
        table
    }

    pub fn plot(&self, metric: Metric) -> Plot {
        let mut plot = Plot::new(
            &self.stem(metric),
            self.title,
            self.parameter,
            metric.label(),
        );
        plot.x_scale = self.scale;
        plot.y_scale = match metric {
            // A handful of erases on a whole chip has a huge spread.
            Metric::Spread => Scale::Log,
            _ => self.scale,
        };
        for scheme in SCHEMES {
            plot.line(
                title(scheme),
                self.curve(scheme, metric).map(|(x, y)| (x.into(), y)),
            );
        }
        plot
    }

    fn stem(&self, metric: Metric) -> String {
        format!("c-lash-{}-{}", self.name, metric.name())
    }
}
