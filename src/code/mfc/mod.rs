//! Methuselah flash codes: the data is the syndrome of a convolutional code, and a Viterbi
//! search picks the word of that coset that wears the v-cells least.
//!
//! Raising a v-cell costs its new level, and a saturated one cannot be raised. Every search
//! finds the least cost. A segment is a trellis of its own, stored as planes of one bit for
//! each step: L − 1 planes for each v-cell of a step. Its first steps carry no data, which lets
//! the search start in any state; otherwise the first cells would wear out long before the rest.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod convolution;
mod lanes;
mod scalar;
#[cfg(test)]
mod tests;
mod vector;

use convolution::{Convolution, add_product, symbol};
use lanes::{LANES, Portable};

use super::vcell::{self, bit};
use super::{Attempt, MfcSpec, Rewrite};

/// Which implementation of the Viterbi search runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// The plain search, one state at a time.
    Scalar,
    /// The vector search without special instructions.
    Portable,
    /// The vector search, with AVX2 if the processor has it.
    Fastest,
}

/// One code of the family.
pub struct Mfc {
    spec: MfcSpec,
    search: Search,
    convolution: Convolution,
    /// The outputs of each branch, by the encoder's register.
    symbols: Vec<u8>,
    /// The bytes at the start of a plane whose steps carry no data.
    lead_in: usize,
}

/// Bit streams of a batch of segments. In each stream, a segment has a guard word, which keeps
/// it apart from its neighbour, and then its steps.
#[derive(Clone)]
struct Streams {
    words: Vec<u64>,
    /// The words of one segment in one stream.
    stride: usize,
    segments: usize,
}

impl Streams {
    fn new(count: usize, segments: usize, plane_bytes: usize) -> Self {
        let stride = 1 + plane_bytes.div_ceil(8);
        Self {
            words: vec![0; count * segments * stride],
            stride,
            segments,
        }
    }

    fn iter(&self) -> std::slice::Chunks<'_, u64> {
        self.words.chunks(self.stride * self.segments)
    }

    fn iter_mut(&mut self) -> std::slice::ChunksMut<'_, u64> {
        self.words.chunks_mut(self.stride * self.segments)
    }

    /// Where the steps of `segment` start in `stream`.
    fn start(&self, stream: usize, segment: usize) -> usize {
        (stream * self.segments + segment) * self.stride + 1
    }

    fn bit(&self, stream: usize, segment: usize, step: usize) -> u8 {
        (self.words[self.start(stream, segment) + step / 64] >> (step % 64)) as u8 & 1
    }

    fn load(&mut self, stream: usize, segment: usize, bytes: &[u8]) {
        let start = self.start(stream, segment);
        let (whole, rest) = bytes.as_chunks();
        for (word, bytes) in self.words[start..].iter_mut().zip(whole) {
            *word = u64::from_le_bytes(*bytes);
        }
        if !rest.is_empty() {
            self.words[start + whole.len()] = rest
                .iter()
                .rfold(0, |word, &byte| word << 8 | u64::from(byte));
        }
    }

    fn store(&self, stream: usize, segment: usize, bytes: &mut [u8]) {
        let words = &self.words[self.start(stream, segment)..];
        let (whole, rest) = bytes.as_chunks_mut();
        for (bytes, word) in whole.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
        for (i, byte) in rest.iter_mut().enumerate() {
            *byte = (words[whole.len()] >> (8 * i)) as u8;
        }
    }
}

/// What a search is given: the cells as they are, and any one word of each segment's coset.
struct Cosets {
    steps: usize,
    planes: Streams,
    representative: Streams,
}

impl Mfc {
    pub fn new(spec: MfcSpec, search: Search) -> Self {
        let convolution = Convolution::new(spec.outputs, spec.states);
        Self {
            spec,
            search,
            symbols: (0..2 * spec.states)
                .map(|register| symbol(convolution.generators, register) as u8)
                .collect(),
            lead_in: convolution.reach().div_ceil(8),
            convolution,
        }
    }

    /// The highest level, which is also the planes of a v-cell.
    fn top(&self) -> usize {
        usize::from(self.spec.levels) - 1
    }

    fn cells_per_step(&self) -> usize {
        self.spec.outputs / self.spec.bits
    }

    fn bits_per_step(&self) -> usize {
        self.spec.outputs - 1
    }

    fn plane_bytes(&self, len: usize) -> usize {
        self.lead_in + len.div_ceil(self.bits_per_step())
    }

    fn planes<'a>(&self, len: usize, segments: impl ExactSizeIterator<Item = &'a [u8]>) -> Streams {
        let size = self.plane_bytes(len);
        let mut planes = Streams::new(self.cells_per_step() * self.top(), segments.len(), size);
        for (segment, cells) in segments.enumerate() {
            for (plane, bytes) in cells.chunks(size).enumerate() {
                planes.load(plane, segment, bytes);
            }
        }
        planes
    }

    /// The word that the cells hold: the low bits of their levels.
    fn word(&self, planes: &Streams) -> Streams {
        let size = planes.stride * planes.segments;
        let mut word = Streams {
            words: vec![0; self.spec.outputs * size],
            ..*planes
        };
        let cells = planes.words.chunks(self.top() * size);
        for (cell, digits) in cells.zip(word.words.chunks_mut(self.spec.bits * size)) {
            let (low, high) = digits.split_at_mut(size);
            for plane in cell.chunks(size) {
                for (high, (low, bits)) in high.iter_mut().zip(low.iter().zip(plane)) {
                    *high ^= low & bits;
                }
                vcell::add_parity([plane], low);
            }
        }
        word
    }

    fn cosets(&self, attempts: &[Attempt]) -> Cosets {
        let (len, width) = (attempts[0].data.len(), self.bits_per_step());
        let size = self.plane_bytes(len);
        let mut syndrome = Streams::new(width, attempts.len(), size);
        let mut plane = vec![0; size];
        for (segment, Attempt { data, .. }) in attempts.iter().enumerate() {
            for check in 0..width {
                let bytes = &mut plane[self.lead_in..];
                if width == 1 {
                    bytes.copy_from_slice(data);
                } else {
                    for (i, byte) in bytes.iter_mut().enumerate() {
                        *byte = (0..8)
                            .map(|step| bit(data, (8 * i + step) * width + check) << step)
                            .sum();
                    }
                }
                syndrome.load(check, segment, &plane);
            }
        }
        let mut representative = Streams::new(self.spec.outputs, attempts.len(), size);
        for (inverse, syndrome) in self.convolution.inverses.iter().zip(syndrome.iter()) {
            for (&polynomial, output) in inverse.iter().zip(representative.iter_mut()) {
                add_product(output, polynomial, syndrome);
            }
        }
        Cosets {
            steps: 8 * size,
            planes: self.planes(len, attempts.iter().map(|attempt| attempt.cells)),
            representative,
        }
    }

    /// The encoder's inputs along each segment's cheapest path, with those that make its first
    /// state at the top of the guard word, and a bit for each segment that has a path.
    fn search(&self, cosets: &Cosets) -> (Streams, u32) {
        let segments = cosets.planes.segments;
        let mut inputs = Streams::new(1, segments, cosets.steps / 8);
        let outcome = match self.search {
            Search::Scalar => vector::Outcome::UNDECIDED,
            #[cfg(target_arch = "x86_64")]
            Search::Fastest if let Some(outcome) = avx2::search(self, cosets, &mut inputs) => {
                outcome
            }
            _ => vector::search::<Portable>(self, cosets, &mut inputs),
        };
        let found = (0..segments).filter(|&segment| match outcome.undecided >> segment & 1 {
            0 => outcome.found >> segment & 1 == 1,
            _ => scalar::search(self, cosets, segment, &mut inputs),
        });
        let found = found.fold(0, |found, segment| found | 1 << segment);
        (inputs, found)
    }
}

impl Rewrite for Mfc {
    fn cell_bytes(&self, len: usize) -> usize {
        self.cells_per_step() * self.top() * self.plane_bytes(len)
    }

    fn burst(&self) -> usize {
        let (width, steps) = (self.bits_per_step(), self.convolution.reach() + 1);
        (0..8)
            .map(|step| (step * width % 8 + steps * width).div_ceil(8))
            .fold(1, usize::max)
    }

    fn lanes(&self) -> usize {
        LANES
    }

    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]) {
        let word = self.word(&self.planes(len, cells.chunks(self.cell_bytes(len))));
        let (width, size) = (self.bits_per_step(), self.plane_bytes(len));
        let mut syndrome = Streams::new(width, word.segments, size);
        for (check, syndrome) in self.convolution.checks.iter().zip(syndrome.iter_mut()) {
            for (&polynomial, output) in check.iter().zip(word.iter()) {
                add_product(syndrome, polynomial, output);
            }
        }
        // Spreads eight steps of one check over the places that they have in the data.
        let spread: [u32; 256] = std::array::from_fn(|byte| {
            (0..8)
                .map(|step| (byte as u32 >> step & 1) << (step * width))
                .sum()
        });
        let mut plane = vec![0; size];
        data.fill(0);
        for (segment, data) in data.chunks_mut(len).enumerate() {
            for check in 0..width {
                syndrome.store(check, segment, &mut plane);
                let bytes = &plane[self.lead_in..];
                if width == 1 {
                    data.copy_from_slice(bytes);
                    continue;
                }
                for (data, &byte) in data.chunks_mut(width).zip(bytes) {
                    let bits = (spread[usize::from(byte)] << check).to_le_bytes();
                    data.iter_mut()
                        .zip(bits)
                        .for_each(|(data, bits)| *data |= bits);
                }
            }
        }
    }

    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32 {
        let cosets = self.cosets(attempts);
        let (inputs, found) = self.search(&cosets);
        let Cosets {
            steps,
            mut planes,
            representative: mut wanted,
        } = cosets;
        for (&generator, output) in self.convolution.generators.iter().zip(wanted.iter_mut()) {
            add_product(output, generator, &inputs.words);
        }
        let size = inputs.words.len();
        // A v-cell rises one level at a time until it holds its bits.
        for _ in 1..1 << self.spec.bits {
            let mut wrong = self.word(&planes).words;
            vcell::add_parity([&wanted.words[..]], &mut wrong);
            let cells = planes.words.chunks_mut(self.top() * size);
            for (cell, digits) in cells.zip(wrong.chunks_mut(self.spec.bits * size)) {
                let (low, high) = digits.split_at_mut(size);
                low.iter_mut()
                    .zip(high)
                    .for_each(|(low, high)| *low |= *high);
                vcell::raise(cell.chunks_mut(size), low);
            }
        }
        for (segment, cells) in raised.chunks_mut(attempts[0].cells.len()).enumerate() {
            for (plane, bytes) in cells.chunks_mut(steps / 8).enumerate() {
                planes.store(plane, segment, bytes);
            }
        }
        found
    }
}
