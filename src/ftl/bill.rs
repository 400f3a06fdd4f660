//! The bytes of flash that each payer has used. Moves, checkpoints and erases are nobody's:
//! they grow with what everybody writes.

use rustc_hash::FxHashMap;

use crate::ftl::page::Payer;

/// Who pays for some bytes of flash, and how they came to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Charge {
    pub payer: Payer,
    /// Who asked for the commit that carried them. Bytes in slots have none.
    pub asker: Option<Payer>,
}

#[derive(Default)]
pub(crate) struct Bill {
    costs: FxHashMap<Charge, u64>,
    /// About how many bytes each payer has in the commit that is being built.
    logged: Vec<(Payer, usize)>,
}

impl Bill {
    fn add(&mut self, payer: Payer, asker: Option<Payer>, bytes: usize) {
        if payer != Payer::default() {
            *self.costs.entry(Charge { payer, asker }).or_default() += bytes as u64;
        }
    }

    /// For bytes in slots.
    pub fn charge(&mut self, payer: Payer, bytes: usize) {
        self.add(payer, None, bytes);
    }

    pub fn note_logged(&mut self, payer: Payer, bytes: usize) {
        match self.logged.last_mut() {
            _ if payer == Payer::default() => {}
            Some((last, sum)) if *last == payer => *sum += bytes,
            _ => self.logged.push((payer, bytes.max(1))),
        }
    }

    /// Shares out a commit that has `content` bytes and uses up `flash`. The padding is charged
    /// to whoever asked for the commit, as it would have waited for more otherwise.
    pub fn settle(&mut self, content: usize, flash: usize, asker: Payer) {
        let logged = std::mem::take(&mut self.logged);
        let total: usize = logged.iter().map(|(_, bytes)| bytes).sum();
        let shared = match asker == Payer::default() {
            true => flash,
            false => content.min(total).min(flash),
        };
        for (payer, bytes) in logged {
            self.add(payer, Some(asker), shared * bytes / total);
        }
        self.add(asker, Some(asker), flash - shared);
    }

    pub fn take(&mut self) -> Vec<(Charge, u64)> {
        self.costs.drain().collect()
    }
}
