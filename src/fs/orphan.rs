//! Orphans: files whose pages are still to be freed, as they were removed while in use, or are too
//! large to free in one step.
//!
//! They are listed in the tree, so a mount after a cut finishes the job. Where that list has no room
//! to grow, the superblock notes a range of inodes for that mount to search, so removing always works.

use super::inode::Inode;
use super::node::{Item, Key};
use super::txn::Txn;
use super::{Filesystem, InodeId};
use crate::Result;

const LIST: InodeId = InodeId(0);
/// The attributes and pieces of content that one step removes.
const STEP_ITEMS: usize = 16;

impl Txn<'_> {
    pub fn set_orphan(&mut self, inode: InodeId, orphan: bool) -> Result<()> {
        let key = Key::new(LIST, Item::Orphan, inode.0);
        if orphan {
            self.put(key, &[])
        } else {
            self.delete(key)
        }
    }

    /// Notes a file that has lost its last link. It never fails for lack of room.
    pub fn note_nameless(&mut self, inode: InodeId) -> Result<()> {
        if self.superblock.free > self.geometry().reserve {
            return self.set_orphan(inode, true);
        }
        self.superblock.unlisted = match self.superblock.unlisted {
            (0, 0) => (inode.0, inode.0 + 1),
            (start, end) => (start.min(inode.0), end.max(inode.0 + 1)),
        };
        Ok(())
    }

    /// Every orphan, listed or not.
    fn orphans(&self) -> Result<Vec<InodeId>> {
        let mut found = Vec::new();
        self.scan(Key::all_from(LIST, Item::Orphan, 0), |key, _| {
            found.push(InodeId(key.offset()));
            Ok(true)
        })?;
        let [start, end] = <[u64; 2]>::from(self.superblock.unlisted)
            .map(|id| Key::new(InodeId(id), Item::Inode, 0));
        self.scan(start..end, |key, value| {
            if key.item() == Some(Item::Inode) && Inode::parse(key.inode(), value)?.links == 0 {
                found.push(key.inode());
            }
            Ok(true)
        })?;
        Ok(found)
    }

    /// One step of freeing an orphan's pages past its size, or all of it if `remove`.
    /// Says whether another step is needed.
    fn reap(&mut self, id: InodeId, remove: bool) -> Result<bool> {
        self.removing = true;
        let Some(mut inode) = self.find_inode(id)? else {
            return self.set_orphan(id, false).map(|()| false);
        };
        let remove = remove && inode.links == 0 && id != InodeId::ROOT;
        if remove {
            self.zero_small(&mut inode, 0..u64::MAX)?;
            inode.size = 0;
        }
        let rest = Key::new(id, Item::Xattr, 0)..Key::new(id, Item::Orphan, 0);
        let pages = inode.pages;
        let more = self.free_past_end(&mut inode)?
            || match remove {
                true => self.delete_items(rest, STEP_ITEMS)?,
                // Zeroing may be refused, so it has a step of its own, when all else is free.
                false => inode.pages < pages || self.zero_past_end(&inode).map(|()| false)?,
            };
        if more || !remove {
            self.save(&inode)?;
        } else {
            self.delete(Key::new(id, Item::Inode, 0))?;
            self.superblock.inodes = self.superblock.inodes.saturating_sub(1);
        }
        if !more && (remove || inode.links > 0) {
            self.set_orphan(id, false)?;
        }
        Ok(more)
    }
}

impl Filesystem {
    /// Comes before a file is written up to `end`, or old bytes past its size would show.
    pub(super) fn prepare_growth(&mut self, inode: InodeId, end: u64) -> Result<()> {
        match self.truncated.contains(&inode) && end > self.attr(inode)?.size {
            true => self.finish_truncation(inode),
            false => Ok(()),
        }
    }

    /// Frees and zeroes what a truncation has left.
    pub(super) fn finish_truncation(&mut self, inode: InodeId) -> Result<()> {
        if self.truncated.contains(&inode) {
            while self.change(|txn| txn.reap(inode, false))? {}
            self.truncated.remove(&inode);
        }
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
        let (orphans, mut outcome) = (self.view().orphans()?, Ok(()));
        for inode in orphans {
            let mut more = Ok(true);
            while let Ok(true) = more {
                more = self.change(|txn| txn.reap(inode, true));
            }
            if let Err(error) = more {
                self.truncated.insert(inode);
                outcome = outcome.and(Err(error));
            }
        }
        self.unlinked.clear();
        if outcome.is_ok() && self.superblock.unlisted != (0, 0) {
            return self.change(|txn| {
                (txn.removing, txn.superblock.unlisted) = (true, (0, 0));
                Ok(())
            });
        }
        outcome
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
            self.truncated.remove(&inode);
        }
        more
    }
}
