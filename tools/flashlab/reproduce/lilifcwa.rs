//! The LILIFCWA paper: write deficiency ratios of ILIFC, LILIFC and the three versions of
//! LILIFCWA, in a block of 2,048 cells of 8 levels.

use cflashfs::Result;
use cflashfs::code::{Absorption, Indexless, IndexlessSpec, Variant};
use fastrand::Rng;

use crate::parallel;
use crate::plot::Plot;
use crate::report::{Cell, Report, Table};

const CELLS: usize = 2048;
const LEVELS: u8 = 8;
const RUNS: usize = 100;
/// How far a ratio may be from the paper's and still match. ILIFC, which leaves nothing to
/// interpret, differs by up to 6%.
const MATCH_PERCENT: f64 = 10.0;
const SCHEMES: [(&str, Variant); 5] = [
    ("ILIFC", Variant::Ilifc),
    ("LILIFC", Variant::Lilifc),
    ("LILIFCWA 1", Variant::Lilifcwa(Absorption::NextLayer)),
    ("LILIFCWA 2", Variant::Lilifcwa(Absorption::First)),
    ("LILIFCWA 3", Variant::Lilifcwa(Absorption::Cheapest)),
];
/// The places in `SCHEMES` of Table 2's columns.
const COMPARED: [usize; 3] = [0, 1, 4];

/// The paper's Table 2: k, and the ratios of ILIFC, LILIFC and LILIFCWA version 3.
const TABLE_2: [(usize, [f64; 3]); 20] = [
    (4, [0.00298, 0.00030, 0.00030]),
    (8, [0.01329, 0.00170, 0.00170]),
    (12, [0.03484, 0.00820, 0.00820]),
    (16, [0.05064, 0.00777, 0.00777]),
    (20, [0.06617, 0.01679, 0.01679]),
    (24, [0.14921, 0.02234, 0.02234]),
    (28, [0.22110, 0.02770, 0.02770]),
    (32, [0.10012, 0.03316, 0.03316]),
    (36, [0.35625, 0.06219, 0.06107]),
    (40, [0.24431, 0.07004, 0.06519]),
    (44, [0.13187, 0.09712, 0.08715]),
    (48, [0.99292, 0.99292, 0.29879]),
    (52, [0.99467, 0.99467, 0.56061]),
    (56, [0.99598, 0.99598, 0.95070]),
    (60, [0.99658, 0.99658, 0.98696]),
    (64, [0.99696, 0.99696, 0.99273]),
    (68, [0.99731, 0.99731, 0.99548]),
    (72, [0.99749, 0.99749, 0.99605]),
    (76, [0.99782, 0.99782, 0.99698]),
    (80, [0.99791, 0.99791, 0.99713]),
];

/// The paper's Table 3: the updates, and the sum of LILIFC's ratio less version 3's.
const TABLE_3: [(Updates, f64); 9] = [
    (Updates::Uniform, 1.20652),
    (Updates::Dominated(30), 1.48178),
    (Updates::Dominated(50), 1.71994),
    (Updates::Dominated(60), 1.67873),
    (Updates::Dominated(65), 1.69893),
    (Updates::Dominated(70), 1.71788),
    (Updates::Dominated(80), 1.90789),
    (Updates::Dominated(90), 2.07328),
    (Updates::Dominated(95), 2.16216),
];
const TABLE_3_K: [usize; 13] = [24, 28, 32, 36, 40, 44, 48, 52, 56, 60, 64, 68, 72];

const FIGURE_5: [Updates; 4] = [
    Updates::Uniform,
    Updates::Dominated(30),
    Updates::Dominated(50),
    Updates::Dominated(70),
];

/// Which bit an update flips.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Updates {
    Uniform,
    /// One bit takes this percentage, and the others share the rest.
    Dominated(u8),
}

impl Updates {
    fn draw(self, k: usize, rng: &mut Rng) -> u16 {
        match self {
            Self::Uniform => rng.u16(..k as u16),
            Self::Dominated(percent) if rng.u8(..100) < percent => 0,
            Self::Dominated(_) => rng.u16(1..k as u16),
        }
    }

    fn label(self) -> String {
        match self {
            Self::Uniform => "uniform".to_owned(),
            Self::Dominated(percent) => format!("{percent}% dominated"),
        }
    }
}

/// The mean ratio of each scheme, at one distribution and k.
struct Point {
    updates: Updates,
    k: usize,
    ratios: [f64; SCHEMES.len()],
}

/// 1 − t / (n(q − 1)), where t counts the updates before the block needs an erase.
fn deficiency(scheme: Variant, updates: Updates, k: usize, mut rng: Rng) -> f64 {
    let code = Indexless::new(IndexlessSpec {
        variant: scheme,
        k,
        n: CELLS,
        levels: LEVELS,
    });
    let mut block = code.erased();
    let t = (0..)
        .take_while(|_| code.flip(&mut block, updates.draw(k, &mut rng)))
        .count();
    1.0 - t as f64 / (CELLS * usize::from(LEVELS - 1)) as f64
}

/// In each run, every scheme sees the same updates.
fn measure(seed: u64, runs: usize, jobs: &[(Updates, usize)]) -> Vec<Point> {
    parallel::map("lilifcwa", seed, jobs, |&(updates, k), rng| {
        let sequences: Vec<Rng> = (0..runs).map(|_| rng.fork()).collect();
        let ratios = SCHEMES.map(|(_, scheme)| {
            let ratios = sequences
                .iter()
                .map(|rng| deficiency(scheme, updates, k, rng.clone()));
            ratios.sum::<f64>() / runs as f64
        });
        Point { updates, k, ratios }
    })
}

fn curve(points: &[Point], updates: Updates) -> impl Iterator<Item = &Point> {
    points.iter().filter(move |point| point.updates == updates)
}

/// Table 3's sum of differences.
fn gap(points: &[Point], updates: Updates) -> f64 {
    let points = curve(points, updates).filter(|point| TABLE_3_K.contains(&point.k));
    points
        .map(|point| point.ratios[COMPARED[1]] - point.ratios[COMPARED[2]])
        .sum()
}

fn table_2(points: &[Point]) -> Table {
    let names = COMPARED.map(|scheme| {
        [
            SCHEMES[scheme].0.to_owned(),
            format!("paper {}", SCHEMES[scheme].0),
        ]
    });
    let columns = [&["k".to_owned()], names.as_flattened()].concat();
    let mut table = Table::new(
        "lilifcwa-table-2",
        "Table 2: write deficiency ratio under uniform updates",
        &columns,
    );
    for (point, (k, paper)) in curve(points, Updates::Uniform).zip(TABLE_2) {
        let pairs = COMPARED
            .into_iter()
            .zip(paper)
            .flat_map(|(scheme, paper)| [point.ratios[scheme], paper]);
        table.row(
            [k.into()]
                .into_iter()
                .chain(pairs.map(|ratio| Cell::real(ratio, 5))),
        );
    }
    table.note(format!("The ratio is 1 − t / (n(q − 1)), with n = {CELLS} and q = {LEVELS}. Lower is better. Mean of {RUNS} runs."));
    for (column, scheme) in COMPARED.into_iter().enumerate() {
        table.note(verdict(points, scheme, column));
    }
    table
}

/// Whether one of Table 2's columns is reproduced, and where it is not.
fn verdict(points: &[Point], scheme: usize, column: usize) -> String {
    let rows = curve(points, Updates::Uniform).zip(TABLE_2);
    let errors =
        rows.map(|(point, (k, paper))| (k, 100.0 * (point.ratios[scheme] / paper[column] - 1.0)));
    let misses: Vec<_> = errors
        .filter(|(_, error)| error.abs() > MATCH_PERCENT)
        .collect();
    let name = SCHEMES[scheme].0;
    if misses.is_empty() {
        return format!("{name} is reproduced: within {MATCH_PERCENT}% of the paper at every k.");
    }
    let errors = || misses.iter().map(|miss| miss.1);
    let (least, most) = (
        errors().fold(f64::MAX, f64::min),
        errors().fold(f64::MIN, f64::max),
    );
    let range = match misses.len() {
        1 => format!("{least:+.0}%"),
        _ => format!("{least:+.0}% to {most:+.0}%"),
    };
    let places: Vec<_> = misses.iter().map(|miss| miss.0.to_string()).collect();
    format!(
        "{name} is reproduced in part: it differs from the paper by {range} at k = {}, and by at most {MATCH_PERCENT}% elsewhere.",
        places.join(", ")
    )
}

fn table_3(points: &[Point]) -> (Table, Plot) {
    let title = "Table 3: LILIFC's ratio less that of LILIFCWA 3";
    let mut table = Table::new(
        "lilifcwa-table-3",
        title,
        &["updates", "sum", "paper sum", "mean", "paper mean"],
    );
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for (updates, paper) in TABLE_3 {
        let sum = gap(points, updates);
        let [mean, paper_mean] = [sum, paper].map(|sum| sum / TABLE_3_K.len() as f64);
        let figures = [sum, paper, mean, paper_mean].map(|figure| Cell::real(figure, 5));
        table.row([updates.label().into()].into_iter().chain(figures));
        let percent = match updates {
            Updates::Uniform => 0.0,
            Updates::Dominated(percent) => percent.into(),
        };
        ours.push((percent, mean));
        theirs.push((percent, paper_mean));
    }
    table.note("Over k = 24, 28, …, 72.");
    let mut plot = Plot::new(
        "lilifcwa-table-3",
        title,
        "updates of the dominant bit (%); 0 is uniform",
        "mean difference",
    );
    plot.line("measured", ours);
    plot.reference("paper", theirs);
    (table, plot)
}

fn figure_5(points: &[Point], updates: Updates, letter: char) -> (Table, Plot) {
    let name = format!("lilifcwa-figure-5{letter}");
    let title = format!("Figure 5({letter}): {} updates", updates.label());
    let columns = [&["k"], &SCHEMES.map(|scheme| scheme.0)[..]].concat();
    let mut table = Table::new(&name, &title, &columns);
    for point in curve(points, updates) {
        table.row(
            [point.k.into()]
                .into_iter()
                .chain(point.ratios.map(|ratio| Cell::real(ratio, 5))),
        );
    }
    let mut plot = Plot::new(&name, &title, "bits in a word, k", "write deficiency ratio");
    for (scheme, (label, _)) in SCHEMES.into_iter().enumerate() {
        plot.line(
            label,
            curve(points, updates).map(|point| (point.k as f64, point.ratios[scheme])),
        );
        if let (Updates::Uniform, Some(column)) =
            (updates, COMPARED.iter().position(|&s| s == scheme))
        {
            plot.reference(
                &format!("{label}, paper"),
                TABLE_2.map(|(k, paper)| (k as f64, paper[column])),
            );
        }
    }
    (table, plot)
}

pub fn run(seed: u64) -> Result<Report> {
    // The paper goes on to k = 1024, but past 96 every curve has flattened at 1.
    let wanted =
        |&(updates, k): &(Updates, usize)| FIGURE_5.contains(&updates) || TABLE_3_K.contains(&k);
    let grid = (4..=96)
        .step_by(4)
        .flat_map(|k| TABLE_3.map(|(updates, _)| (updates, k)));
    let points = measure(seed, RUNS, &grid.filter(wanted).collect::<Vec<_>>());
    let figures = FIGURE_5
        .into_iter()
        .zip('a'..)
        .map(|(updates, letter)| figure_5(&points, updates, letter));
    let (mut tables, plots): (Vec<_>, _) = [table_3(&points)].into_iter().chain(figures).unzip();
    tables.insert(0, table_2(&points));
    Ok(Report {
        title: "LILIFCWA: layered indexless codes with absorption".to_owned(),
        tables,
        plots,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn table_2_is_matched_in_part_and_absorption_never_loses() {
        let points = measure(1, RUNS, &TABLE_2.map(|(k, _)| (Updates::Uniform, k)));
        for (point, (k, paper)) in points.iter().zip(TABLE_2) {
            let [ilifc, lilifc, absorbing] = COMPARED.map(|scheme| point.ratios[scheme]);
            assert!((ilifc - paper[0]).abs() <= 0.02, "k = {k}: ILIFC {ilifc}");
            assert!(
                (lilifc - paper[1]).abs() <= 0.02,
                "k = {k}: LILIFC {lilifc}"
            );
            assert!(
                absorbing <= lilifc.min(paper[2] + 0.05),
                "k = {k}: LILIFCWA {absorbing}"
            );
        }
        assert!(verdict(&points, COMPARED[0], 0).contains("is reproduced: within"));
        assert!(verdict(&points, COMPARED[2], 2).contains("in part"));
    }

    #[test]
    fn the_gap_grows_from_uniform_to_dominated_updates() {
        let ends = [Updates::Uniform, Updates::Dominated(95)];
        let points = measure(
            1,
            20,
            ends.map(|updates| TABLE_3_K.map(|k| (updates, k)))
                .as_flattened(),
        );
        let [uniform, dominated] = ends.map(|updates| gap(&points, updates));
        assert!(
            0.0 < uniform && uniform < dominated,
            "{uniform}, {dominated}"
        );
    }
}
