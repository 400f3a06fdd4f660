//! The commands of the `cflashfs` program.

pub mod check;
mod daemon;
pub mod format;
pub mod mount;
pub mod umount;
