//! The mappings: which slots a write goes to.
//!
//! A mapping takes only writable slots of the pool, and opens a free block only while more than
//! the floor of its limits are free. It knows nothing of what the slots hold.

mod auto;
mod block;
mod lifetimes;
mod mapper;
mod open;
mod page;

use crate::ftl::format::choices::Mapping;
use crate::ftl::format::label::Format;
use crate::ftl::space::Budget;
pub(crate) use mapper::{Limits, Mapper, Payload};

pub(crate) fn mapper(format: &Format, budget: &Budget) -> Box<dyn Mapper> {
    match format.label.mapping {
        Mapping::Page => Box::new(page::PageMapper::new(format, budget)),
        Mapping::Block => Box::new(block::BlockMapper::new(format)),
    }
}
