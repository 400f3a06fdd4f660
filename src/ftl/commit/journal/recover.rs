//! Finds the journal that has the last commit. It programs and erases nothing.

use super::chain::Chain;
use super::manifest::Relocation;
use super::replay::{Replay, Sink};
use super::tail::Tail;
use crate::Result;
use crate::error::Damage;
use crate::ftl::format::label::{Format, Head, head_stride};
use crate::ftl::table::record::Stamp;
use crate::nand::{BlockId, Device, FORMAT_VERSION};

/// The numbers that each unmount has for its copy, and for those that it begins in failing blocks.
const EPOCHS_OF_AN_UNMOUNT: u32 = 16;

/// What recovery found of the journals.
pub struct Found {
    /// The chain that the state was read from.
    pub chain: Chain,
    /// The chain may go on, and so may this copy of it.
    pub resumable: bool,
    pub copy: Option<Chain>,
    /// No journal has had a higher number. The labels alone do not tell: that of a copy may be
    /// erased while its later blocks are not, and those would pass for part of a new journal.
    pub last_epoch: u32,
    /// Every label, the newest first.
    pub heads: Vec<Head>,
    /// The blocks and numbers of newer journals, whose checkpoint a cut has stopped.
    pub aborted: Vec<(BlockId, u32)>,
    /// The state needed much correction, or is the copy's.
    pub strained: bool,
    pub tail: Option<Tail>,
    /// `nandwrite` put it here, and it knows nothing of this chip's blocks.
    pub relocated: bool,
}

pub struct Recovered<S> {
    pub format: Format,
    pub sink: S,
    pub found: Found,
    /// Commits that were skipped.
    pub damage: Vec<Damage>,
    pub used_copy: bool,
}

/// A journal that repeats another's state.
struct JournalCopy<'a> {
    head: &'a Head,
    chain: Chain,
    stamp: Option<Stamp>,
    /// It is whole, and no mount has written since.
    current: bool,
    strained: bool,
}

pub fn recover<S: Sink>(
    chip: &dyn Device,
    new_sink: impl Fn(&Format) -> S,
) -> Result<Recovered<S>> {
    let stride = head_stride(chip.spec());
    // A journal in another block counts once the older labels are gone, or are going: an erase
    // that was torn early leaves a label whose frames have wrong cells.
    match search(chip, stride, &new_sink)? {
        Some((recovered, sure)) if sure || stride == 1 => return Ok(recovered),
        None if stride == 1 => return Err(Damage::NoCheckpoint.into()),
        _ => {}
    }
    Ok(search(chip, 1, &new_sink)?.ok_or(Damage::NoCheckpoint)?.0)
}

/// Also says whether the result needs no look into the other blocks.
fn search<S: Sink>(
    chip: &dyn Device,
    stride: u32,
    new_sink: impl Fn(&Format) -> S,
) -> Result<Option<(Recovered<S>, bool)>> {
    let mut heads = Head::scan(chip, stride).collect::<Result<Vec<Head>>>()?;
    heads.sort_by_key(|head| std::cmp::Reverse(head.epoch));
    let Some(newest) = heads.first() else {
        return Ok(None);
    };
    let format = Format::new(chip.spec(), &newest.label)?;
    heads.retain(|head| head.label.matches(&format.label));
    let relocation = match chip.profile().has_controller() {
        true => Relocation::find(chip, &format.frames)?,
        false => None,
    };
    let relocation_of = |epoch, block| {
        relocation
            .as_ref()
            .filter(|it| (it.epoch, it.journal[0]) == (epoch, block))
    };
    let replay = |head: &Head| {
        let (mut sink, relocation) = (new_sink(&format), relocation_of(head.epoch, head.block));
        relocation.inspect(|&relocation| sink.relocate(relocation.clone()));
        let route = relocation.map(|relocation| &relocation.journal[1..]);
        Replay::run(chip, &format.frames, head, route, sink)
    };

    let (mut aborted, mut copy, mut main) = (Vec::new(), None, None);
    for (n, head) in heads.iter().enumerate() {
        // Version 1 went on from its copy, and gave the other journal's blocks away.
        let is_copy = head.copy && head.version > 1;
        if is_copy && copy.is_some() {
            continue;
        }
        let found = replay(head)?;
        if found.chain.commits == 0 {
            aborted.push((head.block, head.epoch));
        } else if is_copy {
            copy = Some(JournalCopy::new(chip, head, found)?);
        } else {
            if let Some(older) = heads
                .get(n + 1)
                .filter(|_| head.copy && !found.damage.is_empty())
            {
                copy = Some(JournalCopy::new(chip, older, replay(older)?)?);
            }
            main = Some((head, found));
            break;
        }
    }

    // The copy knows how far the other journal had come at the last unmount.
    let stamp = copy.as_ref().and_then(|copy| copy.stamp);
    let behind = |main: &Replay<S>| {
        let Chain { epoch, commits, .. } = main.chain;
        stamp.is_some_and(|stamp| Stamp { epoch, commits } < stamp)
    };
    let sound = main
        .as_ref()
        .is_some_and(|(_, main)| main.damage.is_empty() && !behind(main));
    let newer = main
        .as_ref()
        .zip(stamp)
        .is_some_and(|((head, _), stamp)| head.epoch > stamp.epoch);
    let (version, mut state, used_copy) =
        match (copy.take_if(|copy| copy.current && !sound && !newer), main) {
            (Some(copy), main) => {
                drop(main);
                (copy.head.version, replay(copy.head)?, true)
            }
            (None, Some((head, mut main))) => {
                if main.damage.is_empty() && behind(&main) {
                    let (epoch, commit) = (head.epoch, main.chain.commits);
                    main.damage.push(Damage::Commit { epoch, commit });
                }
                (head.version, main, false)
            }
            (None, None) => return Ok(None),
        };

    let strained = state.strained || used_copy || copy.as_ref().is_some_and(|copy| copy.strained);
    let relocation =
        (state.chain.blocks.first()).and_then(|&head| relocation_of(state.chain.epoch, head));
    if let Some(relocation) = relocation {
        // The manifest must last as long as this journal does.
        state.chain.blocks.push(relocation.manifest);
        state.tail = None;
    }
    let resumable = relocation.is_none()
        && version == FORMAT_VERSION
        && !strained
        && state.is_closed()
        && state.chain.is_unopened(chip)?;
    let copy = copy.filter(|copy| resumable && copy.current && copy.stamp == state.sink.stamp());
    if !resumable {
        state.chain.successors.clear();
    }
    let sure = sound && !state.corrected;
    let unmounts = state.unmounts + u32::from(!resumable);
    let spent = unmounts.saturating_mul(EPOCHS_OF_AN_UNMOUNT);
    let found = Found {
        last_epoch: heads[0].epoch.max(state.chain.epoch.saturating_add(spent)),
        chain: state.chain,
        resumable,
        copy: copy.map(|copy| copy.chain),
        heads: heads.clone(),
        aborted,
        strained,
        tail: state.tail,
        relocated: relocation.is_some(),
    };
    let recovered = Recovered {
        format,
        sink: state.sink,
        found,
        damage: state.damage,
        used_copy,
    };
    Ok(Some((recovered, sure)))
}

impl<'a> JournalCopy<'a> {
    fn new<S: Sink>(chip: &dyn Device, head: &'a Head, found: Replay<S>) -> Result<Self> {
        Ok(Self {
            head,
            stamp: found.sink.stamp(),
            current: found.is_closed() && (head.version == 1 || found.chain.is_unopened(chip)?),
            strained: found.strained || !found.damage.is_empty(),
            chain: found.chain,
        })
    }
}
