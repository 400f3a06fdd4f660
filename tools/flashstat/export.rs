//! The views with a row for each block, file or program: JSON, CSV and aligned text.

use std::cmp::Reverse;

use cflashfs::program::csv_field;
use cflashfs::wear::blame::Ranking;
use cflashfs::wear::stats::{Block, Snapshot};
use cflashfs::wear::view::rows;
use serde::Serialize;

#[derive(Serialize)]
struct BlockRow<'a> {
    #[serde(flatten)]
    block: &'a Block,
    code: Option<&'a str>,
}

/// Indented JSON, but with one line for each block.
pub fn json(mut snapshot: Snapshot) -> String {
    const PLAIN: &str = "a snapshot has only text for keys";
    let blocks = std::mem::take(&mut snapshot.blocks);
    let start = serde_json::to_string_pretty(&snapshot).expect(PLAIN);
    let start = start.strip_suffix("]\n}").expect("the blocks come last");
    let mut json = start.as_bytes().to_vec();
    for (index, block) in blocks.iter().enumerate() {
        json.extend(if index == 0 { "\n    " } else { ",\n    " }.bytes());
        let code = snapshot.code_of(block);
        serde_json::to_writer(&mut json, &BlockRow { block, code }).expect(PLAIN);
    }
    String::from_utf8_lossy(&json).into_owned() + "\n  ]\n}\n"
}

/// The columns are the same for every image, but for the code of one that has several.
pub fn blocks_csv(s: &Snapshot) -> String {
    let code = |name: &str| match s.codes.len() > 1 {
        true => format!(",{}", csv_field(name)),
        false => String::new(),
    };
    let mut csv = format!(
        "block,erases,programs,reprograms,charge_used,bad{}\n",
        code("code")
    );
    for (index, block) in s.blocks.iter().enumerate() {
        let charge = block.charge_used.map(|share| share.to_string());
        csv += &format!(
            "{index},{},{},{},{},{}{}\n",
            block.erases,
            block.programs,
            block.reprograms,
            charge.unwrap_or_default(),
            block.bad,
            code(s.code_of(block).unwrap_or_default()),
        );
    }
    csv
}

/// The files, the folders or the programs.
pub struct List<'a> {
    pub title: &'static str,
    /// The heading of its names in CSV, which tells the lists apart.
    pub key: &'static str,
    pub ranking: &'a Ranking,
}

/// With several lists, a row leaves the other lists' names empty.
pub fn culprits_csv(lists: &[List<'_>]) -> String {
    let mut csv: String = lists.iter().flat_map(|list| [list.key, ","]).collect();
    csv += "bytes_written,syncs,flash_bytes,share\n";
    for (place, list) in lists.iter().enumerate() {
        let (before, after) = (",".repeat(place), ",".repeat(lists.len() - place));
        for row in &list.ranking.0 {
            let (name, tally) = (rows::name(row), row.tally);
            csv += &format!(
                "{before}{}{after}{},{},{},{}\n",
                csv_field(if row.others { &row.name } else { &name }),
                tally.bytes_written,
                tally.syncs,
                tally.flash_bytes,
                row.share
            );
        }
    }
    csv
}

fn table(s: &Snapshot, blocks: impl Iterator<Item = usize>) -> String {
    let blocks = blocks.map(|index| rows::block(s, index));
    let lines: Vec<_> = std::iter::once(rows::block_headings(s))
        .chain(blocks)
        .collect();
    let widest = |column: usize| lines.iter().map(|line| line[column].len()).max();
    let widths: Vec<_> = (0..lines[0].len()).filter_map(widest).collect();
    let aligned = |line: &Vec<String>| {
        let cells = line.iter().zip(&widths);
        let cells: Vec<_> = cells
            .map(|(text, width)| format!("{text:>width$}"))
            .collect();
        cells.join("  ") + "\n"
    };
    lines.iter().map(aligned).collect()
}

pub fn blocks(s: &Snapshot) -> String {
    table(s, 0..s.blocks.len())
}

/// As many of the most erased blocks as `lines` have room for.
pub fn worst_blocks(s: &Snapshot, lines: usize) -> String {
    let mut blocks: Vec<_> = (0..s.blocks.len()).collect();
    blocks.sort_by_key(|&index| Reverse(s.blocks[index].erases));
    table(s, blocks.into_iter().take(lines.saturating_sub(1)))
}
