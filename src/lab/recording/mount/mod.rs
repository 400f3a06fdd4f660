//! A [`Tree`] as a folder that programs can use, served by this process over FUSE.
//!
//! Every change becomes a [`Call`](super::Call) before it takes effect, so a journal of those calls rebuilds
//! exactly what the programs saw. The tree can be swapped for another at no cost: the next gets
//! inode numbers of its own, so nothing that the kernel has cached carries over.

mod calls;
mod dispatch;
mod handles;
mod shown;
mod threads;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{BackgroundSession, Config, MountOption, Session, SessionACL};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tempfile::TempDir;

use super::recorder::Journal;
use super::tree::Tree;
use crate::fuse::table;
use crate::{Error, Result};
use shown::{Shared, Shown, TREE};

/// A mounted tree in `$TMPDIR`. Dropping it unmounts it.
pub struct Mount {
    shared: Arc<Shared>,
    dir: PathBuf,
    // These two are dropped in this order.
    _session: BackgroundSession,
    _folder: TempDir,
}

impl Mount {
    /// Shows `tree`, and lets its user do anything to it, whoever owns the files.
    pub fn new(tree: Tree) -> Result<Self> {
        Self::with_journal(tree, None)
    }

    /// With a journal, permissions count, as they would on the device.
    pub(super) fn with_journal(tree: Tree, journal: Option<Arc<Journal>>) -> Result<Self> {
        let private = Permissions::from_mode(0o700);
        let mut builder = tempfile::Builder::new();
        let folder = builder.prefix("flashlab-").permissions(private).tempdir();
        let folder = folder.map_err(Error::host(&std::env::temp_dir()))?;
        let top = table::real_path(folder.path())?.join("mnt");
        fs::create_dir(&top).map_err(Error::host(&top))?;

        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName("flashlab".into()),
            MountOption::NoAtime,
            MountOption::NoDev,
            MountOption::NoSuid,
        ];
        let permissions = journal.as_ref().map(|_| MountOption::DefaultPermissions);
        config.mount_options.extend(permissions);
        // A service that root starts may change to a user of its own.
        if nix::unistd::geteuid().is_root() {
            config.acl = SessionACL::All;
        }
        let shown = Mutex::new(Shown {
            tree,
            generation: 0,
            lookups: FxHashMap::default(),
        });
        let shared = Arc::new(Shared { shown, journal });
        let session = Session::new(dispatch::Calls::new(shared.clone()), &top, &config);
        let session = session.and_then(Session::spawn).map_err(|error| {
            Error::Invalid(format!(
                "cannot mount on {}: {}; mounting needs /dev/fuse, and without root fusermount3",
                top.display(),
                error.to_string().trim()
            ))
        })?;
        Ok(Self {
            shared,
            dir: top.join(TREE),
            _session: session,
            _folder: folder,
        })
    }

    /// The tree's root, as a real path.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Shows `tree` from now on. What was done to the one before is gone.
    pub fn show(&self, tree: Tree) {
        let mut shown = self.shared.shown.lock();
        shown.tree = tree;
        shown.generation += 1;
        shown.lookups.clear();
    }
}
