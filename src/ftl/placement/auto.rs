//! Chooses the code for new pages under `auto`, from how long recent ones have lived.
//!
//! Time is counted in the slots that the host writes. A wide code saves most erases, but the
//! free room holds few of its slots, so a page must die soon to leave before it is in the way.
//! One that does not is collected into a plain slot, and has then been written twice.
//!
//! Pages that were also written a short while ago are judged apart from the others, and have
//! the first call on the free room.

use super::lifetimes::Lifetimes;
use super::open::Stream;
use crate::ftl::blocks::pool::{Code, SlotId};
use crate::ftl::format::label::Format;
use crate::ftl::table::record::Learnt;
use crate::slot::{Kind, Tag};

/// The slots that are watched, over as many writes as the chip has pages.
const SAMPLES: u64 = 1024;
/// The codes are chosen anew after so many of those.
const PERIOD: u64 = 8;
/// The most pages whose last write is remembered.
const REMEMBERED: u32 = 1 << 17;
/// The share of the borrowed slots that can be live while stale ones are still easy to find.
const OCCUPANCY: f64 = 0.6;
/// What a survivor costs, in plain slots: its own, and a share of the writes that its block loses.
const SURVIVOR: f64 = 1.5;
/// A change wastes the writes that the old code's blocks have left, so it must gain this much.
const LOYALTY: f64 = 1.07;
/// The weight of each new estimate, as a few samples are noisy.
const SMOOTHING: f64 = 0.25;

/// The streams of the pages that are written again and again, and of the others.
pub const LENT_STREAMS: [Stream; 2] = [Stream::Hot, Stream::Warm];

struct Lent {
    /// The slots of a block.
    slots: f64,
    /// The writes of a block between erases.
    writes: f64,
}

/// The hot pages, or the others.
struct Class {
    lifetimes: Lifetimes,
    /// For each lent code: the erases that a page would cost under it, as a share of a plain one's.
    costs: Vec<Option<f64>>,
    chosen: Option<Code>,
}

pub struct CodeChooser {
    codes: Vec<Lent>,
    plain_slots: f64,
    /// For each of [`LENT_STREAMS`].
    classes: [Class; 2],
    clock: u64,
    /// The writes that a sample stands for.
    interval: u64,
    next_sample: u64,
    next_choice: u64,
    /// A page and the time of its last write, at the page's number modulo the length.
    written: Vec<(u32, u32)>,
    /// A page is hot if it was last written no longer ago than this.
    recently: u32,
    /// The idle blocks at the last choice that had samples to go by.
    idle_blocks: u32,
    rng: fastrand::Rng,
}

impl CodeChooser {
    pub fn new(format: &Format) -> Option<Self> {
        let (label, plain_slots) = (&format.label, format.codes[0].per_block());
        let lent = format.codes[1..].iter().zip(&label.lent);
        let codes: Vec<Lent> = lent
            .map(|(slots, (_, writes))| Lent {
                slots: slots.per_block().into(),
                writes: f64::from(slots.per_block()) * f64::from(*writes),
            })
            .collect();
        let interval = u64::from(label.blocks * plain_slots).div_ceil(SAMPLES);
        (!codes.is_empty()).then(|| Self {
            classes: [(); 2].map(|()| Class {
                lifetimes: Lifetimes::new(interval, SAMPLES * interval),
                costs: vec![None; codes.len()],
                chosen: None,
            }),
            codes,
            plain_slots: plain_slots.into(),
            clock: 0,
            interval,
            next_sample: 0,
            next_choice: 0,
            written: vec![(u32::MAX, 0); label.pages.min(REMEMBERED) as usize],
            recently: 0,
            idle_blocks: 0,
            rng: fastrand::Rng::with_seed(0),
        })
    }

    fn is_hot(&self, tag: Tag) -> bool {
        let (page, time) = self.written[tag.address as usize % self.written.len()];
        tag.kind != Kind::Packed
            && page == tag.address
            && (self.clock as u32).wrapping_sub(time) <= self.recently
    }

    /// The stream and the code for a new payload, unless it is best stored plain.
    pub fn lend(&self, tag: Tag) -> Option<(Stream, Code)> {
        let class = usize::from(!self.is_hot(tag));
        Some((LENT_STREAMS[class], self.classes[class].chosen?))
    }

    /// The code that each of [`LENT_STREAMS`] has now.
    pub fn chosen(&self) -> [Option<Code>; 2] {
        self.classes.each_ref().map(|class| class.chosen)
    }

    pub fn learnt(&self) -> Learnt {
        Learnt {
            codes: self.chosen().map(Option::unwrap_or_default),
            idle_blocks: self.idle_blocks,
        }
    }

    /// Starts with an earlier mount's choice.
    pub fn recall(&mut self, learnt: Learnt) {
        self.idle_blocks = learnt.idle_blocks;
        for (class, code) in self.classes.iter_mut().zip(learnt.codes) {
            class.chosen = (code != Code::default()).then_some(code);
        }
    }

    pub fn note_written(&mut self, tag: Tag, slot: SlotId, idle_blocks: u32) {
        let class = usize::from(!self.is_hot(tag));
        self.clock += 1;
        if tag.kind != Kind::Packed {
            let at = tag.address as usize % self.written.len();
            self.written[at] = (tag.address, self.clock as u32);
        }
        if self.clock >= self.next_sample {
            // Uneven steps, so that a program with a period is not always met in one phase.
            self.next_sample = self.clock + self.rng.u64(1..2 * self.interval);
            self.classes[class].lifetimes.watch(slot, self.clock);
        }
        if self.clock >= self.next_choice {
            self.next_choice = self.clock + PERIOD * self.interval;
            self.choose(idle_blocks);
        }
    }

    pub fn note_freed(&mut self, slot: SlotId, moved: bool) {
        for class in &mut self.classes {
            class
                .lifetimes
                .note_freed(slot, (!moved).then_some(self.clock));
        }
    }

    fn choose(&mut self, idle_blocks: u32) {
        let mut room = f64::from(idle_blocks);
        let widest = self.codes.last().map_or(0.0, |code| code.slots);
        self.recently = (1.5 * room * widest) as u32;
        for class in &mut self.classes {
            class.lifetimes.forget_old(self.clock);
            let chosen = class.chosen;
            let loyal = |cost, code| if code == chosen { cost / LOYALTY } else { cost };
            let mut best = (loyal(1.0, None), None, 0.0);
            for ((code, lent), cost) in (1..).map(Code).zip(&self.codes).zip(&mut class.costs) {
                let slots = lent.slots * OCCUPANCY;
                let Some(fit) = class.lifetimes.fit(room * slots, self.clock) else {
                    *cost = None;
                    continue;
                };
                let now = self.plain_slots / lent.writes + fit.survivors * SURVIVOR;
                let cost = *cost.insert(cost.map_or(now, |old| old + SMOOTHING * (now - old)));
                // A code that gains nothing is not worth its time.
                if cost < 1.0 && loyal(cost, Some(code)) < best.0 {
                    best = (loyal(cost, Some(code)), Some(code), fit.live / slots);
                }
            }
            if class.costs.iter().any(Option::is_some) {
                self.idle_blocks = idle_blocks;
            } else if 2 * idle_blocks >= self.idle_blocks {
                // Without samples the last choice stands, until half of its room has gone.
                continue;
            }
            (class.chosen, room) = (best.1, (room - best.2).max(0.0));
        }
    }
}
