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
pub(crate) use rules::{Mapper, Order, Sheet};

pub(crate) fn mapper(format: &Format) -> Box<dyn Mapper> {
    match format.label.mapping {
        Mapping::Page => Box::new(page::PageMapper::new(format)),
        Mapping::Block => Box::new(block::BlockMapper::new(format)),
    }
}
