//! The kernel's table of mounts: which image is on which folder, and taking one off.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use super::loop_device::backing_file;
use crate::nand::{Mtd, lock};
use crate::{Error, Result};

pub(super) const SUBTYPE: &str = "cflashfs";
const TABLE: &str = "/proc/self/mountinfo";
/// How long an unmount waits for the image: less than the 90 s that systemd gives it.
const RELEASE_LIMIT: Duration = Duration::from_secs(80);

/// A mounted image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub image: PathBuf,
    pub dir: PathBuf,
    /// The kernel's `major:minor` for it.
    pub(super) device: String,
    /// Its generic options, as `-o` would ask for them.
    pub(super) flags: String,
}

/// A mount's source as the text that `fusermount3` needs. `mount -a` compares it with fstab, so
/// it is the path itself if that is text. Otherwise it is `%`, and the path with `%XX` escapes.
pub(super) fn source_name(image: &Path) -> String {
    if let Some(text) = image.to_str() {
        return text.into();
    }
    let mut name = String::from("%");
    for chunk in image.as_os_str().as_bytes().utf8_chunks() {
        name.push_str(&chunk.valid().replace('%', "%25"));
        name.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    name
}

/// Undoes escapes that are `mark` and then `digits` digits in `radix`.
fn unescape(mut text: &[u8], mark: u8, digits: usize, radix: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = text.split_first() {
        let escape = rest.get(..digits).filter(|_| first == mark);
        let value =
            escape.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok());
        bytes.push(value.unwrap_or(first));
        text = &rest[if value.is_some() { digits } else { 0 }..];
    }
    bytes
}

/// The crates for this table take it for UTF-8, and a path may hold any bytes.
fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [kind, source, options, ..] = fields[fields.iter().position(|field| field == b"-")? + 1..]
    else {
        return None;
    };
    let [source, dir] = [source, fields.get(4)?].map(|field| unescape(field, b'\\', 3, 8));
    let escaped = source.strip_prefix(b"%");
    let image = escaped.map(|path| unescape(path, b'%', 2, 16));
    let [image, dir] =
        [image.unwrap_or(source), dir].map(|bytes| PathBuf::from(OsString::from_vec(bytes)));
    let device = String::from_utf8_lossy(fields[2]).into_owned();
    let image = match kind.strip_suffix(SUBTYPE.as_bytes())? {
        b"fuse." => image,
        b"fuseblk." => backing_file(&device).unwrap_or(image),
        _ => return None,
    };
    let sync = options
        .split(|&byte| byte == b',')
        .any(|option| option == b"sync");
    let sync = if sync { "sync" } else { "async" };
    let flags = format!(
        "suid,dev,exec,symfollow,{sync},{}",
        String::from_utf8_lossy(fields.get(5)?)
    );
    Some(Mount {
        image,
        dir,
        device,
        flags,
    })
}

/// Every mounted image, oldest first.
pub fn mounts() -> Result<Vec<Mount>> {
    let table = fs::read(TABLE).map_err(Error::host(Path::new(TABLE)))?;
    Ok(table
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect())
}

/// A path without links or dots. Unlike `canonicalize`, it works on a mount whose daemon is dead.
pub fn real_path(path: &Path) -> Result<PathBuf> {
    let text = path.as_os_str().as_bytes();
    if (text.starts_with(b"mtd:") || text.starts_with(b"/dev/mtd"))
        && !path.exists()
        && let Some(node) = Mtd::find(path)?
    {
        return Ok(node);
    }
    let mut path: PathBuf = std::path::absolute(path)
        .map_err(Error::host(path))?
        .components()
        .collect();
    for _ in 0..40 {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            break;
        };
        let parent = parent.canonicalize().map_err(Error::host(&path))?;
        let real = parent.join(name);
        let Ok(target) = fs::read_link(&real) else {
            return Ok(real);
        };
        path = parent.join(target).components().collect();
    }
    path.canonicalize().map_err(Error::host(&path))
}

/// The mount on exactly this folder.
pub fn mount_on(dir: &Path) -> Result<Option<Mount>> {
    let dir = real_path(dir)?;
    Ok(mounts()?.into_iter().rfind(|mount| mount.dir == dir))
}

/// Refuses a folder that cannot take the mount, and clears what a killed daemon left on it.
pub fn clear_mount_point(dir: &Path, image: &Path) -> Result<()> {
    let refuse = |why: String| Err(Error::Invalid(format!("{} {why}", dir.display())));
    let real = match real_path(dir) {
        Err(Error::Host { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {
            return Ok(());
        }
        other => other?,
    };
    while let Some(mount) = mount_on(&real)? {
        if !mount.is_dead() {
            return refuse(format!(
                "is in use: {} is mounted there; unmount it first",
                mount.image.display()
            ));
        }
        log::info!(
            "clearing the mount that a dead daemon left on {}",
            dir.display()
        );
        mount.detach(true)?;
    }
    if real.exists() && !real.is_dir() {
        return refuse("is not a folder; the order is `cflashfs mount IMG DIR`".into());
    }
    if image.starts_with(&real) {
        return refuse("holds the image, which the mount would hide; choose another folder".into());
    }
    Ok(())
}

/// The image that a user means by an image's path, or by a folder on a mount. If a daemon is
/// flushing it after `umount`, this waits for that.
pub fn image_for(path: &Path) -> Result<PathBuf> {
    let (real, mounts) = (real_path(path)?, mounts()?);
    let device = !real.is_dir() && Mtd::find(&real)?.is_some();
    let path = if device { &real } else { path };
    if !real.is_file() && !device {
        let within = mounts
            .into_iter()
            .filter(|mount| real.starts_with(&mount.dir))
            .max_by_key(|mount| mount.dir.as_os_str().len());
        return match within {
            Some(mount) if mount.dir == real || real.is_dir() => Ok(mount.image),
            _ if real.is_dir() => Err(Error::Invalid(format!(
                "nothing is mounted on {}; name a mount point or an image",
                path.display()
            ))),
            _ => Ok(path.to_owned()),
        };
    }
    if !mounts.iter().any(|mount| mount.image == real) {
        match lock::wait_until_free(path, false) {
            Ok(()) | Err(Error::InUse(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(path.to_owned())
}

/// Waits, after an unmount, until the image is free or mounted again. That takes long only if
/// the mount lives on out of sight, such as in another namespace.
pub fn await_release(image: &Path) -> Result<()> {
    let (start, shown, mut said) = (Instant::now(), image.display(), false);
    while !mounts()?.iter().any(|other| other.image == image) {
        match lock::wait_until_free(image, true) {
            Err(Error::InUse(_)) if start.elapsed() > RELEASE_LIMIT => {
                return Err(Error::Invalid(format!(
                    "{shown} is unmounted here, and still in use; it may be mounted in another namespace"
                )));
            }
            Err(Error::InUse(_)) if said => {}
            Err(Error::InUse(_)) => {
                log::warn!("waiting until {shown} is free");
                said = true;
            }
            // It was moved, and cannot be found.
            Err(Error::Host { .. }) => break,
            other => return other,
        }
    }
    Ok(())
}

impl Mount {
    /// Whether `name` is its image's path, or that as the mount table spells it.
    pub fn is_of(&self, name: &Path) -> bool {
        name.as_os_str() == &*source_name(&self.image)
            || real_path(name).is_ok_and(|real| real == self.image)
    }

    /// Whether its daemon has died. The kernel answers `stat` from its cache, but not `statfs`.
    pub fn is_dead(&self) -> bool {
        matches!(
            nix::sys::statfs::statfs(&self.dir),
            Err(Errno::ENOTCONN | Errno::ECONNABORTED)
        )
    }

    /// Takes the mount off its folder. A `lazy` one goes even while files on it are open.
    pub fn detach(&self, lazy: bool) -> Result<()> {
        let failed =
            |why: &str| Error::Invalid(format!("cannot unmount {}: {why}", self.dir.display()));
        match umount2(
            &self.dir,
            if lazy {
                MntFlags::MNT_DETACH
            } else {
                MntFlags::empty()
            },
        ) {
            Ok(()) => Ok(()),
            Err(Errno::EBUSY) => Err(failed("it is busy; leave it, and close its files")),
            Err(Errno::EPERM) => {
                let output = Command::new("fusermount3")
                    .args([if lazy { "-uz" } else { "-u" }, "--"])
                    .arg(&self.dir)
                    .output();
                let output = output
                    .map_err(|error| failed(&format!("fusermount3: {error}; install fuse3")))?;
                if output.status.success() {
                    Ok(())
                } else {
                    Err(failed(String::from_utf8_lossy(&output.stderr).trim()))
                }
            }
            Err(errno) => Err(failed(errno.desc())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_image_path_survives_the_mount_table() {
        let image = PathBuf::from(OsString::from_vec(b"/a b/100%41,\xff.img".to_vec()));
        let source = source_name(&image).replace(' ', "\\040");
        let line = format!("36 25 0:52 / /my\\040dir rw shared:1 - fuse.cflashfs {source} rw");
        assert_eq!(
            parse(line.as_bytes()),
            Some(Mount {
                image,
                dir: "/my dir".into(),
                device: "0:52".into(),
                flags: "suid,dev,exec,symfollow,async,rw".into()
            })
        );
        assert_eq!(parse(line.replace("cflashfs", "sshfs").as_bytes()), None);
    }
}
