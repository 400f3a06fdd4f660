//! How much wear a format's error correction bears, on a chip whose errors grow with wear.
//!
//! It is measured: slots are written by their own code, and read through the emulator's errors at
//! one wear after another. The figure compares codes and ECCs under that model. It is no rating,
//! as a product must lose far fewer reads than can be counted here.

use fastrand::Rng;

use crate::code::CodeSpec;
use crate::ftl::Plan;
use crate::nand::{BlockId, Cause, Chip, ChipSpec, Profile};
use crate::slot::lifetime::TAG;
use crate::slot::{Draft, Page, Recipe, SlotAddr, Slots};
use crate::{Error, Result};

/// The ECC is spent once one read in this many fails.
pub const READS_FOR_EACH_LOSS: u32 = 100;
/// Failures rise so steeply with wear that ten of them place the limit to a few percent.
const LOSSES: u32 = 10;
/// How many times the rated endurance is searched.
pub const REACH: u32 = 10;
/// The halvings of that range, which leave a quarter of a percent of the endurance.
const STEPS: u32 = 12;

/// The erases of a block after which the weakest of the plan's codes loses reads. `None` if the
/// chip has no errors, or if none does within [`REACH`] times its endurance.
pub fn tolerated_erases(plan: &Plan, seed: u64) -> Result<Option<u32>> {
    let (profile, label) = (&plan.spec.profile, &plan.label);
    if profile.error_rate_new.is_none() {
        return Ok(None);
    }
    // Under a rewrite code, the journal's pages are still plain ones.
    let journal = label.code.is_rewrite().then_some(&CodeSpec::None);
    let codes = label.lent.iter().map(|lent| &lent.0).chain(journal);
    let reach = profile.endurance.saturating_mul(REACH);
    let mut limit = reach;
    for code in codes.chain([&label.code]) {
        let sample = Sample::new(profile, code, label.recipe, seed)?;
        if sample.survives(limit)? {
            continue;
        }
        let mut safe = 0;
        for _ in 0..STEPS {
            let middle = safe + (limit - safe) / 2;
            match sample.survives(middle)? {
                true => safe = middle,
                false => limit = middle,
            }
        }
        limit = safe;
    }
    Ok((limit < reach).then_some(limit))
}

/// A block of random data under one code.
struct Sample<'a> {
    profile: &'a Profile,
    slots: Slots,
    cells: Vec<Vec<u8>>,
}

fn slot(index: u32) -> SlotAddr {
    SlotAddr {
        block: BlockId(0),
        index,
    }
}

/// One block that never fails, and always has the errors of one that was erased so often.
fn worn_block(profile: &Profile, erases: u32) -> Result<Chip> {
    let profile = Profile {
        error_rate_new: profile.error_rate(erases, 0),
        ..profile.flawless()
    };
    Chip::in_memory(ChipSpec {
        profile,
        blocks: 1,
        limit_lifted: true,
    })
}

impl<'a> Sample<'a> {
    fn new(profile: &'a Profile, code: &CodeSpec, recipe: Recipe, seed: u64) -> Result<Self> {
        let slots = Slots::new(code, profile, recipe).map_err(Error::Invalid)?;
        let mut rng = Rng::with_seed(seed);
        let random = |_| (0..profile.page_size).map(|_| rng.u8(..)).collect();
        let pages: Vec<Page> = (0..slots.per_block()).map(random).collect();
        let draft = |(index, data)| Draft {
            at: slot(index),
            tag: TAG,
            data,
        };
        let drafts: Vec<Draft<'_>> = (0..).zip(&pages).map(draft).collect();
        // An erased slot refuses no write.
        let cells = slots.encode(&worn_block(profile, 0)?, &drafts)?;
        let cells = cells.into_iter().flatten().collect();
        Ok(Self {
            profile,
            slots,
            cells,
        })
    }

    fn survives(&self, erases: u32) -> Result<bool> {
        let mut chip = worn_block(self.profile, erases)?;
        let (mut page, mut reads, mut losses) = (vec![0; self.profile.page_size], 0, 0);
        while reads < LOSSES * READS_FOR_EACH_LOSS {
            // Each erase draws new errors.
            chip.erase(BlockId(0))?;
            for (index, cells) in (0..).zip(&self.cells) {
                self.slots
                    .program(&mut chip, slot(index), cells, true, Cause::Data)?;
            }
            for (index, cells) in (0..).zip(&self.cells) {
                let tag = self.slots.detached_tag(cells).unwrap_or_default();
                reads += 1;
                losses += u32::from(
                    self.slots
                        .read(&chip, slot(index), tag, &mut page)?
                        .is_none(),
                );
                if losses == LOSSES {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
