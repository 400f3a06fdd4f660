//! Writes the codewords of a stream of slots, each under the first seed that its cells take.
//!
//! A code's lanes are filled with codewords of any slots, so none idles until the stream ends.
//! What becomes of a slot does not depend on its company, so nor on threads or on the processor.

use std::cell::Cell;
use std::collections::VecDeque;

use super::scrambler::{GROUP, Ranking};
use super::tables::Tables;
use crate::bytes::is_zero;
use crate::code::Attempt;
use crate::slot::tag::Tag;

/// The seeds that a codeword may try, one after another.
const TRIES: usize = 32;
/// Where each try is a search: the refusals that a slot may meet, for every two of its codewords.
const REFUSALS: usize = 3;
/// A search of fewer lanes takes no less time.
const NARROWEST: usize = 32;

thread_local! {
    /// The new cells of a round. Freeing this much after each write would make the allocator
    /// return the pages and fault them in again.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A page for a slot.
pub(in crate::slot) struct Job<D> {
    pub tag: Tag,
    pub data: D,
    /// The slot's present cells.
    pub cells: Vec<u8>,
}

/// A slot's new cells, unless it refuses its page.
pub(in crate::slot) type Outcome = Option<Vec<u8>>;

/// A slot with codewords still to write.
struct Open {
    number: usize,
    codewords: Vec<u8>,
    /// The cells of one codeword after another.
    segments: Vec<u8>,
    /// The slot's cells, if they are native. Otherwise they are the segments.
    native: Option<Vec<u8>>,
    unwritten: usize,
    refusals: usize,
}

/// A codeword that waits for a lane.
struct Turn {
    /// Its place among the open slots.
    slot: usize,
    word: usize,
    tried: usize,
    seeds: Seeds,
}

enum Seeds {
    InOrder,
    /// The cheapest. Only a refusal, which is rare, makes it worth ranking the others.
    First(u8),
    Ranked(Vec<u8>),
}

impl Turn {
    fn seed(&self, nth: usize) -> u8 {
        match &self.seeds {
            Seeds::InOrder => nth as u8,
            Seeds::First(seed) => *seed,
            Seeds::Ranked(seeds) => seeds[nth.min(TRIES - 1)],
        }
    }
}

struct Encoder<'a> {
    tables: &'a Tables,
    /// The bytes of a codeword, and of its cells.
    len: usize,
    size: usize,
    /// The refusals that a slot may meet.
    patience: usize,
    slots: Vec<Option<Open>>,
    waiting: VecDeque<Turn>,
}

/// Encodes numbered jobs, taking each only when there are lanes for it, and hands every number
/// to `done` with its outcome.
pub(super) fn encode<D: AsRef<[u8]>>(
    tables: &Tables,
    mut jobs: impl Iterator<Item = (usize, Job<D>)>,
    mut done: impl FnMut(usize, Outcome),
) {
    let (lanes, len, size) = (
        tables.code.lanes(),
        tables.layout.len(),
        tables.segment_bytes(),
    );
    let mut encoder = Encoder {
        tables,
        len,
        size,
        patience: match lanes {
            1 => usize::MAX,
            _ => tables.layout.codewords.max(NARROWEST) * REFUSALS / 2,
        },
        slots: Vec::new(),
        waiting: VecDeque::new(),
    };
    let mut scratch = SCRATCH.take();
    scratch.resize(scratch.len().max(lanes * (len + size)), 0);
    let (data, raised) = scratch.split_at_mut(lanes * len);
    loop {
        while encoder.waiting.len() < lanes
            && let Some((number, job)) = jobs.next()
        {
            encoder.open(number, job);
        }
        let turns = encoder.waiting.len().min(lanes);
        if turns == 0 {
            break;
        }
        // Lanes that are left over try further seeds.
        let depth = turns.next_multiple_of(NARROWEST).min(lanes) / turns;
        let (data, raised) = (
            &mut data[..turns * depth * len],
            &mut raised[..turns * depth * size],
        );
        let accepted = encoder.attempt(depth, data, raised);
        encoder.settle(depth, accepted, raised, &mut done);
    }
    SCRATCH.set(scratch);
}

impl Encoder<'_> {
    fn open(&mut self, number: usize, job: Job<impl AsRef<[u8]>>) {
        let (tables, count) = (self.tables, self.tables.layout.codewords);
        let (segments, native) = match tables.place.planes() {
            1 => (job.cells, None),
            _ => (tables.segments(&job.cells).into_owned(), Some(job.cells)),
        };
        let open = Open {
            number,
            codewords: tables.codewords(job.tag, job.data.as_ref()),
            segments,
            native,
            unwritten: count,
            refusals: 0,
        };
        let slot = self.slots.len();
        let firsts = self.first_seeds(&open);
        self.waiting.extend((0..count).map(|word| Turn {
            slot,
            word,
            tried: 0,
            seeds: (firsts.as_ref()).map_or(Seeds::InOrder, |firsts| Seeds::First(firsts[word])),
        }));
        self.slots.push(Some(open));
    }

    /// Each codeword's cheapest seed. None if all seeds are alike to the code.
    fn first_seeds(&self, open: &Open) -> Option<Vec<u8>> {
        let (code, count) = (&self.tables.code, self.tables.layout.codewords);
        code.wear(self.len, &[])?;
        // A used slot shows it in its first codeword.
        if open.segments.chunks(self.size).all(is_zero) {
            let mut stored = vec![0; self.len];
            code.read(&open.segments[..self.size], &mut stored);
            return Some(self.tables.scrambler.fewest_flips(&open.codewords, &stored));
        }
        let mut firsts = Vec::new();
        for first in (0..count).step_by(GROUP) {
            let words = GROUP.min(count - first);
            firsts.extend(&self.rank(open, first, words)?.firsts()[..words]);
        }
        Some(firsts)
    }

    /// None if all seeds are alike to the code.
    fn rank(&self, open: &Open, first: usize, words: usize) -> Option<Ranking> {
        let Tables {
            code, scrambler, ..
        } = self.tables;
        let cells = &open.segments[first * self.size..][..words * self.size];
        let wear = code.wear(self.len, cells)?;
        let mut stored = vec![0; words * self.len];
        code.read_all(self.len, cells, &mut stored);
        let codewords = &open.codewords[first * self.len..][..stored.len()];
        Some(scrambler.rank(codewords, &stored, &wear))
    }

    /// Tries `depth` seeds for each of the first turns, and gives a bit for each success.
    fn attempt(&self, depth: usize, data: &mut [u8], raised: &mut [u8]) -> u64 {
        let (
            Tables {
                code,
                scrambler,
                spec,
                ..
            },
            len,
        ) = (self.tables, self.len);
        let mut attempts = Vec::with_capacity(data.len() / len);
        for (turn, data) in self.waiting.iter().zip(data.chunks_mut(depth * len)) {
            let open = self.slots[turn.slot]
                .as_ref()
                .expect("a turn ends with its slot");
            for (nth, data) in (turn.tried..).zip(data.chunks_mut(len)) {
                scrambler.apply(
                    turn.seed(nth),
                    &open.codewords[turn.word * len..][..len],
                    data,
                );
                let cells = &open.segments[turn.word * self.size..][..self.size];
                attempts.push(Attempt { data, cells });
            }
        }
        let mut accepted = code.write_all(&attempts, raised);
        if !spec.is_built_in() {
            // A fault in an experiment must cost an erase, and not a file.
            let mut read = vec![0; len];
            for (lane, (attempt, raised)) in
                attempts.iter().zip(raised.chunks(self.size)).enumerate()
            {
                code.read(raised, &mut read);
                accepted &= !(u64::from(read != attempt.data) << lane);
            }
        }
        accepted
    }

    /// Keeps what `attempt` found. Refused turns stay first, so that a slot's fate is known soon.
    fn settle(
        &mut self,
        depth: usize,
        accepted: u64,
        raised: &[u8],
        done: &mut impl FnMut(usize, Outcome),
    ) {
        let (mut again, mut refused) = (Vec::new(), false);
        for (place, raised) in raised.chunks(depth * self.size).enumerate() {
            let Some(mut turn) = self.waiting.pop_front() else {
                break;
            };
            let Some(open) = &mut self.slots[turn.slot] else {
                continue;
            };
            let misses = depth.min((accepted >> (place * depth)).trailing_zeros() as usize);
            turn.tried += misses;
            open.refusals += misses;
            if turn.tried >= TRIES || open.refusals > self.patience {
                done(open.number, None);
                (self.slots[turn.slot], refused) = (None, true);
            } else if misses == depth {
                again.push(turn);
            } else {
                let new = &raised[misses * self.size..][..self.size];
                open.segments[turn.word * self.size..][..self.size].copy_from_slice(new);
                open.unwritten -= 1;
                if let Some(open) = self.slots[turn.slot].take_if(|open| open.unwritten == 0) {
                    done(open.number, Some(self.cells(open)));
                }
            }
        }
        for mut turn in again {
            if let (Seeds::First(_), Some(open)) = (&turn.seeds, &self.slots[turn.slot])
                && let Some(ranking) = self.rank(open, turn.word, 1)
            {
                turn.seeds = Seeds::Ranked(ranking.leading(TRIES));
            }
            self.waiting.push_front(turn);
        }
        if refused {
            self.waiting.retain(|turn| self.slots[turn.slot].is_some());
        }
    }

    fn cells(&self, open: Open) -> Vec<u8> {
        let Some(mut cells) = open.native else {
            return open.segments;
        };
        self.tables.put_segments(&open.segments, &mut cells);
        cells
    }
}
