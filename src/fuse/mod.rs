//! The mount: FUSE calls become filesystem calls, and errors become `errno`s.
//!
//! `calls` only translates. `service` adds what a mount needs beyond the filesystem, `volume` and
//! `listeners` share that between threads, and `serve` runs a mount from its start to its end.

mod attach;
mod caller;
mod calls;
pub(crate) mod convert;
mod listeners;
pub(crate) mod loop_device;
mod options;
mod prefill;
mod remount;
mod serve;
mod service;
pub mod table;
mod volume;
mod writers;

pub use options::MountOptions;
pub use remount::remount;
pub use serve::{STOP_SIGNALS, mount};
