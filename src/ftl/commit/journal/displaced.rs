//! Reads a journal whose blocks are not where it wrote them, as in a dump that skipped some.

use super::frame::Frame;
use super::replay::{Replay, Sink};
use crate::Result;
use crate::error::Damage;
use crate::ftl::format::label::{Format, Head};
use crate::nand::{BlockId, Device};

/// Replays the newest journal, in the order of its frames' numbers.
pub fn recover_displaced<S: Sink>(chip: &dyn Device, new_sink: impl Fn(&Format) -> S) -> Result<S> {
    let mut heads = Head::scan(chip, 1).collect::<Result<Vec<Head>>>()?;
    // A copy may be newer than the journal, and know less. Version 1 went on from its copy.
    heads.sort_by_key(|head| (head.copy && head.version > 1, std::cmp::Reverse(head.epoch)));
    for head in heads {
        let format = Format::new(chip.spec(), &head.label)?;
        let (epoch, mut content, mut starts) = (head.epoch.to_le_bytes(), Vec::new(), Vec::new());
        for block in (0..chip.spec().blocks).map(BlockId) {
            let cells = chip.read(block.page(0))?;
            let found = format.frames.read(&cells, 0, &epoch, &mut content);
            let frame = found.and_then(|found| Frame::parse(found.tag.address, &content));
            starts.extend(frame.map(|frame| (frame.commit, frame.index, block)));
        }
        starts.sort_unstable();
        let route: Vec<BlockId> = starts.into_iter().map(|(.., block)| block).collect();
        let replay = Replay::run(chip, &format.frames, &head, Some(&route), new_sink(&format))?;
        if replay.chain.commits > 0 {
            return Ok(replay.sink);
        }
    }
    Err(Damage::NoCheckpoint.into())
}
