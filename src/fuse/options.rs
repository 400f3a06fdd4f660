//! The options of `mount -o`.

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use nix::mount::MsFlags;

use crate::cache::{CacheConfig, Merge};
use crate::fs::Filesystem;
use crate::ftl::Recovery;
use crate::ftl::policy::CollectorSpec;
use crate::nand::Access;

/// One of cflashfs's own options. The parser, the help and the errors all read this table.
struct Known {
    /// Its name, and after `=` what its value is, if it takes one.
    usage: &'static str,
    help: &'static str,
    set: fn(&mut MountOptions, value: &str) -> Result<(), String>,
}

const KNOWN: &[Known] = &[
    Known {
        usage: "ro",
        help: "read only; the image is not changed",
        set: |options, _| put(&mut options.read_only, true),
    },
    Known {
        usage: "rw",
        help: "undo an earlier ro",
        set: |options, _| put(&mut options.read_only, false),
    },
    Known {
        usage: "remount",
        help: "change ro, rw, commit or generic options of a mount (root)",
        set: |options, _| put(&mut options.remount, true),
    },
    Known {
        usage: "allow_other",
        help: "let other users in",
        set: |options, _| put(&mut options.allow_other, true),
    },
    Known {
        usage: "blkdev",
        help: "make sync and syncfs commit, through a loop device (root, Linux 6.18)",
        set: |options, _| put(&mut options.block_device, true),
    },
    Known {
        usage: "commit=SECONDS",
        help: "commit this often (5); 0 commits only on fsync and at need",
        set: |options, value| {
            let seconds = number("commit", value, 0..=86_400)?;
            let period = (seconds > 0).then(|| Duration::from_secs(seconds));
            put(&mut options.commit, period)
        },
    },
    Known {
        usage: "cache_pages=N",
        help: "pages of C-lash's p-space (128)",
        set: |options, value| {
            let pages = number("cache_pages", value, 1..=65_536)?;
            put(&mut options.cache.pages, pages as usize)
        },
    },
    Known {
        usage: "cache_blocks=N",
        help: "blocks of its b-space (2)",
        set: |options, value| {
            let blocks = number("cache_blocks", value, 1..=256)?;
            put(&mut options.cache.blocks, blocks as usize)
        },
    },
    Known {
        usage: "cache_policy=POLICY",
        help: "lru, fifo or lfu (lru)",
        set: |options, value| put(&mut options.cache.policy, value.parse()?),
    },
    Known {
        usage: "merge=WHEN",
        help: "late or early (late)",
        set: |options, value| {
            let choices = [("late", Merge::Late), ("early", Merge::Early)];
            put(&mut options.cache.merge, choice("merge", value, &choices)?)
        },
    },
    Known {
        usage: "gc=POLICY",
        help: "what collection empties: cost-benefit, greedy or fifo (cost-benefit)",
        set: |options, value| put(&mut options.collector, value.parse()?),
    },
    Known {
        usage: "writeback",
        help: "let the kernel's cache merge writes first",
        set: |options, _| put(&mut options.writeback, true),
    },
    Known {
        usage: "nohostsync",
        help: "do not wait for the host's disk; a host crash may then damage the image",
        set: |options, _| put(&mut options.host_sync, false),
    },
    Known {
        usage: "noblame",
        help: "keep no accounts of the files and programs that cause the wear",
        set: |options, _| put(&mut options.blame, false),
    },
    Known {
        usage: "blame",
        help: "undo an earlier noblame",
        set: |options, _| put(&mut options.blame, true),
    },
    Known {
        usage: "powercut=N",
        help: "tear the Nth program or erase, then fail all I/O; for missing syncs, see `flashlab crash`",
        set: |options, value| {
            let nth = number("powercut", value, 1..=u64::MAX)?;
            put(&mut options.power_cut, Some(nth))
        },
    },
];

impl Known {
    fn name(&self) -> &'static str {
        self.usage.split('=').next().unwrap_or_default()
    }

    fn takes_value(&self) -> bool {
        self.usage.contains('=')
    }
}

fn put<T>(field: &mut T, value: T) -> Result<(), String> {
    *field = value;
    Ok(())
}

/// The options that only the kernel acts on: the names that set and clear each, and its flag.
pub(super) const FLAGS: [(&str, &str, MsFlags); 6] = [
    ("nosuid", "suid", MsFlags::MS_NOSUID),
    ("nodev", "dev", MsFlags::MS_NODEV),
    ("noexec", "exec", MsFlags::MS_NOEXEC),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS),
    ("dirsync", "nodirsync", MsFlags::MS_DIRSYNC),
    (
        "nosymfollow",
        "symfollow",
        MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW),
    ),
];
/// Options of mount(8), fstab and the mount table that ask for nothing new.
const IGNORED: &str = "defaults auto noauto user users nouser owner noowner group nogroup nofail _netdev \
    atime noatime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime \
    iversion noiversion nomand silent loud comment helper uhelper acl user_xattr seclabel \
    default_permissions user_id group_id";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountOptions {
    pub read_only: bool,
    pub allow_other: bool,
    /// The longest that a change waits for its commit. `None` leaves commits to fsync.
    pub commit: Option<Duration>,
    pub cache: CacheConfig,
    pub collector: CollectorSpec,
    pub writeback: bool,
    pub host_sync: bool,
    /// Keep accounts of the files and programs that cause the wear.
    pub blame: bool,
    pub power_cut: Option<u64>,
    /// Mount as `fuseblk`, the only type for which the kernel passes on `sync` and `syncfs`.
    pub block_device: bool,
    /// Change a mount that exists.
    pub remount: bool,
    /// Those of [`FLAGS`].
    pub(super) flags: MsFlags,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            allow_other: false,
            commit: Some(Duration::from_secs(5)),
            cache: CacheConfig::default(),
            collector: CollectorSpec::default(),
            writeback: false,
            host_sync: true,
            blame: true,
            power_cut: None,
            block_device: false,
            remount: false,
            flags: MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
        }
    }
}

fn number(name: &str, value: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
    let (low, high) = (range.start(), range.end());
    let found = value.parse().ok().filter(|number| range.contains(number));
    found.ok_or_else(|| {
        format!("{name} is {value:?}; it must be a whole number from {low} to {high}")
    })
}

fn choice<T: Copy>(name: &str, value: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let names = choices
        .iter()
        .map(|choice| choice.0)
        .collect::<Vec<_>>()
        .join(", ");
    let found = choices.iter().find(|choice| choice.0 == value);
    found
        .map(|choice| choice.1)
        .ok_or_else(|| format!("{name} is {value:?}; it must be one of {names}"))
}

impl FromStr for MountOptions {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::default().with(text)
    }
}

impl MountOptions {
    /// A line for each option.
    pub fn help() -> String {
        let line = |Known { usage, help, .. }: &Known| format!("  {usage:<20} {help}\n");
        KNOWN.iter().map(line).collect::<String>()
            + "and the generic options of mount(8), such as noatime, nosuid and defaults.\n"
    }

    /// The options in a list. As in fstab, a comma between double quotes does not end one.
    pub fn split(text: &str) -> impl Iterator<Item = &str> {
        let mut quoted = false;
        let ends = move |letter| {
            quoted ^= letter == '"';
            letter == ',' && !quoted
        };
        text.split(ends)
            .map(str::trim)
            .filter(|option| !option.is_empty())
    }

    /// Adds a list of options. Of two that disagree, the later one counts.
    fn with(&self, text: &str) -> Result<Self, String> {
        let mut set = self.clone();
        for option in Self::split(&text.to_ascii_lowercase()) {
            let (name, value) = option
                .split_once('=')
                .map_or((option, ""), |(name, value)| (name.trim(), value.trim()));
            if let Some(&(on, _, flag)) = FLAGS
                .iter()
                .find(|(on, off, _)| [*on, *off].contains(&option))
            {
                set.flags.set(flag, option == on);
                continue;
            }
            let fits =
                |known: &&Known| known.name() == name && (known.takes_value() || value.is_empty());
            if let Some(known) = KNOWN.iter().find(fits) {
                (known.set)(&mut set, value)?;
            } else if !IGNORED.split(' ').any(|ignored| ignored == name) && !name.starts_with("x-")
            {
                let names = KNOWN.iter().map(Known::name).collect::<Vec<_>>().join(", ");
                return Err(format!(
                    "{option:?} is not a mount option; they are {names}, and the generic ones of mount(8)"
                ));
            }
        }
        Ok(set)
    }

    /// The options after a remount with `text`, which may repeat those that cannot change.
    pub(super) fn remounted(&self, text: &str) -> Result<Self, String> {
        let fixed = |options: &Self| Self {
            read_only: false,
            commit: None,
            remount: false,
            flags: MsFlags::empty(),
            ..options.clone()
        };
        for option in Self::split(text) {
            if fixed(&self.with(option)?) != fixed(self) {
                return Err(format!(
                    "a remount cannot set {option}; unmount it, and mount it again"
                ));
            }
        }
        self.with(text)
    }

    /// The flags for `mount(2)`.
    pub(super) fn kernel_flags(&self) -> MsFlags {
        let mut flags = self.flags | MsFlags::MS_NOATIME;
        flags.set(MsFlags::MS_RDONLY, self.read_only);
        flags
    }

    /// Whether a change to a directory is committed before it returns.
    pub(crate) fn syncs_directories(&self) -> bool {
        self.flags
            .intersects(MsFlags::MS_DIRSYNC | MsFlags::MS_SYNCHRONOUS)
    }

    /// Whether every change is.
    pub(crate) fn syncs_files(&self) -> bool {
        self.flags.contains(MsFlags::MS_SYNCHRONOUS)
    }

    /// Opens an image as these options ask.
    pub(crate) fn open(&self, image: &Path) -> crate::Result<Filesystem> {
        let access = if self.read_only {
            Access::Read
        } else {
            Access::Write
        };
        let mut chip = crate::image::open_device(image, access)?;
        match (chip.emulator_mut(), self.power_cut) {
            (Some(chip), cut) => {
                chip.set_host_sync(self.host_sync);
                cut.inspect(|&nth| chip.cut_power_at(nth, nth));
            }
            (None, Some(_)) => {
                return Err(crate::Error::Invalid(
                    "powercut needs an image, not a real chip".into(),
                ));
            }
            (None, None) => {}
        }
        let mut fs = Filesystem::open_chip(chip, self.cache.clone(), Recovery::Strict)?;
        // From the kernel's entropy, as a board's clock may read the same at every boot.
        fs.set_generation((RandomState::new().hash_one(()) as u32).max(1));
        fs.cache_mut().ftl_mut().set_collector(&self.collector);
        Ok(fs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_from_fstab_are_accepted_and_the_last_one_counts() {
        let set: MountOptions =
            "defaults,ro,noatime,x-systemd.automount,x-note=\"a,b\",RW,user=someone,cache_policy=LFU,commit=0"
                .parse()
                .unwrap();
        assert_eq!(
            (set.read_only, set.cache.policy.to_string(), set.commit),
            (false, "lfu".into(), None)
        );
    }

    #[test]
    fn a_wrong_value_is_named_with_its_range() {
        let error = "cache_pages=0".parse::<MountOptions>().unwrap_err();
        assert_eq!(
            error,
            "cache_pages is \"0\"; it must be a whole number from 1 to 65536"
        );
        assert!(
            "ro=1"
                .parse::<MountOptions>()
                .unwrap_err()
                .contains("is not a mount option")
        );
    }
}
