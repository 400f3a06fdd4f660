//! Bad blocks in dumps: as Linux sees them, and in each of nanddump's three modes.

use std::fs;

use cflashfs::nand::{Access, BlockId, Chip};

use crate::harness::{Scratch, figure};

/// Of a part with 64 pages of 2048 + 64 bytes.
const RAW_PAGE: usize = 2112;
const RAW_BLOCK: usize = 64 * RAW_PAGE;

fn bad_blocks(scratch: &Scratch, image: &str) -> Vec<usize> {
    let stats = scratch.stats(image);
    let blocks = stats["blocks"].as_array().unwrap().iter().enumerate();
    let bad = blocks.filter(|(_, block)| block["bad"] == true);
    bad.map(|(index, _)| index).collect()
}

/// Makes `img`, with the files of `tree`. Blocks 0, 5 and 63 are bad from the factory, 9 and 30
/// fail in use, and the journal has several blocks.
fn with_bad_blocks(code: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cflashfs format img --chip mt29f2g08 --size 8M --code {code} --bad-blocks 0,5,63
         cflashfs inject img --fail-block 9,30; cflashfs mount img mnt; mkdir tree; seq 50000 > tree/text"
    ));
    for _ in 0..20 {
        scratch.sh(
            "for round in {1..4}; do head -c 1M /dev/urandom > tree/big; cp -r tree/. mnt; sync mnt/big; done",
        );
        if bad_blocks(&scratch, "mnt").len() == 5 {
            break;
        }
    }
    scratch.sh(
        "dd if=/dev/urandom of=mnt/log bs=600 count=300 oflag=dsync; cp mnt/log tree
         cflashfs umount mnt",
    );
    scratch
}

#[test]
fn linux_finds_exactly_the_bad_blocks_and_every_mode_of_dump_loads() {
    const BAD: [usize; 5] = [0, 5, 9, 30, 63];
    for code in ["wpfa", "none", "wom", "auto"] {
        let scratch = with_bad_blocks(code);
        let [whole, padded, short] = ["dumpbad", "padbad", "skipbad"].map(|mode| {
            scratch.sh(&format!(
                "cflashfs dump img dump --oob --bb {mode}; cflashfs load dump copy --force"
            ));
            assert_eq!(bad_blocks(&scratch, "copy"), BAD, "{code}, {mode}");
            scratch.sh(
                "cflashfs mount copy mnt; diff -r tree mnt; cp tree/big mnt; cflashfs umount mnt
                 cflashfs check copy",
            );
            fs::read(scratch.path("dump")).unwrap()
        });
        let (mut marked, mut good, mut used) = (Vec::new(), Vec::new(), 0);
        for (n, block) in whole.chunks(RAW_BLOCK).enumerate() {
            let padded = &padded[n * RAW_BLOCK..][..RAW_BLOCK];
            if block[2048] != 0xFF {
                marked.push(n);
                assert!(padded.iter().all(|&byte| byte == 0xFF));
                continue;
            }
            let mut pages = block.chunks(RAW_PAGE);
            assert!(pages.all(|page| page[2048..2050] == [0xFF; 2]) && padded == block);
            used += usize::from(block[..2048].iter().any(|&byte| byte != 0xFF));
            good.extend_from_slice(block);
        }
        assert_eq!(marked, BAD, "{code}");
        fs::write(scratch.path("dump"), &whole[..short.len()]).unwrap();
        scratch.fails("cflashfs load dump new", 1, "dump the whole chip");
        assert!(short == good && used > 15, "{code}: {used}");
    }
}

#[test]
fn load_honours_a_mark_that_the_filesystem_has_not_seen() {
    let scratch = Scratch::new();
    scratch.sh(
        "cflashfs format img --chip mt29f2g08 --size 16M; cflashfs dump img dump --oob
         printf '\\x7f' | dd of=dump bs=1 seek=$((100 * 64 * 2112 + 2048)) conv=notrunc
         cflashfs load dump img --force; cflashfs dump img short --oob --bb skipbad",
    );
    scratch.fails("cflashfs load short copy", 1, "--bad-blocks");
    scratch.sh("cflashfs load short img --force --bad-blocks 100
         cflashfs mount img mnt; head -c 1M /dev/urandom > file
         for round in {1..40}; do cp file mnt; sync mnt/file; done");
    scratch.remount();
    scratch.sh("cmp file mnt/file");
    assert_eq!(bad_blocks(&scratch, "img"), [100]);
    assert_eq!(figure(&scratch.stats("img"), "/blocks/100/erases"), 0.0);
}

#[test]
fn a_flipped_cell_in_the_marker_retires_no_block() {
    let scratch = Scratch::mounted("--chip mt29f2g08 --size 8M");
    let churn = "for round in {1..3}; do head -c 4M /dev/urandom > mnt/file; sync mnt/file; done";
    scratch.sh(&format!("{churn}; cflashfs umount mnt"));
    let mut chip = Chip::open(&scratch.path("img"), Access::Write).unwrap();
    (0..64).for_each(|block| chip.disturb(BlockId(block)).unwrap()[2048] ^= 4);
    drop(chip);
    scratch.sh(&format!("cflashfs mount img mnt; {churn}"));
    scratch.remount();
}

#[test]
fn dump_says_when_a_block_that_it_leaves_out_holds_files() {
    let scratch = Scratch::new();
    scratch.sh(
        "mkdir tree; head -c 2M /dev/urandom > tree/file; cflashfs pack tree img --size 8M --chip mt29f2g08",
    );
    let mut chip = Chip::open(&scratch.path("img"), Access::Write).unwrap();
    let mut blocks = chip.block_counters().unwrap().into_iter();
    let full = blocks.rposition(|block| block.pages_used == 64).unwrap();
    chip.mark_bad(BlockId(full as u32)).unwrap();
    drop(chip);
    for (mode, loses) in [("dumpbad", false), ("padbad", true), ("skipbad", true)] {
        let said = scratch.sh(&format!("cflashfs dump img dump --oob --bb {mode} 2>&1"));
        let note = format!("bad block {full} still holds");
        assert_eq!(said.contains(&note), loses, "{said}");
    }
}

#[test]
fn marks_lie_where_linux_looks_on_each_part_and_those_of_version_2_still_load() {
    // The part, its page, spare area and pages in a block, and the pages that Linux looks at.
    for (part, page, spare, pages, marked) in [
        ("w25n01gv", 2048, 64, 64, &[0][..]),
        ("mt29f2g08", 2048, 64, 64, &[0, 1]),
        ("mx30lf1g18", 2048, 64, 64, &[0, 1]),
        ("tc58nvg2s0h", 4096, 256, 64, &[0, 1]),
        ("h27ucg8t2m", 8192, 448, 256, &[255]),
    ] {
        let (scratch, size) = (Scratch::new(), 24 * pages * page);
        scratch.sh(&format!("cflashfs format img --chip {part} --size {size} --bad-blocks 3; cflashfs dump img dump --oob"));
        let mut dump = fs::read(scratch.path("dump")).unwrap();
        let mark = |n: usize| (3 * pages + n) * (page + spare) + page;
        let found: Vec<usize> = (0..pages)
            .filter(|&n| dump[mark(n)..][..2] == [0, 0])
            .collect();
        assert_eq!(found, marked, "{part}");
        // Version 2 marked the first page alone. In block 7, only the mark says that it is bad.
        let mark = |n: usize| mark(n) + 4 * pages * (page + spare);
        for n in [0, marked[marked.len() - 1]] {
            dump[mark(n)] = 0;
            fs::write(scratch.path("dump"), &dump).unwrap();
            scratch.sh("cflashfs load dump copy --force");
            assert_eq!(bad_blocks(&scratch, "copy"), [3, 7], "{part}, page {n}");
            dump[mark(n)] = 0xFF;
        }
    }
}
