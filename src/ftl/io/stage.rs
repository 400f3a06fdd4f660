//! Flushed pages that compress, on their way to the slots.
//!
//! They wait until they are enough to fill some slots. They are then *ripe*, and wait once more
//! until the next ones are, so that another core can compress them meanwhile. Only the count of
//! pages decides when they leave, and so the wear does not depend on that core's timing.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::ftl::page::{LogicalPage, Store};

/// No page is in both parts.
#[derive(Default)]
pub(crate) struct Stage {
    gathering: BTreeMap<LogicalPage, Store>,
    ripe: BTreeMap<LogicalPage, Store>,
}

impl Stage {
    pub fn len(&self) -> usize {
        self.gathering.len() + self.ripe.len()
    }

    pub fn get(&self, page: LogicalPage) -> Option<&Store> {
        self.gathering.get(&page).or_else(|| self.ripe.get(&page))
    }

    /// Says whether the page was there.
    pub fn remove(&mut self, page: LogicalPage) -> bool {
        self.gathering.remove(&page).is_some() || self.ripe.remove(&page).is_some()
    }

    pub fn trim(&mut self, pages: &Range<LogicalPage>) {
        for part in [&mut self.gathering, &mut self.ripe] {
            part.retain(|page, _| !pages.contains(page));
        }
    }

    /// Takes pages that are not here.
    pub fn gather(&mut self, stores: impl Iterator<Item = Store>) {
        self.gathering
            .extend(stores.map(|store| (store.page, store)));
    }

    /// If `enough` have gathered, they ripen, and this gives the ones that were ripe before.
    pub fn ripen(&mut self, enough: usize) -> Option<impl Iterator<Item = Store> + use<>> {
        (self.gathering.len() >= enough).then(|| {
            std::mem::replace(&mut self.ripe, std::mem::take(&mut self.gathering)).into_values()
        })
    }

    pub fn ripe(&self) -> Vec<&Store> {
        self.ripe.values().collect()
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Store> + use<> {
        let Self { gathering, ripe } = std::mem::take(self);
        ripe.into_values().chain(gathering.into_values())
    }
}
