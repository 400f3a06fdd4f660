//! Counts the kernel's references to each file, so that a removed file lives until the last is gone.

use rustc_hash::FxHashMap;

use super::InodeId;

const GROUP: u64 = 16;

/// How often the kernel has each inode. It can have millions, and their numbers are close,
/// so they are counted in groups.
#[derive(Default)]
pub(super) struct Pins(FxHashMap<u64, [u32; GROUP as usize]>);

impl Pins {
    /// Changes a count and gives the result. One that overflows stays pinned for good.
    pub fn update(&mut self, inode: InodeId, change: impl FnOnce(u32) -> u32) -> u32 {
        let group = self.0.entry(inode.0 / GROUP).or_default();
        let count = &mut group[(inode.0 % GROUP) as usize];
        *count = if *count == u32::MAX {
            *count
        } else {
            change(*count)
        };
        let count = *count;
        if *group == [0; GROUP as usize] {
            self.0.remove(&(inode.0 / GROUP));
        }
        count
    }
}
