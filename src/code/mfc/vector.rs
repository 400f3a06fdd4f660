//! The vector Viterbi search: each lane searches a segment of its own, with one byte for each
//! path metric. States never cross lanes, so there are no shuffles, and one kernel serves
//! every rate and number of states.
//!
//! The search is exact. 255 means forbidden; the least metric is subtracted often enough that
//! no other comes near it, and a lane in which one might have is reported as undecided.
//!
//! Everything is inlined, to be compiled with the caller's instructions.

use std::array::from_fn;
use std::cell::Cell;

use super::convolution::{generators, symbol};
use super::lanes::{LANES, Lanes, Row, from_rows, to_rows};
use super::{Cosets, Mfc, Streams};

const FORBIDDEN: u8 = 255;
/// How much a metric may grow between two subtractions.
const HEADROOM: usize = 128;
/// The values of a step's outputs, at the highest rate.
const SYMBOLS: usize = 32;

thread_local! {
    /// The decisions of a search. They are large, and fresh pages cost as much as the search.
    static DECISIONS: Cell<Vec<Row>> = const { Cell::new(Vec::new()) };
}

/// A bit for each lane.
pub(super) struct Outcome {
    /// The lane has a path.
    pub found: u32,
    /// The lane needs wider metrics, and `found` says nothing about it.
    pub undecided: u32,
}

impl Outcome {
    pub const UNDECIDED: Self = Self {
        found: 0,
        undecided: u32::MAX,
    };
}

/// Stores the cheapest path of each segment in `inputs`.
#[inline(always)]
pub(super) fn search<V: Lanes>(mfc: &Mfc, cosets: &Cosets, inputs: &mut Streams) -> Outcome {
    match mfc.spec.states {
        4 => search_states::<V, 4>(mfc, cosets, inputs),
        8 => search_states::<V, 8>(mfc, cosets, inputs),
        16 => search_states::<V, 16>(mfc, cosets, inputs),
        32 => search_states::<V, 32>(mfc, cosets, inputs),
        64 => search_states::<V, 64>(mfc, cosets, inputs),
        128 => search_states::<V, 128>(mfc, cosets, inputs),
        256 => search_states::<V, 256>(mfc, cosets, inputs),
        _ => search_states::<V, 512>(mfc, cosets, inputs),
    }
}

#[inline(always)]
fn search_states<V: Lanes, const STATES: usize>(
    mfc: &Mfc,
    cosets: &Cosets,
    inputs: &mut Streams,
) -> Outcome {
    // Steps between subtractions, in pairs.
    let period = HEADROOM / (2 * mfc.cells_per_step() * mfc.top());
    if period == 0 {
        return Outcome::UNDECIDED;
    }
    let rows = STATES.div_ceil(8);
    let mut scratch = DECISIONS.take();
    scratch.resize(scratch.len().max(cosets.steps * rows), Row::default());
    let decisions = &mut scratch[..cosets.steps * rows];

    let zero = V::splat(0);
    let (mut metrics, mut between) = ([zero; STATES], [zero; STATES]);
    let mut costs = [[zero; SYMBOLS]; 8];
    let mut planes = vec![[Row::default(); 8]; mfc.cells_per_step() * mfc.top()];
    let mut offsets = vec![[Row::default(); 8]; mfc.spec.outputs];
    let (mut highest, mut pairs) = (zero, 0);
    for (byte, decisions) in decisions.chunks_exact_mut(8 * rows).enumerate() {
        if byte % 8 == 0 {
            gather(&cosets.planes, byte / 8, &mut planes);
            gather(&cosets.representative, byte / 8, &mut offsets);
        }
        match mfc.spec.bits {
            1 => one_bit_costs(mfc.top(), &planes, &offsets, byte % 8, &mut costs),
            _ => two_bit_costs(&planes, &offsets, byte % 8, &mut costs),
        }
        for (costs, decisions) in costs
            .as_chunks::<2>()
            .0
            .iter()
            .zip(decisions.chunks_exact_mut(2 * rows))
        {
            let (first, second) = decisions.split_at_mut(rows);
            step(mfc, &costs[0], &metrics, &mut between, first);
            step(mfc, &costs[1], &between, &mut metrics, second);
            pairs += 1;
            if pairs == period {
                highest = highest.max(subtract_least(&mut metrics));
                pairs = 0;
            }
        }
    }

    let mut outcome = Outcome {
        found: 0,
        undecided: 0,
    };
    let (mut least, mut last) = ([FORBIDDEN; LANES], [0; LANES]);
    for (state, metrics) in metrics.iter().enumerate() {
        let metrics = metrics.row().0;
        for lane in 0..LANES {
            last[lane] = if metrics[lane] < least[lane] {
                state as u16
            } else {
                last[lane]
            };
            least[lane] = least[lane].min(metrics[lane]);
        }
    }
    for (lane, highest) in highest.row().0.into_iter().enumerate() {
        outcome.found |= u32::from(least[lane] < FORBIDDEN) << lane;
        outcome.undecided |= u32::from(usize::from(highest) + HEADROOM > FORBIDDEN.into()) << lane;
    }
    trace_back::<V, STATES>(decisions, last, inputs);
    DECISIONS.set(scratch);
    outcome
}

/// Word `word` of every segment, as rows, for each stream.
#[inline(always)]
fn gather(streams: &Streams, word: usize, rows: &mut [[Row; 8]]) {
    for (stream, rows) in streams.iter().zip(rows) {
        to_rows(&stream[1 + word..], streams.stride, rows);
    }
}

/// The levels of a v-cell in eight steps.
#[inline(always)]
fn levels<V: Lanes>(planes: &[[Row; 8]], byte: usize) -> [V; 8] {
    let mut levels = [V::splat(0); 8];
    for plane in planes {
        let bits = V::load(&plane[byte]);
        for (step, level) in levels.iter_mut().enumerate() {
            *level = level.wrapping_sub(bits.has(V::splat(1 << step)));
        }
    }
    levels
}

/// The cost of each symbol in eight steps, where each output has a v-cell.
#[inline(always)]
fn one_bit_costs<V: Lanes>(
    top: usize,
    planes: &[[Row; 8]],
    offsets: &[[Row; 8]],
    byte: usize,
    costs: &mut [[V; SYMBOLS]; 8],
) {
    let (one, saturated) = (V::splat(1), V::splat(top as u8));
    for (cell, offset) in offsets.iter().enumerate() {
        let planes = &planes[cell * top..][..top];
        let mut differs = V::load(&offset[byte]);
        for plane in planes {
            differs = differs.xor(V::load(&plane[byte]));
        }
        let mut raises = [[one; 2]; 8];
        for (step, level) in levels::<V>(planes, byte).into_iter().enumerate() {
            let raise = level.saturating_add(one).or(level.equals(saturated));
            let for_zero = raise.and(differs.has(V::splat(1 << step)));
            raises[step] = [for_zero, raise.xor(for_zero)];
        }
        if cell == 0 {
            for (costs, raises) in costs.iter_mut().zip(&raises) {
                [costs[0], costs[1]] = *raises;
            }
            continue;
        }
        for symbol in 0..1 << cell {
            let (zero, one) = (symbol % SYMBOLS, (symbol | 1 << cell) % SYMBOLS);
            for (costs, raises) in costs.iter_mut().zip(&raises) {
                costs[one] = costs[zero].saturating_add(raises[1]);
                costs[zero] = costs[zero].saturating_add(raises[0]);
            }
        }
    }
}

/// The cost of each symbol in eight steps, where one v-cell holds both outputs.
#[inline(always)]
fn two_bit_costs<V: Lanes>(
    planes: &[[Row; 8]],
    offsets: &[[Row; 8]],
    byte: usize,
    costs: &mut [[V; SYMBOLS]; 8],
) {
    let (zero, beyond) = (V::splat(0), V::splat(planes.len() as u8 + 1));
    for (step, level) in levels::<V>(planes, byte).into_iter().enumerate() {
        let bit = V::splat(1 << step);
        let low = V::load(&offsets[0][byte]).has(bit).and(V::splat(1));
        let offset = low.or(V::load(&offsets[1][byte]).has(bit).and(V::splat(2)));
        for (symbol, cost) in costs[step][..4].iter_mut().enumerate() {
            let rise = offset
                .xor(V::splat(symbol as u8))
                .wrapping_sub(level)
                .and(V::splat(3));
            let new = level.saturating_add(rise);
            let raised = new.or(new.max(beyond).equals(new));
            *cost = raised.xor(raised.and(rise.equals(zero)));
        }
    }
}

/// One step of the trellis. A state's decision is 1 if its path comes from the lower of its two
/// predecessors, and eight states share a byte of `decisions`; four take its top half.
#[inline(always)]
fn step<V: Lanes, const STATES: usize>(
    mfc: &Mfc,
    costs: &[V; SYMBOLS],
    old: &[V; STATES],
    new: &mut [V; STATES],
    decisions: &mut [Row],
) {
    let decisions = &mut decisions[..STATES.div_ceil(8)];
    if STATES == 64 && mfc.spec.outputs == 2 {
        // The default code is unrolled, so that its symbols are constants and its four costs
        // stay in registers.
        let costs = [costs[0], costs[1], costs[2], costs[3]];
        macro_rules! unrolled {
            ($($row:literal)*) => {$(
                let symbols = from_fn(|i| symbol(generators(2, 64), 8 * $row + i) as u8);
                decisions[$row] = butterflies(&symbols, &costs, $row, old, new);
            )*};
        }
        unrolled!(0 1 2 3 4 5 6 7);
    } else {
        let symbols = mfc.symbols.as_chunks().0;
        for (row, (decisions, symbols)) in decisions.iter_mut().zip(symbols).enumerate() {
            *decisions = butterflies(symbols, costs, row, old, new);
        }
    }
}

/// Finds the metrics and decisions of the states from 8 × `row` on. `symbols` are those of the
/// branches from their lower predecessors.
#[inline(always)]
fn butterflies<V: Lanes, const STATES: usize, const COSTS: usize>(
    symbols: &[u8; 8],
    costs: &[V; COSTS],
    row: usize,
    old: &[V; STATES],
    new: &mut [V; STATES],
) -> Row {
    let mut taken = V::splat(0);
    for butterfly in 0..STATES.min(8) / 2 {
        let state = 4 * row + butterfly;
        let (lower, upper) = (old[state], old[state + STATES / 2]);
        // Every generator has both end taps, so a butterfly has only two symbols.
        let straight = costs[usize::from(symbols[2 * butterfly]) % COSTS];
        let crossed = costs[usize::from(symbols[2 * butterfly + 1]) % COSTS];
        for (input, (a, b)) in [(straight, crossed), (crossed, straight)]
            .into_iter()
            .enumerate()
        {
            let from_lower = lower.saturating_add(a);
            let least = from_lower.min(upper.saturating_add(b));
            new[2 * state + input] = least;
            let place = 8 - STATES.min(8) + 2 * butterfly + input;
            taken = taken.or(least.equals(from_lower).and(V::splat(1 << place)));
        }
    }
    taken.row()
}

/// Subtracts the least metric from those not forbidden. Returns the highest of them, plus 1.
#[inline(always)]
fn subtract_least<V: Lanes, const STATES: usize>(metrics: &mut [V; STATES]) -> V {
    let forbidden = V::splat(FORBIDDEN);
    let (mut least, mut highest) = (forbidden, V::splat(0));
    for &metric in metrics.iter() {
        least = least.min(metric);
    }
    for metric in metrics {
        *metric = metric.wrapping_sub(least).or(metric.equals(forbidden));
        // Adding 1 wraps a forbidden metric to 0.
        highest = highest.max(metric.wrapping_sub(forbidden));
    }
    highest
}

/// Follows the decisions back from the states `last`.
#[inline(always)]
fn trace_back<V: Lanes, const STATES: usize>(
    decisions: &[Row],
    last: [u16; LANES],
    inputs: &mut Streams,
) {
    let rows = STATES.div_ceil(8);
    let (zero, one) = (V::splat(0), V::splat(1));
    // A state is the row of its decision, and the place in that row.
    let mut row = V::load(&Row(last.map(|state| (state / 8) as u8)));
    let mut place = V::load(&Row(last.map(|state| (state % 8) as u8)));
    let first_place = V::splat(8 - STATES.min(8) as u8);
    let (upper_row, upper_place) = (
        V::splat((STATES / 2 / 8) as u8),
        V::splat((STATES / 2 % 8) as u8),
    );
    for (word, decisions) in decisions.chunks(64 * rows).enumerate().rev() {
        let mut bytes = [Row::default(); 8];
        for (byte, decisions) in bytes.iter_mut().zip(decisions.chunks_exact(8 * rows)).rev() {
            let mut bits = zero;
            for decisions in decisions.chunks_exact(rows).rev() {
                let mut taken = zero;
                for (number, decisions) in decisions.iter().enumerate() {
                    taken = taken.or(V::load(decisions).and(row.equals(V::splat(number as u8))));
                }
                let upper = taken.and(place.or(first_place).power_of_two()).equals(zero);
                bits = bits.saturating_add(bits).or(place.and(one));
                place = place
                    .half()
                    .or(row.has(one).and(V::splat(4)))
                    .or(upper.and(upper_place));
                row = row.half().or(upper.and(upper_row));
            }
            *byte = bits.row();
        }
        from_rows(
            &bytes,
            inputs.words[1 + word..].iter_mut().step_by(inputs.stride),
        );
    }
    let first = row.row().0.into_iter().zip(place.row().0);
    for (guard, (row, place)) in inputs.words.iter_mut().step_by(inputs.stride).zip(first) {
        *guard = (u64::from(row) * 8 + u64::from(place)).reverse_bits();
    }
}
