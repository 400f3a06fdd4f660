//! Floating codes store k variables jointly in n cells of q levels, so that a rewrite of any one
//! raises few cells. A code's t is the number of rewrites that it guarantees between erases.
//!
//! These are the ones that a mount can use: the composite codes for three to six binary variables,
//! Constructions 16, 7, 19 and 22 of Jiang and Bruck. `flashlab reproduce` has the others, and
//! tests them all against the paper.
//!
//! Cells are used a layer at a time, so each is either low (at the layer's base) or high.
//!
//! ```text
//! 1 0 1 1   0   0 0 1 0 1 1 0   0   1 0 1
//! head          middle part         tail
//! ```
//!
//! The head ends before the second low cell, and its length and last cell give two variables.
//! The tail is its mirror image; for k = 3 it is a plain run, whose parity is one variable.
//! For k = 5 and 6 the middle part holds a run too, and for k = 6 the run may have one hole.
//! An end that reaches the run swallows it, and a new run starts in the room that is left.
//! When a layer has no room, the word is written afresh in the next one.

use std::ops::{Range, RangeInclusive};

use crate::code::BitUpdate;
use crate::{Error, Result};

const MAX_VARIABLES: usize = 6;
/// Every update reads all of a word's cells, so longer words would be too slow to use.
pub const MAX_CELLS: usize = 4096;

/// Refuses a parameter of a floating code that is outside its range.
pub fn require(name: &str, value: usize, range: RangeInclusive<usize>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Error::Invalid(format!(
        "this floating code needs {name} from {least} to {most}, not {value}"
    )))
}

pub fn require_levels(levels: u8) -> Result<()> {
    require("levels", levels.into(), 2..=u8::MAX.into())
}

/// A composite code. It can write any word into erased cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Composite {
    variables: usize,
    cells: usize,
    levels: u8,
}

/// Cells that are all to be high, but for one at most.
#[derive(Clone, Debug, Default)]
struct Run {
    span: Range<usize>,
    hole: Option<usize>,
}

impl Run {
    fn weight(&self) -> usize {
        self.span.len() - usize::from(self.hole.is_some())
    }

    fn mirrored(&self, cells: usize) -> Self {
        Self {
            span: cells - self.span.end..cells - self.span.start,
            hole: self.hole.map(|hole| cells - 1 - hole),
        }
    }

    /// Grows by `step` cells towards the side of `room` that has more left. Returns the cell
    /// beside the old run.
    fn grow(&mut self, step: usize, room: &Range<usize>) -> Option<usize> {
        let Range { start, end } = self.span;
        let (left, right) = (start - room.start, room.end - end);
        if left.max(right) < step {
            None
        } else if left >= right {
            self.span.start -= step;
            Some(start - 1)
        } else {
            self.span.end += step;
            Some(end)
        }
    }
}

/// The two variables of a head, given its cells as "is low" from the outer end, and its length.
fn read_pair(lows: impl Iterator<Item = bool>) -> Option<([u8; 2], usize)> {
    let mut lows = lows.enumerate().filter(|&(_, low)| low);
    let (hole, length) = (lows.next()?.0, lows.next()?.0);
    let second = hole + 1 != length;
    let first = second == (length % 2 == 1);
    Some(([first.into(), second.into()], length))
}

/// The shortest head that holds `pair` and lowers none of the `cells`.
fn plan_pair(cells: usize, low: impl Fn(usize) -> bool, pair: &[u8]) -> Option<Run> {
    let first_low = (0..cells).find(|&cell| low(cell))?;
    let odd = pair[0] == pair[1];
    let mut lengths = (first_low + 1..cells).filter(|&end| low(end) && (end % 2 == 1) == odd);
    let (length, hole) = match pair[1] {
        0 => lengths.find(|&end| low(end - 1)).map(|end| (end, end - 1)),
        _ => lengths
            .find(|&end| first_low < end - 1)
            .zip(Some(first_low)),
    }?;
    Some(Run {
        span: 0..length,
        hole: Some(hole),
    })
}

/// The cells from the first high one in `room` to the last.
fn high_span(room: &Range<usize>, low: impl Fn(usize) -> bool) -> Option<Range<usize>> {
    let first = room.clone().find(|&cell| !low(cell))?;
    Some(first..room.clone().rfind(|&cell| !low(cell))? + 1)
}

/// The shortest run in `room` that covers its high cells and holds one or two `variables`.
fn plan_middle(room: &Range<usize>, low: impl Fn(usize) -> bool, variables: &[u8]) -> Option<Run> {
    let holed = variables.get(1) == Some(&1);
    let odd = (variables[0] == 1) != holed;
    let Some(span) = high_span(room, &low) else {
        let length = usize::from(odd) + if holed { 3 } else { 0 };
        let start = room.start + room.len().checked_sub(length)?.div_ceil(2);
        return Some(Run {
            span: start..start + length,
            hole: holed.then_some(start + 1),
        });
    };
    let hole = span.clone().find(|&cell| holed && low(cell));
    let mut run = Run { span, hole };
    if holed && hole.is_none() {
        run.hole = Some(run.grow(2, room)?);
    }
    if (run.weight() % 2 == 1) != odd {
        run.grow(1, room)?;
    }
    Some(run)
}

impl Composite {
    /// The code for k `variables` in n `cells`.
    pub fn new(variables: usize, cells: usize, levels: u8) -> Result<Self> {
        require("k", variables, 3..=MAX_VARIABLES)?;
        require("n", cells, Self::least_cells(variables)..=MAX_CELLS)?;
        require_levels(levels)?;
        Ok(Self {
            variables,
            cells,
            levels,
        })
    }

    /// The smallest n that holds every word of k `variables`.
    pub fn least_cells(variables: usize) -> usize {
        match variables {
            ..=3 => 5,
            4 => 7,
            5 => 9,
            _ => 12,
        }
    }

    /// The t of Theorems 18 and 9 (k = 3 and 4), or the lower bound on t of Theorems 21 and 24
    /// (k = 5 and 6), which is zero where it says nothing.
    pub fn claimed_rewrites(&self) -> usize {
        let n = self.cells as f64;
        let (each_layer, extra) = match (self.variables, self.cells % 2) {
            (3, 0) => (n - 4.0, 2.0),
            (3, _) => (n - 3.0, 1.0),
            (4, 0) => (n - 6.0, 3.0),
            (4, _) => (n - 5.0, 2.0),
            (5, _) => (n - 10.0 - 2.0 * n.log2(), 4.0),
            _ => (n - 17.0 - 6.0 * n.log2(), 6.0),
        };
        (each_layer * f64::from(self.levels - 1) + extra).ceil() as usize
    }

    /// Where the middle part's variables are in a word. The tail's follow them.
    fn middle_variables(&self) -> Range<usize> {
        2..self.variables.max(4) - 2
    }

    /// The middle part, between the low cells that end the head and the tail. A code without
    /// variables there lets one cell end both.
    fn room(&self, head: usize, tail: usize) -> Option<Range<usize>> {
        let (start, end) = (head + 1, self.cells - 1 - tail);
        let shared = usize::from(self.middle_variables().is_empty());
        (start <= end + shared).then_some(start..end)
    }

    fn read(&self, cells: &[u8], word: &mut [u8]) -> Option<()> {
        let base = cells.iter().copied().min()?;
        let lows = cells.iter().map(|&level| level == base);
        let (pair, head) = read_pair(lows.clone())?;
        word[..2].copy_from_slice(&pair);
        if self.variables == 3 {
            word[2] = (lows.rev().position(|low| low)? % 2) as u8;
            return Some(());
        }
        let (pair, tail) = read_pair(lows.rev())?;
        word[self.variables - 2..].copy_from_slice(&pair);
        let room = self.room(head, tail)?;
        let middle = &mut word[self.middle_variables()];
        if middle.is_empty() {
            return Some(());
        }
        let span = high_span(&room, |cell| cells[cell] == base).unwrap_or_default();
        let holes = span.clone().filter(|&cell| cells[cell] == base).count();
        // A hole takes one from the weight, and the first variable is the weight's parity
        // inverted by a hole. That leaves the parity of the span.
        middle[0] = (span.len() % 2) as u8;
        middle[1..].fill(u8::from(holes > 0));
        (holes < middle.len()).then_some(())
    }

    /// The head, middle run and tail that hold `word` in the layer over `base`.
    fn plan(&self, cells: &[u8], base: u8, word: &[u8]) -> Option<[Run; 3]> {
        let n = self.cells;
        let low = |cell: usize| cells[cell] <= base;
        let low_from_end = |cell: usize| low(n - 1 - cell);
        let head = plan_pair(n, low, &word[..2])?;
        let tail = match word[self.middle_variables().end..] {
            [parity] => Run {
                span: 0..(parity.into()..n).step_by(2).find(|&c| low_from_end(c))?,
                hole: None,
            },
            ref pair => plan_pair(n, low_from_end, pair)?,
        };
        let room = self.room(head.span.end, tail.span.end)?;
        let middle = match &word[self.middle_variables()] {
            [] => Run::default(),
            variables => plan_middle(&room, low, variables)?,
        };
        // Construction 22 does not say when a layer ends. Example 23 leaves one rather than
        // raise the last low cell of the middle part.
        let filled = self.variables == 6 && middle.weight() == room.len();
        (!filled).then(|| [head, middle, tail.mirrored(n)])
    }
}

impl BitUpdate for Composite {
    fn variables(&self) -> usize {
        self.variables
    }

    fn cells(&self) -> usize {
        self.cells
    }

    fn levels(&self) -> u8 {
        self.levels
    }

    fn decode(&self, cells: &[u8], word: &mut [u8]) -> bool {
        self.read(cells, word).is_some()
    }

    fn update(&self, cells: &mut [u8], index: usize, value: u8) -> bool {
        let word = &mut [0; MAX_VARIABLES][..self.variables];
        let valid = self.decode(cells, word);
        word[index] = value;
        valid && self.write(cells, word)
    }

    /// Plans the whole word at once. That needs no old word, so damaged cells take it too.
    fn write(&self, cells: &mut [u8], word: &[u8]) -> bool {
        let lowest = cells.iter().copied().min().unwrap_or(0);
        let planned =
            (lowest..self.levels - 1).find_map(|base| self.plan(cells, base, word).zip(Some(base)));
        let Some((runs, base)) = planned else {
            return false;
        };
        let raise = |cells: &mut [u8], to: u8| cells.iter_mut().for_each(|c| *c = to.max(*c));
        raise(cells, base);
        for Run { span, hole } in runs {
            raise(&mut cells[span], base + 1);
            if let Some(hole) = hole {
                cells[hole] = base;
            }
        }
        true
    }
}
