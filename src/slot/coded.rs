//! A slot under a rewrite code: tag, data and ECC all pass through the code, so they last as
//! many writes as the data does.
//!
//! ```text
//! tag, data, zeros    cut into equal payloads
//! codeword            seed (1 byte) | payload ^ mask(seed) | Reed-Solomon parity
//! slot                the cells of codeword 0 | the cells of codeword 1 | ... | unused
//! ```
//!
//! Cells that refuse one word may take another, so a refused codeword is tried again under
//! other seeds. Seed 0 has no mask. Cells are charge: erased is 0, and bits only rise.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::coded_layout::{Geometry, Layout};
use super::reed_solomon::ReedSolomon;
use super::{Decoded, TAG_BYTES, Tag};
use crate::code::{Attempt, CodeSpec, Rewrite};
use crate::nand::Profile;

const SEEDS: usize = 256;
/// With lanes, the batches that a write may add for its retries. Each costs a whole search.
const RETRY_BATCHES: usize = 1;
/// Smaller and smaller codes to suggest. The last fits every valid profile.
const SUGGESTIONS: [&str; 4] = ["lilifcwa", "mfc", "waterfall", "wom"];

/// The latest codecs of this process, since their tables cost more than a mount does.
static RECENT: Mutex<VecDeque<(CodeSpec, Geometry, Arc<Tables>)>> = Mutex::new(VecDeque::new());
const RECENT_LIMIT: usize = 32;

/// Encodes and decodes the slots of one code on one chip.
pub struct CodedCodec(Arc<Tables>);

struct Tables {
    code: Box<dyn Rewrite>,
    id: u8,
    page_size: usize,
    layout: Layout,
    ecc: ReedSolomon,
    /// For each seed, the codeword of that seed and its mask. The ECC is linear, so adding one
    /// to an unscrambled codeword scrambles it, parity and all.
    masks: Vec<u8>,
}

impl CodedCodec {
    /// Refuses a code whose slot does not fit a block, with the reason and a code that works.
    pub fn new(spec: &CodeSpec, profile: &Profile) -> Result<Self, String> {
        let geometry = Geometry::of(profile);
        let mut recent = RECENT.lock();
        if let Some((.., tables)) = recent
            .iter()
            .find(|known| (&known.0, known.1) == (spec, geometry))
        {
            return Ok(Self(tables.clone()));
        }
        let code = spec
            .rewrite_code()
            .ok_or_else(|| format!("{spec} is not a rewrite code"))?;
        let layout = Layout::new(&*code, geometry).map_err(|why| {
            let works = suggestion(spec, geometry);
            format!("{spec} does not fit this chip: {why}; {works} works")
        })?;
        let ecc = ReedSolomon::new(layout.parity);
        let tables = Arc::new(Tables {
            masks: masks(layout, &ecc),
            code,
            id: spec.id(),
            page_size: profile.page_size,
            layout,
            ecc,
        });
        recent.truncate(RECENT_LIMIT - 1);
        recent.push_front((spec.clone(), geometry, tables.clone()));
        Ok(Self(tables))
    }

    /// Slot i starts at i times this many bytes of the raw block.
    pub fn slot_bytes(&self) -> usize {
        self.0.layout.slot_bytes
    }

    pub fn per_block(&self) -> u32 {
        self.0.layout.per_block as u32
    }

    /// Raises `cells`, which may hold any pattern, so that they hold `tag` and a page of `data`.
    /// False, with the cells unchanged, if they cannot. Erased cells always can.
    pub fn encode(&self, tag: Tag, data: &[u8], cells: &mut [u8]) -> bool {
        let Tables { code, layout, .. } = &*self.0;
        let (len, lanes) = (layout.len(), code.lanes());
        let size = code.cell_bytes(len);
        let codewords = self.0.codewords(tag, data);
        let mut new = vec![0; layout.codewords * size];
        let mut written = vec![false; layout.codewords];
        let (mut scrambled, mut raised) = (vec![0; lanes * len], vec![0; lanes * size]);
        // Pairs of a codeword and a seed. A codeword's next seed waits behind the others, so
        // every codeword is tried before lanes go to retries, and a hopeless slot fails early.
        let mut queue: VecDeque<(usize, usize)> =
            (0..layout.codewords).map(|word| (word, 0)).collect();
        let mut batch = Vec::with_capacity(lanes);
        let mut batches = if lanes == 1 {
            usize::MAX
        } else {
            layout.codewords.div_ceil(lanes) + RETRY_BATCHES
        };
        let mut left = layout.codewords;
        while left > 0 {
            batch.clear();
            while batch.len() < lanes
                && let Some((word, seed)) = queue.pop_front()
            {
                if written[word] {
                    continue;
                }
                if seed == SEEDS {
                    break;
                }
                batch.push((word, seed));
                if lanes == 1 {
                    queue.push_front((word, seed + 1))
                } else {
                    queue.push_back((word, seed + 1))
                }
            }
            if batch.is_empty() || batches == 0 {
                return false;
            }
            batches -= 1;
            for (&(word, seed), scrambled) in batch.iter().zip(scrambled.chunks_mut(len)) {
                scrambled.copy_from_slice(&codewords[word * len..][..len]);
                self.0.scramble(seed, scrambled);
            }
            let attempts: Vec<Attempt> = batch
                .iter()
                .zip(scrambled.chunks(len))
                .map(|(&(word, _), data)| Attempt {
                    data,
                    cells: &cells[word * size..][..size],
                })
                .collect();
            let accepted = code.write(&attempts, &mut raised[..batch.len() * size]);
            for (lane, &(word, _)) in batch.iter().enumerate() {
                if accepted >> lane & 1 == 1 && !written[word] {
                    new[word * size..][..size].copy_from_slice(&raised[lane * size..][..size]);
                    written[word] = true;
                    left -= 1;
                }
            }
        }
        cells[..new.len()].copy_from_slice(&new);
        true
    }

    /// Reads a page into `out`. None if the cells are erased or damaged beyond the ECC.
    pub fn decode(&self, cells: &[u8], out: &mut [u8]) -> Option<Decoded> {
        let Tables {
            code, layout, ecc, ..
        } = &*self.0;
        let len = layout.len();
        let mut codewords = vec![0; layout.codewords * len];
        code.read(
            len,
            cells.get(..layout.codewords * code.cell_bytes(len))?,
            &mut codewords,
        );
        let (mut corrected, mut worst) = (0, 0);
        let tag = self.0.unpack(&codewords, out).or_else(|| {
            for codeword in codewords.chunks_mut(len) {
                let errors = ecc.correct(codeword)?;
                corrected += errors as u32;
                worst = worst.max(errors);
            }
            self.0.unpack(&codewords, out)
        })?;
        Some(Decoded {
            tag,
            corrected,
            strained: 4 * worst >= layout.parity,
        })
    }
}

impl Tables {
    /// The slot's codewords under seed 0.
    fn codewords(&self, tag: Tag, data: &[u8]) -> Vec<u8> {
        let stored = [&tag.seal(self.id, data), data].concat();
        let mut codewords = vec![0; self.layout.codewords * self.layout.len()];
        for (codeword, payload) in codewords
            .chunks_mut(self.layout.len())
            .zip(stored.chunks(self.layout.payload))
        {
            codeword[1..][..payload.len()].copy_from_slice(payload);
            self.ecc.encode(codeword);
        }
        codewords
    }

    fn mask(&self, seed: usize) -> &[u8] {
        &self.masks[seed * self.layout.len()..][..self.layout.len()]
    }

    fn scramble(&self, seed: usize, codeword: &mut [u8]) {
        codeword
            .iter_mut()
            .zip(self.mask(seed))
            .for_each(|(byte, mask)| *byte ^= mask);
    }

    /// Unscrambles the data into `out`, and returns the tag if the checksum holds.
    fn unpack(&self, codewords: &[u8], out: &mut [u8]) -> Option<Tag> {
        let mut stored = Vec::with_capacity(codewords.len());
        for codeword in codewords.chunks(self.layout.len()) {
            let masked = codeword[1..=self.layout.payload]
                .iter()
                .zip(&self.mask(codeword[0].into())[1..]);
            stored.extend(masked.map(|(byte, mask)| byte ^ mask));
        }
        let (tag, data) = stored.split_first_chunk::<TAG_BYTES>()?;
        out.copy_from_slice(&data[..self.page_size]);
        Tag::verify(tag, self.id, out)
    }
}

/// The codeword of each seed. Masks are part of the format, so their generator is written out
/// here: the top byte of each value of a 64-bit linear congruential sequence.
fn masks(layout: Layout, ecc: &ReedSolomon) -> Vec<u8> {
    let mut masks = vec![0; SEEDS * layout.len()];
    let mut state = 0_u64;
    for (seed, codeword) in masks.chunks_mut(layout.len()).enumerate().skip(1) {
        codeword[0] = seed as u8;
        for byte in &mut codeword[1..=layout.payload] {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            *byte = (state >> 56) as u8;
        }
        ecc.encode(codeword);
    }
    masks
}

/// A code that fits where `refused` does not: its own defaults if they do.
fn suggestion(refused: &CodeSpec, geometry: Geometry) -> CodeSpec {
    let names = std::iter::once(refused.name()).chain(SUGGESTIONS);
    let fits = |spec: &CodeSpec| {
        spec.rewrite_code()
            .is_some_and(|code| Layout::new(&*code, geometry).is_ok())
    };
    names
        .filter_map(|name| name.parse().ok())
        .find(fits)
        .unwrap_or_default()
}
