//! A virtual machine that runs one script, for kernel features that the host lacks or may not use.
//!
//! The guest has no network and no disk. It sees the host's `/usr` and the folders that it is
//! given. It ends with its script, and also with this process, however that ends.

mod initrd;
mod kernel;

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::{prctl, signal::Signal};

use super::programs;
use crate::{Error, Result};
use kernel::Kernel;

const QEMU: &str = "qemu-system-x86_64";
/// What a guest needs, by the names that Debian gives it.
pub const PACKAGES: &str = "qemu-system-x86, busybox-static and linux-image-amd64";
const POLL: Duration = Duration::from_millis(20);
/// Self-tests and defences against other users only slow a private, emulated machine down.
const KERNEL_FLAGS: &str = "console=ttyS0 loglevel=4 panic=-1 mitigations=off cryptomgr.notests \
                            init_on_alloc=0 nokaslr no_timer_check";

/// A folder of the host that the guest sees.
pub struct Share {
    pub host: PathBuf,
    /// Its absolute path in the guest.
    pub guest: &'static str,
    pub writable: bool,
}

/// What to run in a guest.
pub struct Script {
    /// For the host's `/bin/sh`. It runs as root, and has `modprobe` and `rmmod`.
    pub text: String,
    /// Its `$1`, `$2` and so on.
    pub words: Vec<String>,
    pub shares: Vec<Share>,
    /// Where its standard output and standard error go.
    pub output: Stdio,
}

/// The programs and the kernel that a guest is made of.
pub struct Guest {
    qemu: PathBuf,
    busybox: PathBuf,
    kernel: Kernel,
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Some hosts offer `/dev/kvm` without the processor's help, and an ordinary kernel hangs there.
fn has_kvm() -> bool {
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let mut words = cpu.split_whitespace();
    words.any(|flag| matches!(flag, "vmx" | "svm"))
        && File::options().write(true).open("/dev/kvm").is_ok()
}

/// A path as the value of one of QEMU's options.
fn option(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

impl Guest {
    /// Finds the parts, or names the packages to install.
    pub fn find() -> Result<Self> {
        let lacks = |what: &str| {
            Error::Invalid(format!(
                "a virtual machine needs {what}; install the packages {PACKAGES}"
            ))
        };
        if !cfg!(target_arch = "x86_64") {
            return Err(Error::Invalid(
                "a virtual machine runs the host's programs, so it needs an x86-64 host".into(),
            ));
        }
        let qemu = programs::find(QEMU).ok_or_else(|| lacks(QEMU))?;
        let busybox = programs::find("busybox").filter(|path| initrd::is_static(path));
        let busybox = busybox.ok_or_else(|| lacks("a static busybox"))?;
        let kernel = Kernel::find().map_err(|why| lacks(&format!("a kernel ({why})")))?;
        Ok(Self {
            qemu,
            busybox,
            kernel,
        })
    }

    /// Boots, runs the script and returns its exit status. An error of `poll` ends the guest.
    pub fn run(&self, mut script: Script, poll: &mut dyn FnMut() -> Result<()>) -> Result<i32> {
        let folder = tempfile::Builder::new().prefix("flashlab-").tempdir();
        let folder = folder.map_err(Error::host(&std::env::temp_dir()))?;
        let [console, status, errors] =
            ["console", "status", "errors"].map(|name| folder.path().join(name));
        let usr = Share {
            host: "/usr".into(),
            guest: "/usr",
            writable: false,
        };
        script.shares.insert(0, usr);
        let initrd = initrd::build(folder.path(), &self.busybox, &self.kernel, &script)?;

        let mut qemu = Command::new(&self.qemu);
        if has_kvm() {
            qemu.args(["-accel", "kvm"]);
        }
        qemu.args(["-accel", "tcg", "-smp", "1", "-m", "2048", "-nic", "none"])
            .args(["-nodefaults", "-display", "none", "-no-reboot"])
            .args(["-serial", &format!("file:{}", console.display())])
            .args(["-serial", "stdio"])
            .args(["-serial", &format!("file:{}", status.display())])
            .args(["-append", KERNEL_FLAGS, "-kernel"])
            .arg(&self.kernel.image)
            .arg("-initrd")
            .arg(initrd);
        for (tag, share) in script.shares.iter().enumerate() {
            let access = if share.writable { "" } else { ",readonly=on" };
            qemu.arg("-virtfs").arg(format!(
                "local,path={},mount_tag=share{tag},security_model=none,multidevs=remap{access}",
                option(&share.host)
            ));
        }
        qemu.stdin(Stdio::null())
            .stdout(script.output)
            .stderr(File::create(&errors).map_err(Error::host(&errors))?)
            .process_group(0);
        // SAFETY: the closure makes one system call, and touches no memory.
        unsafe { qemu.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let mut running = Running(qemu.spawn().map_err(Error::host(&self.qemu))?);
        while (running.0.try_wait().map_err(Error::host(&self.qemu))?).is_none() {
            poll()?;
            std::thread::sleep(POLL);
        }

        let read =
            |path: &Path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into();
        let [console, status, errors]: [String; 3] =
            [&console, &status, &errors].map(|it| read(it));
        status.trim().parse().map_err(|_| {
            let panic = console.lines().find(|line| line.contains("Kernel panic"));
            let cause = panic.or(console.lines().last()).or(errors.lines().last());
            Error::Invalid(format!(
                "the virtual machine stopped early: {}",
                cause.unwrap_or("it gave no message")
            ))
        })
    }
}
