//! Runs any bit-update code on a page: data is cut into words, each in a group of v-cells.
//!
//! A variable carries as many whole bits as its alphabet allows. A word is accepted only if
//! it decodes again, so the code need not make sense of damaged cells.

use super::vcell::{Group, bit};
use super::{Attempt, BitUpdate, Rewrite};

pub(super) struct Words<C> {
    code: C,
    group: Group,
    /// The bits of data in a variable.
    width: usize,
}

/// The most bytes that a word of `bits` touches, when words follow one another.
pub(super) fn span(bits: usize) -> usize {
    let spans = (0..8).map(|word| (word * bits % 8 + bits).div_ceil(8));
    spans.fold(1, usize::max)
}

impl<C: BitUpdate> Words<C> {
    pub fn new(code: C) -> Self {
        Self {
            group: Group {
                cells: code.cells(),
                levels: code.levels(),
            },
            width: code.alphabet().ilog2() as usize,
            code,
        }
    }

    fn word_bits(&self) -> usize {
        self.code.variables() * self.width
    }

    /// Where each word of a segment starts: the bit of its data and the bit of its cells.
    fn places(&self, len: usize) -> impl Iterator<Item = (usize, usize)> {
        let data = (0..len * 8).step_by(self.word_bits());
        data.zip((0..).step_by(self.group.bits()))
    }
}

impl<C: BitUpdate> Rewrite for Words<C> {
    fn cell_bytes(&self, len: usize) -> usize {
        ((len * 8).div_ceil(self.word_bits()) * self.group.bits()).div_ceil(8)
    }

    fn burst(&self) -> usize {
        span(self.word_bits())
    }

    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]) {
        let mut levels = vec![0; self.group.cells];
        let mut word = vec![0; self.code.variables()];
        data.fill(0);
        for (cells, data) in cells.chunks(self.cell_bytes(len)).zip(data.chunks_mut(len)) {
            for (start, at) in self.places(len) {
                self.group.read(cells, at, &mut levels);
                if !self.code.decode(&levels, &mut word) {
                    continue;
                }
                let bits = word
                    .iter()
                    .flat_map(|value| (0..self.width).map(move |i| value >> i & 1));
                for (place, bit) in (start..len * 8).zip(bits) {
                    data[place / 8] |= bit << (place % 8);
                }
            }
        }
    }

    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32 {
        let Attempt { data, cells } = attempts[0];
        let [mut old, mut new] = [(); 2].map(|()| vec![0; self.group.cells]);
        let [mut word, mut stored] = [(); 2].map(|()| vec![0; self.code.variables()]);
        raised.copy_from_slice(cells);
        for (start, at) in self.places(data.len()) {
            for (value, first) in word.iter_mut().zip((start..).step_by(self.width)) {
                *value = (0..self.width).map(|i| bit(data, first + i) << i).sum();
            }
            self.group.read(cells, at, &mut old);
            new.copy_from_slice(&old);
            let written = self.code.write(&mut new, &word)
                && self.code.decode(&new, &mut stored)
                && stored == word;
            if !written {
                return 0;
            }
            self.group.raise(raised, at, &old, &new);
        }
        1
    }
}
