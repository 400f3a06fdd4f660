//! Runs a bit-update code on a page: data is split into words of a few bits, each in cells of its own.
//!
//! The cells are bit-sliced. A *plane* has one bit for each word, and plane j × n + c is bit j of
//! each word's cell c. So one vector holds the same bit of 512 words, and a code may work on all at
//! once. Codes see v-cells (see `cells`); native cells are shown to them as v-cells of the same levels.

mod automaton;
mod one_by_one;
mod slice;
mod split;

use std::cell::Cell;

pub(super) use automaton::Tabled;
pub(super) use one_by_one::OneByOne;
pub(super) use slice::{Slice, Sliced};
use split::Splitter;

use super::cells::at_least;
use super::simd::widest;
use super::{Cells, RewriteCode, Wear};

thread_local! {
    /// Room for one slice of a segment. A write takes little longer than an allocation.
    static SCRATCH: Cell<Vec<Slice>> = const { Cell::new(Vec::new()) };
}

/// A word code as a rewrite code.
pub(super) struct Words<S> {
    code: S,
    cells: Cells,
    splitter: Splitter,
}

/// One slice of a segment.
struct Room<'a> {
    /// As the segment stores them.
    planes: &'a mut [Slice],
    /// For native cells: layer j marks those that are above level j. Otherwise empty.
    layers: &'a mut [Slice],
    words: &'a mut [Slice],
}

impl Room<'_> {
    /// The v-cells, and the words.
    fn for_code(&mut self) -> (&mut [Slice], &mut [Slice]) {
        match self.layers {
            [] => (self.planes, self.words),
            _ => (self.layers, self.words),
        }
    }
}

/// Loads the slice that starts at byte `at` of each plane, and returns its lanes. The other
/// lanes hold the bytes that follow.
#[inline(always)]
fn load(cells: &[u8], at: usize, planes: &mut [Slice]) -> Slice {
    let size = cells.len() / planes.len();
    for (plane, bits) in planes.iter_mut().enumerate() {
        bits.load_from(&cells[plane * size + at..]);
    }
    Slice::first((size - at).min(Slice::BYTES))
}

/// Adds the ones in `carry` to the binary numbers in `digits`.
#[inline(always)]
fn add(digits: &mut [Slice], mut carry: Slice) {
    for digit in digits {
        (*digit, carry) = (*digit ^ carry, *digit & carry);
    }
}

/// Writes out the binary number that `digits` hold in each of their first lanes.
#[inline(always)]
fn numbers(digits: &[Slice], out: &mut [u32]) {
    let digits = &digits[..digits
        .iter()
        .rposition(|it| !it.is_empty())
        .map_or(0, |top| top + 1)];
    for (half, out) in out.chunks_mut(32).enumerate() {
        let mut numbers = [0_u32; 32];
        for (place, digit) in digits.iter().enumerate() {
            let bits = (digit.0[half / 2] >> (half % 2 * 32)) as u32;
            for (lane, number) in numbers.iter_mut().enumerate() {
                *number |= if bits & 1 << lane != 0 { 1 << place } else { 0 };
            }
        }
        match out.first_chunk_mut() {
            Some(whole) => *whole = numbers,
            None => out.copy_from_slice(&numbers[..out.len()]),
        }
    }
}

impl<S: Sliced> Words<S> {
    pub fn new(code: S, cells: Cells) -> Self {
        Self {
            splitter: Splitter::new(code.word_bits()),
            code,
            cells,
        }
    }

    fn planes(&self) -> usize {
        self.code.cells() * self.cells.planes()
    }

    /// The bytes of a plane. Each is a group of eight words, which is k bytes of data.
    fn plane_bytes(&self, len: usize) -> usize {
        len.div_ceil(self.code.word_bits())
    }

    #[inline(always)]
    fn with_room<R>(&self, work: impl FnOnce(Room) -> R) -> R {
        let native = self.cells.native_levels();
        let layers = native.map_or(0, |_| self.code.cells() * self.cells.top());
        let mut scratch = SCRATCH.take();
        scratch.resize(self.planes() + layers + self.code.word_bits(), Slice::NONE);
        let (planes, rest) = scratch.split_at_mut(self.planes());
        let (layers, words) = rest.split_at_mut(layers);
        let words = &mut words[..self.code.word_bits()];
        let result = widest(
            #[inline(always)]
            || {
                work(Room {
                    planes,
                    layers,
                    words,
                })
            },
        );
        SCRATCH.set(scratch);
        result
    }

    #[inline(always)]
    fn load_room(&self, cells: &[u8], at: usize, room: &mut Room) -> Slice {
        let lanes = load(cells, at, room.planes);
        for (below, layer) in room.layers.chunks_mut(self.code.cells()).enumerate() {
            at_least(room.planes, below + 1, layer);
        }
        lanes
    }

    /// Gives the native cells of `room` the levels of its layers. A cell that an error has left
    /// above the top level stays there.
    fn raise_native(&self, room: &mut Room) {
        let n = self.code.cells();
        let (mut levels, mut full) = (room.planes.to_vec(), vec![Slice::NONE; n]);
        Cells::Virtual(self.cells.levels()).read(room.layers, &mut levels);
        at_least(room.planes, self.cells.top(), &mut full);
        for ((old, &new), &full) in room.planes.iter_mut().zip(&levels).zip(full.iter().cycle()) {
            *old = *old & full | new & !full;
        }
    }

    /// The sum of the levels of each word in `planes`, in binary.
    #[inline(always)]
    fn sum_levels(&self, planes: &[Slice], sum: &mut [Slice]) {
        sum.fill(Slice::NONE);
        let alike = match self.cells {
            Cells::Virtual(_) => planes.len(),
            Cells::Native(_) => self.code.cells(),
        };
        for (weight, planes) in planes.chunks(alike).enumerate() {
            let (fours, rest) = planes.as_chunks();
            let [ones, twos, higher @ ..] = &mut sum[weight..] else {
                return;
            };
            // Full adders leave one carry for every four planes.
            let full = |sum: &mut Slice, a: Slice, b: Slice| {
                let carry = a & b | *sum & (a ^ b);
                *sum = *sum ^ a ^ b;
                carry
            };
            for &[a, b, c, d] in fours {
                let (first, second) = (full(ones, a, b), full(ones, c, d));
                add(higher, full(twos, first, second));
            }
            rest.iter()
                .for_each(|&plane| add(&mut sum[weight..], plane));
        }
    }
}

impl<S: Sliced> RewriteCode for Words<S> {
    fn cell_bytes(&self, len: usize) -> usize {
        self.plane_bytes(len) * self.planes()
    }

    fn burst(&self) -> usize {
        let k = self.code.word_bits();
        (0..8)
            .map(|word| (word * k % 8 + k).div_ceil(8))
            .fold(1, usize::max)
    }

    fn native_levels(&self) -> Option<u8> {
        self.cells.native_levels()
    }

    fn wear(&self, len: usize, cells: &[u8]) -> Option<Wear> {
        let size = self.plane_bytes(len);
        let mut charge = vec![0; 8 * cells.len() / self.planes()];
        let most = self.code.cells() << self.cells.digits();
        let mut sum = vec![Slice::NONE; most.next_power_of_two().ilog2() as usize];
        self.with_room(
            #[inline(always)]
            |room| {
                for (cells, charge) in cells
                    .chunks(self.cell_bytes(len))
                    .zip(charge.chunks_mut(8 * size))
                {
                    for (slice, charge) in charge.chunks_mut(8 * Slice::BYTES).enumerate() {
                        load(cells, slice * Slice::BYTES, room.planes);
                        self.sum_levels(room.planes, &mut sum);
                        numbers(&sum, charge);
                    }
                }
            },
        );
        Some(Wear {
            word_bits: self.code.word_bits(),
            charge,
        })
    }

    fn read(&self, cells: &[u8], data: &mut [u8]) {
        let k = self.code.word_bits();
        self.with_room(
            #[inline(always)]
            |mut room| {
                for (slice, data) in data.chunks_mut(Slice::BYTES * k).enumerate() {
                    let lanes = self.load_room(cells, slice * Slice::BYTES, &mut room);
                    let (planes, words) = room.for_code();
                    self.code.decode(planes, words, lanes);
                    self.splitter.join(&words[..k], data);
                }
            },
        );
    }

    fn write(&self, data: &[u8], cells: &mut [u8]) -> bool {
        let (k, size) = (self.code.word_bits(), self.plane_bytes(data.len()));
        self.with_room(
            #[inline(always)]
            |mut room| {
                for (slice, data) in data.chunks(Slice::BYTES * k).enumerate() {
                    let at = slice * Slice::BYTES;
                    let lanes = self.load_room(cells, at, &mut room);
                    let (planes, words) = room.for_code();
                    self.splitter.split(data, &mut words[..k]);
                    if !self.code.write(planes, words, lanes) {
                        return false;
                    }
                    if !room.layers.is_empty() {
                        self.raise_native(&mut room);
                    }
                    // The lanes past a plane's end go back as they were loaded, and before the
                    // plane that they belong to.
                    for (plane, bits) in room.planes.iter().enumerate() {
                        bits.store(&mut cells[plane * size + at..]);
                    }
                }
                true
            },
        )
    }
}
