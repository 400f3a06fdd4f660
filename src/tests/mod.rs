//! Tests of all layers together, on tiny chips in memory, against a model.

mod auto;
mod capacity;
mod controller;
mod cuts;
mod disturb;
mod faults;
mod forge;
mod full;
mod life;
mod model;
mod mutations;
mod native;
#[cfg(feature = "lab")]
mod outside;
mod packed;
mod parts;
mod random;
mod recording;
mod rig;
mod scenes;
mod small;
mod soak;
mod tiny_device;
mod upgrade;
mod workload;
