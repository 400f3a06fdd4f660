//! The floating codes paper: each code's guaranteed t, beside its theorem and the bounds.
//!
//! The composite codes are the library's, as a mount uses them. The other constructions are only
//! here. Constructions and theorems keep the paper's numbers.

mod bounds;
mod covering;
mod cyclic;
mod indexed;
mod search;
#[cfg(test)]
mod tests;

use cflashfs::code::BitUpdate;
use cflashfs::code::floating::Composite;
use cflashfs::{Error, Result};
use fastrand::Rng;

use crate::parallel;
use crate::plot::Plot;
use crate::report::{Cell, Report, Table};
use bounds::{Parameters, Theorem3, least_index_cells};
use covering::{CoveringCode, LargeAlphabet};
use cyclic::Cyclic;
use indexed::{Index, Indexed};
use search::{Guarantee, guaranteed_rewrites};

const EXHAUSTIVE: usize = usize::MAX;
/// The cell states that a search keeps at each depth, where there are too many for all.
const WIDTH: usize = 200;
/// The same for indexed codes, whose states are long, and for choosing among codes.
const NARROW: usize = 16;
const RANDOM_RUNS: usize = 200;
const LEVELS: u8 = 4;
/// For each k, the numbers of its construction and its theorem.
const COMPOSITES: [(usize, u32, u32); 4] = [(3, 16, 18), (4, 7, 9), (5, 19, 21), (6, 22, 24)];
/// Figure 4, at q = 8: n, k, l, the paper's t and its upper bound.
const FIGURE_4: [[usize; 5]; 12] = [
    [20, 5, 2, 49, 126],
    [60, 5, 2, 223, 406],
    [100, 5, 2, 465, 686],
    [20, 2, 4, 49, 122],
    [60, 2, 4, 223, 402],
    [100, 2, 4, 465, 682],
    [20, 2, 8, 16, 94],
    [60, 2, 8, 121, 374],
    [100, 2, 8, 265, 654],
    [20, 5, 4, 14, 91],
    [60, 5, 4, 85, 371],
    [100, 5, 4, 248, 651],
];

/// A code under a name.
struct Subject {
    name: String,
    code: Box<dyn BitUpdate>,
}

impl Subject {
    fn new(name: impl Into<String>, code: impl BitUpdate + 'static) -> Self {
        Self {
            name: name.into(),
            code: Box::new(code),
        }
    }

    fn size(&self) -> Parameters {
        Parameters::of(&*self.code)
    }

    fn search(&self, width: usize) -> Guarantee {
        guaranteed_rewrites(&*self.code, width)
    }

    /// The mean number of rewrites before an erase, when each changes a random variable.
    fn random_rewrites(&self, rng: &mut Rng) -> f64 {
        let (code, size) = (&*self.code, self.size());
        let mut rewrites = 0;
        for _ in 0..RANDOM_RUNS {
            let (mut cells, mut word) = (vec![0; size.n], vec![0; size.k]);
            loop {
                let index = rng.usize(..size.k);
                word[index] = (word[index] + rng.usize(1..size.l)) % size.l;
                if !code.update(&mut cells, index, word[index] as u8) {
                    break;
                }
                rewrites += 1;
            }
        }
        f64::from(rewrites) / RANDOM_RUNS as f64
    }
}

/// What a theorem says of a code's t.
struct Claim {
    subject: Subject,
    theorem: u32,
    t: usize,
    /// Otherwise `t` is a lower bound.
    exact: bool,
}

impl Claim {
    fn composite(k: usize, n: usize, q: u8) -> Result<Self> {
        let code = Composite::new(k, n, q)?;
        let (_, construction, theorem) = COMPOSITES[k - 3];
        Ok(Self {
            subject: Subject::new(format!("Construction {construction}"), code),
            theorem,
            t: code.claimed_rewrites(),
            exact: k <= 4,
        })
    }

    fn allows(&self, t: usize) -> bool {
        t == self.t || (t > self.t && !self.exact)
    }
}

pub fn run(seed: u64) -> Result<Report> {
    let (large, large_plot) = large_sizes(seed)?;
    let (small, small_plot) = small_sizes(seed)?;
    Ok(Report {
        title: "Floating codes: t rewrites of k variables (l values) in n cells (q levels)".into(),
        tables: vec![small, large, indexed(seed)?, theorem_3()?, figure_4(seed)?],
        plots: vec![small_plot, large_plot],
    })
}

fn small_claims() -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for (n, q) in [(3, 4), (3, 8), (5, 4), (8, 8)] {
        let code = Cyclic::new(n, q)?;
        claims.push(Claim {
            subject: Subject::new("Construction 4", code),
            theorem: 5,
            t: code.claimed_rewrites(),
            exact: true,
        });
    }
    for (k, ..) in COMPOSITES {
        for n in [5, 7, 9, 12, 15, 18, 21, 24] {
            if n >= Composite::least_cells(k) {
                claims.push(Claim::composite(k, n, LEVELS)?);
            }
        }
    }
    for (name, covering) in [
        ("repetition (3, 1)", CoveringCode::repetition(3)?),
        ("repetition (5, 1)", CoveringCode::repetition(5)?),
        ("Hamming (7, 4)", CoveringCode::hamming(3)?),
        ("Golay (23, 12)", CoveringCode::golay()),
    ] {
        let binary = Cyclic::new(covering.length(), LEVELS)?;
        claims.push(Claim {
            t: binary.claimed_rewrites() / covering.radius(),
            subject: Subject::new(name, LargeAlphabet::new(covering, binary)?),
            theorem: 15,
            exact: false,
        });
    }
    Ok(claims)
}

/// Draws a curve over n for each composite code, beside its theorem. `y` takes n and t.
fn plot_composites(plot: &mut Plot, found: &[(&Claim, usize)], y: impl Fn(f64, f64) -> f64) {
    for (k, _, theorem) in COMPOSITES {
        let found = || found.iter().filter(|(claim, _)| claim.theorem == theorem);
        let point = |claim: &Claim, t: usize| {
            let n = claim.subject.size().n as f64;
            (n, y(n, t as f64))
        };
        plot.line(&format!("k = {k}"), found().map(|&(c, t)| point(c, t)));
        if found().any(|(claim, _)| claim.t > 0) {
            let claimed = found().filter(|(claim, _)| claim.t > 0);
            let label = format!("Theorem {theorem}");
            plot.reference(&label, claimed.map(|(claim, _)| point(claim, claim.t)));
        }
    }
}

fn small_sizes(seed: u64) -> Result<(Table, Plot)> {
    let claims = small_claims()?;
    let results = parallel::map("exhaustive search", seed, &claims, |claim, rng| {
        let subject = &claim.subject;
        (subject.search(EXHAUSTIVE), subject.random_rewrites(rng))
    });
    let mut table = Table::new(
        "floating-theorems",
        "Guaranteed t, by a search of every sequence of rewrites",
        &[
            "code", "k", "l", "n", "q", "t", "paper", "is", "theorem", "holds", "bound", "random",
        ],
    );
    let mut found = Vec::new();
    for (claim, (guarantee, random)) in claims.iter().zip(results) {
        let (size, t) = (claim.subject.size(), guarantee.at_least);
        found.push((claim, t));
        table.row([
            claim.subject.name.as_str().into(),
            size.k.into(),
            size.l.into(),
            size.n.into(),
            size.q.into(),
            t.into(),
            claim.t.into(),
            if claim.exact { "exact" } else { "least" }.into(),
            claim.theorem.into(),
            claim.allows(t).into(),
            size.theorem_3_bound(Theorem3::Corrected).into(),
            Cell::real(random, 1),
        ]);
    }
    table.note("bound: Theorem 3, corrected. Where paper is 0, its theorem says nothing.");
    table.note(format!(
        "random: the mean of {RANDOM_RUNS} random sequences."
    ));
    table.note("The covering codes (Construction 13) run on Construction 4. The Golay row");
    table.note("searches 255 of the code's 2,048 values.");
    let title = format!("Guaranteed rewrites, by exhaustive search (q = {LEVELS})");
    let mut plot = Plot::new("floating-theorems", &title, "cells, n", "rewrites, t");
    plot_composites(&mut plot, &found, |_, t| t);
    Ok((table, plot))
}

fn large_sizes(seed: u64) -> Result<(Table, Plot)> {
    let claims = COMPOSITES
        .iter()
        .flat_map(|&(k, ..)| [16, 32, 64, 128, 256].map(|n| Claim::composite(k, n, LEVELS)))
        .collect::<Result<Vec<_>>>()?;
    let results = parallel::map("large codes", seed, &claims, |claim, _| {
        claim.subject.search(WIDTH).at_most
    });
    let mut table = Table::new(
        "floating-large",
        &format!("The worst sequence found in larger codes (q = {LEVELS})"),
        &[
            "code",
            "k",
            "n",
            "worst found",
            "paper",
            "agrees",
            "bound",
            "share",
        ],
    );
    let share = |n: f64, t: f64| t / (n * f64::from(LEVELS - 1));
    let found: Vec<_> = claims.iter().zip(results).collect();
    for &(claim, worst) in &found {
        let size = claim.subject.size();
        table.row([
            claim.subject.name.as_str().into(),
            size.k.into(),
            size.n.into(),
            worst.into(),
            claim.t.into(),
            claim.allows(worst).into(),
            size.theorem_3_bound(Theorem3::Corrected).into(),
            Cell::real(share(size.n as f64, worst as f64), 3),
        ]);
    }
    table.note(format!(
        "The search keeps {WIDTH} cell states at each depth, so t may be lower."
    ));
    table.note("share: of n(q - 1). The paper claims that it tends to 1.");
    let title = format!("Share of the cells' levels used in the worst case found (q = {LEVELS})");
    let mut plot = Plot::new("floating-large", &title, "cells, n", "t / n(q − 1)");
    plot_composites(&mut plot, &found, share);
    Ok((table, plot))
}

fn indexed(seed: u64) -> Result<Table> {
    const A: usize = 3;
    let sizes = [(7, 4), (7, 6), (12, 12), (24, 24), (36, 36)];
    let mut codes = Vec::new();
    for (name, index) in [
        ("labels", Index::Labels),
        ("permutation", Index::Permutation),
    ] {
        for (group, b) in sizes {
            let code = Indexed::new(Composite::new(4, group, LEVELS)?, A, b, index)?;
            codes.push((group, b, code.index_cells(), Subject::new(name, code)));
        }
    }
    let results = parallel::map("indexed codes", seed, &codes, |(.., subject), _| {
        subject.search(NARROW).at_most
    });
    let mut table = Table::new(
        "floating-indexed",
        &format!("Construction 10: 12 variables in {A} groups under Construction 7 (q = {LEVELS})"),
        &[
            "index",
            "groups",
            "group cells",
            "index cells",
            "Theorem 12",
            "n",
            "worst found",
            "share",
        ],
    );
    for ((group, b, index_cells, subject), worst) in codes.iter().zip(results) {
        let size = subject.size();
        table.row([
            subject.name.as_str().into(),
            (*b).into(),
            (*group).into(),
            (*index_cells).into(),
            least_index_cells(A, *b, size.q).into(),
            size.n.into(),
            worst.into(),
            Cell::real(worst as f64 / (size.n * (size.q - 1)) as f64, 3),
        ]);
    }
    table.note("Theorem 12: the fewest index cells of any scheme.");
    Ok(table)
}

fn theorem_3() -> Result<Table> {
    let mut table = Table::new(
        "floating-bound",
        "Theorem 3's upper bound on t",
        &[
            "n",
            "q",
            "k",
            "l",
            "as printed",
            "paper",
            "corrected",
            "earlier bound",
            "t of a code",
        ],
    );
    let example = Parameters {
        n: 4,
        q: 8,
        k: 4,
        l: 4,
    };
    let code = LargeAlphabet::new(CoveringCode::repetition(3)?, Cyclic::new(3, LEVELS)?)?;
    let reached = guaranteed_rewrites(&code, EXHAUSTIVE).exact();
    for (size, paper, t) in [
        (example, Some(11), None),
        (Parameters::of(&code), None, reached),
    ] {
        table.row([
            size.n.into(),
            size.q.into(),
            size.k.into(),
            size.l.into(),
            size.theorem_3_bound(Theorem3::AsPrinted).into(),
            paper.into(),
            size.theorem_3_bound(Theorem3::Corrected).into(),
            size.earlier_bound().into(),
            t.into(),
        ]);
    }
    table.note("The code is the (3, 1) repetition map on Construction 4. For l > 2 the printed");
    table.note("theorem counts the old word among the results of a rewrite; corrected does not.");
    Ok(table)
}

/// The paper's constructions that hold k variables of l values in at most n cells.
fn candidates(Parameters { n, q, k, l }: Parameters) -> Result<Vec<Subject>> {
    fn covered(name: String, l: usize, code: impl BitUpdate + 'static) -> Result<Subject> {
        let hamming = CoveringCode::hamming(l.ilog2() as usize)?;
        Ok(Subject::new(name, LargeAlphabet::new(hamming, code)?))
    }
    let (bits, q) = (k * (l - 1), q as u8);
    if let Ok(code) = Composite::new(bits, n, q) {
        let name = format!("Construction {}", COMPOSITES[bits - 3].1);
        return Ok(vec![match l {
            2 => Subject::new(name, code),
            _ => covered(name, l, code)?,
        }]);
    }
    let mut subjects = vec![covered("Construction 4".into(), l, Cyclic::new(bits, q)?)?];
    for (size, construction, _) in COMPOSITES {
        let a = bits.div_ceil(size);
        for b in a..=n / Composite::least_cells(size) {
            // A label is one cell, since a <= q.
            let Ok(group) = Composite::new(size, (n - (b - a)) / b, q) else {
                continue;
            };
            let name = format!("10: {b} groups under {construction}");
            subjects.push(covered(name, l, Indexed::new(group, a, b, Index::Labels)?)?);
        }
    }
    subjects.retain(|subject| subject.size().k == k);
    Ok(subjects)
}

fn figure_4(seed: u64) -> Result<Table> {
    let row = |&[n, k, l, paper, paper_bound]: &[usize; 5], _: &mut Rng| -> Result<_> {
        let size = Parameters { n, q: 8, k, l };
        let best = (candidates(size)?.into_iter())
            .max_by_key(|subject| subject.search(NARROW).at_most)
            .ok_or_else(|| Error::Invalid(format!("no floating code fits {size:?}")))?;
        // One composite code in 20 cells has few enough states for all.
        let found = best.search(if n <= 20 && k * (l - 1) <= 6 {
            EXHAUSTIVE
        } else {
            WIDTH
        });
        Ok([
            n.into(),
            k.into(),
            l.into(),
            best.name.into(),
            found.at_most.into(),
            found.exact().is_some().into(),
            paper.into(),
            size.earlier_bound().into(),
            paper_bound.into(),
        ])
    };
    let mut table = Table::new(
        "floating-figure-4",
        "Figure 4 (q = 8)",
        &[
            "n",
            "k",
            "l",
            "binary code",
            "worst found",
            "exact",
            "paper",
            "bound",
            "paper bound",
        ],
    );
    for cells in parallel::map("Figure 4", seed, &FIGURE_4, row) {
        table.row(cells?);
    }
    table.note("The paper does not name its codes. Ours is a composite code up to six bits, else");
    table.note("the best of Constructions 4 and 10; under a Hamming code where l > 2.");
    table.note("bound: the earlier upper bound, which the figure uses.");
    Ok(table)
}
