//! What a workload did to the chip: the figures, who caused them, and how they are shown.

pub mod blame;
pub mod stats;
pub mod view;
