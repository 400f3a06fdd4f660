//! Images without a mount: made from a folder or a dump, listed, and turned back into either.

mod create;
pub(crate) mod cursor;
mod device;
mod dump;
#[cfg(feature = "cli")]
mod flags;
mod inject;
mod links;
#[cfg(feature = "cli")]
mod list;
mod load;
mod pack;
mod restore;
mod room;
pub(crate) mod source;
mod unpack;
pub(crate) mod xattr;

pub use create::{FormatOptions, NewImage, follow, format};
pub use device::open_device;
pub use dump::{BadBlocks, dump, dump_for_nandwrite};
#[cfg(feature = "cli")]
pub use flags::{ChipFlags, FormatFlags};
pub use inject::{Faults, inject, parse_age};
#[cfg(feature = "cli")]
pub use list::list;
pub use load::{LoadOptions, load};
pub use pack::{pack, parse_epoch};
pub use unpack::{Unpacked, unpack};

use crate::{Damage, Error, Result};

/// Follows a long job. `()` ignores everything.
pub trait Observer {
    /// The job has come `done` bytes of about `total`. An error stops it.
    fn progress(&mut self, _done: u64, _total: u64) -> Result<()> {
        Ok(())
    }

    /// One printable line about something that the job had to leave out.
    fn note(&mut self, _line: &str) {}
}

impl Observer for () {}

/// The bytes that are copied at a time. Every page size divides it.
const CHUNK: usize = 256 << 10;

/// `bytes` in pieces of at most `step`, each as its offset and length.
fn pieces(bytes: std::ops::Range<u64>, step: usize) -> impl Iterator<Item = (u64, usize)> {
    let end = bytes.end;
    bytes
        .step_by(step)
        .map(move |offset| (offset, (end - offset).min(step as u64) as usize))
}

/// Damage as a value. In an image that nobody changes, a name that leads nowhere is damage too.
fn or_damage<T>(result: Result<T>) -> Result<Result<T, Damage>> {
    match result {
        Err(Error::Damaged(damage)) => Ok(Err(damage)),
        Err(Error::Posix(_)) => Ok(Err(Damage::Malformed("a directory entry"))),
        other => other.map(Ok),
    }
}
