//! Methuselah codes read back what was written, and the vector searches agree with the plain one.

use super::*;
use crate::code::{Parameters, catalogue};

fn spec(text: &str) -> MfcSpec {
    catalogue::mfc_spec(&mut Parameters::new("mfc", text, None)).unwrap()
}

/// The level of every v-cell, counted bit by bit.
fn levels(mfc: &Mfc, len: usize, cells: &[u8]) -> Vec<usize> {
    let steps = 8 * mfc.plane_bytes(len);
    let level = |cell: &[u8], step| {
        (0..mfc.spec.cells.top())
            .map(|plane| usize::from(bit(cell, plane * steps + step)))
            .sum()
    };
    let cells = cells.chunks(mfc.spec.cells.top() * steps / 8);
    cells
        .flat_map(|cell| (0..steps).map(move |step| level(cell, step)))
        .collect()
}

fn cost_of_rise(mfc: &Mfc, old: usize, new: usize) -> usize {
    match mfc.spec.cells.levels() {
        ..=4 if new > old => new,
        _ => (old + 1..=new).sum(),
    }
}

/// The cost of each attempt, from the levels before and after. None for a refusal.
fn costs(mfc: &Mfc, attempts: &[Attempt]) -> Vec<Option<usize>> {
    let (len, size) = (attempts[0].data.len(), attempts[0].cells.len());
    let mut raised = vec![0; attempts.len() * size];
    let accepted = mfc.write_all(attempts, &mut raised);
    let cost = |attempt: &Attempt, raised| {
        let mut read = vec![0; len];
        mfc.read(raised, &mut read);
        assert_eq!(read, attempt.data, "{:?}", mfc.spec);
        let pairs = levels(mfc, len, attempt.cells)
            .into_iter()
            .zip(levels(mfc, len, raised));
        pairs.map(|(old, new)| cost_of_rise(mfc, old, new)).sum()
    };
    let results = attempts.iter().zip(raised.chunks(size)).enumerate();
    results
        .map(|(lane, (attempt, raised))| (accepted >> lane & 1 == 1).then(|| cost(attempt, raised)))
        .collect()
}

/// Random data, and cells whose bits are each charged with probability `charged`.
fn segment(rng: &mut fastrand::Rng, mfc: &Mfc, len: usize, charged: f64) -> (Vec<u8>, Vec<u8>) {
    let data = (0..len).map(|_| rng.u8(..)).collect();
    let mut byte = || (0..8).map(|i| u8::from(rng.f64() < charged) << i).sum();
    (data, (0..mfc.cell_bytes(len)).map(|_| byte()).collect())
}

/// The costs of the scalar search, and those on which all the vector searches agree.
fn both_costs(spec: MfcSpec, segments: &[(Vec<u8>, Vec<u8>)]) -> [Vec<Option<usize>>; 2] {
    let attempts: Vec<_> = segments
        .iter()
        .map(|(data, cells)| Attempt { data, cells })
        .collect();
    // Without AVX-512, this runs its 64 lanes with portable code.
    let wide = costs(&Mfc::new(spec, Search::Avx512), &attempts);
    for search in &Search::available()[1..] {
        let mfc = Mfc::new(spec, *search);
        let batches = attempts.chunks(mfc.lanes());
        let found: Vec<_> = batches.flat_map(|batch| costs(&mfc, batch)).collect();
        assert_eq!(found, wide, "{search:?}, {spec:?}");
    }
    [costs(&Mfc::new(spec, Search::Scalar), &attempts), wide]
}

/// These cells are far more uneven than writes leave them. With many levels, a path may then win
/// after it has trailed by more than a byte holds.
#[test]
fn vector_searches_find_the_scalar_cost() {
    let mut rng = fastrand::Rng::with_seed(1);
    let shapes = ["rate=1/2", "rate=2/3", "rate=3/4", "rate=4/5", "bits=2"];
    let (mut all, mut dropped) = (0, 0);
    for (shape, states) in shapes
        .into_iter()
        .flat_map(|shape| (2..=9).map(move |m| (shape, 1 << m)))
    {
        let (mut accepted, mut refused) = (0, 0);
        for levels in [4, rng.u8(5..=12), rng.u8(13..=16)] {
            let spec = spec(&format!("{shape},states={states},levels={levels}"));
            let (mfc, len) = (Mfc::new(spec, Search::Scalar), rng.usize(1..=30));
            let segments: Vec<_> = (0..rng.u8(24..=64))
                .map(|_| {
                    let saturated = rng.f64() * 0.7;
                    segment(
                        &mut rng,
                        &mfc,
                        len,
                        saturated.powf(1.0 / f64::from(levels - 1)),
                    )
                })
                .collect();
            let [costs, vector] = both_costs(spec, &segments);
            assert!(levels > 4 || vector == costs, "{spec:?}");
            all += costs.len();
            dropped += costs.iter().zip(&vector).filter(|(a, b)| a != b).count();
            accepted += costs.iter().flatten().count();
            refused += costs.iter().filter(|cost| cost.is_none()).count();
        }
        assert!(accepted > 0 && refused > 0, "{shape}, {states}");
    }
    assert!(dropped * 1000 <= all, "{dropped} of {all}");
}

/// The vector search drops paths that trail far behind. None of them should have won.
#[test]
fn vector_searches_find_the_scalar_cost_from_an_erase_to_the_last_write() {
    let mut rng = fastrand::Rng::with_seed(2);
    for text in [
        "levels=4",
        "levels=16",
        "levels=16,bits=2",
        "levels=8,rate=4/5,states=16",
    ] {
        let (mfc, len) = (Mfc::new(spec(text), Search::fastest()), 150);
        let (mut lives, mut refused) = (Vec::new(), 0);
        let mut cells = vec![0; mfc.cell_bytes(len)];
        while refused < 3 {
            let data = segment(&mut rng, &mfc, len, 0.0).0;
            lives.push((data.clone(), cells.clone()));
            if !mfc.write(&data, &mut cells) {
                cells.fill(0);
                refused += 1;
            }
        }
        for segments in lives.chunks(64) {
            let [scalar, vector] = both_costs(mfc.spec, segments);
            assert_eq!(vector, scalar, "{text}");
        }
    }
}

/// With one v-cell of every step saturated, paths never merge and their metrics drift apart.
#[test]
fn metrics_that_outgrow_a_byte_still_leave_an_allowed_path() {
    let mut rng = fastrand::Rng::with_seed(2);
    let (mfc, len) = (Mfc::new(spec("levels=8"), Search::fastest()), 400);
    for _ in 0..8 {
        let (data, mut cells) = segment(&mut rng, &mfc, len, 0.0);
        cells[..13 * mfc.plane_bytes(len)].fill(0xFF);
        let attempt = Attempt {
            data: &data,
            cells: &cells,
        };
        assert!(costs(&mfc, &[attempt])[0].is_some());
    }
}

/// Tries every input of the encoder, with every first state.
fn brute_force(mfc: &Mfc, attempt: Attempt) -> Option<usize> {
    let planes = mfc.planes(attempt.data.len(), [attempt.cells].into_iter());
    let (cosets, bits) = (mfc.cosets(&[attempt], &planes), mfc.spec.bits);
    let levels = levels(mfc, attempt.data.len(), attempt.cells);
    let (steps, memory) = (cosets.steps, mfc.spec.states.ilog2());
    let cost = |inputs: u64| {
        let output = |output: usize, step: usize| {
            let register = inputs >> (steps - 1 - step);
            let taps = register & mfc.trellis.convolution.generators[output];
            (taps.count_ones() as usize + usize::from(cosets.representative.bit(output, 0, step)))
                % 2
        };
        let costs = levels.iter().enumerate().map(|(place, &old)| {
            let (cell, step) = (place / steps, place % steps);
            let wanted: usize = (0..bits)
                .map(|digit| output(cell * bits + digit, step) << digit)
                .sum();
            let new = (old..=mfc.spec.cells.top()).find(|level| level % (1 << bits) == wanted)?;
            Some(cost_of_rise(mfc, old, new))
        });
        costs.sum::<Option<usize>>()
    };
    (0..1 << (steps as u32 + memory)).filter_map(cost).min()
}

#[test]
fn scalar_search_finds_the_cost_of_brute_force() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (mut accepted, mut refused) = (0, 0);
    for text in [
        "states=4",
        "states=8,levels=3",
        "states=4,bits=2",
        "states=4,rate=2/3",
    ] {
        let mfc = Mfc::new(spec(text), Search::Scalar);
        for charged in [0.3, 0.45, 0.6, 0.9] {
            let (data, cells) = segment(&mut rng, &mfc, 1, charged);
            let attempt = Attempt {
                data: &data,
                cells: &cells,
            };
            let least = brute_force(&mfc, attempt);
            assert_eq!(costs(&mfc, &[attempt]), [least], "{text}");
            *least.map_or(&mut refused, |_| &mut accepted) += 1;
        }
    }
    assert!(accepted >= 6 && refused >= 2, "{accepted}, {refused}");
}
