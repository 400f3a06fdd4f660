//! What every rewrite code promises, and the papers' figures for the pure codes.

use std::sync::Arc;

use super::cells::bit;
use super::floating::Composite;
use super::indexless::Small;
use super::words::{OneByOne, Tabled, Words};
use super::*;

const SPECS: &str = "mfc,mfc:rate=2/3,states=16,mfc:rate=3/4,levels=8,mfc:rate=4/5,states=512,\
    mfc:bits=2,mfc:bits=2,levels=7,states=4,mfc:levels=2,lilifcwa,lilifcwa:version=1,\
    lilifcwa:k=8,n=64,levels=4,version=2,lilifcwa:k=6,n=40,lilifcwa:k=10,levels=2,lilifc,\
    lilifc:k=2,n=4,levels=8,ilifc,ilifc:k=16,wom,waterfall,waterfall:levels=2,\
    waterfall:levels=9,floating,floating:n=7,levels=2,floating:n=30,levels=4,\
    floating:k=3,n=5,levels=3,floating:k=5,n=15,floating:k=6,n=12,levels=4,floating:k=6,\
    mfc:bits=2,levels=5,mfc:bits=2,levels=40,states=4";
const NATIVE: &str = "mfc:cells=native,states=8,mfc:cells=native,levels=8,bits=2,\
    mfc:cells=native,levels=6,bits=2,mfc:cells=native,levels=3,rate=3/4,lilifcwa:cells=native,levels=4,\
    lilifc:cells=native,levels=5,ilifc:cells=native,k=2,ilifc:cells=native,k=10,levels=3,\
    floating:cells=native,levels=4,n=9,waterfall:cells=native,womv,womv:bits=3,womv:levels=11";

fn code(text: &str) -> Arc<dyn RewriteCode> {
    text.parse::<CodeSpec>().unwrap().rewrite_code().unwrap()
}

const ILIFC: Variant = Variant::Ilifc;
const LILIFC: Variant = Variant::Lilifc;
const LILIFCWA: [Variant; 3] = [
    Variant::Lilifcwa(Absorption::NextLayer),
    Variant::Lilifcwa(Absorption::First),
    Variant::Lilifcwa(Absorption::Cheapest),
];

fn random(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

/// Writes in place. A refusal changes nothing.
fn rewrite(code: &dyn RewriteCode, data: &[u8], cells: &mut [u8]) -> bool {
    let mut raised = cells.to_vec();
    let accepted = code.write(data, &mut raised);
    if accepted {
        cells.copy_from_slice(&raised);
    }
    accepted
}

/// The mean writes of random data to erased cells, up to a refusal.
fn mean_life(rng: &mut fastrand::Rng, code: &dyn RewriteCode, len: usize, runs: usize) -> f64 {
    let life = |_| {
        let mut cells = vec![0; code.cell_bytes(len)];
        (0..)
            .take_while(|_| code.write(&random(rng, len), &mut cells))
            .count()
    };
    (0..runs).map(life).sum::<usize>() as f64 / runs as f64
}

#[test]
fn every_code_keeps_the_contract() {
    for spec in CodeSpec::parse_list(&format!("{SPECS},{NATIVE}")).unwrap() {
        assert_eq!(
            contract::check(&*spec.rewrite_code().unwrap()),
            Ok(()),
            "{spec}"
        );
    }
}

#[test]
fn no_wrong_cell_changes_more_bytes_than_the_burst() {
    let mut rng = fastrand::Rng::with_seed(2);
    for spec in CodeSpec::parse_list(&format!("{SPECS},{NATIVE}")).unwrap() {
        let (code, len) = (spec.rewrite_code().unwrap(), 17);
        let mut cells = vec![0; code.cell_bytes(len)];
        while rewrite(&*code, &random(&mut rng, len), &mut cells) {}
        let (mut data, mut read) = (vec![0; len], vec![0; len]);
        code.read(&cells, &mut data);
        for cell in 0..8 * cells.len() {
            cells[cell / 8] ^= 1 << (cell % 8);
            code.read(&cells, &mut read);
            let wrong = read.iter().zip(&data).filter(|(a, b)| a != b).count();
            assert!(wrong <= code.burst(), "{spec}: {wrong} bytes");
            cells[cell / 8] ^= 1 << (cell % 8);
        }
    }
}

/// Both kinds of cell get the same data, and the levels are counted here bit by bit.
#[test]
fn native_cells_reach_the_levels_that_v_cells_do() {
    let mut rng = fastrand::Rng::with_seed(5);
    // A code's cells lie in this many runs of v-cells.
    for (text, runs) in [
        ("mfc:states=16", 2),
        ("mfc:rate=2/3,states=4", 3),
        ("mfc:bits=2", 1),
        ("lilifcwa:n=16", 1),
        ("lilifc:n=16", 1),
        ("ilifc:n=16", 1),
        ("floating:n=10", 1),
        ("waterfall:", 1),
    ] {
        for levels in [4, 7, 16] {
            let [plain, native] = ["virtual", "native"]
                .map(|kind| code(&format!("{text},levels={levels},cells={kind}")));
            let [mut unary, mut binary] =
                [&plain, &native].map(|code| vec![0; code.cell_bytes(70)]);
            let (cells, digits) = (8 * unary.len() / (levels - 1), planes_of(&*native));
            let mut writes = 0;
            loop {
                let data = random(&mut rng, 70);
                let accepted = plain.write(&data, &mut unary);
                assert_eq!(native.write(&data, &mut binary), accepted, "{text}");
                if !accepted {
                    break;
                }
                writes += 1;
                let run = cells / runs;
                for cell in 0..cells {
                    let first = cell / run * run * (levels - 1) + cell % run;
                    let counted: u8 = (0..levels - 1)
                        .map(|plane| bit(&unary, first + plane * run))
                        .sum();
                    let level: u8 = (0..digits)
                        .map(|d| bit(&binary, d * cells + cell) << d)
                        .sum();
                    assert_eq!(level, counted, "{text}, {levels} levels");
                }
            }
            assert!(writes >= levels - 1, "{text}: {writes}");
        }
    }
}

/// The expected values are from an independent simulation of 4 KiB of random data.
#[test]
fn native_levels_match_an_independent_simulation() {
    let mut rng = fastrand::Rng::with_seed(6);
    for (text, runs, writes, space) in [
        ("womv:bits=1,levels=8", 20, 7.0, 3.0),
        ("womv:bits=1,levels=16", 20, 15.6, 4.0),
        ("womv:bits=2,levels=8", 20, 2.0, 1.5),
        ("womv:bits=2,levels=16", 20, 5.0, 2.0),
        ("womv:bits=3,levels=16", 20, 2.0, 1.33),
        ("mfc:cells=native,levels=8", 4, 44.0, 6.0),
        ("mfc:cells=native,levels=16", 2, 104.2, 8.0),
        ("mfc:cells=native,levels=8,bits=2", 4, 14.0, 3.0),
        ("mfc:cells=native,levels=16,bits=2", 4, 34.0, 4.0),
    ] {
        let code = code(text);
        let found = [
            mean_life(&mut rng, &*code, 4096, runs),
            code.cell_bytes(4096) as f64 / 4096.0,
        ];
        for (found, expected) in found.into_iter().zip([writes, space]) {
            assert!((found / expected - 1.0).abs() < 0.03, "{text}: {found}");
        }
    }
}

fn assert_same_cells(fast: &dyn RewriteCode, plain: &dyn RewriteCode) {
    let mut rng = fastrand::Rng::with_seed(3);
    for len in [1, 2, 3, 70].repeat(8) {
        let [mut a, mut b] = [(); 2].map(|()| vec![0; plain.cell_bytes(len)]);
        // Writes go on after refusals, to reach the most worn states.
        for _ in 0..70 {
            let data = random(&mut rng, len);
            assert_eq!(rewrite(fast, &data, &mut a), rewrite(plain, &data, &mut b));
            assert_eq!(a, b);
        }
    }
}

#[test]
fn fast_word_codes_write_the_cells_of_the_plain_ones() {
    for variant in [ILIFC, LILIFC].into_iter().chain(LILIFCWA) {
        let [small, large] = [(4, 18, 4), (8, 64, 3)].map(|(k, n, levels)| IndexlessSpec {
            variant,
            k,
            n,
            levels,
        });
        let plain = |spec, cells| Words::new(OneByOne(Indexless::new(spec)), cells);
        let [four, three] = [4, 3].map(Cells::Virtual);
        assert_same_cells(
            &Words::new(Small::<4>::new(small), four),
            &plain(small, four),
        );
        assert_same_cells(
            &Words::new(Small::<8>::new(large), three),
            &plain(large, three),
        );
    }
    let (floating, cells) = (Composite::new(4, 16, 4).unwrap(), Cells::Virtual(4));
    assert_same_cells(
        &Words::new(Tabled::new(floating), cells),
        &Words::new(OneByOne(floating), cells),
    );
}

#[test]
fn the_wear_of_a_word_is_the_sum_of_its_levels() {
    let mut rng = fastrand::Rng::with_seed(7);
    for (text, n, native) in [
        ("lilifcwa", 24, false),
        ("floating:n=7,levels=2", 7, false),
        ("ilifc:n=90,levels=9", 90, false),
        ("lilifc:n=19,cells=native", 19, true),
    ] {
        // Two segments of 144 words.
        let (code, len, words) = (code(text), 70, 144);
        let cells = random(&mut rng, 2 * code.cell_bytes(len));
        let expected = cells.chunks(code.cell_bytes(len)).flat_map(|cells| {
            let weight = move |plane: usize| if native { 1 << (plane / n) } else { 1 };
            (0..words).map(move |word| {
                let planes = 0..8 * cells.len() / words;
                planes
                    .map(|plane| u32::from(bit(cells, plane * words + word)) * weight(plane))
                    .sum()
            })
        });
        assert_eq!(
            code.wear(len, &cells).unwrap().charge,
            expected.collect::<Vec<u32>>(),
            "{text}"
        );
    }
}

#[test]
fn wom_takes_any_two_writes() {
    let wom = code("wom");
    for (first, second) in (0..=255).flat_map(|a| (0..=255).map(move |b| ([a, !a], [b, a ^ b]))) {
        let (mut cells, mut read) = ([0; 3], [0; 2]);
        assert!(wom.write(&first, &mut cells) && wom.write(&second, &mut cells));
        wom.read(&cells, &mut read);
        assert_eq!(read, second);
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
        let mean = mean_life(&mut rng, &*code(text), len, 8);
        assert!((mean / expected - 1.0).abs() < 0.08, "{text}: {mean}");
    }
}

/// The levels of a block after flips of `bits`.
fn after(variant: Variant, k: usize, start: &[u8], bits: &[usize]) -> Option<Vec<u8>> {
    let spec = IndexlessSpec {
        variant,
        k,
        n: start.len(),
        levels: 3,
    };
    let mut cells = start.to_vec();
    bits.iter()
        .all(|&bit| Indexless::new(spec).update(&mut cells, bit, 1))
        .then_some(cells)
}

#[test]
fn ilifc_fills_cells_and_lilifc_fills_layers() {
    assert_eq!(after(ILIFC, 4, &[0; 4], &[2; 5]).unwrap(), [1, 0, 2, 2]);
    assert_eq!(after(LILIFC, 4, &[0; 4], &[2; 5]).unwrap(), [1, 1, 2, 1]);
    // Only a layered sub-block is free for another bit before it is full.
    assert_eq!(
        after(LILIFC, 4, &[0; 4], &[2, 2, 2, 2, 0]).unwrap(),
        [2, 1, 1, 1]
    );
    assert_eq!(after(ILIFC, 4, &[0; 4], &[2, 2, 2, 2, 0]), None);
}

#[test]
fn each_version_absorbs_as_the_paper_describes() {
    // Bits 3 and 1 hold zeros, and bit 0 needs a sub-block.
    let start = [[0, 0, 0, 1, 1, 0, 0, 0], [0, 1, 1, 0, 0, 0, 0, 0]];
    let absorbed =
        |version: usize| after(LILIFCWA[version - 1], 8, start.as_flattened(), &[0]).unwrap();
    assert_eq!(absorbed(1), [[2, 1, 1, 1, 1, 1, 1, 1], start[1]].concat());
    assert_eq!(absorbed(2), [[1, 1, 1, 1, 1, 0, 0, 0], start[1]].concat());
    assert_eq!(absorbed(3), [start[0], [1, 1, 1, 0, 0, 0, 0, 0]].concat());
    assert_eq!(after(LILIFC, 8, start.as_flattened(), &[0]), None);
}

#[test]
fn canonical_text_parses_back() {
    for spec in CodeSpec::parse_list(&format!("none,wpfa,wpfa:unit=16,{SPECS},{NATIVE}")).unwrap() {
        assert_eq!(spec.to_string().parse(), Ok(spec));
    }
    let spec: CodeSpec = " MFC: States = 16 , rate=2/3".parse().unwrap();
    assert_eq!(spec.to_string(), "mfc:rate=2/3,states=16,levels=4,bits=1");
}

#[test]
fn a_native_code_takes_the_chips_levels_unless_it_names_its_own() {
    for (text, levels, expected) in [
        (
            "MFC:Cells=Native",
            8,
            "mfc:rate=1/2,states=64,levels=8,bits=1,cells=native",
        ),
        (
            "lilifcwa:cells=native",
            16,
            "lilifcwa:k=4,n=16,levels=16,version=3,cells=native",
        ),
        (
            "waterfall:cells=native,levels=6",
            16,
            "waterfall:levels=6,cells=native",
        ),
        ("waterfall:cells=virtual", 16, "waterfall:levels=4"),
        ("womv", 4, "womv:bits=1,levels=4"),
        ("womv:cells=native", 16, "womv:bits=2,levels=16"),
    ] {
        let spec = text.parse::<CodeSpec>().unwrap().on_chip(levels).unwrap();
        assert_eq!(spec.to_string(), expected);
        assert_eq!(expected.parse(), Ok(spec));
    }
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
        ("mfc:cells=real", "it must be virtual or native"),
        ("mfc:cells=native,levels=17", "from 2 to 16"),
        ("womv:cells=virtual", "it must be native"),
        ("womv:bits=3,levels=4", "at least 8 levels"),
        ("wom:cells=native", "it takes none"),
        ("wpfa:unit=2", "from 4 to 4096"),
        ("ilifc:k=5", "an even number"),
        ("lilifcwa:k=8,n=63", "k² = 64, not 63; lilifcwa:k=4"),
    ] {
        let error = text.parse::<CodeSpec>().unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
