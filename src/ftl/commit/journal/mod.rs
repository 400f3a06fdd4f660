//! The journal: it makes records durable, in order, and gives them back after any cut.
//!
//! A journal is a chain of blocks that starts with a label and a checkpoint of the whole state.
//! It knows nothing of pages or mappings. When [`Journal::commit`] returns, the commit survives a
//! cut and a crash of the host.
//!
//! An unmount also brings a second chain, the copy, up to date, so that the state is on the chip
//! twice. The next mount goes on with both. After a cut it cannot, since a page that looks blank
//! may have been torn, and begins a new journal.

mod chain;
mod displaced;
mod frame;
mod heads;
mod manifest;
mod recover;
mod replay;
mod tail;

use crate::error::Damage;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::Pool;
use crate::ftl::format::label::{Head, Label};
use crate::ftl::space::JournalLimits;
use crate::ftl::table::Snapshot;
use crate::ftl::table::record::{self, Stamp};
use crate::nand::{BlockId, Counter, FORMAT_VERSION};
use crate::slot::FrameCodec;
use crate::{Error, Result};
use chain::{Chain, Cost, Encoding};
pub(crate) use displaced::recover_displaced;
use heads::Labels;
pub(crate) use manifest::{Manifest, Relocation};
pub(crate) use recover::{Found, Recovered, recover};
pub(crate) use replay::Sink;
use tail::Tail;

/// The state above the journal, as records.
pub(crate) trait Source {
    /// The records that make the whole state from nothing.
    fn snapshot(&self, media: &Media) -> Snapshot<'_>;

    fn limits(&self, pool: &Pool) -> JournalLimits;
}

pub(crate) struct Journal {
    encoding: Encoding,
    label: Label,
    labels: Labels,
    main: Option<Chain>,
    /// With the records that it lacks.
    copy: Option<(Chain, Vec<u8>)>,
    /// Blocks that recovery might read, and that the next checkpoint frees.
    stale: Vec<BlockId>,
    phase: Phase,
    /// What may be torn, and must be made certain before the first erase: the end of `main`, and
    /// the first blocks of newer journals.
    uncertain: Option<(Tail, Vec<BlockId>)>,
}

/// Where a journal is in the life of its mount.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It is as an unmount left it, and can go on.
    Resumable,
    /// It cannot go on, as after a cut, or there is none yet. The first change begins a new one.
    Ended,
    /// Recovery had to correct much, or to fall back on the copy. A new one is due, even without
    /// a change.
    Strained,
    /// This mount writes to it, and an empty commit follows the last one that held anything.
    Sealed,
    /// This mount writes to it. Nothing follows the last commit, so damage to that would look
    /// like a cut.
    Unsealed,
}

impl Found {
    /// The blocks that must not be used for anything else.
    pub fn blocks(&self) -> Vec<BlockId> {
        let chains = [Some(&self.chain), self.copy.as_ref()];
        chains.into_iter().flatten().flat_map(Chain::held).collect()
    }
}

impl Journal {
    /// Without anything `found`, it is that of a blank chip.
    pub fn new(label: Label, frames: FrameCodec, found: Option<Found>) -> Self {
        let level = label.compression.level();
        let mut journal = Self {
            encoding: Encoding { frames, level },
            label,
            labels: Labels::default(),
            main: None,
            copy: None,
            stale: Vec::new(),
            phase: Phase::Ended,
            uncertain: None,
        };
        if let Some(found) = found {
            journal.labels = Labels::found(&found);
            journal.phase = match found {
                Found { strained: true, .. } => Phase::Strained,
                Found {
                    resumable: true, ..
                } => Phase::Resumable,
                _ => Phase::Ended,
            };
            let aborted = found.aborted.iter().map(|&(block, _)| block);
            journal.uncertain = found.tail.map(|tail| (tail, aborted.collect()));
            journal.main = Some(found.chain);
            journal.copy = found.copy.map(|copy| (copy, Vec::new()));
        }
        journal
    }

    /// The number of the journal that takes the commits.
    pub fn epoch(&self) -> Option<u32> {
        self.main.as_ref().map(|main| main.epoch)
    }

    /// Whether recovery might read the block.
    pub fn holds(&self, block: BlockId) -> bool {
        let mut chains = self
            .main
            .iter()
            .chain(self.copy.as_ref().map(|(copy, _)| copy));
        chains.any(|chain| chain.blocks.contains(&block)) || self.stale.contains(&block)
    }

    pub fn has_begun(&self) -> bool {
        matches!(self.phase, Phase::Sealed | Phase::Unsealed)
    }

    pub fn is_unsealed(&self) -> bool {
        self.phase == Phase::Unsealed
    }

    pub fn is_strained(&self) -> bool {
        self.phase == Phase::Strained
    }

    /// Comes before a mount's first program or erase. Says whether the chip is sure to be as the
    /// last unmount left it.
    pub fn begin(&mut self, media: &mut Media, source: &dyn Source) -> Result<bool> {
        let uncertain = self.uncertain.take();
        if let Some((tail, aborted)) = &uncertain {
            tail.firm(media)?;
            aborted
                .iter()
                .try_for_each(|&head| tail::end_aborted(media, head))?;
        }
        let resumed = match self
            .main
            .as_mut()
            .filter(|_| self.phase == Phase::Resumable)
        {
            Some(main) => main.reopen(media)?,
            None => false,
        };
        if resumed {
            if let Some((copy, _)) = &mut self.copy
                && !copy.reopen(media)?
            {
                self.drop_copy(&mut media.pool);
            }
            media.chip.flush()?;
            self.purge(media)?;
        } else {
            if let Some((tail, _)) = uncertain {
                tail.end_chain(media)?;
                media.chip.flush()?;
            }
            self.main.iter_mut().for_each(|main| main.broken = true);
            self.checkpoint(media, source)?;
        }
        self.phase = Phase::Sealed;
        Ok(resumed)
    }

    /// Gives up the copy, which the next unmount makes anew. Says whether there was one.
    pub fn drop_copy(&mut self, pool: &mut Pool) -> bool {
        self.copy
            .take()
            .map(|(copy, _)| copy.release(pool))
            .is_some()
    }

    fn purge(&mut self, media: &mut Media) -> Result<()> {
        let chains = self
            .main
            .iter()
            .chain(self.copy.as_ref().map(|(copy, _)| copy));
        let keep: Vec<BlockId> = chains
            .filter_map(|chain| chain.blocks.first().copied())
            .collect();
        self.labels.purge(media, &self.encoding.frames, &keep)
    }

    /// Appends to the main chain, if it may grow by that much.
    fn append(
        &mut self,
        media: &mut Media,
        records: &[u8],
        limits: JournalLimits,
        limited: bool,
    ) -> Result<Option<Cost>> {
        let Some(main) = self
            .main
            .as_mut()
            .filter(|main| !limited || !main.is_bloated())
        else {
            return Ok(None);
        };
        let (limit, reserve) = match limited {
            true => (limits.longest(main.checkpoint_blocks), limits.floor),
            false => (u32::MAX, 0),
        };
        let cost = main.append(media, &self.encoding, &[records], limit, reserve)?;
        if cost.is_some() {
            media.chip.flush()?;
            self.phase = match records {
                [] => Phase::Sealed,
                _ => Phase::Unsealed,
            };
        }
        Ok(cost)
    }

    /// Makes `records` durable, or else a checkpoint that includes them, which costs `None`.
    /// If failed blocks leave no room for that, it calls `final_records` for one more commit.
    pub fn commit(
        &mut self,
        media: &mut Media,
        records: &[u8],
        source: &dyn Source,
        final_records: impl FnOnce(&mut Pool) -> Vec<u8>,
    ) -> Result<Option<Cost>> {
        let limits = source.limits(&media.pool);
        if let Some((_, lacking)) = &mut self.copy {
            // Beyond this, a new copy is cheaper.
            match lacking.len() + records.len() <= media.chip.profile().block_size() as usize / 2 {
                true => record::join(lacking, records),
                false => drop(self.drop_copy(&mut media.pool)),
            }
        }
        if let Some(cost) = self.append(media, records, limits, true)? {
            return Ok(Some(cost));
        }
        match self.checkpoint(media, source) {
            Err(Error::WornOut) => {
                let mut records = records.to_vec();
                record::join(&mut records, &final_records(&mut media.pool));
                Ok(Some(
                    self.append(media, &records, limits, false)?
                        .ok_or(Error::WornOut)?,
                ))
            }
            done => done.map(|()| None),
        }
    }

    /// Writes a label, the whole state, and `second` as a commit that confirms it: with that
    /// there, a gap is damage and no cut. `None` if the chip has no room for it.
    fn start_chain(
        &mut self,
        media: &mut Media,
        source: &dyn Source,
        copy: bool,
        second: &[u8],
    ) -> Result<Option<Chain>> {
        // A copy that a mount overlooked would go without its marker, and pass for the present.
        while let Some(block) = self.labels.choose(media, &self.encoding.frames, copy)? {
            let epoch = self
                .labels
                .epoch
                .checked_add(1)
                .ok_or(Damage::Malformed("the label's epoch"))?;
            self.labels.epoch = epoch;
            media.pool.give_to_journal(block);
            if !media.erase(block)? {
                continue;
            }
            media.pool.spend(block);
            self.labels.add(block);
            let (version, label) = (FORMAT_VERSION, self.label.clone());
            let written = Head {
                block,
                version,
                epoch,
                copy,
                label,
            }
            .write(&mut *media.chip);
            if media.retire_on_failure(written)?.is_none() {
                continue;
            }
            let (mut chain, bad) = (
                Chain::new(epoch, block, media.chip.profile()),
                media.pool.sums().bad,
            );
            let reserve = if copy {
                source.limits(&media.pool).reserve
            } else {
                0
            };
            source.snapshot(media).with_parts(|first| -> Result<()> {
                for records in [first, &[second]] {
                    if chain
                        .append(media, &self.encoding, records, u32::MAX, reserve)?
                        .is_none()
                    {
                        break;
                    }
                    chain.checkpoint_blocks = chain.blocks.len() as u32;
                    media.chip.flush()?;
                }
                Ok(())
            })?;
            if chain.commits == 2 {
                return Ok(Some(chain));
            }
            // It may be whole although a program failed, so its label goes before its blocks do.
            let stands = !media.erase(block)? && Head::read(&*media.chip, block)?.is_some();
            match stands && !copy {
                true => self.stale.extend(chain.held()),
                false => chain.release(&mut media.pool),
            }
            if media.pool.sums().bad == bad {
                break;
            }
        }
        Ok(None)
    }

    /// Begins a new journal, and frees the old one. After [`Error::WornOut`], the old one stands.
    pub fn checkpoint(&mut self, media: &mut Media, source: &dyn Source) -> Result<()> {
        self.drop_copy(&mut media.pool);
        loop {
            let chain = self
                .start_chain(media, source, false, &[])?
                .ok_or(Error::WornOut)?;
            let head = chain.blocks[0];
            self.stale
                .extend(self.main.replace(chain).iter().flat_map(Chain::held));
            let hidden = self.labels.hide(media, head);
            self.purge(media)?;
            if hidden {
                media.chip.flush()?;
            }
            if !self.labels.hide(media, head) {
                break;
            }
            self.main.iter_mut().for_each(|main| main.broken = true);
        }
        self.stale
            .drain(..)
            .for_each(|block| media.pool.release(block));
        self.labels.note_finished();
        self.phase = Phase::Sealed;
        media.chip.add(Counter::Checkpoints, 1);
        Ok(())
    }

    /// Whether a checkpoint would give blocks back that it has borrowed.
    pub fn is_overgrown(&self, limits: JournalLimits) -> bool {
        self.main
            .as_ref()
            .is_some_and(|main| main.blocks.len() as u32 > limits.unborrowed)
    }

    /// Brings the copy up to date, and ends it with `last`. It is a precaution, which a chip
    /// without room goes without.
    fn close_copy(&mut self, media: &mut Media, source: &dyn Source, last: &[u8]) -> Result<()> {
        let limits = source.limits(&media.pool);
        if let Some((copy, lacking)) = &mut self.copy {
            let limit = limits.longest(copy.checkpoint_blocks);
            record::join(lacking, last);
            if copy
                .append(media, &self.encoding, &[lacking], limit, limits.reserve)?
                .is_none()
            {
                self.drop_copy(&mut media.pool);
            }
        }
        if self.copy.is_none() {
            self.copy = self
                .start_chain(media, source, true, last)?
                .map(|copy| (copy, Vec::new()));
        }
        // A marker needs a page of its own, so the frames of a block's last page are used up.
        for _ in 0..self.encoding.frames.per_page() {
            if let Some((copy, _)) = &mut self.copy
                && copy.marker(media.chip.profile()).is_none()
            {
                copy.append(media, &self.encoding, &[last], u32::MAX, limits.reserve)?;
            }
        }
        media.chip.flush()
    }

    /// Ends a mount whose changes are all committed. `last` gives the records of an unmount: for
    /// the copy without a pool, and for the main chain with it.
    pub fn close(
        &mut self,
        media: &mut Media,
        source: &dyn Source,
        last: impl Fn(Stamp, Option<&mut Pool>) -> Vec<u8>,
    ) -> Result<()> {
        for _ in 0..2 {
            let Some(&Chain { epoch, commits, .. }) = self.main.as_ref() else {
                break;
            };
            let stamp = Stamp { epoch, commits };
            self.close_copy(media, source, &last(stamp, None))?;
            // The records must know of the erase that they may cause, and a marker must fit after them.
            for _ in 0..self.encoding.frames.per_page() + 2 {
                let (records, limits) = (
                    last(stamp, Some(&mut media.pool)),
                    source.limits(&media.pool),
                );
                if self.append(media, &records, limits, true)?.is_none() {
                    break;
                }
                let has_marker = |main: &&mut Chain| main.marker(media.chip.profile()).is_some();
                let Some(main) = self.main.as_mut().filter(has_marker) else {
                    continue;
                };
                if !media.pool.has_changed() {
                    self.phase = Phase::Ended;
                    return Ok(());
                }
                // A mount could go on from here, so nothing may follow before the marker is durable.
                main.broken = !main.reopen(media)?;
                media.chip.flush()?;
            }
            match self.checkpoint(media, source) {
                // Everything is committed, and the next mount takes it for a cut.
                Err(Error::WornOut) => break,
                done => done?,
            }
        }
        self.phase = Phase::Ended;
        Ok(())
    }
}
