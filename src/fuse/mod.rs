//! The mount: FUSE calls become filesystem calls, and errors become `errno`s.
//!
//! No filesystem logic lives here.

mod calls;
mod convert;
mod crew;
mod options;
mod serve;
pub mod table;
mod volume;

pub use options::MountOptions;
pub use serve::serve;
