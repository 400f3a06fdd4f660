//! Floating codes: k variables stored jointly in n cells of q levels, so that a rewrite of
//! any one variable raises few cells. A code's t is the number of rewrites that it guarantees
//! between erases. Constructions and theorems keep the paper's numbers.

pub mod bounds;
mod composite;
mod covering;
mod cyclic;
mod indexed;
mod search;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

pub use composite::Composite;
pub use covering::{CoveringCode, LargeAlphabet};
pub use cyclic::Cyclic;
pub use indexed::{Index, Indexed};
pub use search::{Guarantee, guaranteed_rewrites};

use crate::{Error, Result};

const MAX_CELLS: usize = 4096;

fn require(name: &str, value: usize, range: RangeInclusive<usize>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Error::Invalid(format!(
        "this floating code needs {name} from {least} to {most}, not {value}"
    )))
}

fn require_levels(levels: u8) -> Result<()> {
    require("levels", levels.into(), 2..=u8::MAX.into())
}
