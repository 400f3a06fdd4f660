//! The formats of traces and the units of their times, by name.

use clap::ValueEnum;
use serde::Serialize;

pub const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// MSR Cambridge
    #[value(alias = "msr-cambridge")]
    Msr,
    /// SPC, as in the UMass traces
    #[value(alias = "umass")]
    Spc,
    /// DiskSim ASCII
    #[value(alias = "ascii")]
    Disksim,
    /// fio iolog, version 2 or 3
    #[value(aliases = ["iolog", "fio2", "fio3"])]
    Fio,
    /// blkparse's default text
    #[value(alias = "blktrace")]
    Blkparse,
    /// Tencent's cloud block storage
    #[value(alias = "cbs")]
    Tencent,
    /// Alibaba's block traces
    Alibaba,
    /// Florida International University's traces
    Fiu,
    /// Any table whose header names its columns
    Csv,
}

impl Format {
    pub(super) const ALL: [Self; 9] = [
        Self::Msr,
        Self::Spc,
        Self::Disksim,
        Self::Fio,
        Self::Blkparse,
        Self::Tencent,
        Self::Alibaba,
        Self::Fiu,
        Self::Csv,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::Msr => "MSR Cambridge",
            Self::Spc => "SPC",
            Self::Disksim => "DiskSim ASCII",
            Self::Fio => "fio iolog",
            Self::Blkparse => "blkparse",
            Self::Tencent => "Tencent CBS",
            Self::Alibaba => "Alibaba",
            Self::Fiu => "FIU",
            Self::Csv => "CSV",
        }
    }

    /// Its name for `--format`.
    pub(super) fn name(self) -> String {
        self.to_possible_value()
            .map_or(String::new(), |value| value.get_name().into())
    }

    /// The unit of its times, unless the trace shows another.
    pub(super) fn time_unit(self) -> TimeUnit {
        match self {
            Self::Fiu => TimeUnit::Ns,
            Self::Msr => TimeUnit::Ticks,
            Self::Fio | Self::Alibaba => TimeUnit::Us,
            Self::Disksim => TimeUnit::Ms,
            Self::Spc | Self::Blkparse | Self::Tencent | Self::Csv => TimeUnit::S,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum TimeUnit {
    Ns,
    #[value(name = "100ns")]
    #[serde(rename = "100ns")]
    Ticks,
    #[value(alias = "µs")]
    Us,
    Ms,
    S,
    /// Ignore the times: each request follows the one before
    None,
}

impl TimeUnit {
    pub(super) fn nanos(self) -> u64 {
        match self {
            Self::Ns | Self::None => 1,
            Self::Ticks => 100,
            Self::Us => 1000,
            Self::Ms => 1_000_000,
            Self::S => SECOND,
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Ns => "nanoseconds",
            Self::Ticks => "units of 100 ns",
            Self::Us => "microseconds",
            Self::Ms => "milliseconds",
            Self::S => "seconds",
            Self::None => "nothing",
        }
    }
}
