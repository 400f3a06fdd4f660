//! How a chip is formatted: the choices, the budget of blocks, and the label that records both.

pub(super) mod choices;
pub(super) mod frozen;
pub(super) mod label;
pub(super) mod layout;
pub(super) mod plan;
