//! Construction 10, the indexed code: a groups of variables in b groups of cells.
//!
//! Each group of variables has a cell group to itself, under a small floating code. When that
//! runs out it is raised to the top, and its variables move to the next unused cell group. So
//! the live cell groups are the first a that are not full. The index cells, which follow the
//! groups, say which variables each of them holds.

use std::ops::Range;

use cflashfs::code::BitUpdate;
use cflashfs::code::floating::{Composite, MAX_CELLS, require};
use cflashfs::{Error, Result};

/// How the index cells remember where each group of variables is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    /// Each spare cell group has a label: the number of its variable group, in base q.
    Labels,
    /// Example 11, for a = 3: the order of the live groups, under Construction 7.
    Permutation,
}

/// Example 11's orders, each with its two words. Moving a group to the end of an order flips
/// one bit of either word.
const ORDERS: [([usize; 3], [[u8; 4]; 2]); 6] = [
    ([0, 1, 2], [[0, 0, 0, 0], [0, 1, 1, 1]]),
    ([2, 0, 1], [[0, 0, 0, 1], [0, 1, 1, 0]]),
    ([1, 2, 0], [[0, 0, 1, 0], [0, 1, 0, 1]]),
    ([1, 0, 2], [[1, 0, 1, 0], [1, 1, 0, 1]]),
    ([0, 2, 1], [[1, 0, 0, 0], [1, 1, 1, 1]]),
    ([2, 1, 0], [[1, 0, 0, 1], [1, 1, 1, 0]]),
];

fn order_of(word: &[u8; 4]) -> Option<&'static [usize]> {
    let entry = ORDERS.iter().find(|(_, words)| words.contains(word));
    entry.map(|(order, _)| &order[..])
}

#[derive(Clone, Copy, Debug)]
enum IndexCells {
    Labels { digits: usize },
    Permutation(Composite),
}

/// A live cell group, and the group of variables in it.
#[derive(Clone, Copy, Debug)]
struct Place {
    cell_group: usize,
    variable_group: usize,
}

/// An indexed code over the small code `C`.
#[derive(Clone, Debug)]
pub struct Indexed<C> {
    code: C,
    variable_groups: usize,
    cell_groups: usize,
    index: IndexCells,
}

impl<C: BitUpdate> Indexed<C> {
    /// A code with a `variable_groups` and b `cell_groups`, each under `code`.
    pub fn new(code: C, variable_groups: usize, cell_groups: usize, index: Index) -> Result<Self> {
        require("a", variable_groups, 1..=MAX_CELLS)?;
        require("b", cell_groups, variable_groups..=MAX_CELLS)?;
        let index = match index {
            Index::Labels => {
                let highest = (variable_groups - 1).checked_ilog(code.levels().into());
                let digits = highest.map_or(0, |power| power as usize + 1);
                IndexCells::Labels { digits }
            }
            Index::Permutation if variable_groups == 3 => {
                let mut index = Composite::new(4, Composite::least_cells(4), code.levels())?;
                while index.claimed_rewrites() < cell_groups - variable_groups {
                    index = Composite::new(4, index.cells() + 1, code.levels())?;
                }
                IndexCells::Permutation(index)
            }
            Index::Permutation => {
                return Err(Error::Invalid(format!(
                    "the permutation index needs a = 3 groups of variables, not {variable_groups}"
                )));
            }
        };
        Ok(Self {
            code,
            variable_groups,
            cell_groups,
            index,
        })
    }

    /// How many of the cells are index cells.
    pub fn index_cells(&self) -> usize {
        match self.index {
            IndexCells::Labels { digits } => digits * (self.cell_groups - self.variable_groups),
            IndexCells::Permutation(index) => index.cells(),
        }
    }

    fn group(&self, cell_group: usize) -> Range<usize> {
        cell_group * self.code.cells()..(cell_group + 1) * self.code.cells()
    }

    fn index_start(&self) -> usize {
        self.cell_groups * self.code.cells()
    }

    /// The label's cells, lowest digit first. The first a cell groups need none.
    fn label(&self, cell_group: usize, digits: usize) -> Option<Range<usize>> {
        let start = self.index_start() + cell_group.checked_sub(self.variable_groups)? * digits;
        Some(start..start + digits)
    }

    fn is_full(&self, group: &[u8]) -> bool {
        group.iter().all(|&level| level == self.levels() - 1)
    }

    /// The live cell groups in their order, if they hold each group of variables once.
    fn places(&self, cells: &[u8]) -> Option<Vec<Place>> {
        let live = (0..self.cell_groups).filter(|&group| !self.is_full(&cells[self.group(group)]));
        let live = live.take(self.variable_groups);
        let place = |(cell_group, variable_group)| Place {
            cell_group,
            variable_group,
        };
        let places: Vec<Place> = match self.index {
            IndexCells::Labels { digits } => {
                let shift_in = |n, &digit| n * usize::from(self.levels()) + usize::from(digit);
                let number = |label: Range<usize>| cells[label].iter().rfold(0, shift_in);
                live.map(|group| (group, self.label(group, digits).map_or(group, number)))
                    .map(place)
                    .collect()
            }
            IndexCells::Permutation(index) => {
                let mut word = [0; 4];
                let valid = index.decode(&cells[self.index_start()..], &mut word);
                let order = order_of(&word).filter(|_| valid)?;
                live.zip(order.iter().copied()).map(place).collect()
            }
        };
        (0..self.variable_groups)
            .all(|group| places.iter().any(|place| place.variable_group == group))
            .then_some(places)
    }

    /// Records in the index that a group of variables has left `places` for `new`.
    fn record(&self, cells: &mut [u8], places: &[Place], new: Place) -> Option<()> {
        match self.index {
            IndexCells::Labels { digits } => {
                let (mut rest, base) = (new.variable_group, usize::from(self.levels()));
                for cell in &mut cells[self.label(new.cell_group, digits)?] {
                    *cell = Some((rest % base) as u8).filter(|digit| digit >= cell)?;
                    rest /= base;
                }
                Some(())
            }
            IndexCells::Permutation(index) => {
                let mut order: Vec<_> = places.iter().map(|place| place.variable_group).collect();
                order.sort_by_key(|&group| group == new.variable_group);
                let (cells, mut old) = (&mut cells[self.index_start()..], [0; 4]);
                index.decode(cells, &mut old).then_some(())?;
                let (_, words) = ORDERS.iter().find(|(known, _)| known[..] == order)?;
                let flips = |word: &&[u8; 4]| (0..4).filter(|&i| word[i] != old[i]).count();
                index
                    .write(cells, words.iter().min_by_key(flips)?)
                    .then_some(())
            }
        }
    }

    /// The cells after the update.
    fn updated(&self, cells: &[u8], index: usize, value: u8) -> Option<Vec<u8>> {
        let size = self.code.variables();
        let (variable_group, index) = (index / size, index % size);
        let places = self.places(cells)?;
        let old = places.iter().find(|p| p.variable_group == variable_group)?;
        let old = self.group(old.cell_group);
        let mut raised = cells.to_vec();
        // A live group must not look full, which may cost its last rewrite.
        let group = &mut raised[old.clone()];
        if self.code.update(group, index, value) && !self.is_full(group) {
            return Some(raised);
        }
        group.fill(self.levels() - 1);

        let mut word = vec![0; size];
        self.code.decode(&cells[old], &mut word).then_some(())?;
        word[index] = value;
        let cell_group = Some(places.last()?.cell_group + 1).filter(|&g| g < self.cell_groups)?;
        let group = &mut raised[self.group(cell_group)];
        (self.code.write(group, &word) && !self.is_full(group)).then_some(())?;
        let new = Place {
            cell_group,
            variable_group,
        };
        self.record(&mut raised, &places, new)?;
        Some(raised)
    }
}

impl<C: BitUpdate> BitUpdate for Indexed<C> {
    fn variables(&self) -> usize {
        self.variable_groups * self.code.variables()
    }

    fn alphabet(&self) -> u8 {
        self.code.alphabet()
    }

    fn cells(&self) -> usize {
        self.index_start() + self.index_cells()
    }

    fn levels(&self) -> u8 {
        self.code.levels()
    }

    fn decode(&self, cells: &[u8], word: &mut [u8]) -> bool {
        let size = self.code.variables();
        self.places(cells).is_some_and(|places| {
            places.iter().all(|place| {
                let variables = &mut word[place.variable_group * size..][..size];
                (self.code).decode(&cells[self.group(place.cell_group)], variables)
            })
        })
    }

    fn update(&self, cells: &mut [u8], index: usize, value: u8) -> bool {
        let raised = self.updated(cells, index, value);
        raised.map(|new| cells.copy_from_slice(&new)).is_some()
    }
}
