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

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(super) use sliced::Small;

use super::BitUpdate;

/// The parameters of an indexless code: `k` bits in `n` cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexlessSpec {
    pub variant: Variant,
    pub k: usize,
    pub n: usize,
    pub levels: u8,
}

/// A member of the indexless family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Ilifc,
    Lilifc,
    Lilifcwa(Absorption),
}

/// How LILIFCWA takes over a sub-block of even parity. The numbers are the paper's versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absorption {
    /// The first such sub-block, from its next layer.
    NextLayer = 1,
    /// The first such sub-block, with the fewest writes.
    First = 2,
    /// The sub-block that needs the fewest writes.
    Cheapest = 3,
}

/// A sub-block, by what determines its cells. The default is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct SubBlock {
    /// The bit that it stores, if it is active.
    index: Option<u16>,
    /// The sum of its levels.
    charge: u32,
}

/// The state of a block of cells.
pub struct Block {
    subs: Vec<SubBlock>,
    /// The place of each bit's sub-block, if it has one.
    owners: Vec<Option<usize>>,
    /// The charge and place of each clear sub-block, lowest first.
    clear: BinaryHeap<Reverse<(u32, usize)>>,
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

    pub fn erased(&self) -> Block {
        self.block(vec![SubBlock::default(); self.spec.n / self.spec.k])
    }

    fn block(&self, subs: Vec<SubBlock>) -> Block {
        let mut block = Block {
            owners: vec![None; self.spec.k],
            clear: BinaryHeap::new(),
            subs,
        };
        for place in (0..block.subs.len()).rev() {
            self.register(&mut block, place);
        }
        block
    }

    fn register(&self, block: &mut Block, place: usize) {
        let SubBlock { index, charge } = block.subs[place];
        match index {
            Some(index) => block.owners[usize::from(index)] = Some(place),
            None if charge < self.full => block.clear.push(Reverse((charge, place))),
            None => {}
        }
    }

    /// The paper's encoding map: flips bit `index`. False if that needs an erase.
    pub fn flip(&self, block: &mut Block, index: u16) -> bool {
        let own = block.owners[usize::from(index)];
        let chosen = own
            .or_else(|| block.clear.pop().map(|Reverse((_, place))| place))
            .map(|place| (place, block.subs[place].charge + 1))
            .or_else(|| self.choose_absorbed(&block.subs, index));
        let Some((place, charge)) = chosen else {
            return false;
        };
        if let Some(old) = block.subs[place].index {
            block.owners[usize::from(old)] = None;
        }
        block.subs[place] = self.charged(index, charge);
        self.register(block, place);
        true
    }

    /// The place of the sub-block that bit `index` absorbs, and its charge afterwards.
    fn choose_absorbed(&self, subs: &[SubBlock], index: u16) -> Option<(usize, u32)> {
        let Variant::Lilifcwa(version) = self.spec.variant else {
            return None;
        };
        let mut absorbed = subs
            .iter()
            .enumerate()
            .filter_map(|(place, &sub)| Some((place, self.absorb(sub, index, version)?)));
        match version {
            Absorption::Cheapest => {
                absorbed.min_by_key(|&(place, charge)| charge - subs[place].charge)
            }
            _ => absorbed.next(),
        }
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
        let period = if self.spec.variant == Variant::Ilifc {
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
        let (k, top, variant) = (self.k, u32::from(self.spec.levels - 1), self.spec.variant);
        let start = u32::from(sub.index.unwrap_or(0));
        let (layer, run) = (sub.charge / k, sub.charge % k);
        (k - start..k)
            .chain(0..k - start)
            .map(move |rank| match variant {
                Variant::Ilifc => sub.charge.saturating_sub(rank * top).min(top) as u8,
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
    fn edit(&self, cells: &mut [u8], change: impl FnOnce(&mut Block) -> bool) -> bool {
        let old: Vec<_> = cells
            .chunks_exact(self.spec.k)
            .map(|sub| self.parse(sub))
            .collect();
        let mut new = self.block(old.clone());
        if !change(&mut new) {
            return false;
        }
        for (cells, (old, new)) in cells
            .chunks_exact_mut(self.spec.k)
            .zip(old.iter().zip(new.subs))
        {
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
            flips.sort_by_key(|&index| block.owners[usize::from(index)].is_none());
            flips.into_iter().all(|index| self.flip(block, index))
        })
    }
}
