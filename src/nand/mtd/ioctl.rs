//! The calls of Linux's `<mtd/mtd-abi.h>`, each as a safe function.

use std::fs::File;
use std::os::fd::AsRawFd;

use libc::{_IOR, _IOW, _IOWR, Ioctl};
use nix::Result;
use nix::errno::Errno;

/// Spare bytes are those that the driver calls free, wherever they lie.
const AUTO_OOB: u8 = 1;

#[repr(C)]
struct EraseRequest {
    start: u64,
    length: u64,
}

#[repr(C)]
#[derive(Default)]
struct Transfer {
    start: u64,
    len: u64,
    spare_len: u64,
    data: u64,
    spare: u64,
    mode: u8,
    padding: [u8; 7],
}

/// What the ECC met in one read.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Corrections {
    /// Sectors beyond the ECC.
    pub failed: u32,
    pub corrected: u32,
    /// The corrected bits of the worst sector.
    pub most: u32,
}

#[repr(C)]
struct ReadRequest {
    transfer: Transfer,
    corrections: Corrections,
}

/// What the ECC has met on the whole device.
#[repr(C)]
#[derive(Default)]
pub struct Totals {
    pub corrected: u32,
    pub failed: u32,
    bad_blocks: [u32; 2],
}

const GROUP: u32 = b'M' as u32;
const MEMGETBADBLOCK: Ioctl = _IOW::<u64>(GROUP, 11);
const MEMSETBADBLOCK: Ioctl = _IOW::<u64>(GROUP, 12);
const ECCGETSTATS: Ioctl = _IOR::<Totals>(GROUP, 18);
const MEMERASE64: Ioctl = _IOW::<EraseRequest>(GROUP, 20);
const MEMWRITE: Ioctl = _IOWR::<Transfer>(GROUP, 24);
const MEMREAD: Ioctl = _IOWR::<ReadRequest>(GROUP, 26);

/// # Safety
///
/// `argument` has the layout that `request` takes, and any addresses in it are valid for that call.
unsafe fn call<T>(device: &File, request: Ioctl, argument: &mut T) -> Result<i32> {
    // SAFETY: as the caller promises.
    Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), request, std::ptr::from_mut(argument)) })
}

impl Transfer {
    /// The `len` bytes at `address` are `data_len` of data, and then spare bytes.
    fn new(start: u64, address: usize, len: usize, data_len: usize) -> Self {
        assert!(data_len <= len);
        let mut transfer = Self {
            start,
            len: data_len as u64,
            data: address as u64,
            ..Self::default()
        };
        if len > data_len {
            transfer.spare_len = (len - data_len) as u64;
            transfer.spare = (address + data_len) as u64;
            transfer.mode = AUTO_OOB;
        }
        transfer
    }
}

pub fn is_bad(device: &File, mut start: u64) -> Result<bool> {
    // SAFETY: the kernel reads one offset.
    unsafe { call(device, MEMGETBADBLOCK, &mut start) }.map(|bad| bad != 0)
}

pub fn mark_bad(device: &File, mut start: u64) -> Result<()> {
    // SAFETY: the kernel reads one offset.
    unsafe { call(device, MEMSETBADBLOCK, &mut start) }.map(drop)
}

pub fn totals(device: &File) -> Result<Totals> {
    let mut totals = Totals::default();
    // SAFETY: the kernel fills in a structure of this layout.
    unsafe { call(device, ECCGETSTATS, &mut totals) }.map(|_| totals)
}

pub fn erase(device: &File, start: u64, length: u64) -> Result<()> {
    // SAFETY: the kernel reads a structure of this layout.
    unsafe { call(device, MEMERASE64, &mut EraseRequest { start, length }) }.map(drop)
}

pub fn write(device: &File, start: u64, bytes: &[u8], data_len: usize) -> Result<()> {
    let mut request = Transfer::new(start, bytes.as_ptr() as usize, bytes.len(), data_len);
    // SAFETY: the kernel reads the request, and no more than `bytes` through it.
    unsafe { call(device, MEMWRITE, &mut request) }.map(drop)
}

/// Linux has this since 6.1. A page beyond the ECC is no error: it comes as it is.
pub fn read(device: &File, start: u64, bytes: &mut [u8], data_len: usize) -> Result<Corrections> {
    let mut request = ReadRequest {
        transfer: Transfer::new(start, bytes.as_mut_ptr() as usize, bytes.len(), data_len),
        corrections: Corrections::default(),
    };
    // SAFETY: the kernel writes to the request, and to no more than `bytes` through it.
    match unsafe { call(device, MEMREAD, &mut request) } {
        Ok(_) | Err(Errno::EUCLEAN) => {}
        Err(Errno::EBADMSG) => request.corrections.failed = request.corrections.failed.max(1),
        Err(error) => return Err(error),
    }
    Ok(request.corrections)
}
