//! The chip's blocks: what each is used for, and the programs and erases that change that.

pub(super) mod media;
pub(super) mod pool;
pub(super) mod tags;
