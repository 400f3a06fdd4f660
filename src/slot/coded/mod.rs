//! A slot under a rewrite code: tag, data and ECC all pass through the code, so they last as
//! many writes as the data does.
//!
//! ```text
//! tag, data, zeros    cut into equal payloads
//! codeword            seed (1 byte) | payload ^ mask(seed) | Reed-Solomon parity
//! slot                the cells of codeword 0 | the cells of codeword 1 | ... | unused
//! ```
//!
//! Cells that refuse one word may take another, so each codeword has a choice of seeds.
//! Cells are charge: erased is 0, and bits only rise. Native cells are a plane for each binary
//! digit of their levels, and codewords follow each other in every plane.

mod encoder;
mod layout;
mod place;
mod reed_solomon;
mod scrambler;
mod tables;
#[cfg(test)]
mod tests;
mod workers;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Decoded, Draft, Recipe, SlotAddr, Tag};
use crate::Result;
use crate::code::CodeSpec;
use crate::nand::{Cause, Device, MARKER_BYTES, Profile};
use encoder::{Job, Outcome};
use place::Placement;
use tables::{Fit, Tables};

/// Smaller and smaller codes to suggest. The last fits every valid profile.
const SUGGESTIONS: [&str; 4] = ["lilifcwa", "mfc", "waterfall", "wom"];

/// The latest codecs of this process, since their tables cost more than a mount does.
static RECENT: Mutex<VecDeque<(CodeSpec, Placement, Arc<Tables>)>> = Mutex::new(VecDeque::new());
const RECENT_LIMIT: usize = 32;

/// Encodes and decodes the slots of one code on one chip.
pub struct CodedCodec(Arc<Tables>);

impl CodedCodec {
    /// Refuses a code whose slot does not fit a block, with the reason and a code that works.
    pub fn new(spec: &CodeSpec, profile: &Profile) -> Result<Self, String> {
        Self::placed(spec, Placement::new(profile, MARKER_BYTES))
    }

    /// As [`Self::new`], which is for new images, under the recipe of any.
    pub fn with_recipe(spec: &CodeSpec, profile: &Profile, recipe: Recipe) -> Result<Self, String> {
        Self::placed(spec, Placement::new(profile, recipe.marker_bytes()))
    }

    fn placed(spec: &CodeSpec, place: Placement) -> Result<Self, String> {
        let mut recent = RECENT.lock();
        if let Some((.., tables)) = recent
            .iter()
            .find(|known| (&known.0, known.1) == (spec, place))
        {
            return Ok(Self(tables.clone()));
        }
        let fit = Fit::new(spec, place).map_err(|why| {
            let works = suggestion(spec, place);
            format!("{spec} cannot run on this chip: {why}; {works} works")
        })?;
        let tables = Arc::new(Tables::new(fit));
        recent.truncate(RECENT_LIMIT - 1);
        recent.push_front((spec.clone(), place, tables.clone()));
        Ok(Self(tables))
    }

    /// The code, with the parameters that the chip decided filled in.
    pub fn spec(&self) -> &CodeSpec {
        &self.0.spec
    }

    /// The bytes of flash that a slot takes, and so the length of its cells.
    pub fn slot_bytes(&self) -> usize {
        self.0.layout.slot_bytes * self.0.place.planes()
    }

    pub fn per_block(&self) -> u32 {
        self.0.layout.per_block as u32
    }

    /// A slot's share of the block's usable bytes.
    fn bytes(&self, index: u32) -> Range<usize> {
        index as usize * self.0.layout.slot_bytes..(index as usize + 1) * self.0.layout.slot_bytes
    }

    /// Reads a slot's cells.
    pub(super) fn cells(&self, chip: &dyn Device, at: SlotAddr) -> Result<Vec<u8>> {
        self.0.place.read(chip, at.block, self.bytes(at.index))
    }

    /// See [`Placement::program`].
    pub(super) fn program(
        &self,
        chip: &mut dyn Device,
        at: SlotAddr,
        cells: Option<&[u8]>,
        first: bool,
        cause: Cause,
    ) -> Result<()> {
        let (place, slot) = (self.0.place, self.bytes(at.index));
        place.program(chip, at.block, slot, cells, first, cause)
    }

    /// Raises `cells`, which may hold any pattern, so that they hold `tag` and a page of `data`.
    /// False, with the cells unchanged, if they cannot. Erased cells always can.
    pub fn encode(&self, tag: Tag, data: &[u8], cells: &mut [u8]) -> bool {
        let job = Job {
            tag,
            data,
            cells: cells.to_vec(),
        };
        let mut raised = None;
        encoder::encode(&self.0, [(0, job)].into_iter(), |_, outcome| {
            raised = outcome
        });
        raised
            .map(|raised| cells.copy_from_slice(&raised))
            .is_some()
    }

    /// As [`Self::encode`], for slots on the chip and on every core.
    pub(super) fn encode_all(
        &self,
        chip: &dyn Device,
        drafts: &[Draft<'_>],
    ) -> Result<Vec<Outcome>> {
        let jobs = drafts.iter().map(|draft| {
            Ok(Job {
                tag: draft.tag,
                data: draft.data.clone(),
                cells: self.cells(chip, draft.at)?,
            })
        });
        workers::run(&self.0, jobs)
    }

    /// Reads a page into `out`. None if the cells are erased or damaged beyond the ECC.
    pub fn decode(&self, cells: &[u8], out: &mut [u8]) -> Option<Decoded> {
        self.0.decode(cells.get(..self.slot_bytes())?, out)
    }
}

/// A code that fits where `refused` does not: its own defaults if they do.
fn suggestion(refused: &CodeSpec, place: Placement) -> CodeSpec {
    let name = refused.name();
    let native = refused.is_native().then(|| format!("{name}:cells=native"));
    let texts = native
        .as_deref()
        .into_iter()
        .chain([name])
        .chain(SUGGESTIONS);
    texts
        .filter_map(|text| text.parse().ok())
        .find(|spec| Fit::new(spec, place).is_ok())
        .unwrap_or_default()
}
