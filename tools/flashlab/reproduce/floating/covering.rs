//! Construction 13: variables of a large alphabet, on a floating code for binary ones.
//!
//! A variable is the coset of a few bits under a linear covering code. Any other coset is at
//! most the covering radius R away, so a rewrite costs at most R binary ones (Theorem 15).

use cflashfs::code::BitUpdate;
use cflashfs::code::floating::require;
use cflashfs::{Error, Result};

/// x¹¹ + x⁹ + x⁷ + x⁶ + x⁵ + x + 1, which generates the Golay code.
const GOLAY_GENERATOR: u16 = 0b1010_1110_0011;

/// A binary linear code, used for its cosets.
#[derive(Clone, Debug)]
pub struct CoveringCode {
    /// The parity-check matrix: each bit's share of the syndrome.
    columns: Vec<u16>,
    /// For each syndrome, the fewest bits that give it.
    leaders: Vec<Vec<usize>>,
}

impl CoveringCode {
    /// The repetition code of `length` bits, which has 2^(length − 1) cosets.
    pub fn repetition(length: usize) -> Result<Self> {
        require("a repetition length", length, 2..=12)?;
        let checks = length - 1;
        let columns = (0..checks).map(|check| 1 << check);
        Ok(Self::new(columns.chain([(1 << checks) - 1]), checks))
    }

    /// The Hamming code of 2^`checks` − 1 bits, which has 2^`checks` cosets and radius 1.
    pub fn hamming(checks: usize) -> Result<Self> {
        require("Hamming check bits", checks, 2..=11)?;
        Ok(Self::new(1..1 << checks, checks))
    }

    /// The Golay code of 23 bits, which has 2¹¹ cosets and radius 3.
    pub fn golay() -> Self {
        let times_x = |power: &u16| Some((power << 1) ^ ((power >> 10) * GOLAY_GENERATOR));
        Self::new(std::iter::successors(Some(1), times_x).take(23), 11)
    }

    fn new(columns: impl Iterator<Item = u16>, checks: usize) -> Self {
        let columns: Vec<u16> = columns.collect();
        let mut leaders = vec![Vec::new(); 1 << checks];
        // Breadth first, so each coset is first reached by its lightest word.
        let mut queue = std::collections::VecDeque::from([0]);
        while let Some(syndrome) = queue.pop_front() {
            for (bit, &column) in columns.iter().enumerate() {
                let next = syndrome ^ usize::from(column);
                if next != 0 && leaders[next].is_empty() {
                    leaders[next] = [&leaders[syndrome][..], &[bit]].concat();
                    queue.push_back(next);
                }
            }
        }
        Self { columns, leaders }
    }

    /// n₀, the bits that stand for one variable.
    pub fn length(&self) -> usize {
        self.columns.len()
    }

    /// l, the values that a variable can take.
    pub fn cosets(&self) -> usize {
        self.leaders.len()
    }

    /// R, the most bits that a change of coset flips.
    pub fn radius(&self) -> usize {
        self.leaders.iter().map(Vec::len).max().unwrap_or(0)
    }

    fn coset(&self, bits: &[u8]) -> u16 {
        let shares = bits.iter().zip(&self.columns);
        shares.fold(0, |sum, (&bit, column)| sum ^ (u16::from(bit) * column))
    }
}

/// Large variables on the binary code `C`.
///
/// [`BitUpdate`] keeps a variable in a byte, so it uses the first 255 cosets at most.
/// [`Self::values`] and [`Self::rewrite`] use them all.
#[derive(Clone, Debug)]
pub struct LargeAlphabet<C> {
    covering: CoveringCode,
    binary: C,
}

impl<C: BitUpdate> LargeAlphabet<C> {
    /// As many large variables as fit the variables of `binary`.
    pub fn new(covering: CoveringCode, binary: C) -> Result<Self> {
        if binary.alphabet() != 2 || binary.variables() < covering.length() {
            return Err(Error::Invalid(format!(
                "this covering code needs a code of at least {} binary variables",
                covering.length()
            )));
        }
        Ok(Self { covering, binary })
    }

    fn bits(&self, cells: &[u8]) -> Option<Vec<u8>> {
        let mut bits = vec![0; self.binary.variables()];
        self.binary.decode(cells, &mut bits).then_some(bits)
    }

    /// The variables, if the cells stand for any.
    pub fn values(&self, cells: &[u8]) -> Option<Vec<u16>> {
        let bits = self.bits(cells)?;
        let variables = bits.chunks_exact(self.covering.length());
        Some(variables.map(|bits| self.covering.coset(bits)).collect())
    }

    /// Sets a variable to a value below [`CoveringCode::cosets`]. False, with the cells
    /// unchanged, if that needs an erase.
    pub fn rewrite(&self, cells: &mut [u8], index: usize, value: u16) -> bool {
        let Some(bits) = self.bits(cells) else {
            return false;
        };
        let start = index * self.covering.length();
        let change = self.covering.coset(&bits[start..]) ^ value;
        let mut raised = cells.to_vec();
        let written = (self.covering.leaders[usize::from(change)].iter())
            .map(|bit| start + bit)
            .all(|bit| self.binary.update(&mut raised, bit, bits[bit] ^ 1));
        if written {
            cells.copy_from_slice(&raised);
        }
        written
    }
}

impl<C: BitUpdate> BitUpdate for LargeAlphabet<C> {
    fn variables(&self) -> usize {
        self.binary.variables() / self.covering.length()
    }

    fn alphabet(&self) -> u8 {
        self.covering.cosets().try_into().unwrap_or(u8::MAX)
    }

    fn cells(&self) -> usize {
        self.binary.cells()
    }

    fn levels(&self) -> u8 {
        self.binary.levels()
    }

    fn decode(&self, cells: &[u8], word: &mut [u8]) -> bool {
        self.values(cells).is_some_and(|values| {
            word.iter_mut().zip(values).all(|(variable, value)| {
                *variable = value as u8;
                value < self.alphabet().into()
            })
        })
    }

    fn update(&self, cells: &mut [u8], index: usize, value: u8) -> bool {
        self.rewrite(cells, index, value.into())
    }
}
