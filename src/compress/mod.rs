//! Compression, as functions on bytes: runs of pages, and the journal's stream.
//!
//! Nothing here knows the chip. Stored bytes are untrusted: unpacking a run takes
//! [`RUN_BYTES`], and a commit at most [`COMMIT_BYTES`] and a window of 1 MiB.

mod level;
mod press;
mod run;
mod sample;
mod stream;

pub use level::Compression;
pub use press::Press;
pub use run::{Loose, RUN_BYTES, Run};
pub use sample::{Novelty, looks_compressible};
pub use stream::{COMMIT_BYTES, Deflater, Inflater};
