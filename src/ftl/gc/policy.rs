//! The choices that garbage collection leaves open: which block to empty next, and which pages
//! to keep together.
//!
//! No answer of a policy can lose data or run the chip out of room: every block that it is offered
//! is safe to empty, and an operation that has to wait for room gets it by greedy collection.

use std::cmp::Reverse;
use std::sync::LazyLock;

use parking_lot::RwLock;

use crate::Result;
use crate::registry::{Kind, Named};

/// The most classes that a policy can sort pages into. SepBIT, the largest published scheme that
/// we know, has six.
pub const MAX_CLASSES: usize = 8;

/// What a [`Collector`] knows of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// Its number on the chip.
    pub number: u32,
    /// The slots that collecting it would have to copy.
    pub live: u32,
    /// The slots that erasing it would win back.
    pub dead: u32,
    /// The blocks that have been opened since it was last written to.
    pub age: u64,
    /// The class of the pages that it was opened for.
    pub class: usize,
    /// How often it has been erased.
    pub erases: u32,
}

/// A page on its way to an open block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// Its number among the logical pages. A slot of compressed pages has none.
    pub page: Option<u32>,
    /// Collection is copying it. Otherwise the host has changed it.
    pub moved: bool,
    /// The block that holds its last version, unless it is new.
    pub from: Option<Block>,
}

/// Chooses the blocks that garbage collection empties, and the open block that a page goes to.
pub trait Collector: Send + Sync {
    /// Picks one of `blocks`, which are never empty. `None` stands for the first.
    fn victim<'a>(&mut self, blocks: &'a [Block]) -> Option<&'a Block>;

    /// Gives a page a class from 0 to 7. Each class has an open block of its own; on a chip with
    /// little room to spare, the higher classes share one. By default, all pages share one.
    fn class(&mut self, _write: &Write) -> usize {
        0
    }

    /// Whether it prefers the oldest among blocks that are equally full. It is then offered only
    /// those, so a choice takes no longer on a larger chip.
    fn prefers_oldest(&self) -> bool {
        false
    }
}

/// A built-in or registered collector. It parses from its name.
pub type CollectorSpec = Named<dyn Collector>;

fn named(name: &str, collector: impl Collector + Clone + 'static) -> CollectorSpec {
    Named::new(name, move || -> Box<dyn Collector> {
        Box::new(collector.clone())
    })
}

impl Kind for dyn Collector {
    const NOUN: &str = "collector";

    fn known() -> &'static RwLock<Vec<CollectorSpec>> {
        static KNOWN: LazyLock<RwLock<Vec<CollectorSpec>>> = LazyLock::new(|| {
            RwLock::new(vec![
                named("cost-benefit", CostBenefit),
                named("greedy", Greedy),
                named("fifo", FirstInFirstOut),
            ])
        });
        &KNOWN
    }
}

/// Makes `collector` known in this process, for a replay's and a mount's `gc`. Each of those
/// starts with its own clone of it.
///
/// The name must be new, and consist of lower-case ASCII letters, digits, `-` and `_`.
pub fn register_collector(name: &str, collector: impl Collector + Clone + 'static) -> Result<()> {
    named(name, collector).register()
}

/// Takes the block that gives most room now.
#[derive(Clone)]
pub(crate) struct Greedy;

impl Collector for Greedy {
    fn victim<'a>(&mut self, blocks: &'a [Block]) -> Option<&'a Block> {
        let rank = |block: &&Block| (Reverse(block.dead), block.live, Reverse(block.age));
        blocks.iter().min_by_key(rank)
    }

    fn prefers_oldest(&self) -> bool {
        true
    }
}

/// Takes the block that was written longest ago.
#[derive(Clone)]
struct FirstInFirstOut;

impl Collector for FirstInFirstOut {
    fn victim<'a>(&mut self, blocks: &'a [Block]) -> Option<&'a Block> {
        blocks.iter().max_by_key(|block| block.age)
    }

    fn prefers_oldest(&self) -> bool {
        true
    }
}

/// Weighs the room that a block gives, and how long that is likely to last, against the copying.
///
/// A page moves up a class when it outlives its block, and down when the host rewrites it. So
/// pages that live equally long come to share blocks.
#[derive(Clone)]
struct CostBenefit;

impl CostBenefit {
    /// With a fifth class, its open block costs as much room as the finer sorting gains.
    const COLDEST: usize = 3;
}

impl Collector for CostBenefit {
    fn victim<'a>(&mut self, blocks: &'a [Block]) -> Option<&'a Block> {
        let score =
            |block: &Block| f64::from(block.dead) * (block.age + 1) as f64 / f64::from(block.live);
        let better = |a: &&Block, b: &&Block| score(a).total_cmp(&score(b));
        let free = blocks.iter().find(|block| block.live == 0);
        free.or_else(|| (blocks.iter()).max_by(|a, b| better(a, b).then(b.live.cmp(&a.live))))
    }

    fn class(&mut self, write: &Write) -> usize {
        let last = write.from.map_or(0, |block| block.class);
        match write.moved {
            true => (last + 1).min(Self::COLDEST),
            false => last.min(Self::COLDEST).saturating_sub(1),
        }
    }

    fn prefers_oldest(&self) -> bool {
        true
    }
}
