//! Flushed pages that compress, on their way to the slots.
//!
//! They wait until they are enough to fill some slots. Another core then compresses them,
//! while the next ones gather. Only the count of
//! pages decides when they leave, and so the wear does not depend on that core's timing.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::ftl::page::{LogicalPage, Store};

/// No page is in both parts.
#[derive(Default)]
pub(crate) struct Staging {
    gathering: BTreeMap<LogicalPage, Store>,
    compressing: BTreeMap<LogicalPage, Store>,
}

impl Staging {
    pub fn len(&self) -> usize {
        self.gathering.len() + self.compressing.len()
    }

    pub fn get(&self, page: LogicalPage) -> Option<&Store> {
        self.gathering
            .get(&page)
            .or_else(|| self.compressing.get(&page))
    }

    /// Says whether the page was there.
    pub fn remove(&mut self, page: LogicalPage) -> bool {
        self.gathering.remove(&page).is_some() || self.compressing.remove(&page).is_some()
    }

    pub fn trim(&mut self, pages: &Range<LogicalPage>) {
        for part in [&mut self.gathering, &mut self.compressing] {
            part.retain(|page, _| !pages.contains(page));
        }
    }

    /// Takes pages that are not here.
    pub fn gather(&mut self, stores: impl Iterator<Item = Store>) {
        self.gathering
            .extend(stores.map(|store| (store.page, store)));
    }

    /// If `enough` have gathered, their compression is due, and this gives the ones before them.
    pub fn rotate(&mut self, enough: usize) -> Option<impl Iterator<Item = Store> + use<>> {
        (self.gathering.len() >= enough).then(|| {
            std::mem::replace(&mut self.compressing, std::mem::take(&mut self.gathering))
                .into_values()
        })
    }

    pub fn compressing(&self) -> Vec<&Store> {
        self.compressing.values().collect()
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Store> + use<> {
        let Self {
            gathering,
            compressing,
        } = std::mem::take(self);
        compressing.into_values().chain(gathering.into_values())
    }
}
