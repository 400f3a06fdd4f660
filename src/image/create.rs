//! Makes new images. One appears under its name only when it is complete.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::device::Target;
use crate::compress::Compression;
use crate::fs::Filesystem;
use crate::ftl::{Choices, Mapping, Plan};
use crate::nand::{Chip, ChipSpec, Profile, lock};
use crate::units::format_size;
use crate::{Error, Result};

/// The choices of `cflashfs format`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The chip's raw data area, in bytes.
    pub size: u64,
    /// A built-in profile's name, or a TOML file.
    pub chip: OsString,
    /// The code, such as `wpfa`, `mfc:rate=2/3` or `auto`.
    pub code: String,
    /// The mapping: `page` or `block`.
    pub ftl: String,
    /// The compression: `zstd`, `zstd:LEVEL` or `none`.
    pub compress: String,
    /// What the filesystem offers, such as `200M` or `3x`, instead of what the chip is sure to hold.
    pub capacity: Option<String>,
    /// The blocks that are bad from the factory.
    pub bad_blocks: Vec<u32>,
    /// The erases that a block survives, instead of the profile's.
    pub endurance: Option<u32>,
    /// Claim the host's disk space only as blocks are used.
    pub sparse: bool,
    /// Replace a file that exists.
    pub force: bool,
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self {
            size: 1 << 30,
            chip: Self::DEFAULT_CHIP.into(),
            code: "wpfa".into(),
            ftl: Mapping::default().to_string(),
            compress: Compression::default().to_string(),
            capacity: None,
            bad_blocks: Vec::new(),
            endurance: None,
            sparse: false,
            force: false,
        }
    }
}

impl FormatOptions {
    pub(crate) const DEFAULT_CHIP: &str = "slc-4k";

    /// Checks that the options go together.
    #[doc(hidden)]
    pub fn plan(&self) -> Result<Plan> {
        let mut profile = Profile::load(&self.chip)?;
        profile.endurance = self.endurance.unwrap_or(profile.endurance);
        self.plan_for(&profile)
    }

    pub(super) fn plan_for(&self, profile: &Profile) -> Result<Plan> {
        let capacity = self.capacity.as_deref().map(str::parse).transpose();
        let choices = Choices {
            coding: self.code.parse().map_err(Error::Invalid)?,
            mapping: self.ftl.parse().map_err(Error::Invalid)?,
            compression: self.compress.parse().map_err(Error::Invalid)?,
            capacity: capacity.map_err(Error::Invalid)?,
            bad_blocks: self.bad_blocks.clone(),
        };
        Plan::with(profile, self.size, &choices)
    }
}

/// An image under a temporary name. Dropping it removes it.
pub struct NewImage {
    temporary: TempPath,
    path: PathBuf,
    /// The file that it replaces, locked so that nobody mounts that meanwhile.
    old: Option<File>,
}

/// Where a symbolic link leads, whether or not anything is there.
pub fn follow(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..40 {
        let Ok(target) = fs::read_link(&path) else {
            break;
        };
        path.pop();
        path.push(target);
    }
    path
}

impl NewImage {
    /// Makes a blank chip that [`Self::finish`] will put at `path`.
    pub fn create(path: &Path, spec: ChipSpec, sparse: bool, force: bool) -> Result<(Self, Chip)> {
        let (shown, path) = (path, follow(path));
        let refuse = |why: &str| Err(Error::Invalid(format!("{} {why}", shown.display())));
        let old = match fs::symlink_metadata(&path) {
            Ok(found) if !found.is_file() => {
                return refuse("exists and is not a regular file; choose another name");
            }
            Ok(_) if !force => return refuse("exists; add --force to replace it"),
            Ok(found) => Some((
                File::options()
                    .write(true)
                    .read(true)
                    .open(&path)
                    .map_err(Error::host(shown))?,
                found.permissions(),
            )),
            Err(_) => None,
        };
        if let Some((old, _)) = &old {
            lock::acquire(old, shown, true)?;
        }
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let host = nix::sys::statvfs::statvfs(folder).map_err(Error::host(folder))?;
        let (needed, free) = (
            spec.image_bytes() as u64,
            (host.blocks_available() as u64).saturating_mul(host.fragment_size() as u64),
        );
        if !sparse && host.blocks() > 0 && needed > free {
            let (needed, free) = (format_size(needed), format_size(free));
            return refuse(&format!(
                "needs {needed}, and the host's disk has {free} free; choose a smaller --size, or --sparse"
            ));
        }
        let permissions = old
            .as_ref()
            .map_or(Permissions::from_mode(0o666), |(_, permissions)| {
                permissions.clone()
            });
        let file = tempfile::Builder::new()
            .prefix(".cflashfs-")
            .permissions(permissions)
            .tempfile_in(folder);
        let (file, temporary) = file
            .map_err(|error| Error::host(shown)(error.kind()))?
            .into_parts();
        let chip = Chip::create(file, shown, spec, sparse)?;
        Ok((
            Self {
                temporary,
                path,
                old: old.map(|(file, _)| file),
            },
            chip,
        ))
    }

    /// Gives the image its name. The chip must be flushed.
    pub fn finish(self) -> Result<()> {
        let folder = self.temporary.parent().unwrap_or(Path::new("/")).to_owned();
        let named = if self.old.is_some() {
            self.temporary.persist(&self.path)
        } else {
            self.temporary.persist_noclobber(&self.path)
        };
        named.map_err(Error::host(&self.path))?;
        // A crash of the host must not lose the name of an image that has synced files.
        File::open(&folder)
            .and_then(|folder| folder.sync_all())
            .map_err(Error::host(&folder))
    }
}

/// Does what [`Filesystem::format`] does, and says what it made.
pub fn format(path: &Path, options: &FormatOptions) -> Result<Plan> {
    if let Some(target) = Target::open(path, options)? {
        let (chip, plan) = target.wipe()?;
        Filesystem::format_chip(chip, &plan, Default::default(), None)?.close()?;
        return Ok(plan);
    }
    let plan = options.plan()?;
    let (image, chip) = NewImage::create(path, plan.spec.clone(), options.sparse, options.force)?;
    Filesystem::format_chip(chip, &plan, Default::default(), None)?.close()?;
    image.finish().map(|()| plan)
}

impl Filesystem {
    /// Makes an image with an empty filesystem, whose root belongs to the calling user. A path
    /// such as `/dev/mtd3` or `mtd:data` formats that real chip.
    pub fn format(path: impl AsRef<Path>, options: &FormatOptions) -> Result<()> {
        format(path.as_ref(), options).map(drop)
    }
}
