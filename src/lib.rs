//! A filesystem on emulated NAND flash.
//!
//! [`Filesystem`] reads and writes an image without mounting it. [`lab`] runs experiments
//! with a rewrite code or a cache policy of your own.
//!
//! With `default-features = false`, only the filesystem is built, from far fewer crates.
//!
//! ```
//! use cflashfs::{FileKind, Filesystem, FormatOptions, InodeId, NewFile};
//!
//! # let folder = tempfile::tempdir()?;
//! # let image = folder.path().join("flash.img");
//! let mut options = FormatOptions::default();
//! options.size = 16 << 20;
//! Filesystem::format(&image, &options)?;
//!
//! let mut fs = Filesystem::open(&image)?;
//! let file = fs.create(InodeId::ROOT, "hello", NewFile::new(FileKind::File, 0o644))?;
//! fs.write(file.inode, 0, b"flash")?;
//! fs.close()?;
//!
//! let fs = Filesystem::open_read_only(&image)?;
//! let mut text = [0; 5];
//! fs.read(fs.resolve("/hello")?.inode, 0, &mut text)?;
//! assert_eq!(&text, b"flash");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "lab")]
pub mod lab;

// The layers, from the top. Each knows only those below it. They are visible for the
// package's own programs; the stable API is what this page documents.
#[cfg(feature = "mount")]
#[doc(hidden)]
pub mod fuse;

#[doc(hidden)]
pub mod wear;

#[doc(hidden)]
pub mod image;

#[doc(hidden)]
pub mod fs;

#[doc(hidden)]
pub mod cache;

#[doc(hidden)]
pub mod ftl;

#[doc(hidden)]
pub mod compress;

#[doc(hidden)]
pub mod slot;

#[doc(hidden)]
pub mod code;

#[doc(hidden)]
pub mod nand;

// Shared by the layers and the programs.
mod address;
mod bytes;
mod error;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod program;
mod registry;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod threads;
#[doc(hidden)]
pub mod units;

#[cfg(test)]
mod tests;

pub use error::{Damage, Error, Result};
#[doc(inline)]
pub use fs::{Attr, DirEntry, FileKind, Filesystem, InodeId, NewFile, Rename, SetAttr, Usage};
#[doc(inline)]
pub use image::FormatOptions;
