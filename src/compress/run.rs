//! A run: some pages, compressed together.
//!
//! ```text
//! 0 kind   1 number of pages   2 their numbers as varints, each less the one before   then a zstd frame
//! ```

use std::cell::RefCell;
use std::sync::Arc;

use zstd::zstd_safe::{CCtx, DCtx, compress_bound};

use super::sample::is_padded_noise;
use crate::bytes::{Reader, put_varint};

/// A read decompresses its whole run, and damage loses it, so runs are short.
pub const RUN_BYTES: usize = 32 << 10;

/// It finds the repeats that level 1 does, and tries no Huffman code, which noise would not repay.
/// That saves a third of the time. Lower levels miss repeats: -3 cost a table of random blobs 12%.
const NOISE_LEVEL: i32 = -1;

thread_local! {
    /// A context, and buffers for its input and output.
    static COMPRESSOR: RefCell<(CCtx<'static>, Vec<u8>, Vec<u8>)> = RefCell::default();
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::default();
}

/// The pages of a run before compression, numbered in rising order.
#[derive(Clone)]
pub struct PlainRun {
    pub kind: u8,
    pub pages: Vec<(u32, Arc<[u8]>)>,
}

impl PlainRun {
    /// Whether these are the very same pages. A page that is shared never changes.
    pub(super) fn is(&self, other: &Self) -> bool {
        let mut pairs = self.pages.iter().zip(&other.pages);
        (self.kind, self.pages.len()) == (other.kind, other.pages.len())
            && pairs.all(|(a, b)| a.0 == b.0 && Arc::ptr_eq(&a.1, &b.1))
    }

    /// A run that would not save an eighth is not worth its reads, and gives `None`.
    pub(super) fn compress(&self, level: u8) -> Option<Vec<u8>> {
        COMPRESSOR.with_borrow_mut(|(context, plain, frame)| {
            let (mut header, mut last) = (vec![self.kind, self.pages.len() as u8], 0);
            plain.clear();
            for (number, bytes) in &self.pages {
                put_varint(&mut header, (number - last).into());
                plain.extend_from_slice(bytes);
                last = *number;
            }
            frame.clear();
            frame.reserve(compress_bound(plain.len()));
            let level = match level == 1 && is_padded_noise(plain) {
                true => NOISE_LEVEL,
                false => level.into(),
            };
            let len = context.compress(frame, plain, level).ok()?;
            let saves = header.len() + len <= plain.len() / 8 * 7;
            saves.then(|| [&header[..], frame].concat())
        })
    }
}

/// A decompressed run.
pub struct Run {
    pub kind: u8,
    pub numbers: Vec<u32>,
    bytes: Vec<u8>,
}

impl Run {
    /// `None` if these bytes are no run of such pages.
    pub fn decompress(stored: &[u8], page_size: usize) -> Option<Self> {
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
            DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut bytes, fields.rest()));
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
        let mut noise = [0; 1024];
        let compress = |pages| PlainRun { kind: 7, pages }.compress(1);
        let stored = compress(vec![(3, [1; 1024].into()), (70_000, [2; 1024].into())]);
        let run = Run::decompress(&stored.unwrap(), 1024).unwrap();
        assert_eq!((run.kind, run.page(70_000)), (7, Some(&[2; 1024][..])));
        assert_eq!(run.page(4), None);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert_eq!(compress(vec![(1, noise.into())]), None);
    }

    #[test]
    fn a_run_that_holds_more_than_it_names_is_refused() {
        let bomb = zstd::bulk::compress(&vec![0; 8 << 20], 1).unwrap();
        for count in [1, 32, 255] {
            let stored = [&[7, count][..], &vec![1; count.into()], &bomb].concat();
            assert!(Run::decompress(&stored, 1024).is_none());
        }
    }
}
