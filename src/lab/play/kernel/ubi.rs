//! UBIFS on nandsim, Linux's simulated chip, with a probe in the kernel that counts what it writes.
//!
//! nandsim is loaded only on a host without any MTD device, so the chip is certain to be ours.
//! Cold data would only lie still in its blocks, so the volume is made smaller in its place.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{Failure, Medium, mount_detached, posix, tool};
use crate::lab::play::Reading;
use crate::lab::programs::output;
use crate::nand::{CellKind, Profile};
use crate::units::format_size;
use crate::{Error, Result};

/// The second ID byte of a chip, for 64 MiB and each double of that.
const DEVICE_IDS: [u8; 8] = [0xa2, 0xa1, 0xaa, 0xac, 0xa3, 0xa5, 0xa7, 0xae];
const SMALLEST: u64 = 64 << 20;
/// UBIFS needs 17 blocks, and a journal to work in.
const LEAST_BLOCKS: u64 = 24;
/// UBI moves cold data only out of a block that lags so many erases behind (`MTD_UBI_WL_THRESHOLD`).
const LEVELLING_GAP: u32 = 4096;
/// Blocks may be taken just before the count ends: one for the log, and two for the journal.
const OPEN_BLOCKS: f64 = 3.0;
const PROBE: &str = "flashlab/write";
const LOCK: &str = "/run/flashlab-nandsim.lock";

/// A chip that nandsim can stand for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Nand {
    page_size: u64,
    block_size: u64,
    blocks: u64,
    /// Whether UBI may put both of its headers into one page.
    subpages: bool,
    endurance: u32,
}

impl Nand {
    /// `size` bytes of `profile`'s chip, or why UBIFS cannot run on that here.
    pub fn new(profile: &Profile, size: u64) -> Result<Self> {
        let (page_size, block_size) = (profile.page_size as u64, profile.block_size());
        let largest = SMALLEST << (DEVICE_IDS.len() - 1);
        let blocks_fit =
            block_size.is_power_of_two() && (64 << 10..=512 << 10).contains(&block_size);
        let refusals = [
            (
                profile.cell != CellKind::Slc,
                "UBI takes only SLC chips".into(),
            ),
            (
                ![2048, 4096].contains(&page_size),
                "nandsim has pages of 2 or 4 KiB".into(),
            ),
            (
                !blocks_fit,
                "nandsim has blocks of 64, 128, 256 or 512 KiB".into(),
            ),
            (
                size > largest,
                format!("nandsim has at most {}", format_size(largest)),
            ),
            (
                size / block_size < 2 * LEAST_BLOCKS,
                format!("it needs {} blocks", 2 * LEAST_BLOCKS),
            ),
        ];
        match refusals
            .into_iter()
            .find(|(applies, _): &(bool, String)| *applies)
        {
            Some((_, why)) => Err(Error::Invalid(format!(
                "ubifs cannot run on {} of {}: {why}; try --chip w25n01gv",
                format_size(size),
                profile.name
            ))),
            None => Ok(Self {
                page_size,
                block_size,
                blocks: size / block_size,
                subpages: profile.program_limit > 1,
                endurance: profile.endurance,
            }),
        }
    }

    /// The parameters of the module. The ID's fourth byte gives the sizes of a page and a block.
    fn parameters(&self) -> [String; 2] {
        let doublings = (self.blocks * self.block_size)
            .div_ceil(SMALLEST)
            .next_power_of_two()
            .ilog2();
        let sizes = (self.page_size >> 10).ilog2() | 1 << 2 | (self.block_size >> 16).ilog2() << 4;
        let device = DEVICE_IDS[doublings as usize];
        [
            format!("id_bytes=0x20,{device:#x},0,{sizes:#x}"),
            format!("parts={}", self.blocks),
        ]
    }
}

/// The loaded module, and whatever has been set up on it.
struct Simulator {
    tracing: PathBuf,
    _lock: File,
}

fn append(path: &Path, line: &str) -> io::Result<()> {
    File::options()
        .append(true)
        .open(path)?
        .write_all(line.as_bytes())
}

impl Simulator {
    fn load(nand: &Nand) -> Result<Self, Failure> {
        let lacks = |why: &str| Failure::Unavailable(why.into());
        let folders = ["/sys/kernel/tracing", "/sys/kernel/debug/tracing"].map(PathBuf::from);
        let usable = |folder: &PathBuf| append(&folder.join("kprobe_events"), "").is_ok();
        let tracing = folders.into_iter().find(usable);
        let tracing = tracing.ok_or_else(|| lacks("it cannot use nandsim and kernel probes"))?;
        let lock = File::create(LOCK)
            .ok()
            .filter(|lock| lock.try_lock().is_ok());
        let lock = lock.ok_or_else(|| lacks("its nandsim is in use"))?;
        if fs::read_dir("/sys/class/mtd").is_ok_and(|mut devices| devices.next().is_some()) {
            return Err(lacks("it has MTD devices of its own"));
        }
        let loaded = output(tool("modprobe").arg("nandsim").args(nand.parameters()));
        loaded.map_err(|error| lacks(&format!("it cannot load nandsim ({error})")))?;
        Ok(Self {
            tracing,
            _lock: lock,
        })
    }

    fn instance(&self) -> PathBuf {
        self.tracing.join("instances/flashlab")
    }

    /// Gives a pipe with a line for each write to the chip.
    fn probe(&self) -> io::Result<File> {
        let probe = format!("p:{PROBE} mtd_write to=$arg2:u64 len=$arg3:u64\n");
        append(&self.tracing.join("kprobe_events"), &probe)?;
        let instance = self.instance();
        fs::create_dir(&instance)?;
        fs::write(instance.join("buffer_size_kb"), "16384")?;
        fs::write(instance.join("options/context-info"), "0")?;
        fs::write(instance.join("events").join(PROBE).join("enable"), "1")?;
        File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(instance.join("trace_pipe"))
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        let _ = fs::remove_dir(self.instance());
        let _ = append(&self.tracing.join("kprobe_events"), &format!("-:{PROBE}\n"));
        let _ = output(tool("ubidetach").args(["-m", "0"]));
        if let Err(error) = output(tool("rmmod").arg("nandsim")) {
            log::warn!("{error}");
        }
    }
}

/// The fields are dropped in this order.
pub struct Volume {
    pipe: File,
    unread: Vec<u8>,
    nand: Nand,
    /// Where in a block UBI writes the header that takes it into use.
    taking_offset: u64,
    /// The bytes of a block that are left for UBIFS.
    usable: u64,
    cold_blocks: u64,
    fill: f64,
    /// Since the chip was made, and since the counting began.
    bytes: u64,
    counted: Counted,
    _simulator: Simulator,
}

#[derive(Default)]
struct Counted {
    blocks_taken: u64,
    /// Without UBI's headers.
    bytes: u64,
}

fn number(path: &str) -> Result<u64> {
    let text = fs::read_to_string(path).map_err(Error::host(path.as_ref()))?;
    text.trim()
        .parse()
        .map_err(|_| Error::Invalid(format!("{path} holds no number")))
}

impl Volume {
    /// Gives the filesystem's top folder, and its chip. With the `starting_bytes` that are to be
    /// copied in, the share `fill` of the chip is in use.
    pub fn mount(nand: &Nand, fill: f64, starting_bytes: u64) -> Result<(File, Self), Failure> {
        let simulator = Simulator::load(nand)?;
        output(tool("modprobe").arg("ubifs"))?;
        let taking_offset = if nand.subpages {
            number("/sys/class/mtd/mtd0/subpagesize")?
        } else {
            nand.page_size
        };
        let offset = format!("-O{taking_offset}");
        output(tool("ubiformat").args(["-qy", &offset, "/dev/mtd0"]))?;
        output(tool("ubiattach").args(["-m0", "-d0", &offset]))?;
        let usable = number("/sys/class/ubi/ubi0/eraseblock_size")?;
        let all = number("/sys/class/ubi/ubi0/avail_eraseblocks")?;
        let starting_blocks = starting_bytes.div_ceil(usable).min(all);
        let cold = ((fill * all as f64) as u64).saturating_sub(starting_blocks);
        let cold = cold.min(all.saturating_sub(LEAST_BLOCKS + starting_blocks));
        output(tool("ubimkvol").args(["/dev/ubi0", "-Nflashlab", &format!("-S{}", all - cold)]))?;
        // The kernel's own choices for the whole chip: zstd, and a journal of a twentieth.
        let journal = (all / 20)
            .min((32 << 20) / usable)
            .min((all - cold) / 4)
            .max(4)
            * usable;
        output(tool("mkfs.ubifs").args(["-y", "-xzstd", &format!("-j{journal}"), "/dev/ubi0_0"]))?;
        let pipe = simulator.probe();
        let volume = Self {
            pipe: pipe.map_err(|error| {
                Failure::Unavailable(format!("it cannot probe mtd_write ({error})"))
            })?,
            unread: Vec::new(),
            nand: nand.clone(),
            taking_offset,
            usable,
            cold_blocks: cold + starting_blocks,
            fill: (cold + starting_blocks) as f64 / all as f64,
            bytes: 0,
            counted: Counted::default(),
            _simulator: simulator,
        };
        Ok((
            mount_detached("ubi0:flashlab".as_ref(), "ubifs", "", 0)?,
            volume,
        ))
    }

    fn count(&mut self, line: &str) -> Option<()> {
        let field = |name| {
            line.split_once(name)?
                .1
                .split_ascii_whitespace()
                .next()?
                .parse::<u64>()
                .ok()
        };
        let (offset, len) = (field(" to=")? % self.nand.block_size, field(" len=")?);
        match offset {
            // The erase count, which a thread of UBI's writes when it pleases.
            0 => return Some(()),
            _ if offset == self.taking_offset => self.counted.blocks_taken += 1,
            _ => self.counted.bytes += len,
        }
        self.bytes += len;
        Some(())
    }
}

impl Medium for Volume {
    fn written(&mut self) -> Result<u64> {
        let mut unread = std::mem::take(&mut self.unread);
        match self.pipe.read_to_end(&mut unread) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(posix(error)),
            _ => {}
        }
        let whole = unread
            .iter()
            .rposition(|&byte| byte == b'\n')
            .map_or(0, |end| end + 1);
        for line in String::from_utf8_lossy(&unread[..whole]).lines() {
            let missed = || Error::Invalid(format!("writes to the chip were missed: {line}"));
            self.count(line).ok_or_else(missed)?;
        }
        unread.drain(..whole);
        self.unread = unread;
        Ok(self.bytes)
    }

    fn start_counting(&mut self) -> Result<()> {
        self.counted = Counted::default();
        Ok(())
    }

    /// A new chip's blocks need no erase before their first use, so the blocks taken are counted.
    fn stop_counting(&mut self, reading: &mut Reading) -> Result<()> {
        let filled = self.counted.bytes as f64 / self.usable as f64;
        let (blocks, endurance) = (self.nand.blocks as f64, self.nand.endurance);
        let lag = f64::from(endurance.min(LEVELLING_GAP));
        reading.erases = Some(filled.max(self.counted.blocks_taken as f64 - OPEN_BLOCKS));
        reading.erases_when_new =
            Some(blocks * f64::from(endurance) - self.cold_blocks as f64 * lag);
        reading.fill = self.fill;
        Ok(())
    }
}
