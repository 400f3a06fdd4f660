//! The report as JSON. docs/flashlab.md defines its keys.

use cflashfs::wear::stats::ChipFacts;
use serde_json::{Value, json};

use super::findings::Findings;
use super::forecast::Forecast;
use super::trial::{Devices, Trial};

/// The keys of the first filesystem that also stand at the top.
const REPEATED: [&str; 10] = [
    "erases",
    "runs",
    "years",
    "years_low",
    "fill",
    "days_until_full",
    "files",
    "folders",
    "programs",
    "advice",
];

fn stack(trial: &Trial, forecast: &Forecast) -> Value {
    let (played, worst) = (&forecast.played, forecast.worst());
    json!({
        "fs": played.fs,
        "device": forecast.device,
        "kernel": played.kernel,
        "in_guest": played.in_guest,
        "device_bytes": forecast.device_bytes.round() as u64,
        "erases": worst.erases,
        "runs": worst.runs,
        "years": worst.years,
        "years_low": worst.years,
        "years_high": forecast.best().unwrap_or(worst).years,
        "controllers": if played.fs.runs_on_card() { &forecast.cases[..] } else { &[] },
        "settled": forecast.settled(),
        "fill": played.reading.fill,
        "days_until_full": trial.days_until_full(forecast),
        "files": played.blamed.files.with_paths(),
        "folders": played.blamed.folders.with_paths(),
        "programs": played.blamed.programs,
        "advice": trial.advice(forecast),
        "cannot_hold": played.cannot_hold,
        "differences": played.differences,
    })
}

/// The flash under a filesystem.
fn chip(devices: &Devices, trial: &Trial, forecast: &Forecast) -> ChipFacts {
    let spec = match (
        trial.snapshot_of(forecast),
        forecast.played.fs.runs_on_card(),
    ) {
        (Some(snapshot), _) => return snapshot.chip.clone(),
        (None, true) => devices.card.whole_chip(),
        (None, false) => cflashfs::nand::ChipSpec {
            profile: devices.chip.clone(),
            blocks: (devices.format.size / devices.chip.block_size()) as u32,
            limit_lifted: false,
        },
    };
    ChipFacts::of(&spec)
}

pub fn report(devices: &Devices, trial: &Trial, findings: &Findings) -> Value {
    let stacks: Vec<_> = trial.forecasts.iter().map(|it| stack(trial, it)).collect();
    let (first, warmup) = (&trial.forecasts[0], trial.schedule.warmup_runs);
    let (snapshot, counted) = (trial.snapshot_of(first), &trial.summary.runs[warmup..]);
    let mut report = json!({
        "command": trial.words(),
        "repeat": counted.len(),
        "warmup_runs": warmup,
        "seconds": trial.seconds(),
        "stands_for_seconds": trial.schedule.seconds(),
        "bytes_written": counted.iter().map(|run| run.bytes_written).sum::<u64>(),
        "syncs": counted.iter().map(|run| run.syncs).sum::<u64>(),
        "unsynced_changes": trial.unsynced_changes(),
        "bursts": trial.schedule.spread_bursts(),
        "chip": chip(devices, trial, first),
        "card": devices.list.iter().any(|fs| fs.runs_on_card()).then_some(&devices.card),
        "code": snapshot.map(|it| &it.code),
        "code_spec": snapshot.map(|it| &it.code_spec),
        "ftl": snapshot.map(|it| &it.ftl),
        "compression": snapshot.map(|it| &it.compression),
        "settled": trial.forecasts.iter().all(Forecast::settled),
        "notes": findings.notes,
        "within_budget": findings.verdict.is_none(),
        "stacks": stacks,
    });
    for key in REPEATED {
        report[key] = stacks[0][key].clone();
    }
    report
}
