//! The mapped file. It never touches a hole through the mapping: on a full host disk that
//! would raise SIGBUS, where a system call returns an error.

use std::borrow::Cow;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::header::{HEADER_BYTES, METER};
use crate::nand::{Access, ChipError, Counter};
use crate::{Error, Result};

/// Host space is claimed in pieces of this size.
const GRANULE: usize = 256 << 10;

pub struct Backing {
    map: MmapRaw,
    file: Option<File>,
    path: PathBuf,
    access: Access,
    /// For a file with holes: the granules that are known to have none.
    claimed: Option<Vec<bool>>,
}

impl Backing {
    pub fn anonymous(len: usize) -> Result<Self> {
        let path = PathBuf::from("the chip in memory");
        let map = MmapOptions::new()
            .len(len)
            .no_reserve_swap()
            .map_anon()
            .map_err(Error::host(&path))?;
        Ok(Self {
            map: map.into(),
            file: None,
            path,
            access: Access::Write,
            claimed: None,
        })
    }

    pub fn of_file(file: File, path: &Path, len: usize, access: Access) -> Result<Self> {
        let writable = access == Access::Write;
        let mut options = MmapOptions::new();
        options.len(len);
        let map = if writable {
            options.map_raw(&file)
        } else {
            options.map_raw_read_only(&file)
        };
        let map = map.map_err(Error::host(path))?;
        let allocated = file.metadata().map_err(Error::host(path))?.blocks() * 512;
        let claimed = (allocated < len as u64).then(|| vec![false; len.div_ceil(GRANULE)]);
        let mut backing = Self {
            map,
            file: Some(file),
            path: path.to_owned(),
            access,
            claimed,
        };
        if writable {
            backing.claim(0..HEADER_BYTES)?;
        }
        Ok(backing)
    }

    pub fn file(&self) -> Option<&File> {
        self.file.as_ref()
    }

    pub fn access(&self) -> Access {
        self.access
    }

    pub fn writable(&self) -> bool {
        self.access == Access::Write
    }

    fn granules(range: &Range<usize>) -> Range<usize> {
        range.start / GRANULE..range.end.div_ceil(GRANULE)
    }

    /// Makes the host allocate `range`.
    pub fn claim(&mut self, range: Range<usize>) -> Result<()> {
        let (Some(claimed), Some(file)) = (&mut self.claimed, &self.file) else {
            return Ok(());
        };
        let granules = Self::granules(&range);
        if claimed[granules.clone()].contains(&false) {
            let (start, end) = (
                granules.start * GRANULE,
                (granules.end * GRANULE).min(self.map.len()),
            );
            nix::fcntl::posix_fallocate(file, start as _, (end - start) as _)
                .map_err(Error::host(&self.path))?;
            claimed[granules].fill(true);
        }
        Ok(())
    }

    /// The counters are atomics, so no slice may cover them.
    fn check(&self, range: &Range<usize>) {
        let clear = range.end <= METER || range.start >= HEADER_BYTES;
        assert!(clear && range.start <= range.end && range.end <= self.map.len());
    }

    pub fn bytes(&self, range: Range<usize>) -> Result<Cow<'_, [u8]>> {
        self.check(&range);
        let holes = |claimed: &Vec<bool>| claimed[Self::granules(&range)].contains(&false);
        // An observer gets a copy, since a mount may be writing these bytes.
        if let Some(file) = &self.file
            && (self.access == Access::Observe || self.claimed.as_ref().is_some_and(holes))
        {
            let mut bytes = vec![0; range.len()];
            file.read_exact_at(&mut bytes, range.start as u64)
                .map_err(Error::host(&self.path))?;
            return Ok(Cow::Owned(bytes));
        }
        // SAFETY: the range is inside the mapping, and changing it here takes `&mut self`.
        // The image's lock keeps every other writer out.
        Ok(Cow::Borrowed(unsafe {
            std::slice::from_raw_parts(self.map.as_ptr().add(range.start), range.len())
        }))
    }

    pub fn bytes_mut(&mut self, range: Range<usize>) -> Result<&mut [u8]> {
        self.check(&range);
        if !self.writable() {
            return Err(ChipError::ReadOnly.into());
        }
        self.claim(range.clone())?;
        // SAFETY: the range is inside a writable mapping, and `&mut self` and the image's lock
        // make this its only user.
        Ok(unsafe {
            std::slice::from_raw_parts_mut(self.map.as_mut_ptr().add(range.start), range.len())
        })
    }

    /// Maps a range for writing in one system call, which is much cheaper than a fault a page.
    pub fn prefault(&mut self, range: Range<usize>) -> Result<()> {
        self.claim(range.clone())?;
        if self.file.is_none() {
            return Ok(());
        }
        match self
            .map
            .advise_range(Advice::PopulateWrite, range.start, range.len())
        {
            // The kernel's word for "a store here would raise SIGBUS".
            Err(error) if error.raw_os_error() == Some(libc::EFAULT) => {
                Err(Error::host(&self.path)(nix::errno::Errno::ENOSPC))
            }
            // Kernels before 5.14 lack the advice, and fault the pages in one by one.
            _ => Ok(()),
        }
    }

    fn counter(&self, counter: Counter) -> &AtomicU64 {
        // SAFETY: the word is aligned, inside the header, and only ever used as an atomic.
        // On a read-only mapping it sees only relaxed loads.
        unsafe {
            &*self
                .map
                .as_ptr()
                .add(METER)
                .cast::<AtomicU64>()
                .add(counter as usize)
        }
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.counter(counter).load(Relaxed)
    }

    pub fn add(&self, counter: Counter, amount: u64) {
        if self.writable() && amount > 0 {
            self.counter(counter).fetch_add(amount, Relaxed);
        }
    }

    pub fn flush(&self) -> Result<()> {
        if self.file.is_some() && self.writable() {
            self.map.flush().map_err(Error::host(&self.path))?;
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn whole(&mut self) -> &mut [u8] {
        assert!(self.file.is_none());
        // SAFETY: an anonymous mapping is writable, and `&mut self` excludes the counters' users.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr(), self.map.len()) }
    }
}
