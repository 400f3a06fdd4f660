//! The waterfall code: a bit is the parity of a v-cell's level, and each change costs a level.

use super::{Attempt, Rewrite, vcell};
use crate::bytes::is_zero;

/// A segment is `levels` − 1 planes, each as long as the data.
pub(super) struct Waterfall {
    planes: usize,
}

impl Waterfall {
    pub fn new(levels: u8) -> Self {
        Self {
            planes: usize::from(levels) - 1,
        }
    }
}

impl Rewrite for Waterfall {
    fn cell_bytes(&self, len: usize) -> usize {
        len * self.planes
    }

    fn burst(&self) -> usize {
        1
    }

    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]) {
        data.fill(0);
        for (cells, data) in cells.chunks(self.cell_bytes(len)).zip(data.chunks_mut(len)) {
            vcell::add_parity(cells.chunks(len), data);
        }
    }

    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32 {
        let Attempt { data, cells } = attempts[0];
        let mut changes = data.to_vec();
        vcell::add_parity(cells.chunks(data.len()), &mut changes);
        raised.copy_from_slice(cells);
        vcell::raise(raised.chunks_mut(data.len()), &mut changes);
        is_zero(&changes).into()
    }
}
