//! Applies a model's rules to a recording: splits each call into effects, and works out which
//! effects each one needs and which sync makes it safe.

mod bytes;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use rustc_hash::FxHashMap;

use super::digest::Digester;
use super::history::{Action, Change, Effect, EffectId, History, Step};
use super::model::{Model, Rule};
use crate::lab::recording::{Call, Entry, Event, FileId, Node, Reader, SyncKind, Tree};
use crate::units::format_size;
use crate::{Error, FileKind, Result};

/// What a filesystem allocates, and the kernel writes back, in one piece.
const BLOCK: u64 = 4096;
/// The steps' bytes are held in memory, and their effects take about as much again.
const MOST_WRITTEN: u64 = 1 << 30;

/// What a node has that is not known to be safe.
#[derive(Default)]
struct Unsynced {
    /// What a sync of the node may keep.
    effects: Vec<EffectId>,
    /// The last write to each sector.
    sectors: BTreeMap<u64, EffectId>,
    /// The blocks that were freed.
    freed: Vec<(Range<u64>, EffectId)>,
    /// The size before the file began to grow, and the effect that has taken it furthest.
    growth: Option<(u64, EffectId)>,
}

struct Builder {
    rules: Vec<Rule>,
    history: History,
    /// The tree before the step that is being split.
    tree: Tree,
    unsynced: FxHashMap<FileId, Unsynced>,
    /// The last effect that ext4 would put into its journal.
    journal: Option<EffectId>,
    /// The last rename that took a folder elsewhere.
    folder_move: Option<EffectId>,
    /// All effects before this one are safe.
    all_safe: usize,
}

impl Builder {
    fn has(&self, rule: Rule) -> bool {
        self.rules.contains(&rule)
    }

    fn node(&self, file: FileId) -> &Node {
        self.tree
            .node(file)
            .expect("the reader has checked the call")
    }

    fn unsynced(&mut self, file: FileId) -> &mut Unsynced {
        self.unsynced.entry(file).or_default()
    }

    fn add(&mut self, file: FileId, change: Change, mut needs: Vec<EffectId>) -> EffectId {
        let id = EffectId(self.history.effects.len());
        if !self.has(Rule::Reordering) {
            needs.extend(id.0.checked_sub(1).map(EffectId));
        }
        if !matches!(change, Change::Names(_)) {
            self.history.by_file.entry(file).or_default().push(id);
            self.unsynced(file).effects.push(id);
        }
        self.history.effects.push(Effect {
            step: self.history.steps.len(),
            file,
            change,
            needs,
            synced_by: None,
        });
        id
    }

    fn add_to_journal(
        &mut self,
        file: FileId,
        change: Change,
        mut needs: Vec<EffectId>,
    ) -> EffectId {
        needs.extend(self.journal.filter(|_| self.has(Rule::JournalOrder)));
        let id = self.add(file, change, needs);
        *self.journal.insert(id)
    }

    /// Makes each entry lead to its node, or to none, in one effect.
    fn bind(&mut self, file: FileId, names: &[(&Entry, Option<FileId>)]) {
        let across = names.iter().any(|(at, _)| at.dir != names[0].0.dir);
        let is_folder = |file| {
            self.tree
                .node(file)
                .is_some_and(|node| node.kind == FileKind::Directory)
        };
        let moves_folder = across && names.iter().any(|(_, new)| new.is_some_and(is_folder));
        let mut needs = Vec::new();
        if self.has(Rule::NameOrder) {
            for (at, _) in names {
                let last = self.history.bindings.get(at).and_then(|all| all.last());
                needs.extend(last.map(|&(id, _)| id));
                let gone = |old: &FileId| {
                    is_folder(*old) && names.iter().all(|(_, new)| *new != Some(*old))
                };
                let emptied = self
                    .tree
                    .lookup(at)
                    .filter(gone)
                    .and_then(|old| self.unsynced.get(&old));
                needs.extend(emptied.iter().flat_map(|folder| &folder.effects));
            }
            // Out of order, two such moves could put folders inside each other.
            needs.extend(self.folder_move.filter(|_| moves_folder));
        }
        let change = Change::Names(names.iter().map(|&(at, _)| at.clone()).collect());
        let id = self.add_to_journal(file, change, needs);
        if moves_folder {
            self.folder_move = Some(id);
        }
        for &(at, new) in names {
            self.history
                .bindings
                .entry(at.clone())
                .or_default()
                .push((id, new));
            self.unsynced(at.dir).effects.push(id);
        }
        if self.has(Rule::JournalCommit) {
            self.unsynced(file).effects.push(id);
        }
    }

    /// Makes `effects` safe from this step on, with all that they need.
    fn keep(&mut self, mut effects: Vec<EffectId>) {
        while let Some(id) = effects.pop() {
            let effect = &mut self.history.effects[id.0];
            if effect.synced_by.is_none() {
                effect.synced_by = Some(self.history.steps.len());
                effects.extend(&effect.needs);
            }
        }
    }

    fn sync(&mut self, file: FileId, kind: &SyncKind) {
        let folder = self.node(file).kind == FileKind::Directory;
        if !self.has(if folder {
            Rule::FolderSync
        } else {
            Rule::FileSync
        }) {
            return;
        }
        let range = if self.has(Rule::RangeSync) {
            kind.range()
        } else {
            0..u64::MAX
        };
        let whole = !kind.data_only() || !self.has(Rule::DataSync);
        let mut unsynced = self.unsynced.remove(&file).unwrap_or_default();
        let freeing = |id: &EffectId| unsynced.freed.iter().any(|(_, other)| other == id);
        let covered = |id: &EffectId| {
            let effect = self.history.effect(*id);
            match &effect.change {
                Change::Truncate(_) => true,
                Change::Zeros(_) if freeing(id) => true,
                Change::Bytes(bytes) | Change::Zeros(bytes) => {
                    bytes.start < range.end && range.start < bytes.end
                }
                Change::Grow(size) => size.div_ceil(BLOCK) <= range.end.div_ceil(BLOCK),
                Change::Names(_) => {
                    whole || folder || self.history.steps[effect.step].action == Action::Create
                }
                Change::Attributes(_) | Change::Xattr(_) => whole,
            }
        };
        let (mut kept, rest): (Vec<_>, _) = unsynced.effects.iter().partition(|id| covered(id));
        kept.extend(
            self.journal
                .filter(|_| folder && self.has(Rule::JournalCommit)),
        );
        self.keep(kept);
        let at_risk = |id: &EffectId| self.history.effect(*id).synced_by.is_none();
        unsynced.effects = rest;
        unsynced.freed.clear();
        unsynced.sectors.retain(|_, id| at_risk(id));
        unsynced.growth.take_if(|(_, id)| !at_risk(id));
        self.unsynced.insert(file, unsynced);
    }

    /// Adds the effects of `call`, and says what kind of step it is, if any.
    fn split(&mut self, call: &Call) -> std::io::Result<Option<Action>> {
        Ok(Some(match *call {
            Call::Create { file, ref at, .. } => {
                at.iter()
                    .for_each(|at| self.bind(file, &[(at, Some(file))]));
                Action::Create
            }
            Call::Link { file, ref at } => {
                self.bind(file, &[(at, Some(file))]);
                Action::Link
            }
            Call::Remove { file, ref at } => {
                self.bind(file, &[(at, None)]);
                Action::Remove
            }
            Call::Rename {
                file,
                ref from,
                ref to,
                exchange,
            } => {
                let names = [
                    (from, self.tree.lookup(to).filter(|_| exchange)),
                    (to, Some(file)),
                ];
                let at_once = if self.has(Rule::AtomicRename) {
                    names.len()
                } else {
                    1
                };
                names
                    .chunks(at_once)
                    .for_each(|names| self.bind(file, names));
                Action::Rename
            }
            Call::Write {
                file,
                offset,
                ref bytes,
                mapped,
            } => {
                self.write(file, offset, bytes, mapped)?;
                match (mapped, offset < self.node(file).content.size()) {
                    (true, _) => Action::Store,
                    (false, true) => Action::Overwrite,
                    (false, false) => Action::Append,
                }
            }
            Call::Truncate { file, size } => {
                self.truncate(file, size);
                Action::Truncate
            }
            Call::Allocate {
                file,
                ref range,
                mode,
                keep_size,
            } => {
                self.allocate(file, range, mode, keep_size);
                Action::Allocate
            }
            Call::SetAttr { file, set } => {
                // Times are not tested: states that differ only in them count as one.
                if set.perm.is_some() || set.uid.is_some() || set.gid.is_some() {
                    self.add_to_journal(file, Change::Attributes(set.into()), Vec::new());
                }
                Action::SetAttributes
            }
            Call::SetXattr {
                file,
                ref name,
                ref value,
            } => {
                let change = Change::Xattr((name.clone(), value.clone()).into());
                self.add_to_journal(file, change, Vec::new());
                Action::SetAttributes
            }
            Call::Sync { file, ref kind } => {
                self.sync(file, kind);
                Action::Sync
            }
            Call::SyncAll if self.has(Rule::SyncAll) => {
                let made = self.history.effects.len();
                self.keep((self.all_safe..made).map(EffectId).collect());
                self.all_safe = made;
                self.unsynced.clear();
                Action::Sync
            }
            Call::Output(ref bytes) => {
                self.history.output.extend(bytes);
                Action::Print
            }
            _ => return Ok(None),
        }))
    }

    fn step(&mut self, event: Event, time: std::time::SystemTime) -> std::io::Result<()> {
        let (first, file) = (self.history.effects.len(), event.call.file());
        let action = self.split(&event.call)?;
        let (path, from) = match &event.call {
            Call::Create { at: Some(at), .. } | Call::Link { at, .. } | Call::Remove { at, .. } => {
                (self.tree.path_of(at), None)
            }
            Call::Rename { from, to, .. } => (self.tree.path_of(to), self.tree.path_of(from)),
            _ => (file.and_then(|file| self.tree.path(file)), None),
        };
        self.tree.apply_keeping(&event.call, time)?;
        let Some(action) = action else { return Ok(()) };
        let history = &mut self.history;
        match (action, file) {
            (Action::Create, Some(file)) => drop(history.lasting_names.insert(file, None)),
            (Action::Link | Action::Rename, Some(file)) => {
                if let Some(name @ None) = history.lasting_names.get_mut(&file) {
                    name.clone_from(&path);
                }
            }
            // How output arrives in pieces is chance, and must not change the result.
            (Action::Print, _) if history.steps.pop_if(|last| last.action == action).is_some() => {
                history.trees.pop();
            }
            _ => {}
        }
        history.trees.push(self.tree.clone());
        history.steps.push(Step {
            action,
            program: event.program,
            time,
            file,
            path: path.unwrap_or("(a file without a name)".into()),
            from,
            written: match event.call {
                Call::Write { offset, bytes, .. } => (offset, bytes),
                _ => (0, Vec::new()),
            },
            effects: first..history.effects.len(),
            printed: history.output.len(),
        });
        Ok(())
    }
}

impl History {
    /// Reads a recording. Its starting tree counts as safe, and its runs as one.
    pub fn read(recording: &Path, model: Model) -> Result<Self> {
        Self::under(recording, model.rules())
    }

    /// The same under any rules, to test what each is for.
    pub fn under(recording: &Path, rules: Vec<Rule>) -> Result<Self> {
        let scratch = |error| Error::host(&std::env::temp_dir())(error);
        let (mut reader, mut tree) = (Reader::open(recording)?, Tree::with_bytes()?);
        while let Some(event) = reader.next().transpose()?
            && !matches!(event.call, Call::RunStart(_))
        {
            tree.apply(&event.call, reader.time_of_day(&event))
                .map_err(scratch)?;
        }
        let history = History {
            steps: Vec::new(),
            effects: Vec::new(),
            trees: vec![tree.clone()],
            by_file: FxHashMap::default(),
            bindings: FxHashMap::default(),
            lasting_names: FxHashMap::default(),
            output: Vec::new(),
            digester: Digester::default(),
        };
        let mut builder = Builder {
            rules,
            history,
            tree,
            unsynced: FxHashMap::default(),
            journal: None,
            folder_move: None,
            all_safe: 0,
        };
        let mut written = 0;
        while let Some(event) = reader.next().transpose()? {
            if let Call::Write { bytes, .. } | Call::Output(bytes) = &event.call {
                written += bytes.len() as u64;
            }
            if written > MOST_WRITTEN {
                return Err(Error::Invalid(format!(
                    "the command writes more than the limit of {}; test a shorter run",
                    format_size(MOST_WRITTEN)
                )));
            }
            let time = reader.time_of_day(&event);
            builder.step(event, time).map_err(scratch)?;
        }
        let mut history = builder.history;
        let (files, names) = (history.by_file.keys().copied(), history.bindings.keys());
        history.digester = Digester::new(&history.trees[0], files, names);
        Ok(history)
    }
}
