//! Files whose pages are still to be freed: unlinked while in use, or too large for one step.
//!
//! They are listed in the tree, so a mount after a cut finishes the job.

use rustc_hash::FxHashMap;

use super::node::{Item, Key};
use super::txn::Txn;
use super::{Filesystem, InodeId};
use crate::Result;

const LIST: InodeId = InodeId(0);
const GROUP: u64 = 16;
/// The attributes and pieces of a target that one step removes.
const STEP_ITEMS: usize = 16;

/// How often the kernel has each inode. It can have millions, and their numbers are close,
/// so they are counted in groups.
#[derive(Default)]
pub(super) struct Pins(FxHashMap<u64, [u32; GROUP as usize]>);

impl Pins {
    /// Changes a count and gives the result. One that overflows stays pinned for good.
    fn update(&mut self, inode: InodeId, change: impl FnOnce(u32) -> u32) -> u32 {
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

impl Txn<'_> {
    pub fn set_orphan(&mut self, inode: InodeId, orphan: bool) -> Result<()> {
        let key = Key::new(LIST, Item::Orphan, inode.0);
        if orphan {
            self.put(key, &[])
        } else {
            self.delete(key)
        }
    }

    /// One step of freeing an orphan's pages past its size, or all of it if `remove`.
    /// Says whether another step is needed.
    fn reap(&mut self, id: InodeId, remove: bool) -> Result<bool> {
        let Some(mut inode) = self.find_inode(id)? else {
            return self.set_orphan(id, false).map(|()| false);
        };
        let remove = remove && inode.links == 0 && id != InodeId::ROOT;
        if remove {
            inode.size = 0;
        }
        let rest = Key::new(id, Item::Xattr, 0)..Key::new(id, Item::Orphan, 0);
        let more =
            self.free_past_end(&mut inode)? || remove && self.delete_items(rest, STEP_ITEMS)?;
        if more || !remove {
            self.save(&inode)?;
        } else {
            self.delete(Key::new(id, Item::Inode, 0))?;
            self.head.inodes = self.head.inodes.saturating_sub(1);
        }
        if !more && (remove || inode.links > 0) {
            self.set_orphan(id, false)?;
        }
        Ok(more)
    }
}

impl Filesystem {
    pub(super) fn finish_truncation(&mut self, inode: InodeId) -> Result<()> {
        while self.change(|txn| txn.reap(inode, false))? {}
        Ok(())
    }

    /// Removes a file that has lost its last link, or leaves that to [`Self::reap`] if it is pinned.
    pub(super) fn dispose(&mut self, inode: Option<InodeId>) {
        let Some(inode) = inode else { return };
        self.unlinked.insert(inode);
        while self.reap(inode) {}
    }

    /// Finishes all that the list holds. Nothing is in use any more.
    pub(super) fn reap_all(&mut self) -> Result<()> {
        let mut from = 0;
        while let Some(inode) = self
            .view()
            .first(Key::all_from(LIST, Item::Orphan, from), |key, _| {
                Ok(key.offset())
            })?
        {
            while self.change(|txn| txn.reap(InodeId(inode), true))? {}
            from = inode + 1;
        }
        self.unlinked.clear();
        Ok(())
    }
}

#[doc(hidden)]
impl Filesystem {
    /// Keeps a file usable after it has lost its last link.
    pub fn pin(&self, inode: InodeId) {
        self.pins.lock().update(inode, |count| count + 1);
    }

    /// Says whether the file is now waiting for [`Self::reap`].
    pub fn unpin(&self, inode: InodeId, times: u64) -> bool {
        let times = u32::try_from(times).unwrap_or(u32::MAX);
        self.pins
            .lock()
            .update(inode, |count| count.saturating_sub(times))
            == 0
            && self.unlinked.contains(&inode)
    }

    /// Whether files without links still take space.
    pub fn has_unlinked(&self) -> bool {
        !self.unlinked.is_empty()
    }

    /// One step of removing a file that has neither links nor pins. Says whether more follow.
    /// A failure only costs its space until the next mount.
    pub fn reap(&mut self, inode: InodeId) -> bool {
        if !self.unlinked.contains(&inode) || self.pins.get_mut().update(inode, |count| count) > 0 {
            return false;
        }
        let more = self
            .change(|txn| txn.reap(inode, true))
            .unwrap_or_else(|error| {
                log::info!("cannot free inode {}: {error}", inode.0);
                false
            });
        if !more {
            self.unlinked.remove(&inode);
        }
        more
    }
}
