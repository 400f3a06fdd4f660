//! The mappings: which slots a write goes to.
//!
//! A mapping takes only writable slots of the pool, and opens a free block only while more than
//! the order's floor are free. It knows nothing of what the slots hold.

mod block;
mod cursor;
mod heat;
mod lifetimes;
mod page;
mod rules;

use crate::ftl::format::choices::Mapping;
use crate::ftl::format::label::Format;
use crate::ftl::space::Ledger;
pub(crate) use rules::{Mapper, Order, Sheet};

pub(crate) fn mapper(format: &Format, ledger: &Ledger) -> Box<dyn Mapper> {
    match format.label.mapping {
        Mapping::Page => Box::new(page::PageMapper::new(format, ledger)),
        Mapping::Block => Box::new(block::BlockMapper::new(format)),
    }
}
