//! One outcome of a cut, and the tree that it leaves.
//!
//! That is the tree of an orderly stop at the same step, with the lost effects taken out. So it
//! costs those effects and their neighbours, whatever the size of the tree or the file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use rangemap::RangeSet;

use super::history::{Change, EffectId, History};
use crate::lab::recording::{Content, FileId, PAGE, Tree};
use crate::{Error, Result};

/// A cut, and what it loses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// How many steps were done.
    pub(super) cut: usize,
    /// Runs of effects, in order and all at risk. The effects that need them are lost too.
    dropped: Vec<Range<usize>>,
}

impl State {
    /// A cut that loses nothing.
    pub(super) fn prefix(cut: usize) -> Self {
        let dropped = Vec::new();
        Self { cut, dropped }
    }

    pub(super) fn dropped(&self) -> impl Iterator<Item = EffectId> {
        self.dropped.iter().cloned().flatten().map(EffectId)
    }
}

fn pages(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

impl History {
    /// A cut that loses those of `effects` that are at risk then.
    pub(super) fn state(&self, cut: usize, effects: impl IntoIterator<Item = EffectId>) -> State {
        let at_risk = effects
            .into_iter()
            .filter(|&id| self.effect(id).at_risk(cut));
        let mut dropped: Vec<_> = at_risk.collect();
        dropped.sort_unstable();
        let runs = dropped.chunk_by(|a, b| a.0 + 1 == b.0);
        let dropped = runs.map(|run| run[0].0..run[0].0 + run.len()).collect();
        State { cut, dropped }
    }

    /// All that `state` loses, in order.
    pub(super) fn lost(&self, state: &State) -> Vec<EffectId> {
        let Some(EffectId(first)) = state.dropped().next() else {
            return Vec::new();
        };
        let made = first..self.effects_before(state.cut);
        let mut lost = vec![false; made.len()];
        state.dropped().for_each(|id| lost[id.0 - first] = true);
        for id in made.clone() {
            let mut needs = self.effects[id].needs.iter();
            lost[id - first] |= needs.any(|need| need.0 >= first && lost[need.0 - first]);
        }
        made.filter(|id| lost[id - first]).map(EffectId).collect()
    }

    /// What the command had printed by the cut.
    pub fn printed(&self, state: &State) -> &[u8] {
        &self.output[..self.steps[..state.cut]
            .last()
            .map_or(0, |step| step.printed)]
    }

    /// Gives `file` the effects before `made` that are not among its `lost` ones.
    fn rebuild(
        &self,
        tree: &mut Tree,
        file: FileId,
        lost: &[EffectId],
        made: usize,
    ) -> io::Result<()> {
        let changed = lost.iter().filter_map(|&id| match &self.effect(id).change {
            Change::Bytes(bytes) | Change::Zeros(bytes) => Some(pages(bytes)),
            Change::Truncate(size) => Some(pages(&(*size..u64::MAX))),
            _ => None,
        });
        let changed: RangeSet<u64> = changed.collect();
        let first = self.effect(lost[0]).step;
        let mut node = self.trees[first]
            .node(file)
            .expect("it was there to change")
            .clone();
        let (mut size, mut time) = (node.content.size(), node.mtime);
        let (all, from) = (&self.by_file[&file], self.steps[first].effects.start);
        let since =
            &all[all.partition_point(|id| id.0 < from)..all.partition_point(|id| id.0 < made)];
        let kept = since.iter().filter(|id| lost.binary_search(id).is_err());
        let mut writes: Vec<(usize, Range<u64>)> = Vec::new();
        let flush = |writes: &mut Vec<(usize, Range<u64>)>, content: &mut Content| {
            writes.drain(..).try_for_each(|(step, range)| {
                let (offset, bytes) = &self.steps[step].written;
                content.write(
                    range.start,
                    &bytes[(range.start - offset) as usize..(range.end - offset) as usize],
                )
            })
        };
        for effect in kept.map(|&id| self.effect(id)) {
            match &effect.change {
                Change::Bytes(range) if changed.overlaps(&pages(range)) => {
                    match writes.last_mut() {
                        // Neighbouring sectors are written in one go.
                        Some((step, last)) if (*step, last.end) == (effect.step, range.start) => {
                            last.end = range.end
                        }
                        _ => writes.push((effect.step, range.clone())),
                    }
                }
                Change::Bytes(_) | Change::Names(_) => {}
                Change::Zeros(range) => {
                    flush(&mut writes, &mut node.content)?;
                    node.content.zero(range.clone())?
                }
                Change::Grow(to) => size = size.max(*to),
                Change::Truncate(to) => {
                    flush(&mut writes, &mut node.content)?;
                    node.content.resize(*to)?;
                    size = *to;
                }
                Change::Attributes(set) => node.set(set),
                Change::Xattr(xattr) => node.set_xattr(&xattr.0, xattr.1.as_deref()),
            }
            time = self.steps[effect.step].time;
        }
        flush(&mut writes, &mut node.content)?;
        let whole = tree.edit(file, time);
        (whole.perm, whole.uid, whole.gid) = (node.perm, node.uid, node.gid);
        (whole.xattrs, whole.mtime) = (node.xattrs, time);
        changed
            .into_iter()
            .for_each(|pages| whole.content.take_pages(&node.content, pages));
        whole.content.resize(size)
    }

    /// The files that `state` leaves.
    pub fn build(&self, state: &State) -> Result<Tree> {
        let (mut tree, made) = (
            self.trees[state.cut].clone(),
            self.effects_before(state.cut),
        );
        let (lost, mut names, mut files) = (
            self.lost(state),
            BTreeSet::new(),
            BTreeMap::<_, Vec<_>>::new(),
        );
        for &id in &lost {
            match &self.effect(id).change {
                Change::Names(entries) => names.extend(entries),
                _ => files.entry(self.effect(id).file).or_default().push(id),
            }
        }
        for at in names {
            let mut bindings = self.bindings[at].iter();
            let last = bindings.rfind(|(id, _)| id.0 < made && lost.binary_search(id).is_err());
            let file = last.map_or_else(|| self.trees[0].lookup(at), |&(_, file)| file);
            tree.bind(at, file, self.steps[state.cut - 1].time);
        }
        for (file, lost) in files {
            let rebuilt = self.rebuild(&mut tree, file, &lost, made);
            rebuilt.map_err(|error| Error::host(&std::env::temp_dir())(error))?;
        }
        Ok(tree)
    }

    /// The [`tree_digest`](super::tree_digest) of what `state` leaves.
    pub fn tree_digest(&self, state: &State) -> Result<u128> {
        Ok(self.digester.digest(&self.build(state)?))
    }

    /// Equal for states that a checker cannot tell apart.
    pub(super) fn identity(&self, state: &State) -> Result<(u128, usize)> {
        Ok((self.tree_digest(state)?, self.printed(state).len()))
    }

    /// The cut at the end of the recording that loses nothing.
    pub(super) fn last_state(&self) -> State {
        State::prefix(self.steps.len())
    }
}
