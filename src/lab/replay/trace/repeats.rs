//! Finds the kernel events that repeat a request which has been counted: it was requeued, or a
//! stacked device, such as a logical volume, passed it down to its disk.

use std::collections::VecDeque;

use super::{Device, Record};

/// The requests that are remembered in each list. Devices queue fewer.
const WINDOW: usize = 1024;

/// Where a request is. A flush has no sectors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub device: Device,
    pub offset: u64,
    pub bytes: u64,
}

impl Extent {
    pub fn of(record: &Record) -> Self {
        Self {
            device: record.device,
            offset: record.offset,
            bytes: record.bytes,
        }
    }
}

#[derive(Default)]
pub struct Repeats {
    pub count: u64,
    recent: VecDeque<Extent>,
    requeued: VecDeque<Extent>,
    /// Where counted requests are going, each with the device that they left.
    remapped: VecDeque<Extent>,
    has_remaps: bool,
    several_devices: bool,
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    list.truncate(WINDOW - 1);
    list.push_front(item);
}

fn take<T>(list: &mut VecDeque<T>, wanted: impl FnMut(&T) -> bool) -> Option<T> {
    list.remove(list.iter().position(wanted)?)
}

impl Repeats {
    pub fn requeue(&mut self, extent: Extent) {
        // A request that left before the trace began has yet to be counted.
        if self.recent.contains(&extent) {
            remember(&mut self.requeued, extent);
        }
    }

    /// The request at `from` goes on at the offset `to`. It may be a piece of a larger one.
    pub fn remap(&mut self, from: Extent, to: u64) {
        self.has_remaps = true;
        let holds = |seen: &Extent| {
            let within = from
                .offset
                .checked_sub(seen.offset)
                .is_some_and(|at| at < seen.bytes.max(1));
            seen.device == from.device && within
        };
        let passing = |on: &Extent| (on.offset, on.bytes) == (from.offset, from.bytes);
        let device = match self.recent.iter().any(holds) {
            true => Some(from.device),
            // A partition queues nothing itself.
            false => take(&mut self.remapped, passing).map(|on| on.device),
        };
        if let Some(device) = device {
            remember(
                &mut self.remapped,
                Extent {
                    device,
                    offset: to,
                    ..from
                },
            );
        }
    }

    /// Takes note of a request, and says whether it is one that has been counted.
    pub fn is_repeat(&mut self, extent: Extent) -> bool {
        let arrives = |on: &Extent| {
            on.device != extent.device && (on.offset, on.bytes) == (extent.offset, extent.bytes)
        };
        let repeat = take(&mut self.requeued, |waiting| *waiting == extent).is_some()
            || take(&mut self.remapped, arrives).is_some();
        self.several_devices |= self
            .recent
            .front()
            .is_some_and(|last| last.device != extent.device);
        remember(&mut self.recent, extent);
        self.count += u64::from(repeat);
        repeat
    }

    /// Without remaps, nothing tells a stacked device from a second disk.
    pub fn may_count_twice(&self) -> bool {
        self.several_devices && !self.has_remaps
    }
}
