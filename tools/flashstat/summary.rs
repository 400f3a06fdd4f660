//! The summary: one screen, whose panels stand side by side where there is room.

use cflashfs::wear::stats::{Snapshot, ratio};
use cflashfs::wear::view::facts::{self, Fact};
use cflashfs::wear::view::words::{counted, percent, short};
use cflashfs::wear::view::{advice, rows};

use crate::culprits;
use crate::map::Map;
use crate::screen::{FAINT, GUTTER, Lines, Screen, bar, join};

const CAUSE: &str = "38;5;74";
const MOST_MAP_ROWS: usize = 16;
/// The widths from which the two charts, the two lists, and charts and facts share their lines.
const TWO_CHARTS: usize = 74;
const TWO_LISTS: usize = 110;
const TWO_COLUMNS: usize = 156;
/// A short terminal loses these parts, in this order.
const DISPENSABLE: [&str; 9] = [
    "Device", "C-lash", "Code", "Advice", "Why", "Programs", "Erases", "Spread", "Blocks",
];
/// One that can scroll back loses no more than these.
const DETAILS: usize = 3;

/// What a summary shows.
pub struct Summary<'a> {
    pub name: &'a str,
    pub snapshot: &'a Snapshot,
    /// The present rates, in a frame of `--watch`.
    pub now: Option<Vec<String>>,
}

fn causes(s: &Snapshot, screen: Screen) -> Lines {
    let total = s.flash.programs as f64;
    let lines = facts::causes(s).into_iter().map(|(cause, programs)| {
        let bar = screen.paint(CAUSE, &bar(programs as f64, total, screen.columns - 32));
        let share = match 100.0 * ratio(programs as f64, total).unwrap_or(0.0) {
            ..1.0 if programs > 0 => " <1%".into(),
            share => format!("{share:>3.0}%"),
        };
        let share = screen.paint(FAINT, &share);
        format!("{cause:<18} {bar} {:>7} {share}", short(programs))
    });
    let rule = screen.rule("Why", &counted(s.flash.programs, "page program"));
    std::iter::once(rule).chain(lines).collect()
}

impl Summary<'_> {
    fn charts(&self, map: &Map<'_>, screen: Screen, hidden: &[&str]) -> Lines {
        let (spread, why) = (|it| map.legend(it), |it| causes(self.snapshot, it));
        match ["Spread", "Why"].map(|part| hidden.contains(&part)) {
            [true, _] => Lines::new(),
            _ if screen.columns >= TWO_CHARTS => screen.beside(screen.columns * 3 / 7, spread, why),
            [_, true] => spread(screen),
            _ => [spread(screen), why(screen)].concat(),
        }
    }

    fn blame(&self, screen: Screen) -> Lines {
        let s = self.snapshot;
        let both = s.files.as_ref().zip(s.programs.as_ref());
        let Some((files, programs)) = both.filter(|(files, _)| !files.0.is_empty()) else {
            return Lines::new();
        };
        let rows = (screen.rows / 6).clamp(4, 10);
        let files = |it| culprits::table("Files", &files.largest(rows), it);
        let programs = |it| culprits::table("Programs", &programs.largest(rows), it);
        match screen.columns >= TWO_LISTS {
            true => screen.beside(screen.columns * 11 / 20, files, programs),
            false => files(screen),
        }
    }

    fn facts(&self, whole: Screen, screen: Screen, hidden: &[&str]) -> Lines {
        let programs = self.snapshot.programs.iter();
        let programs = programs.flat_map(|programs| programs.largest(4));
        let programs = programs.map(|row| format!("{} {}", rows::name(&row), percent(row.share)));
        let programs = programs.filter(|_| whole.columns < TWO_LISTS).collect();
        let advice = advice::for_snapshot(self.snapshot);
        let own = [
            ("Advice", advice.into_iter().collect()),
            ("Programs", programs),
            ("Now", self.now.clone().unwrap_or_default()),
        ];
        let own = own.map(|(topic, items)| Fact { topic, items });
        let facts = own.into_iter().chain(facts::all(self.snapshot));
        let facts = facts.filter(|it| !it.items.is_empty() && !hidden.contains(&it.topic));
        let lines = facts.flat_map(|fact| screen.flow(fact.topic, &fact.items));
        let rule = screen.paint(FAINT, &"─".repeat(screen.columns));
        std::iter::once(rule).chain(lines).collect()
    }

    /// All that stands below the map.
    fn foot(&self, map: &Map<'_>, screen: Screen, hidden: &[&str]) -> Lines {
        let charts = |it| self.charts(map, it, hidden);
        let facts = |it| self.facts(screen, it, hidden);
        if screen.columns >= TWO_COLUMNS {
            let half = (screen.columns - GUTTER) / 2;
            [self.blame(screen), screen.beside(half, charts, facts)].concat()
        } else {
            [charts(screen), self.blame(screen), facts(screen)].concat()
        }
    }

    /// The map gets the rows that the rest and the shell's prompt leave.
    pub fn draw(&self, screen: Screen) -> String {
        let s = self.snapshot;
        let header = screen.flow(&format!("{} ", self.name), &facts::identity(s));
        let map = Map::new(s, facts::causes(s).len());
        let room = |foot: &Lines| screen.rows.saturating_sub(header.len() + foot.len() + 2);
        let most = match (screen.terminal, &self.now) {
            (false, _) => 0,
            (true, None) => DETAILS,
            (true, Some(_)) => DISPENSABLE.len(),
        };
        let mut feet = (0..=most).map(|lost| self.foot(&map, screen, &DISPENSABLE[..lost]));
        let foot = feet.find(|foot| room(foot) >= 2).unwrap_or_else(|| {
            let lost = if self.now.is_some() { most } else { 0 };
            self.foot(&map, screen, &DISPENSABLE[..lost])
        });
        let map = map.draw(screen, room(&foot).clamp(2, MOST_MAP_ROWS));
        join(&[header, map, foot].concat())
    }
}
