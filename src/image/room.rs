//! Finds a `--size` or `--capacity` at which a tree fits, for `pack`'s error. Each was tried first.

use crate::fs::capacity;
use crate::ftl::Plan;
use crate::units::format_size;
use crate::{FormatOptions, Result};

const MIB: u64 = 1 << 20;

pub(super) fn resized(options: &FormatOptions, size: u64) -> Result<Plan> {
    FormatOptions {
        size,
        ..options.clone()
    }
    .plan()
}

fn offered(plan: &Plan) -> u64 {
    capacity(&plan.spec.profile, &plan.label)
}

pub(super) struct Search<'a> {
    /// The options under which the tree does not fit.
    pub options: &'a FormatOptions,
    /// The size of the largest chip.
    pub largest: u64,
    pub data_bytes: u64,
    /// The bytes that the tree takes under a plan, before compression, if it fits.
    pub dry_run: &'a mut dyn FnMut(&Plan) -> Result<Option<u64>>,
}

impl Search<'_> {
    /// The message for a tree that does not fit.
    pub fn advice(mut self, dir: &str) -> Result<String> {
        let (size, largest) = (self.options.size, format_size(self.largest));
        let too_large = format!("{dir} is too large even for the largest such chip, of {largest}");
        let Some(taken) = self.taken()? else {
            return Ok(too_large);
        };
        // Another order of allocation may take a few more nodes.
        let offer = self.capacity_for(taken + taken / 64);
        let fits_here = self.fits(size, Some(offer))?;
        let advice = match (&self.options.capacity, fits_here) {
            (Some(_), true) => Some(format!("it needs --capacity {offer}M")),
            (Some(_), false) => self
                .size_for(offer)?
                .map(|mib| format!("it needs --size {mib}M --capacity {offer}M")),
            (None, _) => self.size_that_backs(taken)?.map(|mib| match fits_here {
                true => format!(
                    "compressed, it fits with --capacity {offer}M; otherwise it needs --size {mib}M"
                ),
                false => format!("it needs --size {mib}M"),
            }),
        };
        let size = format_size(size);
        Ok(advice.map_or(too_large, |advice| {
            format!("a chip of {size} is too small for {dir} with these options; {advice}")
        }))
    }

    /// The plan for another size, and a capacity in MiB or else the one that the chip backs.
    fn plan(&self, size: u64, offer: Option<u64>) -> Result<Plan> {
        let capacity = offer.map(|mib| format!("{mib}M"));
        FormatOptions {
            size,
            capacity,
            ..self.options.clone()
        }
        .plan()
    }

    fn fits(&mut self, size: u64, offer: Option<u64>) -> Result<bool> {
        let plan = self.plan(size, offer);
        plan.map_or(Ok(false), |plan| Ok((self.dry_run)(&plan)?.is_some()))
    }

    /// The smallest chip of whole MiB, above `above` MiB, that backs `bytes` of files.
    fn smallest(&self, above: u64, bytes: u64) -> Option<(u64, Plan)> {
        let (mut low, mut high, mut found) = (above + 1, self.largest / MIB + 1, None);
        while low < high {
            let middle = low.midpoint(high);
            match self.plan(middle * MIB, None) {
                Ok(plan) if offered(&plan) >= bytes => {
                    (high, found) = (middle, Some((middle, plan)))
                }
                _ => low = middle + 1,
            }
        }
        found
    }

    /// The bytes that the tree takes, as a roomy chip shows.
    fn taken(&mut self) -> Result<Option<u64>> {
        let mut bytes = self.data_bytes;
        loop {
            bytes = bytes.saturating_mul(2).max(MIB);
            let (plan, last) = match self.smallest(self.options.size / MIB, bytes) {
                Some((_, plan)) => (plan, false),
                None => (self.plan(self.largest, None)?, true),
            };
            match (self.dry_run)(&plan)? {
                None if !last => bytes = offered(&plan),
                taken => return Ok(taken),
            }
        }
    }

    /// The least `--capacity`, in MiB, that leaves files `bytes`.
    fn capacity_for(&self, bytes: u64) -> u64 {
        let enough = |&mib: &u64| {
            let plan = self.plan(self.largest, Some(mib));
            plan.map_or(true, |plan| offered(&plan) >= bytes)
        };
        (bytes / MIB + 1..).find(enough).unwrap_or_default()
    }

    /// A size in MiB, close to the least, that holds the tree whatever its data.
    fn size_that_backs(&mut self, taken: u64) -> Result<Option<u64>> {
        let mut above = self.options.size / MIB;
        while let Some((mib, plan)) = self.smallest(above, taken) {
            if (self.dry_run)(&plan)?.is_some() {
                return Ok(Some(mib));
            }
            above = mib + mib / 256;
        }
        Ok(None)
    }

    /// A size in MiB that holds the compressed tree. Each try reads the data, so it stops within 6%.
    fn size_for(&mut self, offer: u64) -> Result<Option<u64>> {
        let (mut low, most) = (self.options.size / MIB, self.largest / MIB);
        let mut high = loop {
            let next = (2 * low).clamp(1, most);
            if next <= low {
                return Ok(None);
            }
            if self.fits(next * MIB, Some(offer))? {
                break next;
            }
            low = next;
        };
        while high - low > (high / 16).max(1) {
            let middle = low.midpoint(high);
            match self.fits(middle * MIB, Some(offer))? {
                true => high = middle,
                false => low = middle,
            }
        }
        Ok(Some(high))
    }
}
