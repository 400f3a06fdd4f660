//! A run: some pages, compressed together.
//!
//! ```text
//! 0 kind   1 number of pages   2 their numbers as varints, each less the one before   then a zstd frame
//! ```

use std::cell::RefCell;
use std::sync::Arc;

use zstd::zstd_safe::{CCtx, DCtx, compress_bound};

use crate::bytes::{Reader, put_varint};

/// A read unpacks its whole run, and damage loses it, so runs are short.
pub const RUN_BYTES: usize = 32 << 10;

thread_local!(static UNPACKER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create()));

/// The pages of a run to be, numbered in rising order.
#[derive(Clone)]
pub struct Loose {
    pub kind: u8,
    pub pages: Vec<(u32, Arc<[u8]>)>,
}

impl Loose {
    /// Whether these are the very same pages. A page that is shared never changes.
    pub(super) fn is(&self, other: &Self) -> bool {
        let mut pairs = self.pages.iter().zip(&other.pages);
        (self.kind, self.pages.len()) == (other.kind, other.pages.len())
            && pairs.all(|(a, b)| a.0 == b.0 && Arc::ptr_eq(&a.1, &b.1))
    }
}

pub(super) struct RunPacker {
    level: u8,
    context: CCtx<'static>,
    plain: Vec<u8>,
    packed: Vec<u8>,
}

impl RunPacker {
    pub fn new(level: u8) -> Self {
        Self {
            level,
            context: CCtx::create(),
            plain: Vec::new(),
            packed: Vec::new(),
        }
    }

    /// A run that would not save an eighth is not worth its reads, and gives `None`.
    pub fn pack(&mut self, Loose { kind, pages }: &Loose) -> Option<Vec<u8>> {
        let (mut head, mut last) = (vec![*kind, pages.len() as u8], 0);
        self.plain.clear();
        for (number, bytes) in pages {
            put_varint(&mut head, (number - last).into());
            self.plain.extend_from_slice(bytes);
            last = *number;
        }
        self.packed.clear();
        self.packed.reserve(compress_bound(self.plain.len()));
        let packed = (self.context).compress(&mut self.packed, &self.plain, self.level.into());
        let saves = head.len() + packed.ok()? <= self.plain.len() / 8 * 7;
        saves.then(|| [&head[..], &self.packed].concat())
    }
}

/// An unpacked run.
pub struct Run {
    pub kind: u8,
    pub numbers: Vec<u32>,
    bytes: Vec<u8>,
}

impl Run {
    /// `None` if these bytes are no run of such pages.
    pub fn unpack(stored: &[u8], page_size: usize) -> Option<Self> {
        let mut fields = Reader::new(stored, "a run");
        let [kind, count] = fields.array().ok()?;
        let len = usize::from(count) * page_size;
        if len == 0 || len > RUN_BYTES {
            return None;
        }
        let mut last = 0_u32;
        let mut next = |_| {
            last = last.checked_add(fields.varint32().ok()?)?;
            Some(last)
        };
        let numbers = (0..count).map(&mut next).collect::<Option<_>>()?;
        // In one call zstd needs no window, whatever the frame claims.
        let mut bytes = Vec::with_capacity(len);
        let found =
            UNPACKER.with_borrow_mut(|context| context.decompress(&mut bytes, fields.rest()));
        (found == Ok(len)).then_some(Self {
            kind,
            numbers,
            bytes,
        })
    }

    pub fn page(&self, number: u32) -> Option<&[u8]> {
        let at = self.numbers.iter().position(|&found| found == number)?;
        self.bytes
            .chunks(self.bytes.len() / self.numbers.len())
            .nth(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_gives_each_page_back_and_random_pages_make_none() {
        let (mut packer, mut noise) = (RunPacker::new(1), [0; 1024]);
        let mut pack = |pages| packer.pack(&Loose { kind: 7, pages });
        let stored = pack(vec![(3, [1; 1024].into()), (70_000, [2; 1024].into())]);
        let run = Run::unpack(&stored.unwrap(), 1024).unwrap();
        assert_eq!((run.kind, run.page(70_000)), (7, Some(&[2; 1024][..])));
        assert_eq!(run.page(4), None);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert_eq!(pack(vec![(1, noise.into())]), None);
    }

    #[test]
    fn a_run_that_holds_more_than_it_names_is_refused() {
        let bomb = zstd::bulk::compress(&vec![0; 8 << 20], 1).unwrap();
        for count in [1, 32, 255] {
            let stored = [&[7, count][..], &vec![1; count.into()], &bomb].concat();
            assert!(Run::unpack(&stored, 1024).is_none());
        }
    }
}
