//! What each of the three rules that we added to C-lash is worth.
//!
//! The product's cache cannot leave a rule out, so this is a model that only counts flushes.
//! With all three rules, it erases exactly as often as the cache does.

use std::collections::BTreeSet;

use cflashfs::lab::replay::{Action, Piece, Setup};
use fastrand::Rng;

use super::RANDOM;
use super::workload::Workload;
use crate::report::{Cell, Table};

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Join,
    TakeAlong,
    OlderLeaves,
}

/// The rules that each row leaves out, and what happens in their place.
const ROWS: [(&str, &[Rule]); 5] = [
    ("none: C-lash as it is here", &[]),
    ("a set takes a second block of b-space", &[Rule::Join]),
    ("a flush leaves p-space alone", &[Rule::TakeAlong]),
    ("of equal sets, the newer leaves", &[Rule::OlderLeaves]),
    (
        "all three",
        &[Rule::Join, Rule::TakeAlong, Rule::OlderLeaves],
    ),
];

/// Some pages of one block.
struct Set {
    block: u64,
    pages: BTreeSet<u64>,
}

struct Model<'a> {
    setup: &'a Setup,
    without: &'a [Rule],
    /// The oldest first.
    p_space: Vec<Set>,
    /// In the order of their entry, each with its last use.
    b_space: Vec<(Set, u64)>,
    clock: u64,
    flushes: u64,
}

impl Model<'_> {
    fn has(&self, rule: Rule) -> bool {
        !self.without.contains(&rule)
    }

    fn access(&mut self, action: Action, page: u64) {
        self.clock += 1;
        let block = page / u64::from(self.setup.chip.profile.pages_per_block);
        let holds = |set: &Set| set.block == block && set.pages.contains(&page);
        if let Some((_, used)) = self.b_space.iter_mut().find(|(set, _)| holds(set)) {
            *used = self.clock;
        } else if action == Action::Write && !self.p_space.iter().any(holds) {
            let cached: usize = self.p_space.iter().map(|set| set.pages.len()).sum();
            if cached >= self.setup.cache.pages {
                self.evict();
            }
            let pages = [page].into();
            self.add(Set { block, pages });
        }
    }

    fn add(&mut self, new: Set) {
        match self.p_space.iter_mut().find(|set| set.block == new.block) {
            Some(set) => set.pages.extend(new.pages),
            None => self.p_space.push(new),
        }
    }

    fn evict(&mut self) -> Option<()> {
        // Of equal ones, `max_by_key` gives the last.
        let (places, size) = (0..self.p_space.len(), |&at: &usize| {
            self.p_space[at].pages.len()
        });
        let largest = match self.has(Rule::OlderLeaves) {
            true => places.rev().max_by_key(size),
            false => places.max_by_key(size),
        };
        let (set, joins) = (self.p_space.remove(largest?), self.has(Rule::Join));
        let own = self
            .b_space
            .iter_mut()
            .find(|(own, _)| own.block == set.block);
        if let Some((own, used)) = own.filter(|_| joins) {
            own.pages.extend(set.pages);
            *used = self.clock;
            return Some(());
        }
        if self.b_space.len() >= self.setup.cache.blocks {
            let places = 0..self.b_space.len();
            let smallest = places
                .clone()
                .min_by_key(|&at| self.b_space[at].0.pages.len())?;
            if self.b_space[smallest].0.pages.len() < set.pages.len() {
                let back = self.b_space.remove(smallest).0;
                self.add(back);
            } else {
                let oldest = places.min_by_key(|&at| self.b_space[at].1)?;
                let flushed = self.b_space.remove(oldest).0.block;
                self.flushes += 1;
                if self.has(Rule::TakeAlong) {
                    self.p_space.retain(|set| set.block != flushed);
                }
            }
        }
        self.b_space.push((set, self.clock));
        Some(())
    }
}

/// On a dirty chip, each flush is an erase. The cache is emptied at the end.
fn erases(setup: &Setup, without: &[Rule], requests: &[Piece]) -> u64 {
    let mut model = Model {
        setup,
        without,
        p_space: Vec::new(),
        b_space: Vec::new(),
        clock: 0,
        flushes: 0,
    };
    let page_size = setup.chip.profile.page_size as u64;
    for Piece { action, bytes, .. } in requests {
        (bytes.start / page_size..bytes.end / page_size)
            .for_each(|page| model.access(*action, page));
    }
    let left = model
        .p_space
        .iter()
        .chain(model.b_space.iter().map(|(set, _)| set));
    model.flushes + left.map(|set| set.block).collect::<BTreeSet<_>>().len() as u64
}

fn traces(setup: &Setup, requests: u32) -> [(&'static str, Vec<Piece>); 4] {
    let page_size = setup.chip.profile.page_size as u64;
    let pages = setup.logical_bytes() / page_size;
    let papers = |sequential, local| {
        let workload = Workload {
            sequential,
            local,
            requests,
            ..RANDOM
        };
        workload
            .generate(pages as u32, page_size, setup.seed)
            .collect()
    };
    // Writes of two pages. Unlike the paper's sequential requests, a stream goes on after a random one.
    let streams = |count: u64, random_percent| {
        let mut rng = Rng::with_seed(setup.seed);
        let mut ends: Vec<u64> = (0..count).map(|n| n * (pages / count)).collect();
        let write = |_| {
            let start = if rng.u32(..100) < random_percent {
                rng.u64(..pages - 1)
            } else {
                let end = &mut ends[rng.usize(..count as usize)];
                std::mem::replace(end, (*end + 2) % (pages - 1))
            };
            Piece {
                arrival: None,
                action: Action::Write,
                bytes: start * page_size..(start + 2) * page_size,
                last: true,
            }
        };
        (0..requests).map(write).collect()
    };
    [
        ("random", papers(0, 0)),
        ("mixed", papers(40, 40)),
        ("one stream", streams(1, 10)),
        ("eight streams", streams(8, 0)),
    ]
}

pub fn table(setup: &Setup) -> Table {
    let traces = traces(setup, RANDOM.requests);
    let columns: Vec<_> = ["change"]
        .into_iter()
        .chain(traces.iter().map(|trace| trace.0))
        .collect();
    let title = "Not in the paper: C-lash's erases without the three rules that we added";
    let mut table = Table::new("c-lash-additions", title, &columns);
    for (name, without) in ROWS {
        let counts = traces
            .iter()
            .map(|(_, requests)| Cell::from(erases(setup, without, requests)));
        table.row([name.into()].into_iter().chain(counts));
    }
    table.note(
        "Mixed is 40% sequential and 40% local. The streams are sequential writes of two pages:",
    );
    table.note("one among 10% of random writes, or eight that take turns at random.");
    table
}

#[cfg(test)]
mod tests {
    use cflashfs::code::CodeSpec;
    use cflashfs::lab::replay::{Scheme, Simulation};

    use super::*;

    #[test]
    fn with_every_rule_the_model_erases_as_often_as_the_cache() {
        let mut setup = super::super::setup(0, 1).unwrap();
        setup.chip.blocks = 200;
        setup.logical_blocks = 200;
        for (name, requests) in traces(&setup, 5000) {
            let mut cache = Simulation::new(&setup, Scheme::CLash, &CodeSpec::None).unwrap();
            requests
                .iter()
                .for_each(|request| cache.serve(request).unwrap());
            let counted = cache.finish().unwrap().erases;
            assert_eq!(erases(&setup, &[], &requests), counted, "{name}");
        }
    }
}
