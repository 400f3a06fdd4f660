//! The notes under a replay's table: one on each thing that could make its figures mislead.

use super::job::{Configuration, Experiment};
use super::output::Findings;
use super::row::Row;
use super::scheme::{Scheme, Setup};

/// What the schemes and codes of an experiment assume.
pub fn assumptions(experiment: &Experiment) -> Vec<String> {
    let all = &experiment.configurations;
    let entries = |run: &Configuration| {
        Setup::new(experiment.chip_for(run), run.logical_blocks).dftl_entries()
    };
    let dftl = || {
        all.iter()
            .filter(|run| run.scheme == Scheme::Dftl)
            .map(entries)
    };
    let dftl = dftl().min().zip(dftl().max()).map(|(least, most)| {
        let entries = if least == most {
            least.to_string()
        } else {
            format!("{least} to {most}")
        };
        format!("DFTL caches {entries} entries, as many as FAST's maps have.")
    });
    let baselines = all.iter().any(|run| run.scheme.mapping().is_none());
    let rewrites = all.iter().any(|run| run.code.is_rewrite());
    let notes = [
        baselines
            .then(|| "Only page and block take a code, and only they pay for crash safety.".into()),
        dftl,
        experiment.card.as_ref().map(|card| {
            format!(
                "The years assume that the card is full, that this pace goes on day and night, and \
                 that its controller works like the scheme. Also assumed: {}.",
                card.assumptions()
            )
        }),
        rewrites
            .then(|| "Rewrite codes assume more programs of a page than datasheets allow.".into()),
    ];
    notes.into_iter().flatten().collect()
}

fn is_overloaded(row: &Row) -> bool {
    let busy = row
        .outcome
        .mean_service_us
        .map(|us| us / 1e6 * row.outcome.requests as f64);
    row.seconds.is_some() && busy > row.seconds
}

/// What the figures themselves give reason to say.
pub fn cautions(found: &Findings) -> Vec<String> {
    let schemes_where = |test: &dyn Fn(&Row) -> bool| {
        let rows = found.results.iter().filter(|row| test(row));
        let mut names: Vec<&str> = rows.map(|row| &*row.ftl).collect();
        names.dedup();
        (!names.is_empty()).then(|| names.join(", "))
    };
    let at_one_instant = found.trace.is_some_and(|trace| {
        trace.time_unit.is_some() && trace.duration_ns == 0 && trace.requests() > 1
    });
    let endurance = found.chip.profile.endurance;
    let worn = |row: &Row| {
        let seeds = row.runs.iter().map(|run| &run.outcome);
        seeds
            .chain([&row.outcome])
            .any(|outcome| outcome.wear.max > endurance)
    };
    let notes = [
        (at_one_instant || found.results.iter().any(is_overloaded)).then(|| {
            "Requests come faster than some schemes serve them, so their response time is \
             mostly queueing. Compare the service times."
                .into()
        }),
        (!found.chip.dirty && found.results.iter().any(|row| row.outcome.requests > 0)).then(|| {
            "On a blank chip, unwritten pages are read for nothing, and only page and block erase a \
             block before its first use. --dirty starts every scheme from a full chip, and --steady \
             from its steady state."
                .into()
        }),
        schemes_where(&worn).filter(|_| found.card.is_none()).map(|schemes| {
            format!(
                "The worst block is past the chip's endurance of {endurance} erases under: {schemes}. \
                 No block fails in a replay; on a real chip, some would have."
            )
        }),
        schemes_where(&|row| row.warmup.is_some_and(|warmup| !warmup.settled)).map(|schemes| {
            format!("The cost had not settled when the longest warm-up ended, under: {schemes}.")
        }),
        schemes_where(&|row| found.card.is_some() && row.years.is_none()).map(|schemes| {
            format!("The requests took no time or erased nothing, so there are no years under: {schemes}.")
        }),
        (found.trace.is_some() && found.settings.steady).then(|| {
            "The trace was repeated, so it rewrites its own addresses and no others. A short \
             trace may thus cost less than the device's real work."
                .into()
        }),
        (found.trace.is_some() && found.settings.seeds > 1).then(|| {
            "A trace is the same under every seed, and only its data differs. The intervals say \
             nothing about other traces."
                .into()
        }),
    ];
    notes.into_iter().flatten().collect()
}
