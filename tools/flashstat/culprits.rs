//! The files or the programs that cause the wear, as a table for a terminal.

use cflashfs::wear::blame::Culprit;
use cflashfs::wear::view::rows;

use crate::screen::{Lines, Screen, bar, clip, pad, width_of};

const BAR: &str = "38;5;215";
/// Names get this much before a bar gets any.
const NAME: usize = 24;
const SHORTEST_BAR: usize = 5;

/// A line of headings, and one for each row. On a terminal, long names lose their start.
pub fn table(title: &str, culprits: &[Culprit], screen: Screen) -> Lines {
    let names: Vec<_> = culprits.iter().map(rows::name).collect();
    let figures: Vec<_> = culprits.iter().map(rows::culprit).collect();
    let headings = rows::CULPRIT_HEADINGS.map(String::from);
    let widths = [0, 1, 2].map(|column| {
        let texts = figures.iter().chain([&headings]).map(|row| &row[column]);
        texts.map(|text| width_of(text)).max().unwrap_or(0)
    });
    let aligned = |texts: &[String; 3]| -> String {
        let cells = texts.iter().zip(widths);
        cells
            .map(|(text, width)| format!("  {text:>width$}"))
            .collect()
    };
    let room = screen.columns.saturating_sub(width_of(&aligned(&headings)));
    let longest = names.iter().map(|name| width_of(name)).max().unwrap_or(0);
    let name_width = Some(longest.max(NAME)).filter(|width| width + SHORTEST_BAR < room);
    let name_width = name_width.unwrap_or(room);
    let lines = culprits.iter().zip(&names).zip(&figures);
    let lines = lines.map(|((row, name), figures)| {
        let bar = bar(row.share, 1.0, (room - name_width).saturating_sub(1));
        let name = pad(&clip(name, name_width), name_width + 1);
        let lead = match room - name_width {
            0 => pad(name.trim_end(), room),
            _ => name + &screen.paint(BAR, &bar),
        };
        lead + &aligned(figures)
    });
    let rule = screen.rule(title, aligned(&headings).trim_start());
    std::iter::once(rule).chain(lines).collect()
}

/// The screen for a list of its own. A pipe gets names whole.
pub fn roomy(culprits: &[Culprit], screen: Screen) -> Screen {
    let longest = culprits.iter().map(|row| width_of(&rows::name(row))).max();
    match screen.terminal {
        true => screen,
        false => screen.narrowed(screen.columns.max(longest.unwrap_or(0) + 40)),
    }
}
