//! The indexless codes at a mount's speed: 512 words at a time, without branches on data.
//!
//! Layer j of the planes says which v-cells are above level j. Absorption is rare, and is left
//! to the plain code, as are words with damaged cells. A test holds the two to the same cells.

use super::{Indexless, IndexlessSpec, Variant};
use crate::code::words::{OneByOne, Slice, Sliced};

/// An indexless code whose k is `K`.
pub(in crate::code) struct Small<const K: usize> {
    spec: IndexlessSpec,
    plain: OneByOne<Indexless>,
}

/// `std::array::from_fn`, but always inlined, and so compiled for the caller's vectors.
#[inline(always)]
fn each<const K: usize>(mut make: impl FnMut(usize) -> Slice) -> [Slice; K] {
    let mut all = [Slice::NONE; K];
    for (n, slice) in all.iter_mut().enumerate() {
        *slice = make(n);
    }
    all
}

#[inline(always)]
fn or<const K: usize>(bits: [Slice; K]) -> Slice {
    let mut any = Slice::NONE;
    for bits in &bits {
        any = any | *bits;
    }
    any
}

/// Each cell's neighbour on the left, around the sub-block.
#[inline(always)]
fn before<const K: usize>(cells: [Slice; K]) -> [Slice; K] {
    each(
        #[inline(always)]
        |cell| cells[(cell + K - 1) % K],
    )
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
        each(
            #[inline(always)]
            |cell| planes[cell],
        )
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
        let already = each(
            #[inline(always)]
            |cell| planes[cell] & cells[cell],
        );
        for (plane, bits) in planes.iter_mut().zip(&cells) {
            *plane = *plane | *bits;
        }
        already
    }

    /// A sub-block's index, as the cell that stands above the one before it, and its parity.
    #[inline(always)]
    fn inspect(&self, planes: &[Slice], first: usize) -> ([Slice; K], Slice) {
        let (mut index, mut parity) = ([Slice::NONE; K], Slice::NONE);
        for layer in 0..self.layers() {
            let cells = self.layer(planes, first, layer);
            let before = before(cells);
            index = each(
                #[inline(always)]
                |cell| index[cell] | cells[cell] & !before[cell],
            );
            for bits in &cells {
                parity = parity ^ *bits;
            }
        }
        (index, parity)
    }

    /// The bits in which the stored words differ from `words`.
    #[inline(always)]
    fn differences(&self, planes: &[Slice], words: &[Slice]) -> [Slice; K] {
        let mut bits = each(
            #[inline(always)]
            |bit| words[bit],
        );
        for first in self.sub_blocks() {
            let (index, parity) = self.inspect(planes, first);
            bits = each(
                #[inline(always)]
                |bit| bits[bit] ^ index[bit] & parity,
            );
        }
        bits
    }

    /// Writes the flips whose bits have a sub-block, and takes them out of `flips`.
    #[inline(always)]
    fn write_active(&self, planes: &mut [Slice], flips: &mut [Slice; K]) {
        let top = self.layers() - 1;
        for first in self.sub_blocks() {
            let (index, _) = self.inspect(planes, first);
            let written = or::<K>(each(
                #[inline(always)]
                |bit| index[bit] & flips[bit],
            ));
            if written.is_empty() {
                continue;
            }
            *flips = each(
                #[inline(always)]
                |bit| flips[bit] & !index[bit],
            );
            // The next cell follows the run in the open layer, or ILIFC's saturated cells.
            let vertical = self.spec.variant == Variant::Ilifc;
            let mut next = [Slice::NONE; K];
            for layer in if vertical { top } else { 0 }..=top {
                let cells = self.layer(planes, first, layer);
                let before = before(cells);
                let start = if vertical { index } else { [Slice::NONE; K] };
                next = each(
                    #[inline(always)]
                    |cell| next[cell] | !cells[cell] & (before[cell] | start[cell]) & written,
                );
            }
            for layer in 0..=top {
                next = self.charge(planes, first, layer, next);
            }
        }
    }

    /// Gives the other flips the clear sub-blocks, those of the lowest layer first.
    #[inline(always)]
    fn write_clear(&self, planes: &mut [Slice], mut flips: [Slice; K]) {
        let layers = if self.spec.variant == Variant::Ilifc {
            1
        } else {
            self.layers()
        };
        for layer in 0..layers {
            for first in self.sub_blocks() {
                if or(flips).is_empty() {
                    return;
                }
                let mut clear = !or(self.layer(planes, first, layer));
                if layer > 0 {
                    for bits in &self.layer(planes, first, layer - 1) {
                        clear = clear & *bits;
                    }
                }
                let taken = each(
                    #[inline(always)]
                    |bit| {
                        let taken = clear & flips[bit];
                        flips[bit] = flips[bit] ^ taken;
                        clear = clear ^ taken;
                        taken
                    },
                );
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

    #[inline(always)]
    fn decode(&self, planes: &[Slice], words: &mut [Slice], _lanes: Slice) {
        words.copy_from_slice(&self.differences(planes, &[Slice::NONE; K]));
    }

    #[inline(always)]
    fn write(&self, planes: &mut [Slice], words: &[Slice], lanes: Slice) -> bool {
        // Erased cells store zeros, and have a sub-block for each bit.
        if self.spec.n >= K * K && planes.iter().all(|plane| plane.is_empty()) {
            let ones = each(
                #[inline(always)]
                |bit| words[bit] & lanes,
            );
            self.write_clear(planes, ones);
            return true;
        }
        let differences = self.differences(planes, words);
        let mut flips = each(
            #[inline(always)]
            |bit| differences[bit] & lanes,
        );
        self.write_active(planes, &mut flips);
        self.write_clear(planes, flips);
        let rest = or(self.differences(planes, words)) & lanes;
        rest.is_empty()
            || self.plain.write(planes, words, rest)
                && (or(self.differences(planes, words)) & lanes).is_empty()
    }
}
