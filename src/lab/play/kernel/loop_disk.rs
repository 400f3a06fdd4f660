//! ext4, F2FS or FAT, made by its own mkfs, on a new loop device whose requests are traced.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::calls::write_back;
use super::{Failure, Medium, disk, mount_detached, path_of, posix, tool};
use crate::fuse::loop_device::LoopDevice;
use crate::image::xattr;
use crate::lab::play::{Fs, Reading};
use crate::lab::programs::output;
use crate::{Error, Result};

/// ext4 places folders by a hash with this seed. A fixed one makes the figures repeat.
const SEED: &str = "c0ffee00-0000-4000-8000-000000000001";
const SECTOR: u64 = 512;
/// The fields of a block device's `stat` file.
const SECTORS_WRITTEN: usize = 6;
const IN_FLIGHT: usize = 8;
/// The kernel frees a loop device a moment after its last user, which may be udev.
const PATIENCE: Duration = Duration::from_secs(5);

/// The process that serves the disk. It ends by itself when the loop device has gone.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let start = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The fields are dropped in this order, from the top of the stack down.
pub struct LoopDisk {
    device: LoopDevice,
    stat: File,
    served: File,
    _server: Server,
}

fn make(fs: Fs, image: &Path) -> Result<()> {
    let mut mkfs = tool(&format!("mkfs.{fs}"));
    match fs {
        // The file is all zeros, so nothing needs clearing.
        Fs::Ext4 => mkfs
            .args(["-qF", "-b4096", "-U", SEED, "-E"])
            .arg(format!("lazy_journal_init=1,hash_seed={SEED}")),
        Fs::F2fs => mkfs.arg("-qf"),
        _ => &mut mkfs,
    };
    output(mkfs.arg(image)).map(drop)
}

/// These keep the kernel's own timers out of the way of the virtual clock's.
fn mount_options(fs: Fs) -> &'static str {
    match fs {
        Fs::Ext4 => "commit=100000,noinit_itable",
        Fs::F2fs => "background_gc=off",
        _ => "utf8,shortname=mixed",
    }
}

fn unavailable(what: &str) -> impl FnOnce(std::io::Error) -> Failure {
    move |error| Failure::Unavailable(format!("it cannot use {what} ({error})"))
}

/// Gives the file through which `backing` is served.
fn serve(backing: File, trace: &Path) -> Result<(File, Server), Failure> {
    let open = |path: &Path| File::options().read(true).write(true).open(path);
    let connection = open("/dev/fuse".as_ref()).map_err(unavailable("/dev/fuse"))?;
    let options = format!(
        "fd={},rootmode=40000,user_id=0,group_id=0,allow_other",
        connection.as_raw_fd()
    );
    let root = mount_detached("flashlab".as_ref(), "fuse", &options, libc::O_PATH)?;
    let own = Path::new("/proc/self/exe");
    // In a group of its own, Ctrl-C does not reach it.
    let server = Command::new(own)
        .arg0("flashlab")
        .arg("serve-disk")
        .arg(trace)
        .stdin(connection)
        .stdout(backing)
        .stderr(Stdio::null())
        .process_group(0)
        .spawn();
    let server = Server(server.map_err(Error::host(own))?);
    let served = open(&path_of(&root).join("disk"));
    drop(root);
    Ok((served.map_err(unavailable("a file on FUSE"))?, server))
}

impl LoopDisk {
    /// Gives the filesystem's top folder, and its disk.
    pub fn mount(fs: Fs, size: u64, trace: &Path) -> Result<(File, Self), Failure> {
        let control = File::options().write(true).open("/dev/loop-control");
        control.map_err(unavailable("loop devices"))?;
        let temporary = std::env::temp_dir();
        let image = tempfile::NamedTempFile::new().map_err(Error::host(&temporary))?;
        image
            .as_file()
            .set_len(size)
            .map_err(Error::host(&temporary))?;
        make(fs, image.path())?;
        let (served, server) = serve(image.into_file(), trace)?;
        let attach = || {
            let device = LoopDevice::attach(&served, 0)?;
            let name = device.path.file_name().unwrap_or_default();
            let stat = File::open(Path::new("/sys/block").join(name).join("stat"))?;
            Ok((device, stat))
        };
        let (device, stat) = match attach() {
            Ok(attached) => attached,
            Err(error) => {
                drop(served);
                return Err(unavailable("loop devices")(error));
            }
        };
        let disk = Self {
            device,
            stat,
            served,
            _server: server,
        };
        let root = mount_detached(&disk.device.path, &fs.to_string(), mount_options(fs), 0)?;
        // The recording may make a folder of that name.
        let _ = std::fs::remove_dir(path_of(&root).join("lost+found"));
        Ok((root, disk))
    }
}

impl Medium for LoopDisk {
    fn written(&mut self) -> Result<u64> {
        let mut bytes = [0; 512];
        loop {
            let len = self.stat.read_at(&mut bytes, 0).map_err(posix)?;
            let text = String::from_utf8_lossy(&bytes[..len]);
            let field = |index| {
                text.split_ascii_whitespace()
                    .nth(index)?
                    .parse::<u64>()
                    .ok()
            };
            match (field(IN_FLIGHT), field(SECTORS_WRITTEN)) {
                (Some(0), Some(sectors)) => return Ok(sectors * SECTOR),
                (Some(_), Some(_)) => std::thread::sleep(Duration::from_micros(100)),
                _ => {
                    return Err(Error::Invalid(
                        "the loop device's counters are unreadable".into(),
                    ));
                }
            }
        }
    }

    fn write_back(&self) -> Result<()> {
        write_back(&self.device.file).map_err(posix)
    }

    fn start_counting(&mut self) -> Result<()> {
        xattr::set_on(&self.served, disk::START.as_ref(), Some(b"")).map_err(posix)
    }

    fn stop_counting(&mut self, _: &mut Reading) -> Result<()> {
        xattr::set_on(&self.served, disk::STOP.as_ref(), Some(b"")).map_err(posix)
    }
}
