//! The difference of two snapshots: what happened between them.

use super::{Period, Snapshot};
use crate::wear::blame::Ranking;

impl Snapshot {
    /// Counts from `earlier` on. Bad blocks, life used and the cells stay as they are now.
    ///
    /// The error says what is wrong with `earlier`, as the rest of a sentence about it.
    pub fn since(mut self, earlier: &Self) -> Result<Self, &'static str> {
        if earlier.since {
            return Err("is itself a difference; save one without --since");
        }
        let differ = |a: &Option<String>, b: &Option<String>| a.is_some() && b.is_some() && a != b;
        if self.chip != earlier.chip
            || self.blocks.len() != earlier.blocks.len()
            || differ(&self.code_spec, &earlier.code_spec)
            || differ(&self.ftl, &earlier.ftl)
        {
            return Err("is from another image: its chip, code or mapping differs");
        }
        if differ(&self.image_id, &earlier.image_id) {
            return Err(
                "is from another image, or from before a new format; if this image is \
                 a copy of that one, delete the line with \"image_id\"",
            );
        }
        self.subtract(earlier)
            .ok_or("has higher counts than the image, so it is no earlier state of it")?;
        self.since = true;
        self.derive();
        self.narrow_mount(earlier);
        Ok(self)
    }

    /// A snapshot from before the mount has no time and no blame, and then the mount's stand.
    fn narrow_mount(&mut self, earlier: &Self) {
        if let (Some(now), Some(then), Some(mut used)) =
            (self.time_ms, earlier.time_ms, self.odometer)
            && now > then
        {
            // Each mount leaves blocks partly blank, which only the erases show.
            let starts = [&*self, earlier].map(|it| it.mount.as_ref().map(|it| it.started_ms));
            if starts[0] != starts[1] {
                let erased = used.erases.saturating_mul(self.chip.pages_per_block.into());
                used.pages_spent = used.pages_spent.max(erased);
            }
            self.set_rate(Period::Snapshot, used, (now - then) as f64 / 1e3);
        }
        let (Some(mount), Some(before)) = (&mut self.mount, &earlier.mount) else {
            return;
        };
        if mount.started_ms == before.started_ms {
            let since = |now: &Option<Ranking>, then: &Option<Ranking>| {
                Some(
                    now.as_ref()?
                        .since(then.as_ref().unwrap_or(&Ranking::default())),
                )
            };
            self.files = since(&self.files, &earlier.files);
            self.folders = since(&self.folders, &earlier.folders);
            self.programs = since(&self.programs, &earlier.programs);
        }
    }

    fn subtract(&mut self, earlier: &Self) -> Option<()> {
        self.host = self.host.minus(earlier.host)?;
        self.flash = self.flash.minus(earlier.flash)?;
        self.causes = self.causes.minus(earlier.causes)?;
        self.cache = self.cache.minus(earlier.cache)?;
        self.journal = self.journal.minus(earlier.journal)?;
        self.slots = self.slots.minus(earlier.slots)?;
        self.errors = self.errors.minus(earlier.errors)?;
        let (now, then) = (&mut self.compression, &earlier.compression);
        now.offered_bytes = now.offered_bytes.checked_sub(then.offered_bytes)?;
        now.packed_bytes = now.packed_bytes.checked_sub(then.packed_bytes)?;
        let odometers = self.odometer.zip(earlier.odometer);
        self.odometer = odometers.map(|(now, then)| now.since(then));
        for (block, earlier) in self.blocks.iter_mut().zip(&earlier.blocks) {
            block.erases = block.erases.checked_sub(earlier.erases)?;
            block.programs = block.programs.checked_sub(earlier.programs)?;
            block.reprograms = block.reprograms.checked_sub(earlier.reprograms)?;
        }
        Some(())
    }
}
