//! Lines of text that fit a terminal, and read as well without colour.

use std::io::{self, IsTerminal};

use cflashfs::wear::stats::ratio;
pub use console::measure_text_width as width_of;
use terminal_size::{Height, Width, terminal_size_of};

// Terminal styles.
pub const BOLD: &str = "1";
pub const FAINT: &str = "38;5;244";
pub const ALARM: &str = "1;38;5;196";

/// The width of the column with the topics of facts, and with the map's block numbers.
pub const TOPIC: usize = 9;
/// Between two panels.
pub const GUTTER: usize = 3;

pub type Lines = Vec<String>;

/// Where a view goes.
#[derive(Clone, Copy)]
pub struct Screen {
    pub columns: usize,
    pub rows: usize,
    /// Its rows are a real limit, which those of a pipe are not.
    pub terminal: bool,
    pub colour: bool,
}

impl Screen {
    pub fn of_stdout() -> Self {
        let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let plain = set("NO_COLOR").is_some() || set("TERM").is_some_and(|term| term == "dumb");
        let told = |name| set(name)?.to_str()?.parse().ok();
        let (columns, rows) = match terminal_size_of(io::stdout()) {
            Some((Width(columns), Height(rows))) => (columns, rows),
            None => (told("COLUMNS").unwrap_or(80), told("LINES").unwrap_or(24)),
        };
        let terminal = io::stdout().is_terminal();
        Self {
            columns: columns.clamp(40, 400).into(),
            rows: rows.max(2).into(),
            terminal,
            colour: terminal && !plain,
        }
    }

    /// A panel of this width.
    pub fn narrowed(self, columns: usize) -> Self {
        Self { columns, ..self }
    }

    /// Two panels side by side, of which the left is `columns` wide.
    pub fn beside(
        self,
        columns: usize,
        left: impl FnOnce(Self) -> Lines,
        right: impl FnOnce(Self) -> Lines,
    ) -> Lines {
        let left = left(self.narrowed(columns));
        let right = right(self.narrowed(self.columns - columns - GUTTER));
        let line = |row| {
            let [left, right] = [&left, &right].map(|it| it.get(row).map_or("", String::as_str));
            pad(left, columns + GUTTER) + right
        };
        (0..left.len().max(right.len())).map(line).collect()
    }

    pub fn paint(self, style: &str, text: &str) -> String {
        match self.colour && !text.is_empty() {
            true => format!("\x1b[{style}m{text}\x1b[0m"),
            false => text.to_owned(),
        }
    }

    /// A title and a note, with a rule between them. A note without room is left out.
    pub fn rule(self, title: &str, note: &str) -> String {
        let room = self.columns.saturating_sub(width_of(title) + 1);
        let rest = match room.checked_sub(width_of(note) + 1) {
            Some(fill) if !note.is_empty() => format!(" {} {note}", "─".repeat(fill)),
            _ => format!(" {}", "─".repeat(room)),
        };
        self.paint(BOLD, title) + &self.paint(FAINT, &rest)
    }

    /// `topic`, and then `items` on as few lines as hold them. Only one that is longer than a
    /// line is broken, between its words.
    pub fn flow(self, topic: &str, items: &[String]) -> Lines {
        let topic = clip(topic, self.columns - 2);
        let mut used = TOPIC.max(width_of(&topic) + 1);
        let (mut lines, room) = (
            vec![pad(&self.paint(BOLD, &topic), used)],
            self.columns - TOPIC,
        );
        let mut gap = "";
        for item in items {
            let words = match width_of(item) > room {
                true => item.split(' ').map(|word| clip(word, room)).collect(),
                false => vec![item.clone()],
            };
            for word in words {
                if used + width_of(gap) + width_of(&word) > self.columns {
                    lines.push(" ".repeat(TOPIC));
                    (used, gap) = (TOPIC, "");
                }
                if let Some(line) = lines.last_mut() {
                    *line += &(self.paint(FAINT, gap) + &word);
                }
                (used, gap) = (used + width_of(gap) + width_of(&word), " ");
            }
            gap = " · ";
        }
        lines
    }
}

pub fn pad(text: &str, width: usize) -> String {
    text.to_owned() + &" ".repeat(width.saturating_sub(width_of(text)))
}

/// As much of the end of `text` as fits, since that says most about a path.
pub fn clip(text: &str, width: usize) -> String {
    if width_of(text) <= width {
        return text.to_owned();
    }
    let tails = text.char_indices().rev().map(|(at, _)| &text[at..]);
    let tail = tails.take_while(|tail| width_of(tail) < width).last();
    format!("…{}", tail.unwrap_or_default())
}

/// A bar of `value` out of `peak`, padded to `width`. Only zero has no bar.
pub fn bar(value: f64, peak: f64, width: usize) -> String {
    let share = ratio(value, peak).unwrap_or(0.0);
    let halves = (share.min(1.0) * 2.0 * width as f64).ceil() as usize;
    pad(&("━".repeat(halves / 2) + &"╸".repeat(halves % 2)), width)
}

pub fn join(lines: &[String]) -> String {
    let lines = lines.iter().flat_map(|line| [line.trim_end(), "\n"]);
    lines.collect()
}
