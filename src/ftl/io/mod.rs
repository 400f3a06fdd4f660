//! Logical pages between commits: reading them, compressing them and giving them slots.

pub(super) mod packer;
pub(super) mod reader;
pub(super) mod stage;
pub(super) mod storage;
