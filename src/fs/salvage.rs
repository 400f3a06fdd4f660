//! Walks the tree past its damaged nodes, so that `unpack` can save the files that are left.

use std::ops::{ControlFlow, Range};

use super::extent::Extent;
use super::inode::Inode;
use super::node::{Item, Key};
use super::tree::Visit;
use super::{Attr, Filesystem, InodeId};
use crate::Result;
use crate::error::Damage;

#[doc(hidden)]
impl Filesystem {
    /// The bytes of a file that are known not to be holes, in order, and the damage that hides
    /// others.
    pub fn salvage_data(&self, file: InodeId) -> Result<(Vec<Range<u64>>, Option<Damage>)> {
        let (view, page_size) = (self.view(), self.geometry.page_size as u64);
        let Inode { size, small, .. } = view.regular_file(file)?;
        let mut runs = Vec::from_iter(Some(0..small.into()));
        let (mut end, mut damage) = (u64::from(small > 0), None);
        view.walk(Key::all_from(file, Item::Extent, 0), &mut |met| {
            match met {
                Visit::Item(key, value) => match Extent::parse(key, value, self.geometry) {
                    Ok(extent) if extent.index >= end => {
                        end = extent.end();
                        runs.push(extent.index * page_size..size.min(end * page_size));
                    }
                    _ => damage = Some(Damage::Malformed("an extent")),
                },
                Visit::Gap(_, found) => damage = Some(found),
                Visit::Node(_) => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
        runs.retain(|run| !run.is_empty());
        Ok((runs, damage))
    }

    /// Every readable file that should have a name, whether or not one leads to it.
    pub fn salvage_inodes(&self) -> Result<Vec<Attr>> {
        let (view, mut found) = (self.view(), Vec::new());
        view.walk(Key::MIN..Key::MAX, &mut |met| {
            if let Visit::Item(key, value) = met
                && key == Key::new(key.inode(), Item::Inode, 0)
                && let Ok(inode) = Inode::parse(key.inode(), value)
                && inode.links > 0
            {
                found.push(view.attr(&inode));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }
}
