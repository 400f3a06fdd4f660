//! One web page that needs no other file and no network. Users' text in it stays text.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::histogram::Histogram;
use super::words::{count, counted, duration, percent, real, short, years};
use super::{advice, facts, rows};
use crate::nand::{Access, Chip};
use crate::units::format_size;
use crate::wear::blame::{Moment, Ranking};
use crate::wear::stats::{Snapshot, ratio};
use crate::{Error, Result};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
const BINS: u32 = 12;
/// The rows of files and of programs, unless all are asked for.
pub(super) const CULPRITS: usize = 8;

/// A page's content.
pub struct Page<'a> {
    /// Its title, as printable text.
    pub name: &'a str,
    pub snapshot: &'a Snapshot,
    pub every_block: bool,
    pub every_culprit: bool,
}

pub(super) fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

fn listed(items: &[String]) -> String {
    let item = |item: &String| format!("<span>{}</span>", escape(item));
    items.iter().map(item).collect::<Vec<_>>().join(" · ")
}

/// A title, a figure and a note.
type Tile = (&'static str, String, String);

fn life_tile(s: &Snapshot) -> Tile {
    match (s.life.years_left.zip(facts::rate(s)), s.life.bytes_left) {
        _ if s.life.worn_out => ("Life left", "Worn out".into(), "it mounts read-only".into()),
        (Some((left, rate)), _) => ("Life left", years(left), rate),
        (None, Some(bytes)) => {
            let note = match s.life.settled {
                true => "at this wear rate",
                false => "an early estimate",
            };
            ("Can still be written", format_size(bytes), note.into())
        }
        (None, None) => ("Life left", "–".into(), "no wear rate yet".into()),
    }
}

fn tiles(s: &Snapshot) -> String {
    let factor = |factor: Option<f64>| factor.map_or("–".into(), |n| real(n) + "×");
    let cycles = format!("of {}", counted(s.chip.endurance.into(), "cycle"));
    let worst = format!("{} in the worst block", count(s.wear.max.into()));
    let written = format!("of {} written", format_size(s.host.bytes_written));
    let packer = format!("by {}", s.compression.spec.as_deref().unwrap_or_default());
    let tiles = [
        Some(life_tile(s)),
        (!s.life.worn_out).then(|| ("Life used", percent(s.life.used), cycles)),
        Some(("Erases", short(s.flash.erases), worst)),
        Some((
            "Write amplification",
            factor(s.write_amplification),
            written,
        )),
        (s.compression.is_on()).then(|| ("Compression", factor(s.compression.ratio), packer)),
    ];
    let tile = |(title, value, note): Tile| {
        let (value, note) = (escape(&value), escape(&note));
        format!("<div class=card><h2>{title}</h2><b>{value}</b><p>{note}</p></div>\n")
    };
    tiles.into_iter().flatten().map(tile).collect()
}

fn culprits(title: &str, ranking: &Ranking, most: usize, writers: bool) -> String {
    let mut table = format!("<tr><th><h2>{title}</h2><td>");
    table.extend(rows::CULPRIT_HEADINGS.map(|heading| format!("<td class=faint>{heading}")));
    for row in ranking.largest(most) {
        let (name, width) = (escape(&rows::name(&row)), 100.0 * row.share);
        let writer = rows::writer(&row)
            .filter(|_| writers)
            .map(|it| format!(" <small>{}</small>", escape(&it)));
        let name = name + &writer.unwrap_or_default();
        let figures = rows::culprit(&row).map(|text| escape(&text)).join("<td>");
        table += &format!(
            "\n<tr><th>{name}<td class=bar><i style=\"width:{width:.1}%\"></i><td>{figures}"
        );
    }
    format!("<section class=card><table class=\"chart blame\">{table}</table></section>\n")
}

/// The tables of files, folders and programs. One folder alone would say nothing.
pub(super) fn blame([files, folders, programs]: [Option<&Ranking>; 3], most: usize) -> String {
    let tables = [
        ("Files that cause the wear", files, 1),
        ("Their folders", folders, 2),
        ("Programs that cause it", programs, 1),
    ];
    let writers = programs.is_some_and(|programs| programs.0.len() > 1);
    let tables = tables.into_iter().filter_map(|(title, ranking, least)| {
        Some(culprits(
            title,
            ranking.filter(|it| it.0.len() >= least)?,
            most,
            writers,
        ))
    });
    let tables: String = tables.collect();
    if tables.is_empty() {
        tables
    } else {
        format!("<div class=pair>{tables}</div>")
    }
}

/// The mount's erases over time. The curve stretches with the page, and its labels are text.
fn history(s: &Snapshot) -> String {
    let moments = s.mount.as_ref().map_or(&[][..], |mount| &mount.history);
    let Some(&Moment(end, erases)) = moments.last() else {
        return String::new();
    };
    let top = erases.max(1).next_multiple_of(2);
    let point = |&Moment(time, erases): &Moment| {
        let across = 1000.0 * ratio(time, end).unwrap_or(0.0);
        format!(
            "{across:.1},{:.1} ",
            100.0 - 100.0 * erases as f64 / top as f64
        )
    };
    let points: String = moments.iter().map(point).collect();
    let label = |text: String| format!("<span>{}</span>", escape(&text));
    let side = [top, top / 2, 0].map(short).map(label).concat();
    let times = [0.25, 0.5, 0.75, 1.0].map(|part| label(duration(part * end)));
    format!(
        r#"<section class=card><h2>Erases over time</h2><div class=history>
<div class=side>{side}</div>
<svg viewBox="0 0 1000 100" preserveAspectRatio=none role=img aria-label="{erases} erases in all">
<path d="M0,0H1000M0,50H1000M0,100H1000M250,0V100M500,0V100M750,0V100"/>
<polygon points="{points}1000,100"/><polyline points="{points}"/></svg>
<div class=times>{}</div></div></section>"#,
        times.concat()
    )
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
    let causes = facts::causes(s).into_iter();
    let rows = causes.map(|(cause, programs)| bar(cause, programs, total, total));
    rows.collect()
}

fn block_table(s: &Snapshot) -> String {
    let cells = |index| rows::block(s, index).into_iter();
    let cells = |index| cells(index).map(|field| format!("<td>{}", escape(&field)));
    let rows =
        (0..s.blocks.len()).map(|index| format!("<tr>{}\n", String::from_iter(cells(index))));
    format!(
        "<section class=card><h2>Every block</h2><table class=blocks><tr><th>{}\n{}</table></section>",
        rows::block_headings(s).join("<th>"),
        rows.collect::<String>()
    )
}

/// The map's figures. They hold no `<`, so they cannot end the script that holds them.
fn map_data(s: &Snapshot) -> String {
    let blocks = || s.blocks.iter();
    let permille = |share: f32| (share * 1000.0).round() as u16;
    let mut data = json!({
        "erases": blocks().map(|block| block.erases).collect::<Vec<_>>(),
        "programs": blocks().map(|block| block.programs).collect::<Vec<_>>(),
        "bad": (0..s.blocks.len()).filter(|&index| s.blocks[index].bad).collect::<Vec<_>>(),
    });
    if s.rewrites() {
        data["reprograms"] = blocks().map(|block| block.reprograms).collect();
        data["charge"] = blocks().map(|it| it.charge_used.map(permille)).collect();
    }
    if s.codes.len() > 1 {
        data["code"] = blocks().map(|block| block.code).collect();
        data["codes"] = s.codes.iter().map(|used| used.code.clone()).collect();
    }
    data.to_string().replace('<', "\\u003c")
}

/// Refuses a file that must not be replaced by a page.
pub fn check_target(file: &Path) -> Result<()> {
    // Going by content catches links to the image, and every other image too.
    if file.is_file() && Chip::open(file, Access::Observe).is_ok() {
        return Err(Error::Invalid(format!(
            "{} is a cflashfs image, which --html would overwrite; choose another name",
            file.display()
        )));
    }
    Ok(())
}

impl Page<'_> {
    pub fn save(&self, file: &Path) -> Result<()> {
        check_target(file)?;
        fs::write(file, text(self)).map_err(Error::host(file))
    }
}

/// A whole page. `body` is HTML, and `name` and `subtitle` are text.
pub(super) fn document(name: &str, program: &str, subtitle: &[String], body: &str) -> String {
    let (name, subtitle) = (escape(name), listed(subtitle));
    format!(
        r#"<!doctype html>
<html lang=en>
<meta charset=utf-8>
<meta name=viewport content="width=device-width, initial-scale=1">
<title>{name} · {program}</title>
<style>{STYLE}</style>
<header><h1>{name}</h1><p>{subtitle}</p></header>
{body}
</html>
"#
    )
}

/// The sections on the chip itself: its erases over time and by block, and their causes.
pub(super) fn chip_sections(s: &Snapshot) -> String {
    let fact = |fact: &facts::Fact| format!("<dt>{}<dd>{}\n", fact.topic, listed(&fact.items));
    let facts: String = facts::all(s).iter().map(fact).collect();
    let programs = counted(s.flash.programs, "page program");
    let (history, histogram, causes, data) = (history(s), histogram(s), causes(s), map_data(s));
    let advice = advice::for_snapshot(s).map(|it| format!("<p class=advice>{}", escape(&it)));
    let advice = advice.unwrap_or_default();
    format!(
        r#"{history}
<section class=card>
<div class=bar-of-map><h2>Heat map</h2><nav id=measures></nav></div>
<div id=map role=img aria-label="A heat map of the blocks"></div>
<noscript><p>The heat map needs JavaScript.</p></noscript>
<div class=bar-of-map><p><span id=extent></span> <button id=back hidden>Whole chip</button></p>
<p class=legend><span id=codes></span><span id=amounts><i class=zero></i>0 <span id=scale><span id=low></span><i id=ramp></i><span id=high></span></span></span> <i class=bad></i>bad</p></div>
</section>
<div class=pair>
<section class=card><h2>Good blocks by their erases</h2><table class="chart wear">{histogram}</table></section>
<section class=card><h2>Why: {programs}</h2><table class=chart>{causes}</table>{advice}</section>
</div>
<section class=card><dl>{facts}</dl></section>
<div id=tip hidden></div>
<script>const blocks = {data};
{SCRIPT}</script>
"#
    )
}

fn text(page: &Page<'_>) -> String {
    let s = page.snapshot;
    let most = if page.every_culprit {
        usize::MAX
    } else {
        CULPRITS
    };
    let rankings = [&s.files, &s.folders, &s.programs].map(Option::as_ref);
    let (tiles, blame, chip) = (tiles(s), blame(rankings, most), chip_sections(s));
    let table = String::from_iter(page.every_block.then(|| block_table(s)));
    let version = env!("CARGO_PKG_VERSION");
    let body = format!(
        "<section class=tiles>{tiles}</section>\n{blame}\n{chip}{table}\n\
         <footer>Write amplification counts every program, even a partial one, as a whole page. \
         The life that is left assumes level wear. flashstat {version}</footer>"
    );
    let subtitle = [
        facts::identity(s),
        vec![format!("counts {}", facts::period(s))],
    ]
    .concat();
    document(page.name, "flashstat", &subtitle, &body)
}
