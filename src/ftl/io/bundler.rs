//! Turns pages into the contents of slots. They never take more slots than they are pages.
//!
//! Pages that compress are packed in runs, and those end to end in a bundle. The others, and
//! the pages of a bundle that saves no slot, get a slot each.

use std::ops::Range;
use std::slice::Chunks;

use crate::compress::{Compression, Compressor, PlainRun, RUN_BYTES, looks_compressible};
use crate::ftl::io::reader::bundle_tag;
use crate::ftl::page::{LogicalPage, Store};
use crate::ftl::placement::Payload;
use crate::ftl::table::record::{BUNDLE_RUNS, BundleId, RunSize};
use crate::nand::BlockId;
use crate::slot::{Kind, Page, Tag};

/// Payloads that count only if all of them find slots. Pages are given by their place in the batch.
pub(crate) enum Parcel {
    Page {
        store: usize,
        payload: usize,
    },
    Bundle {
        id: BundleId,
        runs: Vec<(RunSize, Vec<usize>)>,
        payloads: Range<usize>,
    },
}

#[derive(Default)]
pub(crate) struct Batch {
    /// For each page: the block that has its last version.
    homes: Vec<Option<BlockId>>,
    pub payloads: Vec<Payload>,
    pub parcels: Vec<Parcel>,
}

impl Batch {
    fn add_page(&mut self, stores: &[Store], store: usize) {
        let Store {
            page,
            kind,
            cause,
            ref bytes,
            ..
        } = stores[store];
        let payload = self.payloads.len();
        self.parcels.push(Parcel::Page { store, payload });
        self.payloads.push(Payload {
            tag: Tag {
                kind,
                address: page.0,
            },
            bytes: bytes.clone(),
            cause,
            metadata: kind == Kind::Metadata,
            from: self.homes[store],
        });
    }
}

fn plain_run<'a>(kind: Kind, stores: impl Iterator<Item = &'a Store>) -> PlainRun {
    let pages = stores.map(|store| (store.page.0, store.bytes.clone()));
    PlainRun {
        kind: kind as u8,
        pages: pages.collect(),
    }
}

pub(crate) struct Bundler {
    compressor: Option<Compressor>,
    page_size: usize,
    /// The most slots of a bundle. Packing one again must fit the room of one operation.
    bundle_slots: usize,
    /// The bundle that is being built.
    bytes: Vec<u8>,
    members: Vec<(RunSize, Vec<usize>)>,
}

impl Bundler {
    pub fn new(compression: Compression, page_size: usize, bundle_slots: u32) -> Self {
        Self {
            compressor: compression.level().map(Compressor::new),
            page_size,
            bundle_slots: bundle_slots as usize,
            bytes: Vec::new(),
            members: Vec::new(),
        }
    }

    pub fn compresses(&self) -> bool {
        self.compressor.is_some()
    }

    /// Cuts pages of one kind into runs of one length, since a short last one would compress badly.
    fn cut<'a, T>(&self, pages: &'a [T]) -> Chunks<'a, T> {
        let most = (RUN_BYTES / self.page_size).min(self.bundle_slots);
        let runs = pages.len().div_ceil(most).max(1);
        pages.chunks(pages.len().div_ceil(runs).max(1))
    }

    /// Has another core begin on pages that compress, and will probably come to [`Self::bundle`].
    pub fn expect(&mut self, stores: &[&Store]) {
        let (metadata, data): (Vec<&Store>, _) = stores
            .iter()
            .partition(|store| store.kind == Kind::Metadata);
        let runs = self.cut(&data).chain(self.cut(&metadata));
        if let Some(compressor) = &mut self.compressor {
            compressor.start(runs.map(|run| plain_run(run[0].kind, run.iter().copied())));
        }
    }

    /// `stores` are in the order of their pages. With `apart`, data and metadata share no bundle.
    pub fn bundle(
        &mut self,
        stores: &[Store],
        apart: bool,
        may_join: impl Fn(&Store) -> bool,
        home: impl Fn(LogicalPage) -> Option<BlockId>,
        mut new_id: impl FnMut() -> BundleId,
    ) -> Batch {
        let mut batch = Batch {
            homes: stores.iter().map(|store| home(store.page)).collect(),
            ..Batch::default()
        };
        let mut compressible = [Vec::new(), Vec::new()];
        for (n, store) in stores.iter().enumerate() {
            match self.compresses() && looks_compressible(&store.bytes) && may_join(store) {
                true => compressible[usize::from(store.kind == Kind::Metadata)].push(n),
                false => batch.add_page(stores, n),
            }
        }
        for (pages, kind) in compressible.iter().zip([Kind::Data, Kind::Metadata]) {
            for pages in self.cut(pages) {
                let plain_run = plain_run(kind, pages.iter().map(|&n| &stores[n]));
                let Some(run) = self
                    .compressor
                    .as_mut()
                    .and_then(|compressor| compressor.compress(&plain_run))
                else {
                    pages.iter().for_each(|&n| batch.add_page(stores, n));
                    continue;
                };
                if self.members.len() == BUNDLE_RUNS
                    || self.bytes.len() + run.len() > self.bundle_slots * self.page_size
                {
                    self.finish(stores, &mut batch, &mut new_id);
                }
                let size = RunSize {
                    bytes: run.len() as u16,
                    pages: pages.len() as u8,
                };
                self.members.push((size, pages.to_vec()));
                self.bytes.extend(run);
            }
            if apart || kind == Kind::Metadata {
                self.finish(stores, &mut batch, &mut new_id);
            }
        }
        batch
    }

    fn finish(&mut self, stores: &[Store], batch: &mut Batch, new_id: impl FnOnce() -> BundleId) {
        let (runs, slots) = (
            std::mem::take(&mut self.members),
            self.bytes.len().div_ceil(self.page_size),
        );
        let pages: Vec<usize> = runs.iter().flat_map(|(_, pages)| pages).copied().collect();
        if slots >= pages.len() {
            pages.into_iter().for_each(|n| batch.add_page(stores, n));
            return self.bytes.clear();
        }
        let (id, first) = (new_id(), batch.payloads.len());
        // 0xFF leaves cells without charge.
        self.bytes.resize(slots * self.page_size, 0xFF);
        for (index, bytes) in self.bytes.chunks(self.page_size).enumerate() {
            let n = pages[index * pages.len() / slots];
            let store = &stores[n];
            batch.payloads.push(Payload {
                tag: bundle_tag(id, index),
                bytes: Page::from(bytes),
                cause: store.cause,
                metadata: store.kind == Kind::Metadata,
                from: batch.homes[n],
            });
        }
        let payloads = first..first + slots;
        batch.parcels.push(Parcel::Bundle { id, runs, payloads });
        self.bytes.clear();
    }
}
