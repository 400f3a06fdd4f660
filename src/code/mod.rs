//! Codes: pure functions between data and cells.

mod spec;

pub use spec::CodeSpec;
