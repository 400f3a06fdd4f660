//! The indexless codes at a mount's speed: 128 words at a time, without branches on data.
//!
//! Layer j of the planes says which v-cells are above level j. Absorption is rare, and is left
//! to the plain code, as are words with damaged cells. A test holds the two to the same cells.

use std::array::from_fn;

use super::{Indexless, IndexlessSpec, Variant};
use crate::code::words::{OneByOne, Slice, Sliced};

/// An indexless code whose k is `K`.
pub(in crate::code) struct Small<const K: usize> {
    spec: IndexlessSpec,
    plain: OneByOne<Indexless>,
}

#[inline(always)]
fn or<const K: usize>(bits: [Slice; K]) -> Slice {
    bits.into_iter().fold(Slice::NONE, |any, bits| any | bits)
}

/// Each cell's neighbour on the left, around the sub-block.
#[inline(always)]
fn before<const K: usize>(cells: [Slice; K]) -> [Slice; K] {
    from_fn(|cell| cells[(cell + K - 1) % K])
}

impl<const K: usize> Small<K> {
    pub fn new(spec: IndexlessSpec) -> Self {
        Self {
            spec,
            plain: OneByOne(Indexless::new(spec)),
        }
    }

    fn layers(&self) -> usize {
        usize::from(self.spec.levels) - 1
    }

    fn sub_blocks(&self) -> impl Iterator<Item = usize> + use<K> {
        (0..self.spec.n / K).map(|sub| sub * K)
    }

    /// Layer `layer` of the sub-block that starts at cell `first`.
    #[inline(always)]
    fn layer(&self, planes: &[Slice], first: usize, layer: usize) -> [Slice; K] {
        let planes = &planes[layer * self.spec.n + first..][..K];
        from_fn(|cell| planes[cell])
    }

    /// Charges `cells` in a layer, and returns those that were charged already.
    #[inline(always)]
    fn charge(
        &self,
        planes: &mut [Slice],
        first: usize,
        layer: usize,
        cells: [Slice; K],
    ) -> [Slice; K] {
        let planes = &mut planes[layer * self.spec.n + first..][..K];
        let already = from_fn(|cell| planes[cell] & cells[cell]);
        planes
            .iter_mut()
            .zip(cells)
            .for_each(|(plane, bits)| *plane = *plane | bits);
        already
    }

    /// A sub-block's index, as the cell that stands above the one before it, and its parity.
    #[inline(always)]
    fn inspect(&self, planes: &[Slice], first: usize) -> ([Slice; K], Slice) {
        let (mut index, mut parity) = ([Slice::NONE; K], Slice::NONE);
        for layer in 0..self.layers() {
            let cells = self.layer(planes, first, layer);
            let before = before(cells);
            index = from_fn(|cell| index[cell] | cells[cell] & !before[cell]);
            parity = cells.into_iter().fold(parity, |parity, bits| parity ^ bits);
        }
        (index, parity)
    }

    /// The bits in which the stored words differ from `words`.
    fn differences(&self, planes: &[Slice], words: &[Slice]) -> [Slice; K] {
        self.sub_blocks()
            .fold(from_fn(|bit| words[bit]), |bits, first| {
                let (index, parity) = self.inspect(planes, first);
                from_fn(|bit| bits[bit] ^ index[bit] & parity)
            })
    }

    /// Writes the flips whose bits have a sub-block, and takes them out of `flips`.
    fn write_active(&self, planes: &mut [Slice], flips: &mut [Slice; K]) {
        let top = self.layers() - 1;
        for first in self.sub_blocks() {
            let (index, _) = self.inspect(planes, first);
            let written = or::<K>(from_fn(|bit| index[bit] & flips[bit]));
            *flips = from_fn(|bit| flips[bit] & !index[bit]);
            // The next cell follows the run in the open layer, or ILIFC's saturated cells.
            let vertical = self.spec.variant == Variant::Ilifc;
            let mut next = [Slice::NONE; K];
            for layer in if vertical { top } else { 0 }..=top {
                let cells = self.layer(planes, first, layer);
                let before = before(cells);
                let start = if vertical { index } else { [Slice::NONE; K] };
                next = from_fn(|cell| {
                    next[cell] | !cells[cell] & (before[cell] | start[cell]) & written
                });
            }
            for layer in 0..=top {
                next = self.charge(planes, first, layer, next);
            }
        }
    }

    /// Gives the other flips the clear sub-blocks, those of the lowest layer first.
    fn write_clear(&self, planes: &mut [Slice], mut flips: [Slice; K]) {
        let layers = if self.spec.variant == Variant::Ilifc {
            1
        } else {
            self.layers()
        };
        for layer in 0..layers {
            for first in self.sub_blocks() {
                if or(flips) == Slice::NONE {
                    return;
                }
                let mut clear = !or(self.layer(planes, first, layer));
                if layer > 0 {
                    clear = clear & !or(self.layer(planes, first, layer - 1).map(|bits| !bits));
                }
                let taken = from_fn(|bit| {
                    let taken = clear & flips[bit];
                    flips[bit] = flips[bit] ^ taken;
                    clear = clear ^ taken;
                    taken
                });
                self.charge(planes, first, layer, taken);
            }
        }
    }
}

impl<const K: usize> Sliced for Small<K> {
    fn word_bits(&self) -> usize {
        K
    }

    fn cells(&self) -> usize {
        self.spec.n
    }

    fn decode(&self, planes: &[Slice], words: &mut [Slice], _lanes: Slice) {
        words.copy_from_slice(&self.differences(planes, &[Slice::NONE; K]));
    }

    fn write(&self, planes: &mut [Slice], words: &[Slice], lanes: Slice) -> bool {
        let mut flips = self.differences(planes, words).map(|bits| bits & lanes);
        self.write_active(planes, &mut flips);
        self.write_clear(planes, flips);
        let unwritten = |planes: &[Slice]| or(self.differences(planes, words)) & lanes;
        match unwritten(planes) {
            Slice::NONE => true,
            rest => self.plain.write(planes, words, rest) && unwritten(planes) == Slice::NONE,
        }
    }
}
