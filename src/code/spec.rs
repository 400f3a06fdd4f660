//! A code and its parameters, as users write them: `mfc:rate=2/3,states=64`.

/// A code with its parameters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CodeSpec {
    None,
    /// Without a unit, the smallest that fits the chip's spare area.
    Wpfa {
        unit: Option<usize>,
    },
}
