//! What every rewrite code promises, and the papers' figures for the pure codes.

use super::automaton::Tabled;
use super::floating::Composite;
use super::indexless::Small;
use super::words::{OneByOne, Words};
use super::*;

const SPECS: &str = "mfc,mfc:rate=2/3,states=16,mfc:rate=3/4,levels=8,mfc:rate=4/5,states=512,\
    mfc:bits=2,mfc:bits=2,levels=7,states=4,mfc:levels=2,lilifcwa,lilifcwa:version=1,\
    lilifcwa:k=8,n=64,levels=4,version=2,lilifcwa:k=6,n=40,lilifcwa:k=10,levels=2,lilifc,\
    lilifc:k=2,n=4,levels=8,ilifc,ilifc:k=16,wom,waterfall,waterfall:levels=2,\
    waterfall:levels=9,floating,floating:n=7,levels=2,floating:n=30,levels=4,\
    floating:k=3,n=5,levels=3,floating:k=5,n=15,floating:k=6,n=12,levels=4,floating:k=6";

fn code(text: &str) -> Box<dyn Rewrite> {
    text.parse::<CodeSpec>().unwrap().rewrite_code().unwrap()
}

fn indexless(text: &str) -> IndexlessSpec {
    match text.parse() {
        Ok(CodeSpec::Indexless(spec)) => spec,
        other => panic!("{other:?}"),
    }
}

fn random(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

fn read(code: &dyn Rewrite, len: usize, cells: &[u8]) -> Vec<u8> {
    let mut data = vec![0xA5; len];
    code.read(len, cells, &mut data);
    data
}

/// Writes random data until a refusal, checking each write, and counts the writes.
fn life(rng: &mut fastrand::Rng, code: &dyn Rewrite, len: usize, cells: &mut [u8]) -> usize {
    let accepted = |_: &usize| {
        let (data, before) = (random(rng, len), cells.to_vec());
        let accepted = code.rewrite(&data, cells);
        if accepted {
            assert_eq!(read(code, len, cells), data);
            assert!(before.iter().zip(&*cells).all(|(old, new)| old & !new == 0));
        } else {
            assert_eq!(cells, before);
        }
        accepted
    };
    (0..).take_while(accepted).count()
}

#[test]
fn writes_read_back_lower_no_cell_and_change_nothing_when_refused() {
    let mut rng = fastrand::Rng::with_seed(1);
    for spec in CodeSpec::parse_list(SPECS).unwrap() {
        let code = spec.rewrite_code().unwrap();
        for round in 0..24 {
            let len = if round % 2 == 0 {
                rng.usize(1..10)
            } else {
                rng.usize(10..100)
            };
            let mut cells = vec![0; code.cell_bytes(len)];
            // Two rounds in three start from cells that no write made.
            let stray = [0, 2, cells.len()][round % 3];
            for _ in 0..stray {
                let place = rng.usize(..cells.len());
                cells[place] |= 1 << rng.u8(..8);
            }
            let writes = life(&mut rng, &*code, len, &mut cells);
            assert!(writes > 0 || stray > 0, "{spec} refused erased cells");
        }
    }
}

#[test]
fn one_wrong_cell_changes_no_more_bytes_than_the_burst() {
    let mut rng = fastrand::Rng::with_seed(2);
    for spec in CodeSpec::parse_list(SPECS).unwrap() {
        let (code, len) = (spec.rewrite_code().unwrap(), 17);
        let mut cells = vec![0; code.cell_bytes(len)];
        life(&mut rng, &*code, len, &mut cells);
        let data = read(&*code, len, &cells);
        for cell in 0..8 * cells.len() {
            cells[cell / 8] ^= 1 << (cell % 8);
            let wrong = read(&*code, len, &cells)
                .iter()
                .zip(&data)
                .filter(|(a, b)| a != b)
                .count();
            assert!(wrong <= code.burst(), "{spec}: {wrong} bytes");
            cells[cell / 8] ^= 1 << (cell % 8);
        }
    }
}

fn assert_same_cells(fast: &dyn Rewrite, plain: &dyn Rewrite) {
    let mut rng = fastrand::Rng::with_seed(3);
    for len in [1, 2, 3, 70].repeat(8) {
        let [mut a, mut b] = [(); 2].map(|()| vec![0; plain.cell_bytes(len)]);
        // Writes go on after refusals, to reach the most worn states.
        for _ in 0..70 {
            let data = random(&mut rng, len);
            assert_eq!(fast.rewrite(&data, &mut a), plain.rewrite(&data, &mut b));
            assert_eq!(a, b);
        }
    }
}

#[test]
fn fast_word_codes_write_the_cells_of_the_plain_ones() {
    for name in [
        "ilifc:",
        "lilifc:",
        "lilifcwa:version=1,",
        "lilifcwa:version=2,",
        "lilifcwa:",
    ] {
        let [small, large] = ["k=4,n=18,levels=4", "k=8,n=64,levels=3"]
            .map(|shape| indexless(&format!("{name}{shape}")));
        let plain = |spec| Words(OneByOne(Indexless::new(spec)));
        assert_same_cells(&Words(Small::<4>::new(small)), &plain(small));
        assert_same_cells(&Words(Small::<8>::new(large)), &plain(large));
    }
    let floating = Composite::new(4, 16, 4).unwrap();
    assert_same_cells(&Words(Tabled::new(floating)), &Words(OneByOne(floating)));
}

#[test]
fn wom_takes_any_two_writes() {
    let wom = code("wom");
    for (first, second) in (0..=255).flat_map(|a| (0..=255).map(move |b| ([a, !a], [b, a ^ b]))) {
        let mut cells = [0; 3];
        assert!(wom.rewrite(&first, &mut cells) && wom.rewrite(&second, &mut cells));
        assert_eq!(read(&*wom, 2, &cells), second);
    }
}

/// The expected values are from an independent simulation of the same pages.
#[test]
fn writes_for_each_erase_match_an_independent_simulation() {
    let mut rng = fastrand::Rng::with_seed(4);
    for (text, len, expected) in [
        ("mfc:states=4", 682, 12.5),
        ("mfc", 682, 15.9),
        ("mfc:bits=2", 1365, 4.0),
        ("mfc:rate=2/3", 910, 9.5),
        ("mfc:rate=3/4", 1024, 7.2),
        ("mfc:rate=4/5", 1092, 5.9),
        ("lilifcwa:k=2,n=4,levels=4", 2048, 6.0),
        ("lilifcwa:k=4,n=16,levels=4", 2048, 13.0),
        ("lilifcwa:k=8,n=64,levels=4", 2048, 33.0),
        ("waterfall:levels=8", 2048, 7.0),
    ] {
        let code = code(text);
        let lives = (0..8).map(|_| life(&mut rng, &*code, len, &mut vec![0; code.cell_bytes(len)]));
        let mean = lives.sum::<usize>() as f64 / 8.0;
        assert!((mean / expected - 1.0).abs() < 0.08, "{text}: {mean}");
    }
}

/// The levels of a block after flips of `bits`.
fn after(text: &str, start: &[u8], bits: &[usize]) -> Option<Vec<u8>> {
    let spec = IndexlessSpec {
        n: start.len(),
        ..indexless(text)
    };
    let mut cells = start.to_vec();
    bits.iter()
        .all(|&bit| Indexless::new(spec).update(&mut cells, bit, 1))
        .then_some(cells)
}

#[test]
fn ilifc_fills_cells_and_lilifc_fills_layers() {
    assert_eq!(
        after("ilifc:levels=3", &[0; 4], &[2; 5]).unwrap(),
        [1, 0, 2, 2]
    );
    assert_eq!(
        after("lilifc:levels=3", &[0; 4], &[2; 5]).unwrap(),
        [1, 1, 2, 1]
    );
    // Only a layered sub-block is free for another bit before it is full.
    assert_eq!(
        after("lilifc:levels=3", &[0; 4], &[2, 2, 2, 2, 0]).unwrap(),
        [2, 1, 1, 1]
    );
    assert_eq!(after("ilifc:levels=3", &[0; 4], &[2, 2, 2, 2, 0]), None);
}

#[test]
fn each_version_absorbs_as_the_paper_describes() {
    // Bits 3 and 1 hold zeros, and bit 0 needs a sub-block.
    let start = [[0, 0, 0, 1, 1, 0, 0, 0], [0, 1, 1, 0, 0, 0, 0, 0]];
    let absorbed = |version| {
        after(
            &format!("lilifcwa:k=8,version={version}"),
            start.as_flattened(),
            &[0],
        )
        .unwrap()
    };
    assert_eq!(absorbed(1), [[2, 1, 1, 1, 1, 1, 1, 1], start[1]].concat());
    assert_eq!(absorbed(2), [[1, 1, 1, 1, 1, 0, 0, 0], start[1]].concat());
    assert_eq!(absorbed(3), [start[0], [1, 1, 1, 0, 0, 0, 0, 0]].concat());
    assert_eq!(after("lilifc:k=8", start.as_flattened(), &[0]), None);
}

#[test]
fn canonical_text_parses_back() {
    for spec in CodeSpec::parse_list(&format!("none,wpfa,wpfa:unit=16,{SPECS}")).unwrap() {
        assert_eq!(spec.to_string().parse(), Ok(spec));
    }
    let spec: CodeSpec = " MFC: States = 16 , rate=2/3".parse().unwrap();
    assert_eq!(spec.to_string(), "mfc:rate=2/3,states=16,levels=4,bits=1");
}

#[test]
fn bad_parameters_are_named_with_what_is_valid() {
    for (text, expected) in [
        ("mcf", "choose none, wpfa"),
        ("mfc:states=100", "a power of two from 4 to 512"),
        ("mfc:rate=5/6", "1/2, 2/3, 3/4 or 4/5"),
        ("mfc:rate=2/3,bits=2", "need rate 1/2"),
        ("mfc:levels=99999999999999999999999", "from 2 to 255"),
        ("mfc:levels=4,levels=8", "twice"),
        ("mfc:k=4", "it takes rate, states, levels, bits"),
        ("wpfa:unit=2", "from 4 to 4096"),
        ("ilifc:k=5", "an even number"),
        ("lilifcwa:k=8,n=63", "k² = 64, not 63; lilifcwa:k=4"),
    ] {
        let error = text.parse::<CodeSpec>().unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
