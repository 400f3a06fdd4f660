//! The heat map of the blocks, and the histogram that is its legend.

use cflashfs::wear::stats::{Block, Snapshot};
use cflashfs::wear::view::facts;
use cflashfs::wear::view::histogram::Histogram;
use cflashfs::wear::view::words::{count, counted, short};

use crate::screen::{ALARM, FAINT, Lines, Screen, TOPIC, bar, pad, width_of};

/// From cool to hot: a glyph that grows, or one of 256 colours that grows lighter.
const HEAT: [(char, u8); 6] = [
    ('▁', 61),
    ('▂', 97),
    ('▄', 133),
    ('▅', 168),
    ('▆', 209),
    ('█', 220),
];
const WIDEST_CELL: usize = 4;

pub struct Map<'a> {
    s: &'a Snapshot,
    histogram: Histogram,
    /// Where blocks differ in their code: a letter for each rewrite code.
    letters: Vec<Option<char>>,
}

fn letters(s: &Snapshot) -> Vec<Option<char>> {
    let mut letters = Vec::new();
    for used in s.codes.iter().filter(|_| s.codes.len() > 1).rev() {
        let mut choices = used
            .code
            .chars()
            .chain('a'..='z')
            .filter(char::is_ascii_alphabetic);
        let free = choices.find(|&letter| !letters.contains(&Some(letter)));
        letters.push(free.filter(|_| used.rewrites));
    }
    letters.reverse();
    letters
}

impl<'a> Map<'a> {
    pub fn new(s: &'a Snapshot, bins: usize) -> Self {
        Self {
            s,
            histogram: Histogram::of(s, bins.min(HEAT.len()) as u32),
            letters: letters(s),
        }
    }

    /// A bin's glyph and colour. The erased bins spread over the scale from its cool end.
    fn look(&self, index: usize, screen: Screen) -> (char, u8) {
        let bins = &self.histogram.0;
        let Some(rank) = index.checked_sub((bins[0].high == 0).into()) else {
            return ('·', 244);
        };
        let steps = bins.len() - 1 - (index - rank);
        let (glyph, colour) = HEAT[(rank * (HEAT.len() - 1)).checked_div(steps).unwrap_or(1)];
        (if screen.colour { '▇' } else { glyph }, colour)
    }

    /// A cell, `width` wide, for the worst block of `group`. None is worse than a bad one.
    fn cell(&self, group: &[Block], width: usize, screen: Screen) -> String {
        let worst = group.iter().max_by_key(|block| (block.bad, block.erases));
        let Some(worst) = worst.filter(|block| !block.bad) else {
            return screen.paint(ALARM, &pad("×", width));
        };
        let (glyph, colour) = self.look(self.histogram.index(worst.erases), screen);
        let letter = self.letters.get(usize::from(worst.code)).copied().flatten();
        let (text, style) = match (glyph, letter) {
            (_, Some(letter)) if screen.colour => (letter.to_string(), "38;5;16;48;5"),
            (_, Some(letter)) => (
                format!("{letter}{}", glyph.to_string().repeat(width - 1)),
                "",
            ),
            ('·', None) => (glyph.to_string(), "38;5"),
            (_, None) => (glyph.to_string().repeat(width), "38;5"),
        };
        screen.paint(&format!("{style};{colour}"), &pad(&text, width))
    }

    /// What the marks in the map mean, from the most needed on.
    fn notes(&self, group: usize) -> Vec<String> {
        let bad = (self.s.wear.bad_blocks > 0).then(|| "× bad".to_owned());
        let codes = self.s.codes.iter().zip(&self.letters);
        let codes = codes.filter(|(used, _)| used.blocks > 0);
        let codes =
            codes.filter_map(|(used, letter)| Some(format!("{} {}", (*letter)?, used.code)));
        let blocks = counted(self.s.blocks.len() as u64, "block");
        let extent = match group {
            1 => blocks,
            _ => format!("worst of {} in a cell", count(group as u64)),
        };
        bad.into_iter().chain(codes).chain([extent]).collect()
    }

    /// A title, and at most `rows` rows that use the screen's width.
    pub fn draw(&self, screen: Screen, rows: usize) -> Lines {
        let (blocks, room) = (&self.s.blocks, screen.columns - TOPIC);
        // Without colour, a cell needs one column for its code and one for its heat.
        let narrowest = 1 + usize::from(!screen.colour && !self.letters.is_empty());
        let in_row = |width: usize| room / width / 4 * 4;
        let fits = |&width: &usize| match width {
            ..=2 => blocks.len() <= rows * in_row(width),
            _ => blocks.len() <= in_row(width - 1),
        };
        let width = (narrowest..=WIDEST_CELL).rfind(fits).unwrap_or(narrowest);
        let group = blocks.len().div_ceil(rows * in_row(width));
        // Rows of one length look better than a stub at the end.
        let cells = blocks.len().div_ceil(group);
        let in_row = cells
            .div_ceil(cells.div_ceil(in_row(width)))
            .next_multiple_of(4)
            * group;
        let lines = blocks.chunks(in_row).enumerate().map(|(row, blocks)| {
            let first = format!("{:>1$} ", row * in_row, TOPIC - 1);
            let cells = blocks.chunks(group).map(|it| self.cell(it, width, screen));
            screen.paint(FAINT, &first) + &cells.collect::<String>()
        });
        let title = format!("Erases {}", facts::period(self.s));
        let mut notes = self.notes(group);
        while width_of(&title) + width_of(&notes.join(", ")) + 3 > screen.columns {
            notes.pop();
        }
        let rule = screen.rule(&title, &notes.join(", "));
        std::iter::once(rule).chain(lines).collect()
    }

    pub fn legend(&self, screen: Screen) -> Lines {
        let (bins, peak) = (&self.histogram.0, self.histogram.peak());
        let labels = bins.iter().map(|bin| width_of(&bin.label()));
        let label_width = labels.max().unwrap_or(0).max(TOPIC - 3);
        let count_width = width_of(&short(peak));
        let bar_width = screen.columns - label_width - count_width - 4;
        let lines = bins.iter().enumerate().map(|(index, bin)| {
            let (glyph, colour) = self.look(index, screen);
            let bar = bar(bin.blocks as f64, peak as f64, bar_width);
            let marks = screen.paint(&format!("38;5;{colour}"), &format!("{glyph} {bar}"));
            let (label, blocks) = (bin.label(), short(bin.blocks));
            format!("{label:>label_width$} {marks} {blocks:>count_width$}")
        });
        let rule = screen.rule("Spread", "blocks");
        std::iter::once(rule).chain(lines).collect()
    }
}
