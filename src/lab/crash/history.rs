//! A recording as steps, and each step as the effects that a cut may keep or lose.

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use rustc_hash::FxHashMap;

use super::digest::Digester;
use crate::lab::recording::{Attributes, Entry, FileId, Tree};

/// A place in [`History::effects`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct EffectId(pub usize);

/// The least that reaches the disk in one piece.
pub(super) enum Change {
    /// Names that change together. [`History::bindings`] has what they become.
    Names(Vec<Entry>),
    /// Part of the step's write.
    Bytes(Range<u64>),
    Zeros(Range<u64>),
    /// The size becomes at least this.
    Grow(u64),
    Truncate(u64),
    Attributes(Box<Attributes>),
    Xattr(Box<(OsString, Option<Vec<u8>>)>),
}

pub(super) struct Effect {
    pub step: usize,
    pub file: FileId,
    pub change: Change,
    /// Earlier effects, without which this one is lost too.
    pub needs: Vec<EffectId>,
    /// The step that makes it safe, if one does.
    pub synced_by: Option<usize>,
}

impl Effect {
    /// Whether a cut after this many steps may lose it.
    pub fn at_risk(&self, cut: usize) -> bool {
        self.step < cut && self.synced_by.is_none_or(|sync| cut <= sync)
    }
}

/// What a step does, as far as a report tells steps apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Action {
    Create,
    Link,
    Remove,
    Rename,
    Overwrite,
    Append,
    Store,
    Truncate,
    Allocate,
    SetAttributes,
    Sync,
    Print,
}

/// A call, or all that the command printed between two calls.
pub(super) struct Step {
    pub action: Action,
    pub program: Arc<str>,
    pub time: SystemTime,
    pub file: Option<FileId>,
    /// The name that it makes or removes, or else the one that its file had then.
    pub path: PathBuf,
    /// Where a rename came from.
    pub from: Option<PathBuf>,
    /// A write's offset and bytes.
    pub written: (u64, Vec<u8>),
    pub effects: Range<usize>,
    /// How many bytes the command had printed after it.
    pub printed: usize,
}

/// All that is needed to build any state of a recording under one model.
pub struct History {
    pub(super) steps: Vec<Step>,
    pub(super) effects: Vec<Effect>,
    /// The tree before each step, and after the last. No node is ever dropped from them.
    pub(super) trees: Vec<Tree>,
    /// Each node's effects, but for those on names.
    pub(super) by_file: FxHashMap<FileId, Vec<EffectId>>,
    /// What each name is made to lead to.
    pub(super) bindings: FxHashMap<Entry, Vec<(EffectId, Option<FileId>)>>,
    /// The second name of each new file that got one. The first was then only a temporary one.
    pub(super) lasting_names: FxHashMap<FileId, Option<PathBuf>>,
    pub(super) output: Vec<u8>,
    pub(super) digester: Digester,
}

impl History {
    pub(super) fn effect(&self, id: EffectId) -> &Effect {
        &self.effects[id.0]
    }

    pub(super) fn effects_of(&self, step: usize) -> impl Iterator<Item = EffectId> + use<> {
        self.steps[step].effects.clone().map(EffectId)
    }

    /// How many effects the first `cut` steps have.
    pub(super) fn effects_before(&self, cut: usize) -> usize {
        self.steps[..cut].last().map_or(0, |step| step.effects.end)
    }

    /// The effects that a cut after this many steps may lose.
    pub(super) fn at_risk(&self, cut: usize) -> impl Iterator<Item = EffectId> {
        let made = (0..self.effects_before(cut)).map(EffectId);
        made.filter(move |&id| self.effect(id).at_risk(cut))
    }
}
