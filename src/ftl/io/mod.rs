//! Logical pages between commits: reading them, compressing them and giving them slots.

pub(super) mod bundler;
pub(super) mod reader;
pub(super) mod staging;
pub(super) mod storage;
