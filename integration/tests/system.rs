//! The system calls that tests need, and that no crate wraps.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{setfsgid, setfsuid};

/// Someone whose rights a thread can take on.
#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    /// The first is the one that new files get.
    pub groups: &'static [u32],
    pub umask: u32,
}

pub const NOBODY: User = User {
    uid: 65534,
    groups: &[65534],
    umask: 0o022,
};

impl User {
    /// Runs `calls` on a thread that has this user's rights over files.
    pub fn run<T: Send>(self, calls: impl FnOnce() -> T + Send) -> T {
        let act = || {
            // SAFETY: the list outlives the call. The C library's `setgroups` would change every thread.
            unsafe {
                assert_eq!(libc::unshare(libc::CLONE_FS), 0);
                assert_eq!(
                    libc::syscall(libc::SYS_setgroups, self.groups.len(), self.groups.as_ptr()),
                    0
                );
            }
            umask(Mode::from_bits_truncate(self.umask));
            setfsgid(self.groups[0].into());
            setfsuid(self.uid.into());
            calls()
        };
        std::thread::scope(|scope| scope.spawn(act).join().unwrap())
    }
}

/// Linux's `struct file_handle`.
#[repr(C)]
pub struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    pub fn of(path: &Path) -> Self {
        let (mut handle, mut mount) = (
            Self {
                len: 128,
                kind: 0,
                bytes: [0; 128],
            },
            0,
        );
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the handle says how much room it has.
        let made = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        Errno::result(made).unwrap();
        handle
    }

    pub fn open(&self, mount: &Path) -> nix::Result<File> {
        let (mount, flags) = (File::open(mount).unwrap(), libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the kernel only reads the handle, and the descriptor that it gives is new.
        unsafe {
            let opened = libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, flags);
            Errno::result(opened).map(|fd| File::from_raw_fd(fd as i32))
        }
    }
}

/// A shared mapping of the start of a file, which may be shorter.
pub struct Mapping(memmap2::MmapRaw);

impl Mapping {
    pub fn new(file: &File, len: usize) -> std::io::Result<Self> {
        memmap2::MmapOptions::new().len(len).map_raw(file).map(Self)
    }

    pub fn store(&self, at: usize, bytes: &[u8]) {
        assert!(at + bytes.len() <= self.0.len());
        // SAFETY: the range is within the mapping, to which there are no references.
        unsafe {
            self.0
                .as_mut_ptr()
                .add(at)
                .copy_from(bytes.as_ptr(), bytes.len())
        }
    }

    pub fn sync(&self) -> std::io::Result<()> {
        self.0.flush()
    }

    pub fn load(&self, at: usize, len: usize) -> Vec<u8> {
        assert!(at + len <= self.0.len());
        // SAFETY: the range is within the mapping, and the test changes no file meanwhile.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().add(at), len).to_vec() }
    }
}

/// Memory that is aligned for direct I/O.
pub fn aligned(bytes: &[u8]) -> memmap2::MmapMut {
    let mut memory = memmap2::MmapMut::map_anon(bytes.len()).unwrap();
    memory.copy_from_slice(bytes);
    memory
}

/// Writes `bytes` to the start of a file in pieces that are all submitted at once, and waits.
pub fn write_asynchronously(file: &File, bytes: &[u8], piece: usize) {
    const IOCB_CMD_PWRITE: u64 = 1;
    // Linux's `struct iocb` and `struct io_event`, on a little-endian machine.
    let request = |(n, part): (usize, &[u8])| {
        let what = IOCB_CMD_PWRITE | (file.as_raw_fd() as u64) << 32;
        [
            0,
            0,
            what,
            part.as_ptr() as u64,
            part.len() as u64,
            (n * piece) as u64,
            0,
            0,
        ]
    };
    let requests: Vec<[u64; 8]> = bytes.chunks(piece).enumerate().map(request).collect();
    let list: Vec<_> = requests.iter().map(|request| request.as_ptr()).collect();
    let (count, mut events, mut context) = (
        list.len() as libc::c_long,
        vec![[0u64; 4]; list.len()],
        0usize,
    );
    // SAFETY: all that the kernel is pointed to outlives the wait for its last event.
    unsafe {
        assert_eq!(
            libc::syscall(libc::SYS_io_setup, count, &raw mut context),
            0
        );
        assert_eq!(
            libc::syscall(libc::SYS_io_submit, context, count, list.as_ptr()),
            count
        );
        assert_eq!(
            libc::syscall(
                libc::SYS_io_getevents,
                context,
                count,
                count,
                events.as_mut_ptr(),
                0usize
            ),
            count
        );
    }
    // Ending a context takes the kernel long, and the test must read at once.
    // SAFETY: the context is idle.
    std::thread::spawn(move || unsafe { libc::syscall(libc::SYS_io_destroy, context) });
    assert_eq!(
        events.iter().map(|event| event[2]).sum::<u64>(),
        bytes.len() as u64
    );
}
