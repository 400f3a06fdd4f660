//! A seccomp filter that stops a command at the system calls that FUSE does not show.
//!
//! Linux passes `sync` and `syncfs` to no ordinary FUSE mount, and a mount cannot see what is
//! opened beside it. The filter only lets the recorder look: it is no sandbox.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{
    BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter,
};
use nix::errno::Errno;

use super::Reach;

/// Linux's `AUDIT_ARCH` numbers: this machine's, and that of the 32-bit programs that it runs.
const ARCHES: (Option<u32>, Option<u32>) = if cfg!(target_arch = "x86_64") {
    (Some(0xc000_003e), Some(0x4000_0003))
} else if cfg!(all(target_arch = "aarch64", target_endian = "little")) {
    (Some(0xc000_00b7), Some(0x4000_0028))
} else if cfg!(all(target_arch = "arm", target_endian = "little")) {
    (Some(0x4000_0028), None)
} else if cfg!(target_arch = "x86") {
    (Some(0x4000_0003), None)
} else if cfg!(target_arch = "riscv64") {
    (Some(0xc000_00f3), None)
} else {
    (None, None)
};
/// The numbers of `sync` and `syncfs` in those 32-bit programs.
const SYNC_32: c_long = 36;
const SYNCFS_32: c_long = if cfg!(target_arch = "x86_64") {
    344
} else {
    373
};

/// Where `struct seccomp_data` has its fields.
const NUMBER_AT: u32 = 0;
const ARCH_AT: u32 = 4;
const ARGUMENTS_AT: u32 = 16;

#[derive(Clone, Copy)]
enum Watched {
    Sync,
    Syncfs,
    /// An open, with the place of its path among the arguments. The flags follow it.
    Open(usize),
}

/// Each watched call, after its architecture and number.
fn watched(reach: Reach) -> Vec<(u32, c_long, Watched)> {
    let mut all = Vec::new();
    if let Some(arch) = ARCHES.0 {
        all.push((arch, libc::SYS_sync, Watched::Sync));
        all.push((arch, libc::SYS_syncfs, Watched::Syncfs));
        if reach == Reach::Host {
            all.push((arch, libc::SYS_openat, Watched::Open(1)));
            #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
            all.push((arch, libc::SYS_open, Watched::Open(0)));
        }
    }
    if let Some(arch) = ARCHES.1 {
        all.extend([
            (arch, SYNC_32, Watched::Sync),
            (arch, SYNCFS_32, Watched::Syncfs),
        ]);
    }
    all
}

fn program(watched: &[(u32, c_long, Watched)]) -> Vec<sock_filter> {
    // A test skips `jf` instructions if it fails.
    let step = |code: u32, k, jf| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let load = |at| step(BPF_LD | BPF_W | BPF_ABS, at, 0);
    let equal = |value, skip| step(BPF_JMP | BPF_JEQ | BPF_K, value, skip);
    let mut program = Vec::new();
    for &(arch, number, call) in watched {
        let mut tail = Vec::new();
        if let Watched::Open(path) = call {
            let writing = (libc::O_WRONLY | libc::O_RDWR) as u32;
            tail.push(load(ARGUMENTS_AT + 8 * (path as u32 + 1)));
            tail.push(step(BPF_JMP | BPF_JSET | BPF_K, writing, 1));
        }
        tail.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_USER_NOTIF, 0));
        let rest = tail.len() as u8;
        program.extend([load(ARCH_AT), equal(arch, rest + 2)]);
        program.extend([load(NUMBER_AT), equal(number as u32, rest)]);
        program.extend(tail);
    }
    program.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0));
    program
}

/// What a stopped thread has asked for.
pub(super) enum Request {
    Sync,
    Syncfs {
        fd: i32,
    },
    /// An open for writing. `path` is an address in the thread's memory.
    Open {
        dir: i32,
        path: u64,
    },
}

/// What becomes of a stopped call.
pub(super) enum Answer {
    /// It returns 0 without running.
    Done,
    Proceed,
}

/// The recorder's end of a filter.
pub(super) struct Listener {
    fd: OwnedFd,
    watched: Vec<(u32, c_long, Watched)>,
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Listener {
    /// Puts the filter on this thread, for good, and on all that it starts.
    pub fn install(reach: Reach) -> io::Result<Self> {
        let watched = watched(reach);
        if watched.is_empty() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut steps = program(&watched);
        let program = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        let install = |more: libc::c_ulong| {
            // The second flag changes nothing here. Kernels that know it can let a call proceed.
            let flags =
                libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_TSYNC_ESRCH;
            let mode = libc::SECCOMP_SET_MODE_FILTER;
            // SAFETY: the kernel only reads `program` and the steps that it points to.
            Errno::result(unsafe { libc::syscall(libc::SYS_seccomp, mode, flags | more, &program) })
        };
        // Since Linux 5.19, signals can be kept from interrupting a call that is being looked at.
        let best = || install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV).or_else(|_| install(0));
        // Without root, a filter must come with a promise not to gain rights.
        let fd = best().or_else(|_| nix::sys::prctl::set_no_new_privs().and_then(|()| best()))?;
        // SAFETY: the call has just made this descriptor.
        let fd = unsafe { OwnedFd::from_raw_fd(fd as i32) };
        Ok(Self { fd, watched })
    }

    /// Takes one stopped call, and lets it go on as `decide` says, given its thread.
    pub fn serve(&self, decide: impl FnOnce(u32, Request) -> Answer) {
        let fd = self.fd.as_raw_fd();
        // SAFETY: it is plain numbers, and the kernel wants them zero.
        let mut stopped: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: the request's number holds the size of `stopped`.
        if unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut stopped) } != 0 {
            return;
        }
        let (data, mut calls) = (stopped.data, self.watched.iter());
        let call = calls.find(|call| (call.0, call.1) == (data.arch, data.nr.into()));
        let request = call.map(|call| match call.2 {
            Watched::Sync => Request::Sync,
            Watched::Syncfs => Request::Syncfs {
                fd: data.args[0] as i32,
            },
            Watched::Open(path) => Request::Open {
                dir: if path == 0 {
                    libc::AT_FDCWD
                } else {
                    data.args[0] as i32
                },
                path: data.args[path],
            },
        });
        let mut response = libc::seccomp_notif_resp {
            id: stopped.id,
            val: 0,
            error: 0,
            flags: match request.map(|request| decide(stopped.pid, request)) {
                Some(Answer::Done) => 0,
                _ => libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
            },
        };
        // SAFETY: as above. It fails only if the thread has gone meanwhile.
        unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut response) };
    }
}
