//! Logical pages, and the forms in which their content is handed down.

use std::ops::Range;

use crate::nand::Cause;
use crate::slot::{Kind, Page};

/// A page of the address space that the FTL offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogicalPage(pub u32);

impl LogicalPage {
    pub fn each(pages: &Range<Self>) -> impl Iterator<Item = Self> + use<> {
        (pages.start.0..pages.end.0).map(Self)
    }
}

/// Whoever caused a change. The number means nothing to the FTL, and 0 keeps no account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Payer(pub u64);

/// New content for a logical page.
#[derive(Clone)]
pub struct Update {
    pub page: LogicalPage,
    pub bytes: Page,
    pub kind: Kind,
    /// What the page held before, if that is known. It lets a commit log only the difference.
    pub base: Option<Page>,
}

/// A page on its way to a slot.
#[derive(Clone)]
pub struct Store {
    pub page: LogicalPage,
    pub bytes: Page,
    pub kind: Kind,
    pub cause: Cause,
    pub payer: Payer,
}

impl Store {
    /// A page that the host changed.
    pub fn changed(page: LogicalPage, bytes: Page, kind: Kind, payer: Payer) -> Self {
        let cause = match kind {
            Kind::Metadata => Cause::Metadata,
            _ => Cause::Data,
        };
        Self {
            page,
            bytes,
            kind,
            cause,
            payer,
        }
    }

    /// A page that only goes elsewhere.
    pub fn moved(page: LogicalPage, bytes: Page, kind: Kind, cause: Cause) -> Self {
        Self {
            cause,
            ..Self::changed(page, bytes, kind, Payer::default())
        }
    }

    pub(crate) fn into_update(self) -> (Update, Payer) {
        let update = Update {
            page: self.page,
            bytes: self.bytes,
            kind: self.kind,
            base: None,
        };
        (update, self.payer)
    }
}

pub(crate) fn zeros(len: usize) -> Page {
    std::iter::repeat_n(0, len).collect()
}
