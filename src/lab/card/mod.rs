//! SD cards and eMMC: flash behind a controller, which the host sees as a disk.
//!
//! What a filesystem sends to a card can be measured. What the controller makes of it is the
//! maker's secret, so a profile states it as an assumption: a good controller, and a simple one.

mod profile;
mod trace;
mod wear;

pub use profile::{Card, Controller};
pub(crate) use trace::TraceWriter;
pub use wear::Wear;
