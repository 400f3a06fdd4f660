//! From what playing has measured to the years that a new device would last.

use std::path::Path;

use cflashfs::Result;
use cflashfs::lab::card::{Card, Controller, Wear};
use cflashfs::lab::play::{Job, Outline, Played, Progress};
use cflashfs::lab::replay::Scheme;
use cflashfs::nand::ageing::YEAR;
use cflashfs::wear::stats::ratio;
use cflashfs::wear::view::words;
use serde::Serialize;

use super::Args;
use super::trial::Devices;

/// While the data that a command churns is under a quarter of the free room, its blocks have
/// emptied by themselves when they are collected, and the first run costs what all do.
const HARMLESS_CHURN: f64 = 0.25;
/// Half of the runs warm up, and the estimate of what they need gets a margin.
const RUNS_FOR_EACH_WARM_ONE: f64 = 2.5;

/// What a case takes the controller to be.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A bare chip has none.
    None,
    Good,
    Simple,
    /// By `--controller`.
    Chosen,
    /// By `--amplification`.
    Given,
}

/// The wear of one run under one assumption.
#[derive(Clone, Serialize)]
pub struct Case {
    pub kind: Kind,
    pub scheme: Option<String>,
    /// The bytes erased for each one sent.
    pub amplification: Option<f64>,
    /// With fractions: a run that uses up half of a block costs half an erase.
    pub erases: f64,
    /// These are `None` if it wrote nothing.
    pub runs: Option<f64>,
    pub years: Option<f64>,
    /// Whether the controller's simulation reached a steady state.
    pub settled: bool,
}

impl Case {
    pub fn life(&self) -> String {
        self.years.map_or("no limit".into(), words::years)
    }
}

/// One filesystem's figures, for one run.
pub struct Forecast {
    pub played: Played,
    /// The name of the card or the chip.
    pub device: String,
    pub device_bytes: f64,
    /// There is at least one, and the worst comes first.
    pub cases: Vec<Case>,
    /// The runs that it takes to settle, unless it has.
    pub runs_to_settle: Option<u32>,
}

/// What is assumed of a card's controller, and how much it then wears. No wear is that of no writes.
struct Assumption {
    kind: Kind,
    scheme: Option<Scheme>,
    wear: Option<Wear>,
}

fn assumptions(
    args: &Args,
    card: &Card,
    trace: &Path,
    progress: Progress<'_>,
) -> Result<Vec<Assumption>> {
    let controllers = match (args.amplification, args.controller) {
        (Some(amplification), _) => {
            let wear = Some(Wear {
                amplification,
                settled: true,
            });
            return Ok(vec![Assumption {
                kind: Kind::Given,
                scheme: None,
                wear,
            }]);
        }
        (_, Some(scheme)) => vec![(Kind::Chosen, card.controller(scheme))],
        _ => [Kind::Good, Kind::Simple]
            .into_iter()
            .zip(card.controllers())
            .collect(),
    };
    let simulate = |(kind, controller): (Kind, Controller)| {
        let (scheme, wear) = (
            Some(controller.scheme),
            card.wear(controller, trace, progress)?,
        );
        Ok(Assumption { kind, scheme, wear })
    };
    controllers.into_iter().map(simulate).collect()
}

impl Forecast {
    pub fn new(
        args: &Args,
        devices: &Devices,
        outline: &Outline,
        played: Played,
        scratch: &Path,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let (card, reading, on_card) = (&devices.card, played.reading, played.fs.runs_on_card());
        let counted = outline.schedule.counted_runs() as f64;
        let device_bytes = reading.bytes as f64 / counted;
        let case = |Assumption { kind, scheme, wear }| {
            let amplification = wear.map(|it| it.amplification);
            let behind_controller =
                device_bytes * amplification.unwrap_or(0.0) / card.block_size as f64;
            let erases = reading
                .erases
                .map_or(behind_controller, |erases| erases / counted);
            let runs = ratio(
                reading.erases_when_new.unwrap_or(card.erases_when_new()),
                erases,
            );
            Case {
                kind,
                scheme: scheme.map(|it| it.to_string()),
                amplification,
                erases,
                runs,
                years: runs.map(|runs| runs * outline.schedule.seconds() / YEAR.as_secs_f64()),
                settled: wear.is_none_or(|it| it.settled),
            }
        };
        let assumptions = match on_card {
            true => assumptions(args, card, &Job::trace(played.fs, scratch), progress)?,
            false => vec![Assumption {
                kind: Kind::None,
                scheme: None,
                wear: None,
            }],
        };
        let mut cases: Vec<_> = assumptions.into_iter().map(case).collect();
        cases.sort_by(|a, b| b.erases.total_cmp(&a.erases));

        // A chip settles once its free room and the churned data have been written over. A looped
        // trace must outgrow the log blocks, or each pass would cancel the one before.
        let churn = outline.churning_bytes as f64;
        let (room, needed, had) = match on_card {
            true => {
                let logs = f64::from(card.log_blocks) * card.block_size as f64;
                (logs, logs, reading.bytes)
            }
            false => (
                reading.free_bytes as f64,
                reading.free_bytes as f64 + churn,
                reading.warmup_bytes,
            ),
        };
        let simulated = !on_card || args.amplification.is_none();
        let unsettled = simulated && churn > HARMLESS_CHURN * room && (had as f64) < needed;
        let more_than_now =
            2 * (outline.schedule.counted_runs() + outline.schedule.warmup_runs) as u32;
        let runs = ratio(RUNS_FOR_EACH_WARM_ONE * needed, device_bytes).filter(|_| unsettled);
        Ok(Self {
            device: if on_card {
                &card.name
            } else {
                &devices.chip.name
            }
            .clone(),
            played,
            device_bytes,
            cases,
            runs_to_settle: runs.map(|runs| (runs.ceil() as u32).max(more_than_now)),
        })
    }

    pub fn worst(&self) -> &Case {
        &self.cases[0]
    }

    /// The case of a better controller, if there is one.
    pub fn best(&self) -> Option<&Case> {
        self.cases[1..].last()
    }

    pub fn settled(&self) -> bool {
        self.runs_to_settle.is_none() && self.cases.iter().all(|case| case.settled)
    }
}
