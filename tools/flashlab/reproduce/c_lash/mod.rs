//! The C-lash paper: its Table 1's workloads on C-lash, an ideal page map, DFTL and FAST.
//!
//! The text gives its figures as the points where C-lash overtakes a rival, so those are what we
//! compare. What the text leaves open is settled here, once, and named in the report.

mod additions;
mod sweep;
mod workload;

use std::collections::{BTreeMap, BTreeSet};

use cflashfs::Result;
use cflashfs::code::CodeSpec;
use cflashfs::nand::{ChipSpec, Profile};

use crate::parallel;
use crate::plot::Scale;
use crate::report::{Report, Table};
use cflashfs::lab::replay::{Outcome, Scheme, Setup, Simulation};
use sweep::{Metric, SCHEMES, Sweep, title};
use workload::Workload;

const LOGICAL_BYTES: u64 = 1 << 30;
/// The paper says only that there is little free space.
const SPARE_PERCENT: u32 = 3;
/// Six pages is the one fixed size that the text names.
const RANDOM: Workload = Workload {
    sequential: 0,
    local: 0,
    request_pages: 6,
    requests: 60_000,
};

/// In the sweep of this name, C-lash beats a rival at every value above this one, or at all.
type Claim = (&'static str, Metric, Scheme, Option<u32>);

const CLAIMS: [Claim; 23] = {
    use Metric::{Erases, Response, Spread};
    use Scheme::{Dftl, Fast, Ideal};
    [
        ("sequential", Response, Dftl, Some(40)),
        ("sequential", Response, Fast, None),
        ("sequential", Erases, Dftl, Some(50)),
        ("sequential", Erases, Fast, None),
        ("sequential", Spread, Dftl, None),
        ("sequential", Spread, Fast, None),
        ("locality", Response, Dftl, Some(10)),
        ("locality", Response, Fast, None),
        ("locality", Response, Ideal, Some(85)),
        ("locality", Erases, Dftl, Some(20)),
        ("locality", Erases, Ideal, Some(85)),
        ("size", Response, Dftl, Some(6)),
        ("size", Response, Ideal, Some(16)),
        ("size", Erases, Dftl, Some(6)),
        ("size", Erases, Ideal, Some(16)),
        ("count-random", Response, Dftl, Some(60_000)),
        ("count-random", Erases, Dftl, Some(60_000)),
        ("count-random", Spread, Dftl, Some(5000)),
        ("count-random", Spread, Fast, Some(5000)),
        ("count-sequential", Response, Dftl, Some(20_000)),
        ("count-sequential", Erases, Dftl, Some(20_000)),
        ("count-sequential", Spread, Dftl, Some(5000)),
        ("count-sequential", Spread, Fast, Some(5000)),
    ]
};

pub fn run(seed: u64) -> Result<Report> {
    let setup = setup(SPARE_PERCENT, seed)?;
    let mut sweeps = sweeps();
    // Sweeps have some workloads in common.
    let points = sweeps.iter().flat_map(|sweep| &sweep.points);
    let workloads: BTreeSet<Workload> = points.map(|point| point.1).collect();
    let jobs = workloads.iter().flat_map(|&w| SCHEMES.map(|s| (s, w)));
    let outcomes = measure("Table 1's workloads", &setup, &jobs.collect::<Vec<_>>())?;
    let rows: BTreeMap<_, _> = workloads
        .iter()
        .zip(outcomes.chunks(SCHEMES.len()))
        .collect();
    for sweep in &mut sweeps {
        sweep.outcomes = sweep.points.iter().map(|p| rows[&p.1].to_vec()).collect();
    }
    let figures = || {
        sweeps
            .iter()
            .flat_map(|sweep| Metric::ALL.map(|metric| (sweep, metric)))
    };
    let mut tables: Vec<_> = figures()
        .map(|(sweep, metric)| sweep.table(metric))
        .collect();
    tables.extend([
        with_more_spare(seed)?,
        additions::table(&setup),
        claims(&sweeps, &setup),
    ]);
    Ok(Report {
        title: "C-lash: a cache in place of a flash translation layer".into(),
        tables,
        plots: figures()
            .map(|(sweep, metric)| sweep.plot(metric))
            .collect(),
    })
}

fn setup(spare_percent: u32, seed: u64) -> Result<Setup> {
    let size = LOGICAL_BYTES + LOGICAL_BYTES * u64::from(spare_percent) / 100;
    let chip = ChipSpec::new(Profile::load("slc-2k")?, size, false)?;
    let blocks = (LOGICAL_BYTES / chip.profile.block_size()) as u32;
    Ok(Setup {
        dirty: true,
        seed,
        ..Setup::new(chip, blocks)
    })
}

fn sweeps() -> [Sweep; 5] {
    let sweep =
        |name, title, parameter, scale, values: Vec<u32>, vary: fn(u32) -> Workload| Sweep {
            name,
            title,
            parameter,
            scale,
            points: values
                .into_iter()
                .map(|value| (value, vary(value)))
                .collect(),
            outcomes: Vec::new(),
        };
    let counts = vec![5000, 10_000, 20_000, 40_000, 60_000, 80_000, 120_000];
    [
        sweep(
            "sequential",
            "Figure 3, sequential rate",
            "sequential (%)",
            Scale::Linear,
            (0..=100).step_by(5).collect(),
            |sequential| Workload {
                sequential,
                ..RANDOM
            },
        ),
        sweep(
            "locality",
            "Figure 3, spatial locality",
            "local (%)",
            Scale::Linear,
            (0..=100).step_by(10).collect(),
            |local| Workload { local, ..RANDOM },
        ),
        sweep(
            "size",
            "Figure 3, request size at 20% locality",
            "pages",
            Scale::Log,
            (0..8).map(|power| 1 << power).collect(),
            |request_pages| Workload {
                request_pages,
                local: 20,
                ..RANDOM
            },
        ),
        sweep(
            "count-random",
            "Figure 4, random requests",
            "requests",
            Scale::Linear,
            counts.clone(),
            |requests| Workload { requests, ..RANDOM },
        ),
        sweep(
            "count-sequential",
            "Figure 4, sequential requests",
            "requests",
            Scale::Linear,
            counts,
            |requests| Workload {
                requests,
                sequential: 100,
                ..RANDOM
            },
        ),
    ]
}

/// Every scheme gets the same requests for a workload, since they follow from the seed alone.
fn measure(label: &str, setup: &Setup, jobs: &[(Scheme, Workload)]) -> Result<Vec<Outcome>> {
    let outcomes = parallel::map(label, 0, jobs, |&(scheme, workload), _| {
        let page_size = setup.chip.profile.page_size as u64;
        let pages = (setup.logical_bytes() / page_size) as u32;
        let mut simulation = Simulation::new(setup, scheme, &CodeSpec::None)?;
        let mut requests = workload.generate(pages, page_size, setup.seed);
        requests.try_for_each(|request| simulation.serve(&request))?;
        simulation.finish()
    });
    outcomes.into_iter().collect()
}

/// cflashfs's own mappings need more spare blocks, so they meet the others on a larger chip.
fn with_more_spare(seed: u64) -> Result<Table> {
    const SPARE_PERCENT: u32 = 12;
    let setup = setup(SPARE_PERCENT, seed)?;
    let schemes = [Scheme::Block, Scheme::Page].into_iter().chain(SCHEMES);
    let workload = Workload {
        sequential: 50,
        ..RANDOM
    };
    let jobs: Vec<_> = schemes.map(|scheme| (scheme, workload)).collect();
    let mut table = Table::new(
        "c-lash-product",
        &format!(
            "Not in the paper: {}% sequential, with {SPARE_PERCENT}% spare blocks for all",
            workload.sequential
        ),
        &["scheme", "response (ms)", "erases", "spread"],
    );
    for (&(scheme, _), outcome) in jobs
        .iter()
        .zip(measure("cflashfs's mappings", &setup, &jobs)?)
    {
        let cells = Metric::ALL.map(|metric| metric.cell(&outcome));
        table.row([title(scheme).into()].into_iter().chain(cells));
    }
    Ok(table)
}

fn claims(sweeps: &[Sweep], setup: &Setup) -> Table {
    let columns = ["study", "measure", "rival", "paper", "ours", "holds"];
    let mut table = Table::new("c-lash-claims", "Where C-lash beats each rival", &columns);
    for sweep in sweeps {
        let values: Vec<u32> = sweep.points.iter().map(|point| point.0).collect();
        for (name, metric, rival, above) in CLAIMS.into_iter().filter(|c| c.0 == sweep.name) {
            let wins = sweep.wins(rival, metric);
            let mut claimed = values.iter().filter(|&&value| Some(value) > above);
            table.row([
                name.into(),
                metric.name().into(),
                title(rival).into(),
                above
                    .map_or("always".into(), |value| format!("above {value}"))
                    .into(),
                describe(&wins, &values).into(),
                claimed.all(|value| wins.contains(value)).into(),
            ]);
        }
    }
    table.note("A claim holds if C-lash wins at every measured point that the claim covers.");
    table.note(
        "From the paper: slc-2k, 1 GiB, all dirty, 60000 requests, 80% writes, 200 ms apart.",
    );
    table.note(format!(
        "Our choices: {SPARE_PERCENT}% spare blocks, {} pages a request, {} cached entries for DFTL,",
        RANDOM.request_pages,
        setup.dftl_entries()
    ));
    table.note("spread as deviation over mean, and 5000 as the paper's \"extremely small\" count.");
    table
}

/// `wins` in words, as runs of neighbours among `values`.
fn describe(wins: &[u32], values: &[u32]) -> String {
    let runs = values
        .split(|value| !wins.contains(value))
        .filter_map(|run| match run {
            [] => None,
            _ if run == values => Some("always".to_owned()),
            [only] => Some(format!("at {only}")),
            [first, .., last] => Some(format!("{first} to {last}")),
        });
    let runs: Vec<_> = runs.collect();
    if runs.is_empty() {
        "never".to_owned()
    } else {
        runs.join(", ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wins_are_told_as_runs() {
        let values = [1, 2, 4, 8];
        assert_eq!(describe(&values, &values), "always");
        assert_eq!(describe(&[], &values), "never");
        assert_eq!(describe(&[1, 4, 8], &values), "at 1, 4 to 8");
    }

    /// The paper counts fewer than ten erases for C-lash at 100% locality.
    #[test]
    fn c_lash_absorbs_a_wholly_local_workload() {
        let local = Workload {
            local: 100,
            ..RANDOM
        };
        let setup = setup(SPARE_PERCENT, 1).unwrap();
        let outcomes = measure("test", &setup, &[(Scheme::CLash, local)]).unwrap();
        assert!((1..10).contains(&outcomes[0].erases), "{outcomes:?}");
    }
}
