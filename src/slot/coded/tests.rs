//! Coded slots: their life, their ECC and their layout.

use super::CodedCodec;
use crate::code::CodeSpec;
use crate::nand::{CellKind, Profile};
use crate::slot::{Kind, Tag};

const TAG: Tag = Tag {
    kind: Kind::Data,
    address: 77,
};
const SPECS: &str = "mfc,mfc:rate=2/3,mfc:rate=3/4,states=128,mfc:rate=4/5,mfc:bits=2,\
    mfc:levels=8,states=4,lilifcwa,lilifcwa:k=8,n=64,levels=4,lilifcwa:k=6,levels=3,lilifc,\
    ilifc:k=10,levels=2,wom,waterfall,waterfall:levels=8,floating,floating:k=5,n=24";

fn codec(spec: &str, chip: &str) -> Result<CodedCodec, String> {
    CodedCodec::new(&spec.parse()?, &Profile::load(chip).unwrap())
}

/// Every code, on the smallest pages.
fn codecs() -> impl Iterator<Item = (CodeSpec, CodedCodec)> {
    let profile = Profile {
        page_size: 1024,
        spare_size: 64,
        ..Profile::load("slc-2k").unwrap()
    };
    let specs = CodeSpec::parse_list(SPECS).unwrap().into_iter();
    specs.map(move |spec| (spec.clone(), CodedCodec::new(&spec, &profile).unwrap()))
}

fn page(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    rng.fill(&mut data);
    data
}

fn flip(cells: &mut [u8], cell: usize) {
    cells[cell / 8] ^= 1 << (cell % 8);
}

/// Writes random pages until a refusal, checking each write, and counts the writes.
fn life(rng: &mut fastrand::Rng, codec: &CodedCodec, len: usize, cells: &mut [u8]) -> usize {
    let accepted = |_: &usize| {
        let (data, before, mut out) = (page(rng, len), cells.to_vec(), vec![0; len]);
        let accepted = codec.encode(TAG, &data, cells);
        if accepted {
            let decoded = codec.decode(cells, &mut out).unwrap();
            assert_eq!(
                (decoded.tag, decoded.corrected, decoded.strained),
                (TAG, 0, false)
            );
            assert!(out == data && before.iter().zip(&*cells).all(|(old, new)| old & !new == 0));
        } else {
            assert!(*cells == before);
        }
        accepted
    };
    (0..).take_while(accepted).count()
}

#[test]
fn a_slot_in_any_state_takes_a_page_exactly_or_not_at_all() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (spec, codec) in codecs() {
        let (size, mut out) = (codec.slot_bytes(), vec![0; 1024]);
        let mut cells = vec![0; size];
        assert_eq!(codec.decode(&cells, &mut out), None);
        assert!(life(&mut rng, &codec, 1024, &mut cells) >= 2, "{spec}");
        // A torn write, a few stray bits, noise, and saturated cells.
        let noise = page(&mut rng, size);
        let torn = cells
            .iter()
            .zip(&noise)
            .map(|(cell, noise)| cell & noise)
            .collect();
        let mut stray = vec![0; size];
        (0..5).for_each(|_| flip(&mut stray, rng.usize(..8 * size)));
        for mut cells in [torn, stray, noise, vec![0xFF; size]] {
            assert_eq!(codec.decode(&cells, &mut out), None, "{spec}");
            life(&mut rng, &codec, 1024, &mut cells);
        }
    }
}

#[test]
fn one_wrong_cell_in_each_1024_is_corrected_and_far_more_are_reported() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (spec, codec) in codecs() {
        let mut cells = vec![0; codec.slot_bytes()];
        let (mut data, mut out) = (page(&mut rng, 1024), vec![0; 1024]);
        while codec.encode(TAG, &data, &mut cells) {
            for jitter in [0, 0, 0, 9] {
                let (mut damaged, mut cell) = (cells.clone(), rng.usize(..1024));
                while cell < 8 * cells.len() {
                    flip(&mut damaged, cell);
                    cell += 1024 + rng.usize(..=jitter);
                }
                let decoded = codec
                    .decode(&damaged, &mut out)
                    .unwrap_or_else(|| panic!("{spec}"));
                assert!(decoded.tag == TAG && out == data, "{spec}");
            }
            data = page(&mut rng, 1024);
        }
        (0..cells.len() / 2).for_each(|_| flip(&mut cells, rng.usize(..8 * codec.slot_bytes())));
        assert_eq!(codec.decode(&cells, &mut out), None, "{spec}");
    }
}

#[test]
fn a_slot_is_strained_by_errors_at_the_bar_but_not_by_one() {
    let codec = codec("mfc", "slc-4k").unwrap();
    let (mut cells, mut out) = (vec![0; codec.slot_bytes()], vec![0; 4096]);
    assert!(codec.encode(TAG, &[7; 4096], &mut cells));
    flip(&mut cells, 100);
    let decoded = codec.decode(&cells, &mut out).unwrap();
    assert!(matches!(decoded.corrected, 1 | 2) && !decoded.strained);
    (1..9).for_each(|error| flip(&mut cells, 100 + 1024 * error));
    assert!(codec.decode(&cells, &mut out).unwrap().strained);
}

#[test]
fn default_codes_write_more_between_erases_than_plain_pages() {
    let mut rng = fastrand::Rng::with_seed(3);
    for (spec, writes, gain) in [("mfc", 14.0, 2.1), ("lilifcwa", 15.0, 1.16)] {
        for (chip, len) in [("slc-4k", 4096), ("slc-2k", 2048)] {
            let codec = codec(spec, chip).unwrap();
            let lives =
                (0..5).map(|_| life(&mut rng, &codec, len, &mut vec![0; codec.slot_bytes()]));
            let mean = lives.sum::<usize>() as f64 / 5.0;
            let measured = mean * f64::from(codec.per_block()) / 64.0;
            assert!(
                mean >= writes && measured >= gain,
                "{spec} on {chip}: {mean}, {measured}"
            );
        }
    }
}

#[test]
fn slots_fit_their_block_and_never_split_the_pages_that_share_cells() {
    for profile in Profile::built_in() {
        for spec in CodeSpec::parse_list(SPECS).unwrap() {
            let codec = CodedCodec::new(&spec, &profile).unwrap();
            assert!(codec.slot_bytes() * codec.per_block() as usize <= profile.raw_block());
            assert!(
                profile.cell == CellKind::Slc
                    || codec
                        .slot_bytes()
                        .is_multiple_of(profile.cell.bits() as usize * (profile.raw_page() - 2))
            );
        }
    }
}

#[test]
fn a_slot_that_cannot_fit_is_refused_with_a_code_that_does() {
    let tiny = Profile {
        pages_per_block: 8,
        ..Profile::load("slc-2k").unwrap()
    };
    for (spec, reason) in [
        ("lilifcwa:k=64,n=4096,levels=255", "one wrong cell in 1024"),
        ("mfc:levels=8", "a block has 17392"),
        ("lilifcwa", "a block has 17392"),
    ] {
        let error = CodedCodec::new(&spec.parse().unwrap(), &tiny)
            .err()
            .unwrap();
        assert!(error.contains(reason), "{error}");
        let works = error.rsplit(' ').nth(1).unwrap().parse().unwrap();
        assert!(CodedCodec::new(&works, &tiny).is_ok());
    }
}

#[test]
fn an_erased_slot_gets_the_seeds_that_the_full_ranking_gives() {
    let tables = codec("lilifcwa", "slc-4k").unwrap().0;
    let (len, mut rng) = (tables.layout.len(), fastrand::Rng::with_seed(1));
    let wear = tables
        .code
        .wear(len, &vec![0; tables.segment_bytes()])
        .unwrap();
    let (codewords, stored) = (page(&mut rng, 500 * len), page(&mut rng, len));
    let ranked = codewords
        .chunks(len)
        .map(|it| tables.scrambler.rank(it, &stored, &wear).firsts()[0]);
    assert!(ranked.eq(tables.scrambler.fewest_flips(&codewords, &stored)));
}
