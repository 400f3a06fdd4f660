//! Logical pages in slots, between two commits.
//!
//! Every change is a record, which goes to the table and to the log together, and the slots that
//! it supersedes are held. So committing the log, whenever that is, makes the table durable.

mod parts;

use std::ops::Range;

use crate::error::Damage;
use crate::ftl::bill::Bill;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::SlotId;
use crate::ftl::io::bundler::{Bundler, Parcel};
use crate::ftl::io::reader::Reader;
use crate::ftl::page::{LogicalPage, Store, zeros};
use crate::ftl::placement::{Limits, Mapper, Payload};
use crate::ftl::space::Budget;
use crate::ftl::table::patch::PatchKind;
use crate::ftl::table::record::{Log, Record, RunId};
use crate::ftl::table::{Entry, Table};
use crate::nand::{Cause, Counter};
use crate::slot::{Kind, Page};
use crate::{Error, Result};
pub(crate) use parts::Committable;

/// Whether pages may be compressed on their way to slots.
#[derive(Clone, Copy)]
pub(crate) enum Form {
    /// If the chip can afford what the bundles may waste, with so many pages owed.
    Smallest(u32),
    /// Yes, and they are written only if they then take at most so many slots.
    Within(u32),
    Plain,
}

pub(crate) struct Storage {
    media: Media,
    table: Table,
    mapper: Box<dyn Mapper>,
    budget: Budget,
    bundler: Bundler,
    reader: Reader,
    /// The changes since the last commit.
    log: Log,
    bill: Bill,
    /// Patched pages that have since reached a slot.
    folded: Vec<LogicalPage>,
}

impl Storage {
    pub fn new(
        media: Media,
        table: Table,
        mapper: Box<dyn Mapper>,
        budget: Budget,
        bundler: Bundler,
        reader: Reader,
    ) -> Self {
        Self {
            media,
            table,
            mapper,
            budget,
            bundler,
            reader,
            log: Log::default(),
            bill: Bill::default(),
            folded: Vec::new(),
        }
    }

    pub fn read(&self, page: LogicalPage, out: &mut [u8]) -> Result<Kind> {
        self.reader.read(&self.media, &self.table, page, out)
    }

    pub fn read_page(&self, page: LogicalPage) -> Result<(Page, Kind)> {
        let mut bytes = zeros(self.media.page_size());
        let kind = self.read(page, Page::make_mut(&mut bytes))?;
        Ok((bytes, kind))
    }

    /// `moved` says that the slots that it supersedes have not died, but gone elsewhere.
    pub fn record(&mut self, record: &Record<'_>, moved: bool) -> Result<()> {
        if let Record::Map { page, .. } | Record::Members { page, .. } = *record
            && self.table.is_patched(page)
        {
            self.folded.push(page);
        }
        self.table.apply(record)?;
        self.log.push(record);
        for slot in self.table.freed.drain(..) {
            self.media.pool.supersede(slot);
            self.mapper.note_freed(slot, moved);
        }
        Ok(())
    }

    /// Logs the `changed` parts of a page, which add about `bytes` to the commit.
    pub fn patch(
        &mut self,
        store: &Store,
        changed: &[Range<usize>],
        class: PatchKind,
        bytes: usize,
    ) {
        self.bill.note_logged(store.payer, bytes);
        self.table.patch(store, changed, class, &mut self.log);
    }

    /// Reads a page in order to move it. One that is beyond repair is recorded as lost, so that
    /// it keeps giving an error.
    pub fn fetch(&mut self, page: LogicalPage, cause: Cause) -> Result<Option<Store>> {
        match (self.read_page(page), self.table.patches.get(page)) {
            // A patched page reaches a slot for the first time, so that program is the host's.
            (Ok((bytes, kind)), Some(patch)) => {
                Ok(Some(Store::changed(page, bytes, kind, patch.payer)))
            }
            (Ok((bytes, kind)), None) => Ok(Some(Store::moved(page, bytes, kind, cause))),
            (Err(Error::Damaged(_)), patch) => {
                if self.table.get(page) != Entry::Lost || patch.is_some() {
                    log::error!("{}", Damage::Page(page.0));
                    self.record(&Record::Lost(page), true)?;
                }
                Ok(None)
            }
            (Err(error), _) => Err(error),
        }
    }

    /// Writes pages again, as far as they find room, and says whether all did.
    pub fn rewrite(
        &mut self,
        pages: impl IntoIterator<Item = LogicalPage>,
        form: Form,
        limits: impl Fn(&Self) -> Limits,
    ) -> Result<bool> {
        let mut stores = Vec::new();
        for page in pages {
            stores.extend(self.fetch(page, Cause::Collection)?);
        }
        self.store(&mut stores, form, limits)
            .map(|()| stores.is_empty())
    }

    /// Puts pages into slots and takes them out of `pages`. Those that find no room stay.
    pub fn store(
        &mut self,
        pages: &mut Vec<Store>,
        form: Form,
        limits: impl Fn(&Self) -> Limits,
    ) -> Result<()> {
        pages.sort_unstable_by_key(|store| store.page);
        let mut stored = vec![false; pages.len()];
        let result = match self.mapper.merges() {
            false => self.store_batch(pages, form, limits(self), &mut stored),
            true => self.store_units(pages, self.mapper.unit(), form, limits, &mut stored),
        };
        let mut stored = stored.into_iter();
        pages.retain(|_| stored.next() == Some(false));
        result
    }

    /// Merges pages with the rest of their unit, and writes that whole.
    fn store_units(
        &mut self,
        pages: &[Store],
        unit: u32,
        form: Form,
        limits: impl Fn(&Self) -> Limits,
        stored: &mut [bool],
    ) -> Result<()> {
        let mut done = 0;
        for group in pages.chunk_by(|a, b| a.page.0 / unit == b.page.0 / unit) {
            let limits = limits(self);
            if self.media.pool.free() <= limits.last_floor {
                break;
            }
            let (first, mut whole) = (group[0].page.0 / unit * unit, group.to_vec());
            for page in (first..first + unit).map(LogicalPage) {
                if self.table.is_written(page)
                    && group
                        .binary_search_by_key(&page, |store| store.page)
                        .is_err()
                {
                    whole.extend(self.fetch(page, Cause::Merge)?);
                }
            }
            // Those who changed the unit pay for the copies of its other pages.
            let is_copy = |store: &Store| store.cause == Cause::Merge;
            let changers = group.iter().filter(|store| !is_copy(store)).cycle();
            for (copy, changer) in whole.iter_mut().filter(|it| is_copy(it)).zip(changers) {
                copy.payer = changer.payer;
            }
            whole.sort_unstable_by_key(|store| store.page);
            let mut each = vec![false; whole.len()];
            self.store_batch(&whole, form, limits, &mut each)?;
            stored[done..][..group.len()].fill(each[0]);
            done += group.len();
        }
        Ok(())
    }

    /// Gives each payload's slot, which is live and must be recorded or superseded.
    pub fn place(
        &mut self,
        payloads: &[Payload],
        limits: Limits,
    ) -> (Vec<Option<SlotId>>, Result<()>) {
        let mut placed = vec![None; payloads.len()];
        let result = self
            .mapper
            .place(&mut self.media, payloads, limits, &mut placed);
        (placed, result)
    }

    fn may_bundle(&self, form: Form, pages: u32) -> bool {
        let affordable = match form {
            Form::Plain => false,
            Form::Within(_) => true,
            // A capacity that the chip does not back counts on compression.
            Form::Smallest(owed) => {
                self.budget.overcommitted || self.room(owed).is_within_overdraft()
            }
        };
        affordable && self.budget.may_record_bundles(&self.table, pages)
    }

    fn store_batch(
        &mut self,
        stores: &[Store],
        form: Form,
        limits: Limits,
        stored: &mut [bool],
    ) -> Result<()> {
        let apart = !limits.moving && self.mapper.separates_metadata();
        let bundles = self.bundler.compresses() && self.may_bundle(form, stores.len() as u32);
        let mut ids = self.table.bundles.free_ids();
        // A reserved page keeps a slot of its own, so that any data fits there later.
        let may_join = |store: &Store| bundles && !self.table.is_reserved(store.page);
        let home = |page| Some(self.media.pool.addr(self.table.slot_of(page)?).block);
        let batch = self.bundler.bundle(stores, apart, may_join, home, &mut ids);
        drop(ids);
        if matches!(form, Form::Within(most) if batch.payloads.len() > most as usize) {
            return Ok(());
        }
        let (placed, result) = self.place(&batch.payloads, limits);
        let page_size = self.media.page_size();
        let (mut offered, mut packed) = (0, 0);
        let mut account = |storage: &mut Self, n: usize, bytes: usize| {
            stored[n] = true;
            storage.bill.charge(stores[n].payer, bytes);
            if matches!(stores[n].cause, Cause::Data | Cause::Metadata) {
                (offered, packed) = (offered + page_size, packed + bytes);
            }
        };
        for parcel in batch.parcels {
            match parcel {
                Parcel::Page { store, payload } => {
                    let Some(slot) = placed[payload] else {
                        continue;
                    };
                    let page = stores[store].page;
                    self.record(
                        &Record::Map {
                            page,
                            slot,
                            count: 1,
                        },
                        limits.moving,
                    )?;
                    account(self, store, page_size);
                }
                Parcel::Bundle { payloads, .. } if placed[payloads.clone()].contains(&None) => {
                    placed[payloads]
                        .iter()
                        .flatten()
                        .for_each(|&slot| self.media.pool.supersede(slot));
                }
                Parcel::Bundle { id, runs, payloads } => {
                    let (sizes, slots) = (
                        runs.iter().map(|(size, _)| *size),
                        placed[payloads.clone()].to_vec(),
                    );
                    let total: usize = sizes.clone().map(|size| usize::from(size.bytes)).sum();
                    self.reader.forget(id);
                    self.record(
                        &Record::Bundle {
                            id,
                            runs: sizes.collect(),
                            slots,
                        },
                        true,
                    )?;
                    for (index, (size, members)) in (0..).zip(runs) {
                        let share = usize::from(size.bytes) * payloads.len() * page_size
                            / total
                            / members.len();
                        for n in members {
                            let (run, page) = (RunId { bundle: id, index }, stores[n].page);
                            self.record(
                                &Record::Members {
                                    run,
                                    page,
                                    count: 1,
                                },
                                limits.moving,
                            )?;
                            account(self, n, share);
                        }
                    }
                }
            }
        }
        if self.bundler.compresses() {
            self.media.chip.add(Counter::OfferedBytes, offered as u64);
            self.media.chip.add(Counter::PackedBytes, packed as u64);
        }
        result
    }
}
