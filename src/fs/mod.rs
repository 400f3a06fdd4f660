//! The filesystem: inodes, directories, extents, extended attributes and free space.
//!
//! It updates its logical pages in place and has no journal, because the layers below commit
//! whole operations. It does not check permissions; on a mount the kernel does.

pub(crate) mod acl;
mod blob;
mod check;
mod dir;
mod extent;
mod fallocate;
mod file;
mod inode;
mod names;
mod node;
mod orphan;
mod pins;
mod salvage;
mod small;
mod space;
mod superblock;
mod tree;
mod txn;
mod types;
mod xattr;

use std::time::SystemTime;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::cache::{Cache, CacheConfig};
use crate::error::Damage;
use crate::ftl::{Ftl, LogicalPage, Plan, Recovery};
use crate::nand::{Chip, Device};
use crate::slot::Page;
use crate::{Error, Result};
pub use check::{Problem, Report};
pub(crate) use dir::MAX_NAME;
pub use file::WriteBuffer;
pub use superblock::capacity;
use superblock::{Geometry, Hints, SUPERBLOCK_PAGE, Superblock};
pub use types::{Attr, DirEntry, FileKind, InodeId, NewFile, Rename, SetAttr, Usage};
#[cfg(feature = "mount")]
pub(crate) use types::{SETGID, SETUID};
pub(crate) use types::{join_time, split_time};
pub use xattr::{XattrRule, check_xattr, check_xattr_name};

/// The filesystem in an image, used without a mount.
///
/// Changes are durable after [`sync`](Self::sync) or [`close`](Self::close). Dropping it
/// without either is a power cut: the image stays whole, and may lack the latest changes.
pub struct Filesystem {
    cache: Cache,
    geometry: Geometry,
    superblock: Superblock,
    /// The superblock as the cache has it.
    superblock_page: Page,
    hints: Hints,
    /// The metadata pages that were used lately, and are checked. C-lash keeps no clean pages.
    recent: Mutex<LruCache<LogicalPage, Page, FxBuildHasher>>,
    pins: Mutex<pins::Pins>,
    /// The files without links that pins keep alive.
    unlinked: FxHashSet<InodeId>,
    /// The files that still have pages to free past their size.
    truncated: FxHashSet<InodeId>,
    zeros: Page,
    fixed_time: Option<SystemTime>,
    generation: u32,
}

impl Filesystem {
    /// Makes every change so far durable, all at once.
    pub fn sync(&mut self) -> Result<()> {
        self.cache.commit()
    }

    /// Flushes everything to the chip and unlocks the image.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    /// How full the filesystem is.
    pub fn usage(&self) -> Usage {
        let page_size = self.geometry.page_size as u32;
        let certain = self.cache.certain_pages().unwrap_or(u32::MAX);
        let (capacity, free) = (
            self.geometry.capacity(),
            self.geometry.available(self.superblock.free),
        );
        let bytes = |pages: u32| (u64::from(pages) * u64::from(page_size)).min(capacity);
        Usage {
            capacity,
            used: capacity - bytes(free),
            available: bytes(free.min(certain)),
            files: self.superblock.inodes,
            page_size,
        }
    }
}

#[doc(hidden)]
impl Filesystem {
    fn new(
        ftl: Ftl,
        config: CacheConfig,
        superblock: impl FnOnce(&[u8], &Geometry) -> Result<Superblock, Damage>,
    ) -> Result<Self> {
        let geometry = Geometry::new(ftl.page_size(), ftl.label().pages);
        let (superblock_page, _) = ftl.read_page(SUPERBLOCK_PAGE)?;
        Ok(Self {
            geometry,
            superblock: superblock(&superblock_page, &geometry)?,
            superblock_page,
            hints: Hints::new(&geometry, ftl.block_pages()),
            cache: Cache::new(ftl, config),
            recent: Mutex::new(LruCache::unbounded_with_hasher(FxBuildHasher)),
            pins: Mutex::default(),
            unlinked: FxHashSet::default(),
            truncated: FxHashSet::default(),
            zeros: vec![0; geometry.page_size].into(),
            fixed_time: None,
            generation: 0,
        })
    }

    /// Formats a blank chip. With a `fixed_time`, the clock stands still at it.
    pub fn format_chip(
        chip: impl Into<Box<dyn Device>>,
        plan: &Plan,
        config: CacheConfig,
        fixed_time: Option<SystemTime>,
    ) -> Result<Self> {
        let empty = |_: &[u8], geometry: &Geometry| {
            Ok(Superblock {
                root: LogicalPage(0),
                free: geometry.pages - geometry.first,
                next_inode: InodeId::ROOT.0,
                inodes: 0,
                unlisted: (0, 0),
            })
        };
        let mut fs = Self {
            fixed_time,
            ..Self::new(Ftl::format(chip, plan)?, config, empty)?
        };
        let (uid, gid) = (
            nix::unistd::geteuid().as_raw(),
            nix::unistd::getegid().as_raw(),
        );
        fs.change(|txn| {
            txn.superblock.root = txn.add_node(0, &[])?;
            let root = txn.new_inode(
                NewFile {
                    uid,
                    gid,
                    ..NewFile::new(FileKind::Directory, 0o755)
                },
                None,
            )?;
            txn.save(&inode::Inode { links: 2, ..root })
        })?;
        Ok(fs)
    }

    pub fn open_chip(
        chip: impl Into<Box<dyn Device>>,
        config: CacheConfig,
        recovery: Recovery,
    ) -> Result<Self> {
        let mut fs = Self::new(Ftl::open(chip, recovery)?, config, Superblock::parse)?;
        fs.keep_headroom();
        fs.clean_up()?;
        Ok(fs)
    }

    /// Truncating always works, though an inode with a size and times of its own compresses worse.
    fn keep_headroom(&mut self) {
        const GROWTH_BYTES: u64 = 24;
        let pages =
            self.superblock.inodes.saturating_mul(GROWTH_BYTES) / self.geometry.page_size as u64;
        self.cache
            .set_headroom(pages.min(self.geometry.pages.into()) as u32);
    }

    /// Removes what was unlinked or half truncated. Damage there must not cost the other files.
    fn clean_up(&mut self) -> Result<()> {
        if self.cache.ftl().check_writable().is_err() {
            return Ok(());
        }
        match self.reap_all() {
            Err(error @ (Error::Damaged(_) | Error::WornOut | Error::Posix(_))) => {
                log::warn!("cannot free the space of removed files: {error}");
                Ok(())
            }
            other => other,
        }
    }

    /// What [`Self::close`] does, for an owner that cannot give the filesystem up.
    pub fn finish(&mut self) -> Result<()> {
        let cleaned = if self.has_unlinked() || self.superblock.unlisted != (0, 0) {
            self.clean_up()
        } else {
            Ok(())
        };
        self.cache.close().and(cleaned)
    }

    /// Goes on as the same image, opened once more. Its files stay pinned.
    pub fn continue_as(&mut self, mut reopened: Self) {
        std::mem::swap(&mut self.pins, &mut reopened.pins);
        *self = reopened;
    }

    /// The number that the next new file gets.
    pub fn next_inode(&self) -> InodeId {
        InodeId(self.superblock.next_inode)
    }

    /// The directory in which a file was made, or to which it was last moved.
    pub fn home(&self, file: InodeId) -> Result<InodeId> {
        Ok(self.view().inode(file)?.parent)
    }

    /// Marks the files that are made from now on. A cut loses the newest files, and their numbers
    /// are given out again, so a file handle holds this as well. Nothing on the chip says which
    /// generations a cut has lost, so a mount draws its own by chance.
    pub fn set_generation(&mut self, generation: u32) {
        self.generation = generation;
    }

    pub fn stop_clock(&mut self, at: SystemTime) {
        self.fixed_time = Some(at);
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn cache_mut(&mut self) -> &mut Cache {
        &mut self.cache
    }

    pub fn chip(&self) -> &dyn Device {
        self.cache.ftl().chip()
    }

    /// Gives up the device without a commit, as a cut does.
    pub fn into_device(self) -> Box<dyn Device> {
        self.cache.into_ftl().into_device()
    }

    /// [`Self::into_device`] for a filesystem on the emulator. On another device it panics.
    pub fn into_chip(self) -> Chip {
        let device = self.into_device();
        device.into_emulator().expect("the device is the emulator")
    }

    /// The damage that opening found and worked around.
    pub fn warnings(&self) -> &[Damage] {
        self.cache.ftl().warnings()
    }
}
