//! Limits that hold for every floating code.

use cflashfs::code::BitUpdate;

/// The size of a problem, in the paper's letters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    /// Cells.
    pub n: usize,
    /// Levels of a cell.
    pub q: usize,
    /// Variables.
    pub k: usize,
    /// Values of a variable.
    pub l: usize,
}

/// Which form of Theorem 3 to use. They differ only for l > 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Theorem3 {
    /// The paper's. It counts the old word among the results of one rewrite, so some codes
    /// exceed it.
    AsPrinted,
    /// With s₁ = k(l − 1).
    Corrected,
}

/// The number of ways to choose `k` of `n`, unless it overflows.
fn binomial(n: usize, k: usize) -> Option<u128> {
    (0..k.min(n - k)).try_fold(1u128, |ways, i| {
        Some(ways.checked_mul((n - i) as u128)? / (i as u128 + 1))
    })
}

impl Parameters {
    /// The problem that `code` solves.
    pub fn of(code: &dyn BitUpdate) -> Self {
        Self {
            n: code.cells(),
            q: code.levels().into(),
            k: code.variables(),
            l: code.alphabet().into(),
        }
    }

    /// Theorem 3's upper bound on t, or `None` if its counts pass 128 bits.
    pub fn theorem_3_bound(self, reading: Theorem3) -> Option<usize> {
        let runs = (1..=self.k).map(|m| Some((m, self.forced_weight(m, reading)?)));
        let runs: Vec<(usize, usize)> = runs.collect::<Option<_>>()?;
        let steepest = |&&(m, w): &&(usize, usize)| runs.iter().all(|&(j, wj)| w * j >= wj * m);
        let room = self.n * (self.q - 1);
        let bound = |&(m, w): &(usize, usize)| room / w * m + (m - 1).min(room % w);
        runs.iter().filter(steepest).map(bound).min()
    }

    /// sᵢ: the words that `rewrites` rewrites can lead to.
    fn reachable_words(self, rewrites: usize, reading: Theorem3) -> Option<u128> {
        if rewrites == 1 && reading == Theorem3::Corrected {
            return Some((self.k * (self.l - 1)) as u128);
        }
        // A binary variable cannot be rewritten twice without changing back.
        let mut distances = (0..=rewrites)
            .rev()
            .step_by(if self.l == 2 { 2 } else { 1 });
        distances.try_fold(0u128, |words, distance| {
            let values = (self.l as u128 - 1).checked_pow(distance as u32)?;
            words.checked_add(binomial(self.k, distance)?.checked_mul(values)?)
        })
    }

    /// wᵢ: the weight that some run of `rewrites` rewrites must add, since each word that it
    /// can lead to needs a cell state of its own.
    fn forced_weight(self, rewrites: usize, reading: Theorem3) -> Option<usize> {
        let too_light = binomial(self.n + rewrites - 1, self.n)?;
        let needed = self
            .reachable_words(rewrites, reading)?
            .checked_add(too_light)?;
        let mut weight = rewrites;
        while binomial(self.n + weight, self.n)? < needed {
            weight += 1;
        }
        Some(weight)
    }

    /// The older upper bound on t that the paper compares with, and uses for Corollary 6.
    pub fn earlier_bound(self) -> usize {
        let shared = (self.k * (self.l - 1) - 1).min(self.n);
        (self.n - shared) * (self.q - 1) + shared * (self.q - 1) / 2
    }
}

/// Theorem 12: the fewest index cells of `q` levels that can follow `a` groups of variables
/// through `b` groups of cells.
pub fn least_index_cells(a: usize, b: usize, q: usize) -> usize {
    let (a, moves, steps) = (a as f64, (b - a) as f64, (q - 1) as f64);
    let cells = match (a - 2.0) * steps < 2.0 * moves {
        true => moves / steps + a / 2.0 - 1.0,
        false => 2.0 * moves / steps,
    };
    cells.ceil() as usize
}
