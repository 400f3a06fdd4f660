//! Whether the budgets hold, and what a reader must know about the figures.

use cflashfs::FormatOptions;
use cflashfs::lab::play::Fs;
use cflashfs::wear::view::rows;
use cflashfs::wear::view::words::{count, counted, duration, percent, real, years};

use super::Args;
use super::forecast::{Case, Forecast, Kind};
use super::trial::{Devices, Trial};

const SCOPE: &str = "The figure is for cflashfs on this chip, and other filesystems can wear \
    many times as much. For an SD card or eMMC, add --fs ext4 --card sd-32g; for UBIFS, --fs ubifs.";

pub struct Findings {
    /// Why the budget is missed, if it is.
    pub verdict: Option<String>,
    pub notes: Vec<String>,
}

/// The budgets that one filesystem misses in its worst case, and the file that is most to blame.
pub fn missed(args: &Args, forecast: &Forecast) -> Option<String> {
    let (worst, fs) = (forecast.worst(), forecast.played.fs);
    let device = if fs.runs_on_card() { "card" } else { "chip" };
    let short = worst
        .years
        .zip(args.min_years)
        .filter(|(life, least)| life < least);
    let costly = args.max_erases.filter(|&most| worst.erases > most);
    let missed = [
        short.map(|(life, least)| {
            format!(
                "the {device} lasts {}, under --min-years {least}",
                years(life)
            )
        }),
        costly.map(|most| {
            format!(
                "a run costs {} erases, over --max-erases {most}",
                real(worst.erases)
            )
        }),
    ];
    let missed: Vec<_> = missed.into_iter().flatten().collect();
    let top = forecast.played.blamed.files.top().map(|top| {
        format!(
            "; the top file is {}, with {} of the wear",
            rows::name(top),
            percent(top.share)
        )
    });
    (!missed.is_empty()).then(|| {
        format!(
            "on {fs} {}{}",
            missed.join(", and "),
            top.unwrap_or_default()
        )
    })
}

/// Every reason why the figures may be too good. No budget passes with one.
fn doubts(trial: &Trial) -> Vec<String> {
    let mut doubts = trial.summary.doubts();
    doubts.extend(trial.runs_to_settle().map(|runs| {
        format!(
            "the figure has not settled, as the command replaces data that takes much of the \
             room, and later runs cost more: use --repeat {runs}"
        )
    }));
    for Forecast { played, cases, .. } in &trial.forecasts {
        let fs = played.fs;
        let moving = cases
            .iter()
            .filter(|case| !case.settled)
            .filter_map(|case| case.scheme.as_ref());
        doubts.extend(moving.map(|scheme| {
            format!("the wear of {fs} under the controller {scheme} has not settled")
        }));
        let differences = played.differences.iter();
        doubts.extend(
            differences.map(|it| format!("the tree on {fs} differs from the recorded one ({it})")),
        );
    }
    doubts
}

fn listed(items: impl Iterator<Item = String>) -> String {
    let mut items: Vec<_> = items.collect();
    match items.pop() {
        Some(last) if !items.is_empty() => format!("{} and {last}", items.join(", ")),
        last => last.unwrap_or_default(),
    }
}

/// What stands for a card's controller.
fn controller(case: &Case) -> String {
    match (case.kind, &case.scheme) {
        (Kind::Good, Some(scheme)) => format!("a good controller ({scheme})"),
        (Kind::Simple, Some(scheme)) => format!("a simple controller ({scheme})"),
        (_, Some(scheme)) => format!("the controller {scheme}"),
        (_, None) => "your --amplification".into(),
    }
}

fn measured(trial: &Trial) -> String {
    let mut places = Vec::new();
    for played in trial.forecasts.iter().map(|it| &it.played) {
        let guest = if played.in_guest {
            " in a virtual machine"
        } else {
            ""
        };
        let place = played
            .kernel
            .as_ref()
            .map(|kernel| format!("Linux {kernel}{guest}"));
        places.extend(place.filter(|place| !places.contains(place)));
    }
    let on = |card| {
        trial
            .forecasts
            .iter()
            .any(|it| it.played.fs.runs_on_card() == card)
    };
    let what = [
        on(true).then_some("the bytes sent to the card"),
        on(false).then_some("the chip's bytes and erases"),
    ];
    let what = what
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join(", and ");
    let places = (!places.is_empty()).then(|| format!(", with {}", listed(places.into_iter())));
    format!("Measured: {what}{}.", places.unwrap_or_default())
}

fn assumed(devices: &Devices, trial: &Trial) -> Vec<String> {
    let on_card = || {
        trial
            .forecasts
            .iter()
            .filter(|it| it.played.fs.runs_on_card())
    };
    let card = on_card().next().map(|first| {
        let factors = |case: &Case| {
            let same =
                on_card().flat_map(|it| it.cases.iter().map(move |other| (it.played.fs, other)));
            let same = same.filter(|(_, other)| other.kind == case.kind);
            let factors = same
                .map(|(fs, it)| format!("{}× under {fs}", real(it.amplification.unwrap_or(0.0))));
            format!("{} erases {}", controller(case), listed(factors))
        };
        let controllers: Vec<_> = first.cases.iter().map(factors).collect();
        format!(
            "Assumed: {}. Of what it is sent, {}.",
            devices.card.assumptions(),
            controllers.join("; ")
        )
    });
    let chip = trial
        .forecasts
        .iter()
        .any(|it| !it.played.fs.runs_on_card())
        .then(|| {
            let (name, endurance) = (&devices.chip.name, count(devices.chip.endurance.into()));
            format!("Assumed: each block of {name} survives {endurance} erases.")
        });
    card.into_iter().chain(chip).collect()
}

fn pace(args: &Args, trial: &Trial) -> Option<String> {
    match (
        trial.schedule.spread_bursts(),
        args.stands_for,
        trial.unsynced_changes(),
    ) {
        (Some(bursts @ 2..), ..) => Some(format!(
            "Assumed: the command did not wait, so its {} of calls are spread evenly over {}.",
            counted(bursts, "burst"),
            duration(trial.schedule.seconds())
        )),
        (_, None, changes @ 1..) => Some(format!(
            "The command left {} unsynced. If this run is sped up, the wear of the timers that \
             write those is missing: give --stands-for.",
            counted(changes, "change")
        )),
        _ => None,
    }
}

impl Findings {
    pub fn new(args: &Args, devices: &Devices, trial: &Trial) -> Self {
        let doubts = doubts(trial);
        let has_budget = args.min_years.or(args.max_erases).is_some();
        let unchecked = doubts.iter().filter(|_| has_budget);
        let unchecked = unchecked.map(|doubt| format!("the budget cannot be checked: {doubt}"));
        let missed = trial
            .forecasts
            .iter()
            .filter_map(|forecast| missed(args, forecast));
        let reasons: Vec<_> = missed.chain(unchecked).collect();

        let mut notes: Vec<_> = doubts
            .iter()
            .chain(&trial.summary.warnings)
            .map(|it| format!("Warning: {}.", it.trim_end_matches('.')))
            .collect();
        for played in trial.forecasts.iter().map(|it| &it.played) {
            notes.extend(
                played
                    .cannot_hold
                    .iter()
                    .map(|what| format!("{} cannot hold {what}.", played.fs)),
            );
        }
        let (warmup, counted_runs) = (trial.schedule.warmup_runs, trial.schedule.counted_runs());
        notes.extend((warmup > 0).then(|| {
            format!(
                "The figures are those of the last {counted_runs} of {} runs.",
                warmup + counted_runs
            )
        }));
        notes.extend((trial.growth_is_doubtful && trial.growth.room(1).is_some()).then(|| {
            "The time until it is full supposes that every run adds as much as the first; --repeat 2 checks that.".into()
        }));
        let usual = FormatOptions::default();
        let chip_flags = devices.format.chip != usual.chip || devices.format.size != usual.size;
        notes.extend(
            (chip_flags && devices.list.iter().all(|fs| fs.runs_on_card())).then(|| {
                "--chip and --size were not used: a card's size comes from --card.".into()
            }),
        );
        notes.extend(
            (!args.options.is_empty() && devices.list != [Fs::Cflashfs]).then(|| {
                "-o applies to cflashfs alone, and its commit=SECONDS also to ext4.".into()
            }),
        );
        let rewrites = trial.snapshot.as_ref().is_some_and(|it| it.rewrites());
        notes.extend(rewrites.then(|| crate::compare::LIFTED_LIMIT.into()));
        if !args.fs.is_empty() {
            notes.push(measured(trial));
            notes.extend(assumed(devices, trial));
        }
        notes.extend(pace(args, trial));
        notes.extend(args.fs.is_empty().then(|| SCOPE.into()));
        Self {
            verdict: (!reasons.is_empty()).then(|| reasons.join("; ")),
            notes,
        }
    }
}
