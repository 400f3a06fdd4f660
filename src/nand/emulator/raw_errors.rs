//! Errors that grow with a block's wear and with its reads, if the profile asks for them.
//!
//! They are a model, and no measurement. Blank cells of a programmed page read as charged, in an
//! order that follows from the page and its erase count. So a run repeats, and a page's errors
//! only grow until its block is erased.

use std::borrow::Cow;

use fastrand::Rng;

use super::{Chip, RECORD_COUNTERS, record};
use crate::Result;
use crate::nand::{PageAddr, Profile};

/// Beyond this, no ECC helps, and more errors would only take time.
const MAX_RATE: f64 = 0.05;

/// The wrong bits for each bit read. Wear raises them geometrically, and reads in proportion.
fn error_rate(profile: &Profile, new: f64, erases: u32, reads: u32) -> f64 {
    let wear = f64::from(erases) / f64::from(profile.endurance);
    let growth = (profile.error_rate_worn.unwrap_or(new) / new).powf(wear);
    let doublings = (profile.disturb_reads).map_or(0.0, |all| f64::from(reads) / f64::from(all));
    (new * growth * (1.0 + doublings)).min(MAX_RATE)
}

impl Profile {
    /// The wrong bits for each bit read from a block of this wear, if the chip has errors.
    pub fn error_rate(&self, erases: u32, reads: u32) -> Option<f64> {
        Some(error_rate(self, self.error_rate_new?, erases, reads))
    }

    /// The same chip without errors, and with the most endurance that a profile allows.
    pub fn flawless(&self) -> Self {
        Self {
            endurance: 100_000_000,
            error_rate_new: None,
            error_rate_worn: None,
            disturb_reads: None,
            ..self.clone()
        }
    }
}

impl Chip {
    pub(super) fn add_raw_errors(&self, at: PageAddr, cells: &mut Cow<'_, [u8]>) -> Result<()> {
        let Some(new) = self.profile().error_rate_new else {
            return Ok(());
        };
        let words = self.file.backing.bytes(self.spec().record(at.block))?;
        let reads =
            record::word(&words, record::READS).saturating_add(self.file.note_read(at.block));
        if words[RECORD_COUNTERS + at.page as usize] == 0 {
            return Ok(());
        }
        let (erases, bits) = (record::word(&words, record::ERASES), 8 * cells.len());
        let page = u64::from(at.block.0) << 12 | u64::from(at.page);
        let mut rng = Rng::with_seed(page ^ u64::from(erases) << 33).fork();
        // Half of the cells that are struck have charge already, if the data is random.
        let mut strikes = 2.0 * error_rate(self.profile(), new, erases, reads) * bits as f64;
        loop {
            strikes += (1.0 - rng.f64()).ln();
            if strikes <= 0.0 {
                return Ok(());
            }
            let cell = rng.u32(..bits as u32) as usize;
            cells.to_mut()[cell / 8] |= 1 << (cell % 8);
        }
    }
}
