//! What Linux says about an MTD device: which one a name means, its geometry, and who uses it.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::nand::{CellKind, ChipSpec, EccOwner, MARKER_BYTES, Profile};
use crate::text::printable;
use crate::{Error, Result};

const CLASS: &str = "/sys/class/mtd";
const CHAR_MAJOR: u32 = 90;
/// That of `mtdblock`, which the kernel's own flash filesystems also give as theirs.
const BLOCK_MAJOR: u32 = 31;

/// The N of `/dev/mtdN`.
#[derive(Clone, Copy)]
pub struct Number(pub u32);

fn attribute<T: FromStr>(folder: &Path, name: &str) -> Option<T> {
    fs::read_to_string(folder.join(name))
        .ok()?
        .trim()
        .parse()
        .ok()
}

fn folders(class: &str) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(class).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

/// The node and number of the device that `path` names, or `None` if it means a file.
pub fn find(path: &Path) -> Result<Option<(PathBuf, Number)>> {
    let refuse = |why: &str| {
        Err(Error::Invalid(format!(
            "{} {why}",
            printable(path.as_ref())
        )))
    };
    let text = path.as_os_str().as_bytes();
    if let Ok(node) = path.metadata() {
        let (kind, minor) = (node.file_type(), libc::minor(node.rdev()));
        return match libc::major(node.rdev()) {
            // Odd minors are the read-only nodes.
            CHAR_MAJOR if kind.is_char_device() => Ok(Some((path.into(), Number(minor / 2)))),
            BLOCK_MAJOR if kind.is_block_device() => refuse(&format!(
                "is a block device that hides the chip; name /dev/mtd{minor}"
            )),
            _ => Ok(None),
        };
    }
    let Some(name) = text.strip_prefix(b"mtd:") else {
        return match text.starts_with(b"/dev/mtd") {
            true => refuse("does not exist; /proc/mtd lists the devices"),
            false => Ok(None),
        };
    };
    let named = |folder: &PathBuf| {
        attribute::<String>(folder, "name").is_some_and(|found| found.as_bytes() == name)
    };
    match &folders(CLASS).filter(named).collect::<Vec<_>>()[..] {
        [one] => find(&Path::new("/dev").join(one.file_name().unwrap_or_default())),
        [] => refuse("is the name of no MTD device; /proc/mtd lists them"),
        _ => refuse("is the name of several MTD devices; name one as /dev/mtdN"),
    }
}

impl Number {
    pub fn attribute<T: FromStr>(self, name: &str) -> Option<T> {
        attribute(&Path::new(CLASS).join(format!("mtd{}", self.0)), name)
    }

    /// The chip as far as Linux knows it. The rest is that of the profile `mtd-2k`.
    pub fn spec(self) -> Result<ChipSpec, String> {
        let missing = |name| format!("has no {name} in {CLASS}; is /sys mounted?");
        let number = |name| self.attribute::<u32>(name).ok_or_else(|| missing(name));
        let kind: String = self.attribute("type").ok_or_else(|| missing("type"))?;
        let cell = match &*kind {
            "nand" => CellKind::Slc,
            "mlc-nand" => CellKind::Mlc,
            _ => return Err(format!("is of type {kind}, and cflashfs needs raw NAND")),
        };
        let page = number("writesize")?.max(1);
        let page_size = page as usize;
        let spare_size = (number("oobsize")? as usize).clamp(page_size / 64, page_size / 4);
        // A rehearsal of `pack` emulates this chip, and its controller needs 2 bytes for each 512.
        let most_free = spare_size.saturating_sub(MARKER_BYTES + page_size / 256);
        let profile = Profile {
            name: kind,
            cell,
            page_size,
            spare_size,
            pages_per_block: number("erasesize")? / page,
            ecc: EccOwner::Controller,
            free_spare: most_free.min(number("oobavail").unwrap_or(0) as usize),
            ecc_bits: None,
            ecc_step: None,
            program_limit: (page / number("subpagesize")?.max(512)).max(1) as u8,
            ..Profile::load("mtd-2k").map_err(|error| error.to_string())?
        };
        let size = self.attribute("size").ok_or_else(|| missing("size"))?;
        ChipSpec::new(profile, size, false).map_err(|why| format!("cannot be used: {why}"))
    }

    /// What in the kernel is using the device. Opening it would not tell.
    pub fn user(self) -> Option<String> {
        let attached = |ubi: &PathBuf| attribute(ubi, "mtd_num") == Some(self.0);
        if folders("/sys/class/ubi").any(|ubi| attached(&ubi)) {
            return Some(format!("UBI; `ubidetach -m {}` frees it", self.0));
        }
        let (table, own) = (
            fs::read("/proc/self/mountinfo").ok()?,
            format!("{BLOCK_MAJOR}:{}", self.0),
        );
        String::from_utf8_lossy(&table).lines().find_map(|line| {
            let [_, _, device, _, dir, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            (device == own).then(|| format!("the mount on {dir}; unmount it first"))
        })
    }
}
