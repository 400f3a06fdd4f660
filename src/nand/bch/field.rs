//! The fields of the BCH codes, and the algebra that finds a word's errors in them.
//!
//! α is the field's primitive element, and polynomials have their lowest term first.

use std::sync::LazyLock;

pub(super) struct Field {
    degree: usize,
    /// The number of elements other than 0.
    order: usize,
    /// Powers of α, twice over so that a sum of two logarithms needs no reduction.
    exp: Vec<u16>,
    log: Vec<u16>,
}

/// By x^13 + x^4 + x^3 + x + 1, and by x^14 + x^5 + x^3 + x + 1.
static FIELDS: [LazyLock<Field>; 2] = [
    LazyLock::new(|| Field::new(0x201B)),
    LazyLock::new(|| Field::new(0x402B)),
];

impl Field {
    /// The smallest field that can number the bits of a sector and its parity.
    pub fn degree_for(sector: usize) -> usize {
        (8 * sector).ilog2() as usize + 1
    }

    pub fn for_sector(sector: usize) -> &'static Self {
        &FIELDS[Self::degree_for(sector) - 13]
    }

    fn new(polynomial: u16) -> Self {
        let degree = polynomial.ilog2() as usize;
        let order = (1 << degree) - 1;
        let next = |x: &u16| Some((x << 1) ^ ((x >> (degree - 1)) * polynomial));
        let exp: Vec<u16> = std::iter::successors(Some(1), next)
            .take(2 * order)
            .collect();
        let mut log = vec![0; order + 1];
        (0..order).for_each(|power| log[usize::from(exp[power])] = power as u16);
        Self {
            degree,
            order,
            exp,
            log,
        }
    }

    fn log(&self, a: u16) -> usize {
        self.log[usize::from(a)].into()
    }

    fn mul(&self, a: u16, b: u16) -> u16 {
        if a == 0 || b == 0 {
            0
        } else {
            self.exp[self.log(a) + self.log(b)]
        }
    }

    /// Its roots are the first `strength` odd powers of α, and their conjugates. Its terms are 0 or 1.
    pub fn generator(&self, strength: usize) -> Vec<u16> {
        let conjugates = |odd: usize| (0..self.degree).map(move |n| (odd << n) % self.order);
        let roots = (1..2 * strength).step_by(2).flat_map(conjugates);
        roots.fold(vec![1], |product, root| {
            let scaled = product.iter().map(|&term| self.mul(term, self.exp[root]));
            let shifted = [0].iter().chain(&product);
            scaled.chain([0]).zip(shifted).map(|(a, b)| a ^ b).collect()
        })
    }

    /// The degrees of the wrong terms in a word of `bits` terms, from those of its remainder.
    pub fn errors(&self, remainder: &[usize], strength: usize, bits: usize) -> Option<Vec<usize>> {
        let mut syndromes = vec![0; 2 * strength];
        for n in 1..=2 * strength {
            let term = |degree: &usize| self.exp[n * degree % self.order];
            syndromes[n - 1] = match n % 2 {
                0 => self.mul(syndromes[n / 2 - 1], syndromes[n / 2 - 1]),
                _ => remainder.iter().map(term).fold(0, |sum, term| sum ^ term),
            };
        }
        let locator = self.locator(&syndromes);
        let errors = locator.len() - 1;
        if errors > strength || !self.splits(&locator) {
            return None;
        }
        // Chien's search. Each term is its power of x, and its logarithm at x = α^-degree.
        let terms = locator.iter().enumerate().filter(|(_, term)| **term != 0);
        let mut terms: Vec<_> = terms.map(|(n, &term)| (n, self.log(term))).collect();
        let is_root = |_: &usize| {
            let mut sum = 0;
            for (n, log) in &mut terms {
                sum ^= self.exp[*log];
                *log = if *log < *n { *log + self.order } else { *log } - *n;
            }
            sum == 0
        };
        let wrong: Vec<usize> = (0..bits).filter(is_root).take(errors).collect();
        (wrong.len() == errors).then_some(wrong)
    }

    /// Whether `locator` has as many roots as its degree, that is, divides x^(order + 1) - x. This
    /// turns garbage away for a small part of what the search for roots costs.
    fn splits(&self, locator: &[u16]) -> bool {
        let degree = locator.len() - 1;
        if degree < 2 {
            return true;
        }
        let mut x = vec![0; 2 * degree];
        x[1] = 1;
        // Reversed, the locator is monic and has the inverse roots.
        let square = |power: Vec<u16>, _| {
            let mut next = vec![0; 2 * degree];
            (0..degree).for_each(|at| next[2 * at] = self.mul(power[at], power[at]));
            for top in (degree..2 * degree - 1).rev() {
                let lead = next[top];
                (0..=degree).for_each(|at| next[top - at] ^= self.mul(lead, locator[at]));
            }
            next
        };
        (0..self.degree).fold(x.clone(), square) == x
    }

    /// Berlekamp-Massey: the polynomial whose roots locate the errors, with a term more than they are.
    fn locator(&self, syndromes: &[u16]) -> Vec<u16> {
        let mut locator = vec![0; syndromes.len() + 1];
        locator[0] = 1;
        let (mut previous, mut errors) = (locator.clone(), 0);
        for n in 0..syndromes.len() {
            previous.rotate_right(1);
            let miss =
                (0..=errors).fold(0, |sum, at| sum ^ self.mul(locator[at], syndromes[n - at]));
            if miss == 0 {
                continue;
            }
            let (grows, inverse) = (2 * errors <= n, self.exp[self.order - self.log(miss)]);
            for (term, previous) in locator.iter_mut().zip(&mut previous) {
                let old = *term;
                *term ^= self.mul(miss, *previous);
                if grows {
                    *previous = self.mul(old, inverse);
                }
            }
            if grows {
                errors = n + 1 - errors;
            }
        }
        locator.truncate(errors + 1);
        locator
    }
}
