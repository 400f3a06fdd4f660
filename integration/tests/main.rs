//! Tests of the programs, through real mounts. They need /dev/fuse and root, and the tools
//! that `integration/test.sh` installs.

mod acls;
mod blame;
mod chips;
mod compare;
mod crashes;
mod daemon;
mod differential;
mod dumps;
mod flashstat;
mod harness;
mod images;
mod kernel_cache;
mod life;
mod missing_syncs;
mod mounting;
mod own_code;
mod packing;
mod programs;
mod raw_errors;
mod real_nand;
mod recordings;
mod replay;
mod room;
mod samples;
mod semantics;
mod steady;
mod syncs;
mod system;
mod upgrade;
mod wear;
#[allow(dead_code, reason = "the benchmarks use the rest")]
#[path = "../bench/workloads/mod.rs"]
mod workloads;
