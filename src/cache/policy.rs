//! The one choice that C-lash leaves open: which block of b-space goes to the flash.
//!
//! No answer of a policy can lose data, since every candidate is safe to flush.

use std::sync::LazyLock;

use parking_lot::RwLock;

use crate::Result;
use crate::registry::{Kind, Named};

/// A block in b-space, the part of the cache that holds whole groups of neighbouring pages.
///
/// Its times come from a counter that rises with the cache's work: only their order matters.
#[derive(Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// Its number among the logical blocks.
    pub block: u32,
    /// How many of its pages a flush would write.
    pub pages: usize,
    /// When it entered b-space.
    pub entered: u64,
    /// When it was last read or written there, or gained pages.
    pub last_use: u64,
    /// How often that has happened. Entering counts as one.
    pub uses: u64,
}

/// Chooses the block that the cache flushes when it needs room.
pub trait Policy: Send + Sync {
    /// Picks one of `candidates`, which are in the order of their entry, and never empty.
    /// `None` stands for the first.
    fn victim<'a>(&mut self, candidates: &'a [Candidate]) -> Option<&'a Candidate>;
}

/// A built-in or registered policy. It parses from its name.
pub type PolicySpec = Named<dyn Policy>;

fn named(name: &str, policy: impl Policy + Clone + 'static) -> PolicySpec {
    Named::new(name, move || -> Box<dyn Policy> {
        Box::new(policy.clone())
    })
}

impl Kind for dyn Policy {
    const NOUN: &str = "cache policy";

    fn known() -> &'static RwLock<Vec<PolicySpec>> {
        static KNOWN: LazyLock<RwLock<Vec<PolicySpec>>> = LazyLock::new(|| {
            RwLock::new(vec![
                // The default, as in C-lash's paper.
                named("lru", LeastRecentlyUsed),
                named("fifo", FirstInFirstOut),
                named("lfu", LeastFrequentlyUsed),
            ])
        });
        &KNOWN
    }
}

/// Makes `policy` known in this process, for a replay's and a mount's `cache_policy`. Each cache
/// starts with its own clone of it.
///
/// The name must be new, and consist of lower-case ASCII letters, digits, `-` and `_`.
pub fn register_policy(name: &str, policy: impl Policy + Clone + 'static) -> Result<()> {
    named(name, policy).register()
}

#[derive(Clone)]
struct LeastRecentlyUsed;

impl Policy for LeastRecentlyUsed {
    fn victim<'a>(&mut self, candidates: &'a [Candidate]) -> Option<&'a Candidate> {
        candidates.iter().min_by_key(|block| block.last_use)
    }
}

#[derive(Clone)]
struct FirstInFirstOut;

impl Policy for FirstInFirstOut {
    fn victim<'a>(&mut self, candidates: &'a [Candidate]) -> Option<&'a Candidate> {
        candidates.iter().min_by_key(|block| block.entered)
    }
}

#[derive(Clone)]
struct LeastFrequentlyUsed;

impl Policy for LeastFrequentlyUsed {
    fn victim<'a>(&mut self, candidates: &'a [Candidate]) -> Option<&'a Candidate> {
        candidates
            .iter()
            .min_by_key(|block| (block.uses, block.last_use))
    }
}
