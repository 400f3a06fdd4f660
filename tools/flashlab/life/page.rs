//! The report as a web page.

use std::path::Path;

use cflashfs::Result;
use cflashfs::units::format_size;
use cflashfs::wear::view::life_page::{Column, LifePage};
use cflashfs::wear::view::rows;
use cflashfs::wear::view::words::{counted, duration, real, short};

use super::Args;
use super::findings::{Findings, missed};
use super::forecast::{Forecast, Kind};
use super::text::time_until_full;
use super::trial::Trial;

type Figures = Vec<(String, String)>;

/// What was measured, and what rests on an assumption.
fn figures(trial: &Trial, forecast: &Forecast) -> (Figures, Figures) {
    let (worst, on_card) = (forecast.worst(), forecast.played.fs.runs_on_card());
    let erases = ("Erases in a run".to_owned(), real(worst.erases));
    let sent = if on_card {
        "Sent in a run"
    } else {
        "Programmed in a run"
    };
    let (mut measured, mut assumed) = (
        vec![(sent.into(), format_size(forecast.device_bytes as u64))],
        Vec::new(),
    );
    if on_card {
        for case in &forecast.cases {
            let label = match case.kind {
                Kind::Good => "Good controller",
                Kind::Simple => "Simple controller",
                Kind::Chosen => "Your controller",
                Kind::Given | Kind::None => "Your amplification",
            };
            assumed.push((label.into(), case.life()));
        }
        assumed.push(erases);
    } else {
        measured.push(erases);
        let budget = forecast.played.reading.erases_when_new.unwrap_or_default();
        assumed.push(("Erases that it survives".into(), short(budget as u64)));
    }
    assumed.extend(time_until_full(trial, forecast).map(|time| ("Full in".into(), time)));
    (measured, assumed)
}

pub fn save(file: &Path, args: &Args, trial: &Trial, findings: &Findings) -> Result<()> {
    let advice: Vec<_> = trial.forecasts.iter().map(|it| trial.advice(it)).collect();
    let columns = trial
        .forecasts
        .iter()
        .zip(&advice)
        .map(|(forecast, advice)| {
            let ((measured, assumed), worst) = (figures(trial, forecast), forecast.worst());
            Column {
                fs: forecast.played.fs.to_string(),
                device: &forecast.device,
                life: worst.life(),
                years: worst.years.zip(forecast.best().unwrap_or(worst).years),
                within_budget: missed(args, forecast).is_none(),
                measured,
                assumed,
                blamed: &forecast.played.blamed,
                advice: advice.as_deref(),
                snapshot: trial.snapshot_of(forecast),
            }
        });
    let page = LifePage {
        command: &rows::harmless(&trial.words().join(" ")),
        subtitle: &[
            format!("one run stands for {}", duration(trial.schedule.seconds())),
            format!(
                "{} counted",
                counted(trial.schedule.counted_runs() as u64, "run")
            ),
        ],
        verdict: findings.verdict.as_deref(),
        columns: &columns.collect::<Vec<_>>(),
        notes: &findings.notes,
    };
    page.save(file)
}
