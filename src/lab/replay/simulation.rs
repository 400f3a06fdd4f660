//! One scheme serving requests, and what that cost.
//!
//! The chip serves one request at a time, in order of arrival. A request takes the chip time of
//! all that it causes, collection included, and waits for those before it. RAM, bus and
//! processor cost nothing, and nothing happens in idle time.

use std::ops::Range;

use crate::Result;
use crate::code::CodeSpec;
use crate::nand::{BlockCounters, ChipSpec, Counter};
use crate::wear::stats::{Block, Wear, ratio};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::drive::Drive;
use super::scheme::{Scheme, Setup};
use crate::lab::replay::trace::Action;

/// Percentiles are right to this many digits, in memory that does not grow with the requests.
const DIGITS: u8 = 3;

/// A request in the logical space, or one of the pieces that fitting split it into.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// In nanoseconds. Without one, it arrives as the request before it ends.
    pub arrival: Option<u64>,
    pub action: Action,
    pub bytes: Range<u64>,
    /// This piece ends its request.
    pub last: bool,
}

/// A ratio with nothing to divide by is `None`.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub erases: u64,
    pub programs: u64,
    pub page_reads: u64,
    pub requests: u64,
    pub bytes_written: u64,
    pub write_amplification: Option<f64>,
    pub wear: Wear,
    pub mean_response_us: Option<f64>,
    /// The time within which 99% of the requests ended.
    pub p99_response_us: Option<f64>,
    pub max_response_us: Option<f64>,
    /// The response time without the wait in the queue.
    pub mean_service_us: Option<f64>,
}

/// What a stretch of requests wrote, and what that cost.
#[derive(Clone, Copy, Debug)]
pub struct Totals {
    pub bytes_written: u64,
    pub programs: u64,
    pub erases: u64,
}

/// Times in nanoseconds.
struct Queue {
    requests: u64,
    /// When the last request ended.
    idle_from: u128,
    service: u128,
    response: u128,
    longest: u128,
    responses: Histogram<u64>,
}

impl Queue {
    fn new() -> Self {
        Self {
            requests: 0,
            idle_from: 0,
            service: 0,
            response: 0,
            longest: 0,
            responses: Histogram::new_with_max(u64::MAX, DIGITS).expect("the bounds are valid"),
        }
    }

    fn p99(&self) -> u128 {
        self.longest
            .min(self.responses.value_at_quantile(0.99).into())
    }

    fn serve(&mut self, arrival: Option<u64>, service: u64) {
        let arrival = arrival.map_or(self.idle_from, u128::from);
        self.idle_from = self.idle_from.max(arrival) + u128::from(service);
        self.requests += 1;
        self.service += u128::from(service);
        self.response += self.idle_from - arrival;
        self.longest = self.longest.max(self.idle_from - arrival);
        self.responses
            .saturating_record((self.idle_from - arrival).try_into().unwrap_or(u64::MAX));
    }
}

pub struct Simulation {
    drive: Box<dyn Drive>,
    page_size: usize,
    logical_bytes: u64,
    spare_bytes: u64,
    write_through: bool,
    /// A warm-up came first, and left the caches as full as they will end.
    warm: bool,
    /// The counters before the first counted request.
    start_blocks: Vec<BlockCounters>,
    start_reads: u64,
    start_erases: u64,
    /// The chip's clock when the current request began.
    clock: u64,
    queue: Queue,
    bytes_written: u64,
}

impl Simulation {
    pub fn new(setup: &Setup, scheme: Scheme, code: &CodeSpec) -> Result<Self> {
        let mut drive = setup.drive(scheme, code)?;
        let page_size = setup.chip.profile.page_size;
        if setup.dirty {
            let slots = u64::from(setup.chip.blocks) * u64::from(drive.block_pages());
            let mut left = slots * page_size as u64;
            while left > 0 {
                let pass = left.min(setup.logical_bytes());
                drive.write(0..pass)?;
                left -= pass;
            }
            drive.flush()?;
            drive.dirty_spare_blocks()?;
        }
        let chip = drive.chip();
        Ok(Self {
            page_size,
            logical_bytes: setup.logical_bytes(),
            spare_bytes: setup.chip.size().saturating_sub(setup.logical_bytes()),
            write_through: setup.write_through,
            warm: false,
            start_erases: chip.count(Counter::Erases),
            start_blocks: chip.block_counters()?,
            start_reads: chip.count(Counter::Reads),
            clock: chip.count(Counter::ClockNanos),
            queue: Queue::new(),
            bytes_written: 0,
            drive,
        })
    }

    /// What the chip has beyond the logical space. A baseline's own chip has shortened pages.
    pub fn spare_bytes(&self) -> u64 {
        self.spare_bytes
    }

    pub fn chip_spec(&self) -> &ChipSpec {
        self.drive.chip().spec()
    }

    pub fn logical_bytes(&self) -> u64 {
        self.logical_bytes
    }

    pub fn requests(&self) -> u64 {
        self.queue.requests
    }

    pub fn bytes_written(&self) -> u64 {
        self.bytes_written
    }

    pub fn erases(&self) -> u64 {
        self.drive.chip().count(Counter::Erases) - self.start_erases
    }

    /// Ends a stretch of warm-up: counts from zero again, with an empty queue.
    pub fn restart(&mut self) -> Result<Totals> {
        let chip = self.drive.chip();
        let programs =
            |blocks: &[BlockCounters]| blocks.iter().map(BlockCounters::programs).sum::<u64>();
        let before = std::mem::replace(&mut self.start_blocks, chip.block_counters()?);
        let totals = Totals {
            bytes_written: std::mem::take(&mut self.bytes_written),
            programs: programs(&self.start_blocks) - programs(&before),
            erases: self.erases(),
        };
        self.start_reads = chip.count(Counter::Reads);
        self.start_erases = chip.count(Counter::Erases);
        (self.queue, self.warm) = (Queue::new(), true);
        Ok(totals)
    }

    pub fn serve(&mut self, piece: &Piece) -> Result<()> {
        let bytes = piece.bytes.clone();
        match piece.action {
            Action::Flush => self.drive.flush()?,
            _ if bytes.is_empty() => {}
            Action::Read => self.drive.read(bytes)?,
            Action::Trim => self.drive.trim(bytes)?,
            Action::Write => {
                self.bytes_written += bytes.end - bytes.start;
                self.drive.write(bytes)?;
                if self.write_through {
                    self.drive.empty_cache()?;
                }
            }
        }
        if piece.last {
            let began = self.clock;
            self.clock = self.drive.chip().count(Counter::ClockNanos);
            self.queue
                .serve(piece.arrival, self.clock.wrapping_sub(began));
        }
        Ok(())
    }

    /// Empties the caches, unless they began full. That counts as wear, but delays no request.
    pub fn finish(mut self) -> Result<Outcome> {
        if self.bytes_written > 0 && !self.warm {
            self.drive.close()?;
        }
        let (chip, queue) = (self.drive.chip(), &self.queue);
        let since_start = |(now, then): (&BlockCounters, &BlockCounters)| Block {
            erases: now.erases - then.erases,
            programs: now.programs() - then.programs(),
            reprograms: now.reprograms - then.reprograms,
            bad: now.bad,
            charge_used: None,
            code: now.code,
        };
        let now = chip.block_counters()?;
        let blocks: Vec<_> = now
            .iter()
            .zip(&self.start_blocks)
            .map(since_start)
            .collect();
        let programs = blocks.iter().map(|block| block.programs).sum();
        let programmed = programs as f64 * self.page_size as f64;
        let mean_us = |nanos: u128| ratio(nanos as f64 / 1e3, queue.requests as f64);
        Ok(Outcome {
            erases: blocks.iter().map(|block| u64::from(block.erases)).sum(),
            programs,
            page_reads: chip.count(Counter::Reads) - self.start_reads,
            requests: queue.requests,
            bytes_written: self.bytes_written,
            write_amplification: ratio(programmed, self.bytes_written as f64),
            wear: Wear::of(&blocks),
            mean_response_us: mean_us(queue.response),
            p99_response_us: (queue.requests > 0).then(|| queue.p99() as f64 / 1e3),
            max_response_us: (queue.requests > 0).then_some(queue.longest as f64 / 1e3),
            mean_service_us: mean_us(queue.service),
        })
    }
}
