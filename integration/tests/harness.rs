//! A scratch folder with a shell in it. Every command has a time limit, and whatever is still
//! mounted there is unmounted at the end, also after a failure.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use cflashfs::fuse::table;
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, statfs};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

const TIME_LIMIT: Duration = Duration::from_secs(300);

pub struct Scratch {
    dir: TempDir,
}

/// A mount of another filesystem, which ends when this is dropped.
pub struct OtherMount(PathBuf);

impl Drop for OtherMount {
    fn drop(&mut self) {
        let _ = nix::mount::umount2(&self.0, nix::mount::MntFlags::MNT_DETACH);
    }
}

/// How a script ended.
#[derive(Debug)]
pub struct Outcome {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// A script in a process group of its own, which is killed when this is dropped.
pub struct Running {
    child: Child,
    script: String,
    output: TempDir,
}

/// Waits until `done`, and fails after the time limit.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < TIME_LIMIT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

impl Scratch {
    pub fn new() -> Self {
        let dir = tempfile::Builder::new()
            .prefix("cflashfs-test-")
            .tempdir()
            .unwrap();
        // Some tests act as other users.
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self { dir }
    }

    /// A scratch folder in which `img`, formatted with `flags`, is mounted on `mnt`.
    pub fn mounted(flags: &str) -> Self {
        let scratch = Self::new();
        scratch.sh(&format!(
            "cflashfs format img {flags}; cflashfs mount img mnt"
        ));
        scratch
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Starts a bash script here, with the package's programs first on its PATH. It ends at
    /// its first failure. With `exec`, signals reach the program itself.
    pub fn start(&self, script: &str) -> Running {
        let mut path = OsString::from(Path::new(env!("CARGO_BIN_EXE_cflashfs")).parent().unwrap());
        path.extend([":".into(), std::env::var_os("PATH").unwrap_or_default()]);
        let output = tempfile::tempdir().unwrap();
        let [stdout, stderr] =
            ["out", "err"].map(|name| File::create(output.path().join(name)).unwrap());
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", script])
            .current_dir(self.dir.path())
            .env("PATH", path)
            .env("LC_ALL", "C.UTF-8");
        let child = bash
            .stdin(Stdio::null())
            .stdout(stdout)
            .stderr(stderr)
            .process_group(0)
            .spawn()
            .unwrap();
        Running {
            child,
            script: script.into(),
            output,
        }
    }

    /// Mounts `img` on `mnt` in the foreground, so that the daemon can be signalled.
    pub fn start_daemon(&self, options: &str) -> Running {
        let daemon = self.start(&format!("exec cflashfs mount img mnt -f -o '{options}'"));
        wait_until("the mount", || {
            table::mount_on(&self.path("mnt"))
                .unwrap()
                // A dead mount may be cleared meanwhile, and then the bare folder answers.
                .and_then(|mount| statfs(&mount.dir).ok())
                .is_some_and(|found| found.filesystem_type() == FUSE_SUPER_MAGIC)
        });
        daemon
    }

    /// Runs a script that must succeed, and gives its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let outcome = self.start(script).finish();
        assert_eq!(
            outcome.status,
            Some(0),
            "{script}\n{}{}",
            outcome.stdout,
            outcome.stderr
        );
        outcome.stdout
    }

    /// Runs a script that must exit with `status` and say `cause` on standard error.
    #[track_caller]
    pub fn fails(&self, script: &str, status: i32, cause: &str) -> Outcome {
        let outcome = self.start(script).finish();
        assert!(
            outcome.status == Some(status) && outcome.stderr.contains(cause),
            "{script}\n{outcome:#?}"
        );
        outcome
    }

    /// What flashstat says with these arguments.
    #[track_caller]
    pub fn stats(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.sh(&format!("flashstat --json {arguments}"))).unwrap()
    }

    /// Mounts something else on `dir`, with these arguments of mount(8).
    #[track_caller]
    pub fn mount_other(&self, arguments: &str, dir: &str) -> OtherMount {
        self.sh(&format!("mkdir -p {dir}; mount {arguments} {dir}"));
        OtherMount(self.path(dir))
    }

    /// Unmounts `mnt`, checks `img`, and mounts it again.
    #[track_caller]
    pub fn remount(&self) {
        self.sh("cflashfs umount mnt; cflashfs check img; cflashfs mount img mnt");
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let here = self.dir.path().canonicalize().unwrap_or_default();
        for mount in table::mounts()
            .unwrap_or_default()
            .iter()
            .rev()
            .filter(|mount| mount.dir.starts_with(&here))
        {
            let _ = mount.detach(true);
        }
    }
}

impl Running {
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        wait_until(&self.script, || self.child.try_wait().unwrap().is_some());
        let read = |name| {
            String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into_owned()
        };
        let (stdout, stderr) = (read("out"), read("err"));
        Outcome {
            status: self.child.wait().unwrap().code(),
            stdout,
            stderr,
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = killpg(self.pid(), Signal::SIGKILL);
        }
    }
}

/// The number at a path such as `/flash/erases`.
#[track_caller]
pub fn figure(json: &Value, path: &str) -> f64 {
    json.pointer(path)
        .and_then(Value::as_f64)
        .unwrap_or_else(|| panic!("no number at {path}"))
}
