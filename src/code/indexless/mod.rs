//! The indexless family: ILIFC, LILIFC and LILIFCWA.
//!
//! A block of n cells is cut into sub-blocks of k. A sub-block stores one bit as the parity of
//! its charge, and says which bit by the cell at which its writes began. ILIFC fills one cell
//! after another. LILIFC fills one layer after another, so that a sub-block is clear, and free
//! for any bit, after each layer. LILIFCWA absorbs a sub-block that holds a zero where LILIFC
//! would erase.
//!
//! Cells that no sequence of writes leads to count as a full sub-block, which holds nothing.

mod sliced;

pub(super) use sliced::Small;

use super::{Absorption, BitUpdate, IndexlessSpec, Scheme};

/// A sub-block, by what determines its cells. The default is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SubBlock {
    /// The bit that it stores, if it is active.
    index: Option<u16>,
    /// The sum of its levels.
    charge: u32,
}

/// One code of the family. k must be even.
#[derive(Clone, Copy, Debug)]
pub struct Indexless {
    spec: IndexlessSpec,
    k: u32,
    /// The charge of a full sub-block.
    full: u32,
}

impl Indexless {
    pub fn new(spec: IndexlessSpec) -> Self {
        let k = spec.k as u32;
        Self {
            spec,
            k,
            full: k * u32::from(spec.levels - 1),
        }
    }

    /// The sub-blocks of an erased block.
    pub fn erased(&self) -> Vec<SubBlock> {
        vec![SubBlock::default(); self.spec.n / self.spec.k]
    }

    /// The paper's encoding map: flips bit `index`. False if that needs an erase.
    pub fn flip(&self, block: &mut [SubBlock], index: u16) -> bool {
        match block.iter_mut().find(|sub| sub.index == Some(index)) {
            Some(sub) => {
                *sub = self.charged(index, sub.charge + 1);
                true
            }
            None => self.assign(block, index).is_some(),
        }
    }

    /// Gives a sub-block to bit `index`, which has none, and sets the bit.
    fn assign(&self, block: &mut [SubBlock], index: u16) -> Option<()> {
        let subs = || block.iter().enumerate();
        let clear = subs()
            .filter(|(_, sub)| sub.index.is_none() && sub.charge < self.full)
            .min_by_key(|(_, sub)| sub.charge)
            .map(|(place, sub)| (place, sub.charge + 1));
        let (place, charge) = clear.or_else(|| {
            let Scheme::Lilifcwa(version) = self.spec.scheme else {
                return None;
            };
            let mut absorbed =
                subs().filter_map(|(place, &sub)| Some((place, self.absorb(sub, index, version)?)));
            match version {
                Absorption::Cheapest => {
                    absorbed.min_by_key(|&(place, charge)| charge - block[place].charge)
                }
                _ => absorbed.next(),
            }
        })?;
        block[place] = SubBlock {
            index: Some(index),
            charge,
        };
        Some(())
    }

    /// The charge at which `sub`, if it holds a zero, would hold a one for bit `index`.
    fn absorb(&self, sub: SubBlock, index: u16, version: Absorption) -> Option<u32> {
        let start = sub.index.filter(|_| sub.charge.is_multiple_of(2))?;
        let run = sub.charge % self.k;
        // The run grows backwards to the new index, and by one more cell if it is then even.
        let grown = (run + (u32::from(start) + self.k - u32::from(index)) % self.k) | 1;
        let in_layer = version != Absorption::NextLayer && grown < self.k;
        let charge = sub.charge - run + if in_layer { grown } else { self.k + 1 };
        (charge < self.full).then_some(charge)
    }

    /// The sub-block of bit `index` at `charge`. A level sub-block forgets its index.
    fn charged(&self, index: u16, charge: u32) -> SubBlock {
        let period = if self.spec.scheme == Scheme::Ilifc {
            self.full
        } else {
            self.k
        };
        SubBlock {
            index: (!charge.is_multiple_of(period)).then_some(index),
            charge,
        }
    }

    fn full(&self) -> SubBlock {
        SubBlock {
            index: None,
            charge: self.full,
        }
    }

    /// The level of each cell of `sub`.
    fn levels_of(&self, sub: SubBlock) -> impl Iterator<Item = u8> + use<> {
        let (k, top, scheme) = (self.k, u32::from(self.spec.levels - 1), self.spec.scheme);
        let start = u32::from(sub.index.unwrap_or(0));
        let (layer, run) = (sub.charge / k, sub.charge % k);
        (k - start..k)
            .chain(0..k - start)
            .map(move |rank| match scheme {
                Scheme::Ilifc => sub.charge.saturating_sub(rank * top).min(top) as u8,
                _ => (layer + u32::from(rank < run)) as u8,
            })
    }

    /// The sub-block in `cells`. Its index is the cell that stands above the one before it.
    fn parse(&self, cells: &[u8]) -> SubBlock {
        let before = cells.last().into_iter().chain(cells);
        let start = cells
            .iter()
            .zip(before)
            .position(|(cell, before)| cell > before);
        let charge = cells.iter().map(|&level| u32::from(level)).sum();
        let sub = self.charged(start.unwrap_or(0) as u16, charge);
        if self.levels_of(sub).eq(cells.iter().copied()) {
            sub
        } else {
            self.full()
        }
    }

    /// Applies `change` to the sub-blocks in `cells`, and stores them if it succeeds.
    fn edit(&self, cells: &mut [u8], change: impl FnOnce(&mut [SubBlock]) -> bool) -> bool {
        let old: Vec<_> = cells
            .chunks_exact(self.spec.k)
            .map(|sub| self.parse(sub))
            .collect();
        let mut new = old.clone();
        if !change(&mut new) {
            return false;
        }
        for (cells, (old, new)) in cells.chunks_exact_mut(self.spec.k).zip(old.iter().zip(new)) {
            if *old != new {
                cells
                    .iter_mut()
                    .zip(self.levels_of(new))
                    .for_each(|(cell, level)| *cell = level);
            }
        }
        true
    }
}

impl BitUpdate for Indexless {
    fn variables(&self) -> usize {
        self.spec.k
    }

    fn cells(&self) -> usize {
        self.spec.n
    }

    fn levels(&self) -> u8 {
        self.spec.levels
    }

    fn decode(&self, cells: &[u8], word: &mut [u8]) -> bool {
        word.fill(0);
        for sub in cells.chunks_exact(self.spec.k).map(|sub| self.parse(sub)) {
            if let Some(index) = sub.index {
                word[usize::from(index)] ^= (sub.charge % 2) as u8;
            }
        }
        true
    }

    fn update(&self, cells: &mut [u8], index: usize, _value: u8) -> bool {
        self.edit(cells, |block| self.flip(block, index as u16))
    }

    /// Bits that have a sub-block go first. They include all that become zero, and no
    /// sub-block is absorbed just before its own bit needs it.
    fn write(&self, cells: &mut [u8], word: &[u8]) -> bool {
        let mut stored = vec![0; word.len()];
        self.decode(cells, &mut stored);
        self.edit(cells, |block| {
            let mut flips: Vec<u16> = (0..word.len())
                .filter(|&i| word[i] != stored[i])
                .map(|i| i as u16)
                .collect();
            flips.sort_by_key(|&index| block.iter().all(|sub| sub.index != Some(index)));
            flips.into_iter().all(|index| self.flip(block, index))
        })
    }
}
