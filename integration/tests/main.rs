//! Tests of the programs, through real mounts. They need /dev/fuse and root, and the tools
//! that `integration/test.sh` installs.

mod daemon;
mod harness;
mod programs;
mod semantics;
