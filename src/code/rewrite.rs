//! Rewrite codes as a page sees them: a segment of bytes in a run of one-bit cells.
//!
//! Cells are charge, so erased is 0. They may hold any pattern. A write never lowers a bit,
//! erased cells take any data, and what is accepted reads back exactly.

use super::automaton::Tabled;
use super::indexless::{Indexless, Small};
use super::mfc::Mfc;
use super::waterfall::Waterfall;
use super::wom::Wom;
use super::words::{OneByOne, Words};
use super::{CodeSpec, Search};

/// Data to be written over some cells.
#[derive(Clone, Copy, Debug)]
pub struct Attempt<'a> {
    pub data: &'a [u8],
    pub cells: &'a [u8],
}

/// The charge of each word of a segment, for a caller that can choose which bits to flip.
pub struct Wear {
    pub word_bits: usize,
    pub charge: Vec<u32>,
}

/// A code that writes segments of bytes again and again without an erase.
pub trait Rewrite: Send + Sync {
    /// The bytes of cells that hold a segment of `len` bytes.
    fn cell_bytes(&self, len: usize) -> usize;

    /// The most bytes of a segment that one wrong cell can change.
    fn burst(&self) -> usize;

    /// How many attempts `write` takes at once, for the price of one.
    fn lanes(&self) -> usize {
        1
    }

    /// How worn the words of a segment are, if the code spends a word's cells flip by flip.
    fn wear(&self, _cells: &[u8]) -> Option<Wear> {
        None
    }

    /// Decodes consecutive segments of `len` bytes each.
    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]);

    /// Tries up to `lanes()` attempts of one length. Bit i of the result says that attempt i
    /// was accepted, and then the i-th segment of `raised` holds its new cells.
    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32;

    /// Writes one segment in place. A refusal changes nothing.
    fn rewrite(&self, data: &[u8], cells: &mut [u8]) -> bool {
        let mut raised = vec![0; cells.len()];
        let accepted = self.write(&[Attempt { data, cells }], &mut raised) != 0;
        if accepted {
            cells.copy_from_slice(&raised);
        }
        accepted
    }
}

impl CodeSpec {
    /// The code itself, if it is a rewrite code.
    pub fn rewrite_code(&self) -> Option<Box<dyn Rewrite>> {
        Some(match *self {
            Self::None | Self::Wpfa { .. } => return None,
            Self::Mfc(spec) => Box::new(Mfc::new(spec, Search::Fastest)),
            Self::Indexless(spec) => match spec.k {
                2 => Box::new(Words(Small::<2>::new(spec))),
                4 => Box::new(Words(Small::<4>::new(spec))),
                6 => Box::new(Words(Small::<6>::new(spec))),
                8 => Box::new(Words(Small::<8>::new(spec))),
                _ => Box::new(Words(OneByOne(Indexless::new(spec)))),
            },
            Self::Wom => Box::new(Wom),
            Self::Waterfall { levels } => Box::new(Waterfall::new(levels)),
            Self::Floating(code) => Box::new(Words(Tabled::new(code))),
        })
    }
}
