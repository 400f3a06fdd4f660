//! Plays a recording on a filesystem, at the pace of a real device, and measures what that costs.
//!
//! The clock is virtual: the player fires each filesystem's timers itself, so an hour takes as
//! long as its calls do. Nothing is touched but a scratch filesystem, and its tree is compared
//! with the recorded one at the end.
//!
//! `outline` reads the recording once, and `bursts` finds the calls that belong together.
//! `player` then feeds a target: cflashfs in `native`, or one of Linux's own in `kernel`.

mod ageing;
mod bursts;
mod growth;
mod kernel;
mod native;
mod outline;
mod player;
mod verify;

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::wear::blame::Blamed;
pub use growth::Growth;
pub use kernel::{Hardware, Job, Nand, Periods, play_job, play_kernel, serve_disk};
pub use native::play_native;
pub use outline::{Outline, Schedule};

/// A filesystem to play on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fs {
    Cflashfs,
    Ubifs,
    Ext4,
    F2fs,
    #[value(aliases = ["fat", "fat32"])]
    Vfat,
}

impl Fs {
    /// Whether it needs a disk, and so a card, where the others take a bare chip.
    pub fn runs_on_card(self) -> bool {
        matches!(self, Self::Ext4 | Self::F2fs | Self::Vfat)
    }
}

impl fmt::Display for Fs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value()
            .map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

/// Is told of long work, as a label and the share that is done. An error ends the work.
pub type Progress<'a> = &'a mut dyn FnMut(&str, f64) -> Result<()>;

/// What a device took while the counted runs were played.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Reading {
    /// Sent to the card, or programmed on the chip.
    pub bytes: u64,
    /// The same for the runs before the counted ones.
    pub warmup_bytes: u64,
    /// On a chip, with fractions. A card's controller hides them.
    pub erases: Option<f64>,
    /// What a new chip can take, less those that go into moving cold data around.
    pub erases_when_new: Option<f64>,
    /// The room for files at the end, beside the cold data.
    pub free_bytes: u64,
    /// The least room that a file takes.
    pub allocation_unit: u64,
    /// The share of the room that was in use at the start.
    pub fill: f64,
}

/// The result of playing on one filesystem.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Played {
    pub fs: Fs,
    /// The version of Linux whose filesystem it was.
    pub kernel: Option<String>,
    pub in_guest: bool,
    pub reading: Reading,
    pub blamed: Blamed,
    /// What the filesystem cannot hold, and what stood in for it.
    pub cannot_hold: Vec<String>,
    /// Where else its tree differs from the recorded one. There should be none.
    pub differences: Vec<String>,
}
