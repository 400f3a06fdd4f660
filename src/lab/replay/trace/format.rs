//! The formats of traces and the units of their times, by name.

use clap::ValueEnum;
use serde::Serialize;

pub const SECOND: u64 = 1_000_000_000;

/// A value as its flag takes it.
pub fn flag_value(value: impl ValueEnum) -> String {
    let value = value.to_possible_value();
    value.map_or(String::new(), |value| value.get_name().into())
}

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
    /// The SYSTOR '17 traces of virtual desktops
    #[value(alias = "systor17")]
    Systor,
    /// The phone traces of MobileBlockIOTraces
    #[value(alias = "mobile")]
    Phone,
    /// Linux's block_rq_issue events, from ftrace, trace-cmd or perf script
    Ftrace,
    /// Any table whose header names its columns
    Csv,
}

impl Format {
    pub(super) const ALL: [Self; 12] = [
        Self::Msr,
        Self::Spc,
        Self::Disksim,
        Self::Fio,
        Self::Blkparse,
        Self::Tencent,
        Self::Alibaba,
        Self::Fiu,
        Self::Systor,
        Self::Phone,
        Self::Ftrace,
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
            Self::Systor => "SYSTOR '17",
            Self::Phone => "MobileBlockIOTraces",
            Self::Ftrace => "ftrace",
            Self::Csv => "CSV",
        }
    }

    /// The unit of its times, unless the trace shows another.
    pub(super) fn time_unit(self) -> TimeUnit {
        match self {
            Self::Fiu => TimeUnit::Ns,
            Self::Msr => TimeUnit::Ticks,
            Self::Fio | Self::Alibaba => TimeUnit::Us,
            Self::Disksim => TimeUnit::Ms,
            Self::Spc
            | Self::Blkparse
            | Self::Tencent
            | Self::Systor
            | Self::Phone
            | Self::Ftrace
            | Self::Csv => TimeUnit::S,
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
