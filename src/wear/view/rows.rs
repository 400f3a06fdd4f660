//! What a block, a file or a program shows in a table.

use super::words::{count, percent};
use crate::text::printable;
use crate::units::format_size;
use crate::wear::blame::Culprit;
use crate::wear::stats::Snapshot;

/// Headings, each with whether it means anything under the image's codes.
fn block_columns(s: &Snapshot) -> [(&'static str, bool); 7] {
    [
        ("block", true),
        ("erases", true),
        ("programs", true),
        ("reprograms", s.rewrites()),
        ("charge", s.rewrites()),
        ("code", s.codes.len() > 1),
        ("state", true),
    ]
}

pub fn block_headings(s: &Snapshot) -> Vec<String> {
    let shown = block_columns(s).into_iter().filter(|&(_, shown)| shown);
    shown.map(|(heading, _)| heading.into()).collect()
}

/// What a block shows under [`block_headings`].
pub fn block(s: &Snapshot, index: usize) -> Vec<String> {
    let block = &s.blocks[index];
    let fields = [
        index.to_string(),
        block.erases.to_string(),
        block.programs.to_string(),
        block.reprograms.to_string(),
        block.charge_used.map_or("-".into(), |s| percent(s.into())),
        s.code_of(block).unwrap_or("-").into(),
        if block.bad { "bad" } else { "good" }.into(),
    ];
    let fields = fields.into_iter().zip(block_columns(s));
    let shown = fields.filter(|&(_, (_, shown))| shown);
    shown.map(|(field, _)| field).collect()
}

pub const CULPRIT_HEADINGS: [&str; 3] = ["share", "written", "syncs"];

/// What a file or a program shows under [`CULPRIT_HEADINGS`].
pub fn culprit(row: &Culprit) -> [String; 3] {
    [
        percent(row.share),
        format_size(row.tally.bytes_written),
        count(row.tally.syncs),
    ]
}

/// A row's name, as [`harmless`] text.
pub fn name(row: &Culprit) -> String {
    match row.others {
        true => format!("({})", row.name),
        false => harmless(&row.name),
    }
}

/// The program that wrote most of a file or folder.
pub fn writer(row: &Culprit) -> Option<String> {
    row.program.as_deref().map(harmless)
}

/// Text that can neither command a terminal nor turn the text around it backwards.
pub fn harmless(text: &str) -> String {
    let turns = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut name = String::new();
    for c in printable(text.as_ref()).chars() {
        match turns(c) {
            true => name.extend(c.escape_unicode()),
            false => name.push(c),
        }
    }
    name
}
