//! A filesystem on emulated NAND flash.

// The layers, from the top. Each knows only those below it. They are visible for the
// package's own programs; the stable API is what this page documents.
#[doc(hidden)]
pub mod fuse;

#[doc(hidden)]
pub mod image;

#[doc(hidden)]
pub mod fs;

#[doc(hidden)]
pub mod cache;

#[doc(hidden)]
pub mod ftl;

#[doc(hidden)]
pub mod slot;

#[doc(hidden)]
pub mod code;

#[doc(hidden)]
pub mod nand;

// Shared by the layers and the programs.
mod bytes;
mod error;
#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod stats;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod units;

#[cfg(test)]
mod tests;

pub use error::{Damage, Error, Result};
#[doc(inline)]
pub use fs::{
    Attr, DirEntry, FileKind, Filesystem, FormatOptions, InodeId, NewFile, Rename, SetAttr, Usage,
};
