//! The report for a terminal. Names come last in a line, where their length shifts nothing.

use std::collections::HashSet;

use cflashfs::nand::ageing::YEAR;
use cflashfs::units::format_size;
use cflashfs::wear::blame::{Blamed, Culprit, Ranking};
use cflashfs::wear::view::words::{count, duration, percent, real, years};
use cflashfs::wear::view::{facts, rows};

use super::Args;
use super::findings::Findings;
use super::forecast::Forecast;
use super::trial::Trial;

/// The rows of files, of folders and of programs.
const ROWS: usize = 5;
/// A smaller share gets no row of its own.
const NOTABLE: f64 = 0.02;

pub fn time_until_full(trial: &Trial, forecast: &Forecast) -> Option<String> {
    let days = trial.days_until_full(forecast)?;
    Some(years(days * 86_400.0 / YEAR.as_secs_f64()))
}

/// The first `left` columns and the last are set to the left, and the others to the right.
fn aligned(lines: &[Vec<String>], left: usize) -> String {
    let width = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let mut text = String::new();
    for line in lines {
        for (column, cell) in line.iter().enumerate() {
            text += &match column {
                _ if column + 1 == line.len() => format!("{cell}\n"),
                _ if column < left => format!("{cell:0$}  ", width(column)),
                _ => format!("{cell:>0$}  ", width(column)),
            };
        }
    }
    text
}

/// The head of a report without `--fs`, which is about cflashfs alone.
fn summary(trial: &Trial) -> String {
    let (forecast, period) = (&trial.forecasts[0], duration(trial.schedule.seconds()));
    let worst = forecast.worst();
    let life = match worst.years {
        Some(_) => format!("{}, at one run in {period}", worst.life()),
        None => "no limit, as the command changed nothing".into(),
    };
    let end = worst
        .runs
        .map(|runs| format!("; {} runs wear the chip out", count(runs as u64)));
    let full = time_until_full(trial, forecast)
        .map(|time| format!("Full  in {time}, as the files grow\n"));
    format!(
        "Life  {life}\nWear  {} erases a run{}\n{}Chip  {}, {:.0}% full\n",
        real(worst.erases),
        end.unwrap_or_default(),
        full.unwrap_or_default(),
        trial
            .snapshot
            .iter()
            .flat_map(facts::identity)
            .collect::<Vec<_>>()
            .join(", "),
        100.0 * forecast.played.reading.fill,
    )
}

/// A row for each filesystem. A column that is empty for all is left out.
fn stacks(trial: &Trial) -> String {
    let headings = [
        "filesystem",
        "on",
        "sent",
        "erases",
        "life",
        "at best",
        "full in",
        "most wear",
    ];
    let row = |forecast: &Forecast| {
        let top = forecast.played.blamed.files.top();
        [
            Some(forecast.played.fs.to_string()),
            Some(forecast.device.clone()),
            Some(format_size(forecast.device_bytes as u64)),
            Some(real(forecast.worst().erases)),
            Some(forecast.worst().life()),
            forecast.best().map(|best| best.life()),
            time_until_full(trial, forecast),
            Some(top.map_or("-".into(), rows::name)),
        ]
    };
    let rows: Vec<_> = trial.forecasts.iter().map(row).collect();
    let shown =
        || (0..headings.len()).filter(|&column| rows.iter().any(|row| row[column].is_some()));
    let cells = |row: &[Option<String>; 8]| {
        shown()
            .map(|column| row[column].clone().unwrap_or("-".into()))
            .collect()
    };
    let lines: Vec<_> = [headings.map(|it| Some(it.into()))]
        .iter()
        .chain(&rows)
        .map(cells)
        .collect();
    let cards = trial.forecasts.iter().any(|it| it.best().is_some());
    format!(
        "Bytes and erases are those of one run, which stands for {}.\n{}\n{}",
        duration(trial.schedule.seconds()),
        if cards {
            "A card's erases and life are those under its worse controller.\n"
        } else {
            ""
        },
        aligned(&lines, 2)
    )
}

/// The top rows of any filesystem, with their share on each.
fn blame(trial: &Trial, kind: &str, least: usize, list: fn(&Blamed) -> &Ranking) -> String {
    let rankings: Vec<_> = trial
        .forecasts
        .iter()
        .map(|it| list(&it.played.blamed))
        .collect();
    let mut top: Vec<&Culprit> = rankings
        .iter()
        .flat_map(|it| &it.0)
        .filter(|row| !row.others)
        .collect();
    top.sort_by(|a, b| b.share.total_cmp(&a.share));
    let mut seen = HashSet::new();
    top.retain(|row| seen.insert(&row.name));
    let named = top.len();
    top.retain(|row| row.share >= NOTABLE);
    if top.len() < least {
        return String::new();
    }
    top.truncate(ROWS);
    let has_rest = top.len() < named || rankings.iter().any(|it| it.0.iter().any(|row| row.others));
    let is_top = |row: &Culprit| !row.others && top.iter().any(|it| it.name == row.name);
    let line = |counts: &dyn Fn(&Culprit) -> bool, name: String| {
        let share = |it: &&Ranking| {
            percent(
                it.0.iter()
                    .filter(|row| counts(row))
                    .fold(0.0, |sum, row| sum + row.share),
            )
        };
        let rows = || {
            rankings[0]
                .0
                .iter()
                .filter(|row| counts(row))
                .map(|row| row.tally)
        };
        let written = format_size(rows().map(|it| it.bytes_written).sum());
        let syncs = count(rows().map(|it| it.syncs).sum());
        rankings
            .iter()
            .map(share)
            .chain([written, syncs, name])
            .collect::<Vec<_>>()
    };
    let names = trial.forecasts.iter().map(|it| it.played.fs.to_string());
    let shares = if rankings.len() == 1 {
        vec!["share".into()]
    } else {
        names.collect()
    };
    let mut lines = vec![[shares, ["written", "syncs", kind].map(String::from).into()].concat()];
    for row in &top {
        let writer = rows::writer(row)
            .filter(|_| trial.forecasts[0].played.blamed.programs.0.len() > 1)
            .map(|it| format!(" ({it})"))
            .unwrap_or_default();
        lines.push(line(
            &|other| !other.others && other.name == row.name,
            rows::name(row) + &writer,
        ));
    }
    lines.extend(has_rest.then(|| line(&|row| !is_top(row), "(others)".into())));
    format!("\n{}", aligned(&lines, 0))
}

pub fn report(args: &Args, trial: &Trial, findings: &Findings) -> String {
    // Filesystems that call for the same remedy get it once.
    let (mut advice, mut remedies) = (String::new(), HashSet::new());
    for forecast in &trial.forecasts {
        let Some(sentence) = trial.advice(forecast) else {
            continue;
        };
        if remedies.insert(sentence.rsplit(": ").next().map(String::from)) {
            let place = (trial.forecasts.len() > 1).then(|| format!("{}: ", forecast.played.fs));
            advice += &format!("{}{sentence}\n", place.unwrap_or_default());
        }
    }
    format!(
        "{}{}{}{}\n{advice}{}{}\n",
        if args.fs.is_empty() {
            summary(trial)
        } else {
            stacks(trial)
        },
        blame(trial, "file", 1, |it| &it.files),
        blame(trial, "folder", 2, |it| &it.folders),
        blame(trial, "program", 1, |it| &it.programs),
        if advice.is_empty() { "" } else { "\n" },
        findings.notes.join("\n"),
    )
}
