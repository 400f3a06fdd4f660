//! The views with a row for each block: JSON, CSV and aligned text.

use std::cmp::Reverse;

use cflashfs::stats::{Block, Snapshot};
use serde::Serialize;

use crate::words::percent;

pub const HEADINGS: [&str; 6] = [
    "block",
    "erases",
    "programs",
    "reprograms",
    "charge",
    "state",
];

/// Indented JSON, but with one line for each block.
pub fn json(mut snapshot: Snapshot) -> String {
    const PLAIN: &str = "a snapshot has only text for keys";
    let blocks = std::mem::take(&mut snapshot.blocks);
    let head = serde_json::to_string_pretty(&snapshot).expect(PLAIN);
    let head = head.strip_suffix("]\n}").expect("the blocks come last");
    let mut json = head.as_bytes().to_vec();
    for (index, block) in blocks.iter().enumerate() {
        json.extend(if index == 0 { "\n    " } else { ",\n    " }.bytes());
        let mut compact = serde_json::Serializer::new(&mut json);
        block.serialize(&mut compact).expect(PLAIN);
    }
    String::from_utf8_lossy(&json).into_owned() + "\n  ]\n}\n"
}

/// Every field is a number, a boolean or empty, so none needs quotes.
pub fn csv(snapshot: &Snapshot) -> String {
    let mut csv = String::from("block,erases,programs,reprograms,charge_used,bad\n");
    for (index, block) in snapshot.blocks.iter().enumerate() {
        let charge = block.charge_used.map(|share| share.to_string());
        csv += &format!(
            "{index},{},{},{},{},{}\n",
            block.erases,
            block.programs,
            block.reprograms,
            charge.unwrap_or_default(),
            block.bad
        );
    }
    csv
}

/// What a block shows under [`HEADINGS`].
pub fn fields((index, block): (usize, &Block)) -> [String; 6] {
    [
        index.to_string(),
        block.erases.to_string(),
        block.programs.to_string(),
        block.reprograms.to_string(),
        block.charge_used.map_or("-".into(), |s| percent(s.into())),
        if block.bad { "bad" } else { "good" }.into(),
    ]
}

fn table<'a>(blocks: impl Iterator<Item = (usize, &'a Block)>) -> String {
    let lines = std::iter::once(HEADINGS.map(String::from)).chain(blocks.map(fields));
    let aligned = lines.map(|[block, erases, programs, reprograms, charge, state]| {
        format!("{block:>7} {erases:>10} {programs:>12} {reprograms:>12} {charge:>8}  {state}\n")
    });
    aligned.collect()
}

pub fn rows(snapshot: &Snapshot) -> String {
    table(snapshot.blocks.iter().enumerate())
}

/// The most erased blocks that a screen of `lines` has room for.
pub fn worst_rows(snapshot: &Snapshot, lines: usize) -> String {
    let mut blocks: Vec<_> = snapshot.blocks.iter().enumerate().collect();
    blocks.sort_by_key(|(_, block)| Reverse(block.erases));
    table(blocks.into_iter().take(lines.saturating_sub(2)))
}
