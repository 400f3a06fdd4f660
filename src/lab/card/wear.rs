//! What a controller makes of a trace: it is looped on a full card until its cost has settled.
//!
//! Only the blocks that the trace writes to are simulated. The others hold data that no scheme
//! moves, so leaving them out changes nothing but the time that this takes.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use super::trace::TraceReader;
use super::{Card, Controller};
use crate::code::CodeSpec;
use crate::lab::play::Progress;
use crate::lab::replay::{Action, Piece, Setup, Simulation, steady};
use crate::{Error, Result};

/// With this many spare blocks for each one that is written to, collection moves next to
/// nothing, and more of them would only make the simulation longer.
const AMPLE_SPARE: u32 = 2;
/// That is for the blocks that a controller keeps free or open.
const LEAST_SPARE: u32 = 8;
/// The erases over which the settled cost is taken, so that one more or less does not show.
const MEASURED_ERASES: u64 = 200;

/// The cost of a trace in the steady state.
#[derive(Clone, Copy, Debug)]
pub struct Wear {
    /// The bytes that the card erases for each byte that it is sent.
    pub amplification: f64,
    pub settled: bool,
}

struct Looper<'a> {
    trace: TraceReader,
    path: &'a Path,
    /// The card's blocks that are written to, in the order in which the simulation has them.
    blocks: Vec<u64>,
    block_size: u64,
    shift: u64,
}

impl Looper<'_> {
    /// The parts of `bytes` that lie in simulated blocks, at their places there.
    fn places(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (size, bytes) = (
            self.block_size,
            bytes.start + self.shift..bytes.end + self.shift,
        );
        let first = self
            .blocks
            .partition_point(|&block| (block + 1) * size <= bytes.start);
        let blocks = self.blocks[first..].iter().zip(first as u64..);
        let blocks = blocks.map(move |(&block, place)| (block * size, place * size));
        blocks
            .take_while(move |&(from, _)| from < bytes.end)
            .map(move |(from, to)| {
                to + bytes.start.saturating_sub(from)..to + (bytes.end - from).min(size)
            })
    }

    fn pass(
        &mut self,
        simulation: &mut Simulation,
        progress: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        while let Some((action, bytes)) = self.trace.next().map_err(Error::host(self.path))? {
            let piece = |bytes| Piece {
                arrival: None,
                action,
                bytes,
                last: true,
            };
            match action {
                Action::Flush => simulation.serve(&piece(0..0))?,
                _ => self
                    .places(bytes)
                    .try_for_each(|bytes| simulation.serve(&piece(bytes)))?,
            }
            progress()?;
        }
        Ok(())
    }
}

impl Card {
    /// How far into a block the disk is taken to start: at a page that is no round number.
    ///
    /// FAST takes any write to a block's first page for the start of a stream, and copies the block
    /// when none follows. Filesystems keep their busiest tables at round addresses, so without this
    /// the figure would depend more on where those lie than on how much is written.
    fn shift(&self) -> u64 {
        self.block_size / self.page_size * 5 / 7 * self.page_size
    }

    /// The wear of the trace in the file at `path`. `None` if it has no write.
    pub fn wear(
        &self,
        controller: Controller,
        path: &Path,
        progress: Progress<'_>,
    ) -> Result<Option<Wear>> {
        let mut trace = TraceReader::open(path).map_err(Error::host(path))?;
        let (mut written, block_size) = (BTreeSet::new(), self.block_size);
        while let Some((action, bytes)) = trace.next().map_err(Error::host(path))? {
            if action == Action::Write {
                let (start, end) = (bytes.start + self.shift(), bytes.end + self.shift());
                written.extend(start / block_size..end.div_ceil(block_size));
            }
        }
        if written.is_empty() {
            return Ok(None);
        }
        let logical_blocks = written.len() as u32;
        let ample = (AMPLE_SPARE * logical_blocks)
            .max(LEAST_SPARE)
            .max(self.simple_spare());
        let controller = Controller {
            spare_blocks: controller.spare_blocks.min(ample),
            ..controller
        };
        let setup = Setup {
            dirty: true,
            ..Setup::new(self.chip(controller, logical_blocks), logical_blocks)
        };
        let code: CodeSpec = "none".parse().map_err(Error::Invalid)?;
        let mut simulation = Simulation::new(&setup, controller.scheme, &code)?;
        let mut looper = Looper {
            trace,
            path,
            blocks: written.into_iter().collect(),
            block_size,
            shift: self.shift(),
        };
        let label = format!("simulating the controller {}", controller.scheme);
        let warmup = steady::settle(&mut simulation, |it| {
            looper.pass(it, &mut || progress(&label, 0.0))
        })?;
        // A scheme whose cache holds the whole trace might never erase.
        let enough = MEASURED_ERASES * block_size;
        while simulation.erases() < MEASURED_ERASES && simulation.bytes_written() < enough {
            let done = simulation.erases() as f64 / MEASURED_ERASES as f64;
            looper.pass(&mut simulation, &mut || progress(&label, done))?;
        }
        let erased = simulation.erases() as f64 * block_size as f64;
        Ok(Some(Wear {
            amplification: erased / simulation.bytes_written() as f64,
            settled: warmup.settled,
        }))
    }
}
