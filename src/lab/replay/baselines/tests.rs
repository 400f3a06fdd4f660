//! Each baseline against an array, and against costs that were worked out step by step.

use crate::cache::CacheConfig;
use crate::ftl::policy::{Block, Collector, CollectorSpec, Write};
use crate::nand::{BlockCounters, ChipSpec, Counter, Profile};
use fastrand::Rng;

use super::*;

fn flash(blocks: u32, pages_per_block: u32) -> Flash {
    let spec = ChipSpec {
        profile: Profile {
            pages_per_block,
            ..Profile::load("slc-2k").unwrap()
        },
        blocks,
        limit_lifted: false,
    };
    Flash::new(&spec).unwrap()
}

fn greedy() -> CollectorSpec {
    "greedy".parse().unwrap()
}

/// Takes the fullest block or one that it was not offered, and scatters pages over all classes.
struct Perverse(Rng);

impl Collector for Perverse {
    fn victim<'a>(&mut self, blocks: &'a [Block]) -> Option<&'a Block> {
        const STRANGER: Block = Block {
            number: u32::MAX,
            live: 0,
            dead: 0,
            age: 0,
            class: 0,
            erases: 0,
        };
        let fullest = blocks.iter().max_by_key(|block| block.live);
        [fullest, fullest, Some(&STRANGER), None][self.0.usize(..4)]
    }

    fn class(&mut self, _: &Write) -> usize {
        self.0.usize(..10)
    }
}

fn any_collector(rng: &mut Rng) -> CollectorSpec {
    let perverse = || -> Box<dyn Collector> { Box::new(Perverse(Rng::with_seed(1))) };
    let name = rng
        .choice(["greedy", "fifo", "cost-benefit", "", ""])
        .unwrap();
    name.parse()
        .unwrap_or(CollectorSpec::new("perverse", perverse))
}

fn cache(pages: usize, blocks: usize) -> CacheConfig {
    CacheConfig {
        pages,
        blocks,
        ..CacheConfig::default()
    }
}

fn write(baseline: &mut impl Baseline, pages: impl IntoIterator<Item = u32>) {
    for page in pages {
        baseline.write(LogicalPage(page), Stamp(1)).unwrap();
    }
}

/// The chip's erases, programs and reads.
fn costs(baseline: &impl Baseline) -> (u32, u64, u64) {
    let chip = baseline.flash().chip();
    let blocks = chip.block_counters().unwrap();
    (
        blocks.iter().map(|block| block.erases).sum(),
        blocks.iter().map(BlockCounters::programs).sum(),
        chip.count(Counter::Reads),
    )
}

/// Runs of random operations against an array. The chip fails any illegal operation.
fn agrees_with_a_model<R: Baseline>(make: impl Fn(u32, u32, &mut Rng) -> R) {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (blocks, per_block) = (rng.u32(2..24), 4 << rng.u32(..3));
        let pages = blocks * per_block;
        let mut baseline = make(blocks, per_block, &mut rng);
        let mut model = vec![None; pages as usize];
        let (longest, trims) = (1 << rng.u32(..6), rng.bool());
        for _ in 0..3000 {
            let (start, choice) = (rng.u32(..pages), rng.u32(..20));
            for page in (start..pages.min(start + rng.u32(1..=longest))).map(LogicalPage) {
                let expected = &mut model[page.0 as usize];
                match choice {
                    0 => baseline.flush().unwrap(),
                    1 if trims => {
                        baseline.trim(page).unwrap();
                        *expected = None;
                    }
                    2..6 => assert_eq!(baseline.read(page).unwrap(), *expected, "seed {seed}"),
                    _ => baseline
                        .write(page, *expected.insert(Stamp(rng.u64(..))))
                        .unwrap(),
                }
            }
        }
        let all = (0..pages).map(|page| baseline.read(LogicalPage(page)).unwrap());
        assert_eq!(all.collect::<Vec<_>>(), model, "seed {seed}");
        assert!(
            costs(&baseline).0 > blocks,
            "seed {seed} hardly reused a block"
        );
    }
}

// The model tests give each scheme the fewest spare blocks that it accepts, or a few more, so
// that classes get open blocks.

#[test]
fn the_page_map_returns_what_was_written() {
    agrees_with_a_model(|blocks, per_block, rng| {
        PageMap::new(
            flash(blocks + rng.u32(3..10), per_block),
            blocks * per_block,
            &any_collector(rng),
        )
        .unwrap()
    });
}

#[test]
fn dftl_returns_what_was_written() {
    agrees_with_a_model(|blocks, per_block, rng| {
        let page_entries = 2 << rng.u32(..5);
        let flash = flash(
            blocks + blocks.div_ceil(page_entries) + rng.u32(6..12),
            per_block,
        );
        Dftl::new(
            flash,
            blocks * per_block,
            page_entries,
            rng.usize(1..40),
            &any_collector(rng),
        )
        .unwrap()
    });
}

#[test]
fn fast_returns_what_was_written() {
    agrees_with_a_model(|blocks, per_block, rng| {
        Fast::new(flash(blocks + rng.u32(3..5), per_block), blocks * per_block).unwrap()
    });
}

#[test]
fn c_lash_in_place_returns_what_was_written() {
    agrees_with_a_model(|blocks, per_block, rng| {
        let config = cache(rng.usize(1..12), rng.usize(1..3));
        InPlace::new(flash(blocks, per_block), blocks * per_block, config).unwrap()
    });
}

#[test]
fn too_few_spare_blocks_are_refused() {
    assert!(PageMap::new(flash(4, 4), 8, &greedy()).is_err());
    assert!(Dftl::new(flash(8, 4), 8, 4, 1, &greedy()).is_err());
    assert!(Fast::new(flash(4, 4), 8).is_err());
    assert!(InPlace::new(flash(1, 4), 8, cache(1, 1)).is_err());
}

/// Five blocks of four pages. Pages 0 to 7 fill A and B, 4, 5, 6, 0 fill C, and 1 opens D: 13
/// programs.
///
/// Only E is free, so the next write, of 0, collects. A has 2 and 3 left and B just 7, so B is the
/// victim: one read, one program and the first erase. D takes 7, 0 and then 2, and 3 opens E, which
/// empties A. Writing 4 erases A without a copy. That is 2 erases and 13 + 1 + 4 = 18 programs.
#[test]
fn the_page_map_collects_the_emptiest_block() {
    let mut map = PageMap::new(flash(5, 4), 8, &greedy()).unwrap();
    write(&mut map, (0..8).chain([4, 5, 6, 0, 1]));
    assert_eq!(costs(&map), (0, 13, 0));
    write(&mut map, [0]);
    assert_eq!(costs(&map), (1, 15, 1));
    write(&mut map, [2, 3, 4]);
    assert_eq!(costs(&map), (2, 18, 1));
}

/// Nine blocks of four pages, two translation pages of four entries, and one cached entry. The
/// writes alternate between pages 0 and 4, so each but the first evicts a dirty entry.
///
/// After n writes there are n data programs and n - 1 translation programs. Each write from the
/// third reads its translation page, and each from the fourth also the one that it writes back.
/// Writes 1, 5 and 9 open data blocks, and 2, 6 and 10 translation blocks: 10 writes leave three
/// blocks free, with 19 programs and 8 + 7 = 15 reads. That is below the reserve of four, so
/// write 11 first erases the oldest block, which is all stale. Writes 13 and 14 open two more,
/// and 14 and 15 each erase one: 3 erases, 29 programs and 13 + 12 = 25 reads.
#[test]
fn dftl_pays_for_its_translation_pages() {
    let mut dftl = Dftl::new(flash(9, 4), 8, 4, 1, &greedy()).unwrap();
    write(&mut dftl, [0, 4].repeat(5));
    assert_eq!(costs(&dftl), (0, 19, 15));
    write(&mut dftl, [0, 4, 0, 4, 0]);
    assert_eq!(costs(&dftl), (3, 29, 25));

    // With both entries cached, no translation page is touched.
    let mut roomy = Dftl::new(flash(9, 4), 8, 4, 2, &greedy()).unwrap();
    write(&mut roomy, [0, 4].repeat(5));
    assert_eq!(costs(&roomy), (0, 10, 0));
}

/// Two data blocks of four pages and one random log block. Pages 0 to 7 go in place.
///
/// 0 to 3 fill the sequential log. Writing 4 switches it in: 1 erase and no copy. 4 and 5 begin
/// the next one. Writing 0 merges that partially: it copies 6 and 7, for the second erase.
/// 5, 6, 5, 6 fill the random log. Writing 2 is out of sequence, so 1 and 3 are copied behind 0
/// (the third erase). 2 then needs the random log, whose one logical block is merged in full:
/// four copies, and erases of the old data block and the log block. That is 5 erases, 8 copies,
/// and 8 + 4 + 2 + 1 + 4 + 1 = 20 programs for the host.
#[test]
fn fast_makes_switch_partial_and_full_merges() {
    let mut fast = Fast::new(flash(5, 4), 8).unwrap();
    write(&mut fast, (0..8).chain(0..6));
    assert_eq!(costs(&fast), (1, 14, 0));
    write(&mut fast, [0, 5, 6, 5, 6]);
    assert_eq!(costs(&fast), (2, 19 + 2, 2));
    write(&mut fast, [2]);
    assert_eq!(costs(&fast), (5, 20 + 8, 8));
}

/// Pages 0 to 3 are written and trimmed, which erases their block. They then go in place again.
#[test]
fn fast_frees_a_block_that_is_wholly_trimmed() {
    let mut fast = Fast::new(flash(5, 4), 8).unwrap();
    write(&mut fast, 0..4);
    (0..4).for_each(|page| fast.trim(LogicalPage(page)).unwrap());
    assert_eq!(costs(&fast), (1, 4, 0));
    for _ in 0..3 {
        write(&mut fast, 1..4);
        (1..4).for_each(|page| fast.trim(LogicalPage(page)).unwrap());
    }
    assert_eq!(costs(&fast), (4, 13, 0));
}

/// Three full blocks of four pages, two pages of p-space and one block of b-space.
///
/// 0 and 1 fill p-space. 4 sends them to b-space, and 0 is a hit there. 8 fills p-space again.
/// For 9, the largest set is just 4, so no switch helps and block 0 is flushed: 2 reads, the
/// first erase and 4 programs. For 5, the set 8, 9 switches with 4, at no cost. The last flush
/// merges blocks 1 and 2 alike: 3 erases, 12 programs and 6 reads in all.
#[test]
fn c_lash_in_place_erases_once_for_each_flushed_block() {
    let mut c_lash = InPlace::new(flash(3, 4), 12, cache(2, 1)).unwrap();
    write(&mut c_lash, 0..12);
    c_lash.flush().unwrap();
    assert_eq!(costs(&c_lash), (0, 12, 0));
    write(&mut c_lash, [0, 1, 4, 0, 8, 9, 5]);
    assert_eq!(costs(&c_lash), (1, 12 + 4, 2));
    c_lash.flush().unwrap();
    assert_eq!(costs(&c_lash), (3, 12 + 12, 6));
}
