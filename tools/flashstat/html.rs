//! One web page that needs no other file and no network. Users' text in it stays text.

use cflashfs::stats::{Snapshot, ratio};
use cflashfs::units::format_size;
use serde_json::json;

use crate::histogram::Histogram;
use crate::words::{count, counted, percent, real, short};
use crate::{export, facts};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
const BINS: u32 = 12;

fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

fn listed(items: &[String]) -> String {
    let item = |item: &String| format!("<span>{}</span>", escape(item));
    items.iter().map(item).collect::<Vec<_>>().join(" · ")
}

fn tiles(s: &Snapshot) -> String {
    let unknown = || "–".to_owned();
    let tiles = [
        (
            "Erases",
            short(s.flash.erases),
            format!("{} in the worst block", count(s.wear.max.into())),
        ),
        (
            "Write amplification",
            s.write_amplification
                .map_or_else(unknown, |n| real(n) + "×"),
            format!("of {} written", format_size(s.host.bytes_written)),
        ),
        (
            "Life used",
            percent(s.life.used),
            format!("of {}", counted(s.chip.endurance.into(), "cycle")),
        ),
        (
            "Can still be written",
            s.life.bytes_left.map_or_else(unknown, format_size),
            match (s.life.bytes_left, s.life.settled) {
                (None, _) => "no wear rate yet",
                (_, true) => "at this wear rate",
                (_, false) => "an early estimate",
            }
            .into(),
        ),
    ];
    let tile = |(title, value, note): (&str, String, String)| {
        let value = escape(&value);
        format!("<div class=card><h2>{title}</h2><b>{value}</b><p>{note}</p></div>\n")
    };
    tiles.map(tile).concat()
}

/// One row of a bar chart, as the share `value` of `full`.
fn bar(label: &str, value: u64, full: u64, total: u64) -> String {
    let share = |of: u64| ratio(value as f64, of as f64).unwrap_or(0.0);
    let bar = match value {
        0 => String::new(),
        _ => format!("<i style=\"width:{:.1}%\"></i>", 100.0 * share(full)),
    };
    let (value, share) = (count(value), escape(&percent(share(total))));
    format!("<tr><th>{label}<td class=bar>{bar}<td>{value}<td class=faint>{share}\n")
}

fn histogram(s: &Snapshot) -> String {
    let histogram = Histogram::of(s, BINS);
    let good = (s.blocks.len() - s.wear.bad_blocks) as u64;
    let bins = histogram.0.iter();
    bins.map(|bin| bar(&bin.label(), bin.blocks, histogram.peak(), good))
        .collect()
}

fn causes(s: &Snapshot) -> String {
    let total = s.flash.programs;
    let rows = facts::causes(s).map(|(cause, programs)| bar(cause, programs, total, total));
    rows.concat()
}

fn block_table(s: &Snapshot) -> String {
    let blocks = s.blocks.iter().enumerate().map(export::fields);
    let rows = blocks.map(|row| format!("<tr><td>{}\n", row.map(|f| escape(&f)).join("<td>")));
    format!(
        "<section class=card><h2>Every block</h2><table class=blocks><tr><th>{}\n{}</table></section>",
        export::HEADINGS.join("<th>"),
        rows.collect::<String>()
    )
}

/// The map's figures. They are all numbers, so they cannot end the script that holds them.
fn map_data(s: &Snapshot) -> String {
    let blocks = || s.blocks.iter();
    let permille = |share: f32| (share * 1000.0).round() as u16;
    let data = json!({
        "erases": blocks().map(|block| block.erases).collect::<Vec<_>>(),
        "programs": blocks().map(|block| block.programs).collect::<Vec<_>>(),
        "reprograms": blocks().map(|block| block.reprograms).collect::<Vec<_>>(),
        "charge": blocks().map(|block| block.charge_used.map(permille)).collect::<Vec<_>>(),
        "bad": (0..s.blocks.len()).filter(|&index| s.blocks[index].bad).collect::<Vec<_>>(),
    });
    data.to_string()
}

pub fn page(name: &str, s: &Snapshot, every_block: bool) -> String {
    let (name, identity) = (escape(name), listed(&facts::identity(s)));
    let fact = |fact: &facts::Fact| format!("<dt>{}<dd>{}\n", fact.topic, listed(&fact.items));
    let facts: String = facts::all(s).iter().map(fact).collect();
    let (period, programs) = (facts::period(s), counted(s.flash.programs, "program"));
    let (tiles, histogram, causes, data) = (tiles(s), histogram(s), causes(s), map_data(s));
    let table = if every_block {
        block_table(s)
    } else {
        String::new()
    };
    let version = env!("CARGO_PKG_VERSION");
    format!(
        r#"<!doctype html>
<html lang=en>
<meta charset=utf-8>
<meta name=viewport content="width=device-width, initial-scale=1">
<title>{name} · flashstat</title>
<style>{STYLE}</style>
<header><h1>{name}</h1><p>{identity} · <span>counts {period}</span></p></header>
<section class=tiles>{tiles}</section>
<section class=card>
<div class=bar-of-map><h2>Heat map</h2><nav id=measures></nav></div>
<div id=map role=img aria-label="A heat map of the blocks"></div>
<noscript><p>The heat map needs JavaScript.</p></noscript>
<div class=bar-of-map><p><span id=extent></span> <button id=back hidden>Whole chip</button></p>
<p class=legend><i class=zero></i>0 <span id=scale><span id=low></span><i id=ramp></i><span id=high></span></span> <i class=bad></i>bad</p></div>
</section>
<div class=pair>
<section class=card><h2>Good blocks by their erases</h2><table class="chart wear">{histogram}</table></section>
<section class=card><h2>Why: {programs}</h2><table class=chart>{causes}</table></section>
</div>
<section class=card><dl>{facts}</dl></section>
{table}
<footer>Write amplification counts every program, even a partial one, as a whole page.
The bytes that can still be written assume level wear. flashstat {version}</footer>
<div id=tip hidden></div>
<script>const blocks = {data};
{SCRIPT}</script>
</html>
"#
    )
}
