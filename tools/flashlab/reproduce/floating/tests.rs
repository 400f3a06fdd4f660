//! The paper's worked examples and theorems, and the promises of [`BitUpdate`].

use super::*;
use cflashfs::code::CodeSpec;

fn digits(text: &str) -> Vec<u8> {
    text.bytes().map(|digit| digit - b'0').collect()
}

fn word_of(code: &dyn BitUpdate, cells: &[u8]) -> Option<Vec<u8>> {
    let mut word = vec![0; code.variables()];
    code.decode(cells, &mut word).then_some(word)
}

/// Makes the one update that leads to `word`.
fn step_to(code: &dyn BitUpdate, cells: &mut [u8], word: &[u8]) {
    let old = word_of(code, cells).unwrap();
    let changed: Vec<_> = (0..word.len()).filter(|&i| old[i] != word[i]).collect();
    assert_eq!(changed.len(), 1, "{old:?} to {word:?}");
    assert!(code.update(cells, changed[0], word[changed[0]]));
    assert_eq!(word_of(code, cells).unwrap(), word);
}

/// Checks the cells after each word of an example, from erased cells on.
fn follow(code: &dyn BitUpdate, words: &str, states: &str) {
    let (words, states) = (words.split_whitespace(), states.split_whitespace());
    assert_eq!(words.clone().count(), states.clone().count());
    let mut cells = vec![0; code.cells()];
    for (word, state) in words.zip(states) {
        step_to(code, &mut cells, &digits(word));
        assert_eq!(cells, digits(state), "at word {word}");
    }
}

fn composite(k: usize, n: usize, q: u8) -> Composite {
    Composite::new(k, n, q).unwrap()
}

fn cyclic(n: usize, q: u8) -> Cyclic {
    Cyclic::new(n, q).unwrap()
}

fn exact_t(code: &dyn BitUpdate) -> usize {
    guaranteed_rewrites(code, usize::MAX).exact().unwrap()
}

#[test]
fn construction_4_follows_example_2() {
    let words = "10000 10100 10000 10001 10101 10111";
    follow(&cyclic(5, 4), words, "10000 10100 21111 21112 21212 21222");
}

#[test]
fn construction_4_leaves_type_iii_as_the_text_shows() {
    let mut cells = digits("02111");
    step_to(&cyclic(5, 4), &mut cells, &digits("11101"));
    assert_eq!(cells, digits("22212"));
}

#[test]
fn construction_7_follows_example_8() {
    let states = "1000000 1010000 1010001 1011001 1211111 1211121";
    follow(&composite(4, 7, 4), "1000 1100 1110 0110 0100 0101", states);
}

#[test]
fn construction_16_follows_example_17() {
    follow(
        &composite(3, 7, 4),
        "010 011 111 110 010 011 111 101 001 101",
        "0100000 0100001 0110001 0110011 0111011 1211112 1221112 2221112 2222112 3222223",
    );
}

#[test]
fn construction_19_follows_example_20() {
    follow(
        &composite(5, 15, 4),
        "00100 10100 10101 10001 11001 01001 11001 10001 10101 10100 00100",
        "000000010000000 100000010000000 100000010000010 100000110000010 101000110000010
         101100110000010 101110110000010 111111111000010 111111111001010 211111112111111
         221111112111111",
    );
}

#[test]
fn construction_22_follows_example_23() {
    follow(
        &composite(6, 20, 4),
        "000100 100100 100110 100010 110010 010010 110010 100010 110010 100010 100011 101011",
        "00000000101100000000 10000000101100000000 10000000101100000001 10000000111100000001
         10100000111100000001 10110000111100000001 10111000111100000001 11111000111100000001
         11111010111100000001 11111111111110000001 11111111111110000101 21111111121111111221",
    );
}

/// Wears out the cell group of each of `moves` in turn. Returns the index's word after each.
fn index_words(moves: &[usize]) -> Vec<Vec<u8>> {
    let code = Indexed::new(composite(3, 5, 2), 3, 3 + moves.len(), Index::Permutation).unwrap();
    let index = composite(4, code.index_cells(), 2);
    let full_groups = |cells: &[u8]| {
        let groups = cells[..cells.len() - index.cells()].chunks(5);
        groups.filter(|group| !group.contains(&0)).count()
    };
    let (mut cells, mut word) = (vec![0; code.cells()], vec![0; 9]);
    let wear_out = |(moved, group): (usize, &usize)| {
        while full_groups(&cells) == moved {
            word[3 * (group - 1)] ^= 1;
            step_to(&code, &mut cells, &word);
        }
        word_of(&index, &cells[code.cells() - index.cells()..]).unwrap()
    };
    moves.iter().enumerate().map(wear_out).collect()
}

#[test]
fn the_permutation_index_follows_example_11() {
    // (1, 3, 2), (3, 2, 1) and (3, 1, 2) in the example's table.
    assert_eq!(
        index_words(&[2, 1, 2]),
        ["1000", "1001", "0001"].map(digits)
    );
    let second = ["1000", "1001", "1101", "0101"];
    assert_eq!(index_words(&[2, 1, 3, 1]), second.map(digits));
}

#[test]
fn every_move_flips_at_most_one_bit_of_the_permutation_index() {
    for choices in 0..3usize.pow(6) {
        let moves: Vec<_> = (0..6).map(|i| choices / 3usize.pow(i) % 3 + 1).collect();
        for pair in index_words(&moves).windows(2) {
            assert!((0..4).filter(|&i| pair[0][i] != pair[1][i]).count() <= 1);
        }
    }
}

#[test]
fn construction_13_follows_example_14() {
    let binary = composite(6, 20, 4);
    let code = LargeAlphabet::new(CoveringCode::repetition(3).unwrap(), binary).unwrap();
    let mut cells = vec![0; 20];
    let bits = ["000001", "000101", "001101", "001100"];
    for (word, bits) in ["03", "02", "32", "31"].into_iter().zip(bits) {
        step_to(&code, &mut cells, &digits(word));
        assert_eq!(word_of(&binary, &cells).unwrap(), digits(bits));
    }
}

#[test]
fn covering_codes_have_their_known_sizes_and_radii() {
    let shape = |code: CoveringCode| (code.length(), code.cosets(), code.radius());
    assert_eq!(shape(CoveringCode::repetition(3).unwrap()), (3, 4, 1));
    assert_eq!(shape(CoveringCode::repetition(6).unwrap()), (6, 32, 3));
    assert_eq!(shape(CoveringCode::hamming(4).unwrap()), (15, 16, 1));
    assert_eq!(shape(CoveringCode::golay()), (23, 2048, 3));
}

#[test]
fn a_golay_variable_takes_each_of_its_2048_values_twice_in_six_binary_rewrites() {
    let code = LargeAlphabet::new(CoveringCode::golay(), cyclic(23, 4)).unwrap();
    for first in 0..2048 {
        let mut cells = [0; 23];
        for value in [first, (first * 5 + 1) % 2048] {
            assert!(code.rewrite(&mut cells, 0, value));
            assert_eq!(code.values(&cells), Some(vec![value]));
        }
    }
}

#[test]
fn theorem_3_gives_11_where_the_earlier_bound_gives_14() {
    let size = Parameters {
        n: 4,
        q: 8,
        k: 4,
        l: 4,
    };
    assert_eq!(size.theorem_3_bound(Theorem3::AsPrinted), Some(11));
    assert_eq!(size.theorem_3_bound(Theorem3::Corrected), Some(11));
    assert_eq!(size.earlier_bound(), 14);
}

#[test]
fn theorem_3_as_printed_fails_for_example_14s_map_on_construction_4() {
    let code = LargeAlphabet::new(CoveringCode::repetition(3).unwrap(), cyclic(3, 4)).unwrap();
    let size = Parameters::of(&code);
    assert_eq!(exact_t(&code), 6);
    // The paper's s₁ = 4 is more than three cells can tell apart by one step, so w₁ = 2 and
    // t ≤ 9 / 2. But a rewrite leads to only three values.
    assert_eq!(size.theorem_3_bound(Theorem3::AsPrinted), Some(4));
    assert_eq!(size.theorem_3_bound(Theorem3::Corrected), Some(9));
}

#[test]
fn theorem_5_gives_t_and_corollary_6_makes_it_optimal_for_three_cells() {
    for q in 2..=6 {
        for n in 3..=8 {
            assert_eq!(
                exact_t(&cyclic(n, q)),
                2 * usize::from(q - 1),
                "n={n} q={q}"
            );
        }
        let code = cyclic(3, q);
        assert_eq!(exact_t(&code), Parameters::of(&code).earlier_bound());
    }
}

#[test]
fn theorems_9_and_18_give_t_exactly() {
    for k in [3, 4] {
        for n in Composite::least_cells(k)..=14 {
            for code in (2..=5).map(|q| composite(k, n, q)) {
                assert_eq!(exact_t(&code), code.claimed_rewrites(), "{code:?}");
            }
        }
    }
}

#[test]
fn theorem_21_bounds_t_from_below() {
    for n in 9..=24 {
        for code in [2, 3].map(|q| composite(5, n, q)) {
            assert!(exact_t(&code) >= code.claimed_rewrites(), "{code:?}");
        }
    }
}

#[test]
fn theorem_24_bounds_t_from_below() {
    // Up to 43 cells the theorem says nothing.
    for (n, q) in [(44, 2), (48, 2), (52, 2), (50, 4), (52, 3)] {
        let code = composite(6, n, q);
        let proven = guaranteed_rewrites(&code, 4000).at_least;
        assert!((1..=proven).contains(&code.claimed_rewrites()), "{code:?}");
    }
}

#[test]
fn theorem_12_bounds_both_indexes_from_below() {
    // 30/3 + 3/2 − 1, and 2 × 2/7, rounded up.
    assert_eq!(least_index_cells(3, 33, 4), 11);
    assert_eq!(least_index_cells(3, 5, 8), 1);
    for (b, q) in [(6, 2), (6, 8), (33, 4), (300, 8)] {
        for index in [Index::Labels, Index::Permutation] {
            let code = Indexed::new(composite(4, 7, q), 3, b, index).unwrap();
            assert!(code.index_cells() >= least_index_cells(3, b, q.into()));
        }
    }
}

#[test]
fn theorem_15_divides_t_by_the_covering_radius() {
    let coverings = [
        (CoveringCode::repetition(3).unwrap(), 6),
        (CoveringCode::repetition(5).unwrap(), 3),
        (CoveringCode::hamming(3).unwrap(), 6),
        (CoveringCode::golay(), 2),
    ];
    for (covering, t) in coverings {
        let binary = cyclic(covering.length(), 4);
        assert_eq!(exact_t(&LargeAlphabet::new(covering, binary).unwrap()), t);
    }
}

#[test]
fn a_narrow_search_brackets_t() {
    let found = guaranteed_rewrites(&composite(4, 12, 3), 10);
    // Theorem 9: (12 − 6) × 2 + 3.
    assert!(found.at_least < 15 && 15 <= found.at_most);
    assert_eq!(found.exact(), None);
}

#[test]
fn a_narrow_search_finds_that_one_busy_group_ends_an_indexed_code_without_spares() {
    let code = Indexed::new(composite(3, 21, 4), 4, 4, Index::Labels).unwrap();
    // Theorem 18, for one group: (21 − 3) × 3 + 1.
    assert_eq!(guaranteed_rewrites(&code, 20).at_most, 55);
}

fn every_kind_of_code(q: u8) -> Vec<Box<dyn BitUpdate>> {
    let hamming = CoveringCode::hamming(3).unwrap();
    let mut codes: Vec<Box<dyn BitUpdate>> = vec![
        Box::new(cyclic(3, q)),
        Box::new(cyclic(6, q)),
        Box::new(Indexed::new(composite(4, 8, q), 3, 9, Index::Permutation).unwrap()),
        Box::new(Indexed::new(composite(3, 5, q), 5, 9, Index::Labels).unwrap()),
        Box::new(Indexed::new(cyclic(3, q), 2, 5, Index::Labels).unwrap()),
        Box::new(LargeAlphabet::new(hamming, cyclic(15, q)).unwrap()),
        Box::new(LargeAlphabet::new(CoveringCode::golay(), cyclic(23, q)).unwrap()),
    ];
    for k in 3..=6 {
        for n in [Composite::least_cells(k), 13, 40] {
            codes.push(Box::new(composite(k, n, q)));
        }
    }
    codes
}

#[test]
fn no_code_beats_the_upper_bounds() {
    for code in every_kind_of_code(3) {
        let (size, found) = (Parameters::of(&*code), guaranteed_rewrites(&*code, 50));
        assert!(
            found.at_most <= size.theorem_3_bound(Theorem3::Corrected).unwrap(),
            "{size:?}"
        );
        assert!(found.at_most <= size.earlier_bound(), "{size:?}");
    }
}

/// Changes one variable or the whole word, until the code refuses.
fn rewrite_until_refused(code: &dyn BitUpdate, cells: &mut [u8], rng: &mut Rng) {
    let l = code.alphabet();
    loop {
        let before = cells.to_vec();
        let old = word_of(code, cells);
        let mut word = old.clone().unwrap_or(vec![0; code.variables()]);
        let written = if rng.u8(..8) == 0 {
            word.fill_with(|| rng.u8(..l));
            code.write(cells, &word)
        } else {
            let index = rng.usize(..word.len());
            word[index] = ((u16::from(word[index]) + rng.u16(1..l.into())) % u16::from(l)) as u8;
            code.update(cells, index, word[index])
        };
        if !written {
            return assert_eq!(cells, before);
        }
        let rose = |(new, old): (&u8, &u8)| (*old..code.levels()).contains(new);
        assert!(cells.iter().zip(&before).all(rose));
        if old.is_some() {
            assert_eq!(word_of(code, cells), Some(word), "from {before:?}");
        }
    }
}

#[test]
fn cells_only_rise_and_read_back_and_a_refusal_changes_nothing_also_after_damage() {
    let mut rng = Rng::with_seed(1);
    for code in [2, 3, 8].into_iter().flat_map(every_kind_of_code) {
        for round in 0..600 {
            let mut cells = vec![0; code.cells()];
            for _ in 0..round % 3 * rng.usize(..code.cells()) / 2 {
                cells[rng.usize(..code.cells())] = rng.u8(..code.levels());
            }
            rewrite_until_refused(&*code, &mut cells, &mut rng);
        }
    }
}

#[test]
fn the_smallest_composite_codes_hold_every_word_in_one_layer() {
    for k in 3..=6 {
        let code = composite(k, Composite::least_cells(k), 2);
        for bits in 0..1u8 << k {
            let word: Vec<u8> = (0..k).map(|i| bits >> i & 1).collect();
            let mut cells = vec![0; code.cells()];
            assert!(code.write(&mut cells, &word));
            assert_eq!(word_of(&code, &cells), Some(word));
        }
    }
}

#[test]
fn impossible_parameters_are_refused_with_the_range() {
    let message = Composite::new(4, 6, 2).unwrap_err().to_string();
    assert!(message.contains("n from 7 to 4096, not 6"), "{message}");
    assert!(Composite::new(7, 64, 2).is_err() && Composite::new(4, 7, 1).is_err());
    assert!(Cyclic::new(2, 4).is_err());
    assert!(Indexed::new(cyclic(3, 4), 3, 2, Index::Labels).is_err());
    assert!(Indexed::new(cyclic(3, 4), 4, 8, Index::Permutation).is_err());
    assert!(LargeAlphabet::new(CoveringCode::golay(), cyclic(22, 4)).is_err());
}

#[test]
fn a_mount_with_too_few_cells_is_refused_with_a_set_that_works() {
    let refusal = "floating:k=6,n=11".parse::<CodeSpec>().unwrap_err();
    assert!(refusal.contains("n from 12"), "{refusal}");
    let offered = refusal.rsplit(' ').nth(1).unwrap();
    let offered = offered.parse::<CodeSpec>().unwrap();
    assert_eq!(offered.to_string(), "floating:k=6,n=32,levels=2");
}
