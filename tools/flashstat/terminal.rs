//! The summary: one terminal screen, which reads as well without colour.

use std::io::{self, IsTerminal};

use cflashfs::stats::{Block, Snapshot, ratio};
use terminal_size::{Height, terminal_size_of};

use crate::facts;
use crate::histogram::Histogram;
use crate::words::{count, counted, short};

const WIDTH: usize = 80;
/// The histogram's side of the charts. The causes have the rest.
const LEFT: usize = 34;
const MAP_WIDTH: usize = 64;
const MOST_MAP_ROWS: usize = 16;
/// From cool to hot: a glyph that grows, or one of 256 colours that grows lighter.
const HEAT: [(char, u8); 6] = [
    ('▁', 61),
    ('▂', 97),
    ('▄', 133),
    ('▅', 168),
    ('▆', 209),
    ('█', 220),
];

// Terminal styles.
const BOLD: &str = "1";
const FAINT: &str = "38;5;244";
const ALARM: &str = "1;38;5;196";
const CAUSE: &str = "38;5;74";

/// Where the summary goes.
#[derive(Clone, Copy)]
pub struct Screen {
    pub rows: usize,
    colour: bool,
}

impl Screen {
    pub fn of_stdout() -> Self {
        let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let plain = set("NO_COLOR").is_some() || set("TERM").is_some_and(|term| term == "dumb");
        let size = terminal_size_of(io::stdout());
        Self {
            rows: size.map_or(24, |(_, Height(rows))| rows.into()),
            colour: io::stdout().is_terminal() && !plain,
        }
    }

    fn paint(self, style: &str, text: &str) -> String {
        match self.colour && !text.is_empty() {
            true => format!("\x1b[{style}m{text}\x1b[0m"),
            false => text.to_owned(),
        }
    }

    /// A title and a note, with a rule between them that makes up `width`.
    fn rule(self, title: &str, note: &str, width: usize) -> String {
        let fill = "─".repeat(width.saturating_sub(columns(title) + columns(note) + 2));
        self.paint(BOLD, title) + &self.paint(FAINT, &format!(" {fill} {note}"))
    }

    /// `lead`, which is `indent` wide, and then `items` on as few lines as hold them.
    fn flow(self, lead: String, indent: usize, items: &[String]) -> Vec<String> {
        let (mut lines, mut line, mut used) = (Vec::new(), lead, indent);
        for (index, item) in items.iter().enumerate() {
            let gap = if index == 0 { "" } else { " · " };
            if used + columns(gap) + columns(item) > WIDTH {
                used = indent.min(TOPIC);
                lines.push(std::mem::replace(&mut line, " ".repeat(used)));
            } else {
                line += &self.paint(FAINT, gap);
                used += columns(gap);
            }
            line += item;
            used += columns(item);
        }
        lines.push(line);
        lines
    }
}

/// The width of the column with the topics of facts, and with the map's block numbers.
const TOPIC: usize = 8;

fn columns(text: &str) -> usize {
    text.chars().count()
}

/// A bar of `value` out of `peak`, padded to `width`. Only zero has no bar.
fn bar(value: u64, peak: u64, width: usize) -> String {
    let share = ratio(value as f64, peak as f64).unwrap_or(0.0);
    let halves = (share.min(1.0) * 2.0 * width as f64).ceil() as usize;
    let bar = "━".repeat(halves / 2) + &"╸".repeat(halves % 2);
    format!("{bar:<width$}")
}

/// The looks of the histogram's bins, which the map shares.
struct Legend {
    histogram: Histogram,
    screen: Screen,
}

impl Legend {
    /// A bin's glyph and style. The erased bins spread over the scale from its cool end.
    fn look(&self, index: usize) -> (char, String) {
        let bins = &self.histogram.0;
        let Some(rank) = index.checked_sub((bins[0].high == 0).into()) else {
            return ('·', FAINT.into());
        };
        let steps = bins.len() - 1 - (index - rank);
        let (glyph, colour) = HEAT[(rank * (HEAT.len() - 1)).checked_div(steps).unwrap_or(1)];
        let glyph = if self.screen.colour { '▇' } else { glyph };
        (glyph, format!("38;5;{colour}"))
    }

    /// A cell of the map, `width` wide, for the worst good block of `group`.
    fn cell(&self, group: &[Block], width: usize) -> String {
        let good = group.iter().filter(|block| !block.bad);
        let (glyph, style) = match good.map(|block| block.erases).max() {
            Some(erases) => self.look(self.histogram.index(erases)),
            None => ('×', ALARM.into()),
        };
        let text = match glyph {
            '·' | '×' => format!("{glyph:<width$}"),
            _ => glyph.to_string().repeat(width),
        };
        self.screen.paint(&style, &text)
    }

    fn map(&self, s: &Snapshot, rows: usize) -> Vec<String> {
        let group = s.blocks.len().div_ceil(rows * MAP_WIDTH);
        let width = 1 + usize::from(2 * s.blocks.len() <= rows * MAP_WIDTH);
        let in_row = MAP_WIDTH / width * group;
        let mut note = counted(s.blocks.len() as u64, "block");
        if group > 1 {
            note += &format!(", the worst of {} in a cell", count(group as u64));
        } else if s.wear.bad_blocks > 0 {
            note += ", × is bad";
        }
        let title = format!("Erases {}", facts::period(s));
        let lines = s.blocks.chunks(in_row).enumerate().map(|(row, blocks)| {
            let first = format!("{:>1$} ", row * in_row, TOPIC - 1);
            let cells = blocks.chunks(group).map(|group| self.cell(group, width));
            self.screen.paint(FAINT, &first) + &cells.collect::<String>()
        });
        let rule = self.screen.rule(&title, &note, WIDTH);
        std::iter::once(rule).chain(lines).collect()
    }

    /// Lines that are all [`LEFT`] wide.
    fn chart(&self) -> Vec<String> {
        let bins = &self.histogram.0;
        let labels = bins.iter().map(|bin| columns(&bin.label()));
        let label_width = labels.max().unwrap_or(0).max(TOPIC - 3);
        let count_width = columns(&short(self.histogram.peak()));
        let bar_width = LEFT - label_width - count_width - 4;
        let lines = bins.iter().enumerate().map(|(index, bin)| {
            let (glyph, style) = self.look(index);
            let bar = bar(bin.blocks, self.histogram.peak(), bar_width);
            let marks = self.screen.paint(&style, &format!("{glyph} {bar}"));
            let (label, blocks) = (bin.label(), short(bin.blocks));
            format!("{label:>label_width$} {marks} {blocks:>count_width$}")
        });
        let rule = self.screen.rule("Spread", "blocks", LEFT);
        std::iter::once(rule).chain(lines).collect()
    }
}

fn causes(s: &Snapshot, screen: Screen, width: usize) -> Vec<String> {
    let total = s.flash.programs;
    let lines = facts::causes(s).map(|(cause, programs)| {
        let bar = screen.paint(CAUSE, &bar(programs, total, width - 32));
        let share = match 100.0 * ratio(programs as f64, total as f64).unwrap_or(0.0) {
            ..1.0 if programs > 0 => " <1%".into(),
            share => format!("{share:>3.0}%"),
        };
        let share = screen.paint(FAINT, &share);
        format!("{cause:<18} {bar} {:>7} {share}", short(programs))
    });
    let rule = screen.rule("Why", &counted(total, "program"), width);
    std::iter::once(rule).chain(lines).collect()
}

/// The map gets the rows that the rest and the shell's prompt leave.
pub fn summary(name: &str, s: &Snapshot, screen: Screen) -> String {
    let lead = screen.paint(BOLD, name) + "  ";
    let head = screen.flow(lead, columns(name) + 2, &facts::identity(s));
    let legend = Legend {
        histogram: Histogram::of(s, HEAT.len() as u32),
        screen,
    };
    let bins = legend.chart().into_iter();
    let bins = bins.chain(std::iter::repeat(" ".repeat(LEFT)));
    let charts = bins.zip(causes(s, screen, WIDTH - LEFT - 3));
    let mut foot: Vec<_> = charts.map(|(a, b)| format!("{a}   {b}")).collect();
    foot.push(screen.paint(FAINT, &"─".repeat(WIDTH)));
    for fact in facts::all(s) {
        let lead = screen.paint(BOLD, &format!("{:<TOPIC$}", fact.topic));
        foot.extend(screen.flow(lead, TOPIC, &fact.items));
    }
    let room = screen.rows.saturating_sub(head.len() + foot.len() + 2);
    // With a power of two, the groups of the usual chips are round too.
    let mut map = legend.map(s, 1 << room.clamp(1, MOST_MAP_ROWS).ilog2());
    if map.len() <= room {
        map.push(String::new());
    }
    let lines = [head, map, foot].concat();
    lines
        .iter()
        .flat_map(|line| [line.trim_end(), "\n"])
        .collect()
}
