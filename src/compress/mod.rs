//! Compression with zstd: of pages, a few at a time, and of the journal's commits.
//!
//! Nothing here knows the chip, and the same input always gives the same bytes. Stored bytes are
//! untrusted: decompressing a run takes [`RUN_BYTES`] of memory, and a commit at most
//! [`COMMIT_BYTES`] and a window of 1 MiB.

mod compressor;
mod journal;
mod level;
mod run;
mod sample;

pub use compressor::Compressor;
pub use journal::{COMMIT_BYTES, JournalCompressor, JournalDecompressor};
pub use level::Compression;
pub use run::{PlainRun, RUN_BYTES, Run};
pub use sample::{Novelty, looks_compressible};
