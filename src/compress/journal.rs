//! Compresses the journal's commits as one zstd frame that is flushed after each of them. So a
//! commit that repeats bytes of an earlier one is short, and cannot be read without it.

use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective::{ZSTD_e_continue, ZSTD_e_flush};
use zstd::zstd_safe::{CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer, ResetDirective};

/// The most that one commit of a stream expands to. Longer ones are not compressed.
pub const COMMIT_BYTES: usize = 16 << 20;
const WINDOW_LOG: u32 = 20;
const CHUNK: usize = 64 << 10;

pub struct JournalCompressor(CCtx<'static>);

impl JournalCompressor {
    /// A stream that looks back about `reach` bytes, up to 1 MiB.
    pub fn new(level: u8, reach: usize) -> Option<Self> {
        let (mut context, window) = (CCtx::try_create()?, reach.ilog2().clamp(15, WINDOW_LOG));
        for parameter in [
            CParameter::CompressionLevel(level.into()),
            CParameter::WindowLog(window),
            // The fast levels' own tables forget most of the window, and the slow ones' are huge.
            CParameter::HashLog(window - 3),
            CParameter::ChainLog(window - 3),
        ] {
            context.set_parameter(parameter).ok()?;
        }
        Some(Self(context))
    }

    /// Begins a stream that needs nothing of the one before.
    pub fn restart(&mut self) -> Option<()> {
        self.0.reset(ResetDirective::SessionOnly).ok().map(drop)
    }

    /// Compresses a commit that comes in parts. After `None`, the stream must be restarted.
    pub fn compress(&mut self, parts: &[&[u8]]) -> Option<Vec<u8>> {
        let mut compressed = Vec::new();
        for (n, part) in (1..).zip(parts) {
            let (mut input, last) = (InBuffer::around(part), n == parts.len());
            let directive = if last { ZSTD_e_flush } else { ZSTD_e_continue };
            loop {
                compressed.reserve(part.len().min(CHUNK) + 64);
                let at = compressed.len();
                let mut output = OutBuffer::around_pos(&mut compressed, at);
                let unflushed =
                    (self.0.compress_stream2(&mut output, &mut input, directive)).ok()?;
                if input.pos() == part.len() && (unflushed == 0 || !last) {
                    break;
                }
            }
        }
        Some(compressed)
    }
}

#[derive(Default)]
pub struct JournalDecompressor {
    context: Option<DCtx<'static>>,
    /// It has had every commit since the stream began.
    whole: bool,
}

impl JournalDecompressor {
    /// Notes a missing commit. Nothing more can be read until the stream restarts.
    pub fn lose_track(&mut self) {
        self.whole = false;
    }

    /// Puts into `plain` as much as `compressed` gives, and says whether nothing was wrong with it.
    pub fn decompress(&mut self, compressed: &[u8], restart: bool, plain: &mut Vec<u8>) -> bool {
        plain.clear();
        self.whole = (restart || self.whole) && self.run(compressed, restart, plain).is_some();
        self.whole
    }

    fn run(&mut self, compressed: &[u8], restart: bool, plain: &mut Vec<u8>) -> Option<()> {
        let context = self.context.get_or_insert_with(DCtx::create);
        if restart {
            context.reset(ResetDirective::SessionOnly).ok()?;
            context
                .set_parameter(DParameter::WindowLogMax(WINDOW_LOG))
                .ok()?;
        }
        let mut input = InBuffer::around(compressed);
        loop {
            let at = plain.len();
            if at == plain.capacity() {
                plain.reserve_exact(at.max(CHUNK).min(COMMIT_BYTES + 1 - at));
            }
            let mut output = OutBuffer::around_pos(plain, at);
            context.decompress_stream(&mut output, &mut input).ok()?;
            if plain.len() > COMMIT_BYTES {
                return None;
            }
            if input.pos() == compressed.len() && plain.len() < plain.capacity() {
                return Some(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_that_repeats_an_earlier_one_is_short_and_needs_it() {
        let (mut noise, mut plain) = (vec![0; 200_000], Vec::new());
        fastrand::Rng::with_seed(1).fill(&mut noise);
        let (mut compressor, mut decompressor) = (
            JournalCompressor::new(1, 1 << 20).unwrap(),
            JournalDecompressor::default(),
        );
        let parts: Vec<&[u8]> = noise.chunks(777).collect();
        let [first, second] = [(); 2].map(|()| compressor.compress(&parts).unwrap());
        assert!(second.len() < 1000);
        assert!(!decompressor.decompress(&second, false, &mut plain));
        assert!(decompressor.decompress(&first, true, &mut plain) && plain == noise);
        assert!(decompressor.decompress(&second, false, &mut plain) && plain == noise);
    }

    #[test]
    fn no_stream_takes_more_than_the_bound() {
        let mut plain = Vec::new();
        let bomb = zstd::bulk::compress(&vec![0; 3 * COMMIT_BYTES], 1).unwrap();
        assert!(!JournalDecompressor::default().decompress(&bomb, true, &mut plain));
        assert!(plain.capacity() <= COMMIT_BYTES + 1);
        // A frame's header that asks for a window of 1 GiB, and an empty block.
        let wide = [0x28, 0xB5, 0x2F, 0xFD, 0, 20 << 3, 0, 0, 0];
        assert!(!JournalDecompressor::default().decompress(&wide, true, &mut plain));
    }
}
