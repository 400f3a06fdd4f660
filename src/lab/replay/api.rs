//! The public face of replay. It only translates: `flashlab replay` runs the same driver.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;

use clap::ValueEnum;

use super::job::{DEFAULT_CHIP, DEFAULT_CODE, DEFAULT_SIZE};
use super::trace::Hints;
use super::{Findings, Job, Source};
use crate::cache::{CacheConfig, PolicySpec};
use crate::code::CodeSpec;
use crate::{Error, Result};

/// The flags of `flashlab replay`, with its defaults. A list has commas between its names.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplayOptions {
    /// The trace's format, such as `msr`. Without one, it is detected.
    pub format: Option<String>,
    /// The unit of the trace's times, such as `ms`, if it is not the format's.
    pub time_unit: Option<String>,
    /// The unit of the trace's addresses, such as `sectors` or `4K`, if it is not the format's.
    pub address_unit: Option<String>,
    /// The same for its sizes.
    pub size_unit: Option<String>,
    /// The schemes, from `page`, `block`, `c-lash`, `ideal`, `dftl` and `fast`. Empty means all,
    /// or with `gc`, `ideal`.
    pub ftl: String,
    /// The collectors under which `page`, `ideal` and `dftl` run. Empty means the scheme's own.
    pub gc: String,
    /// The codes under which `page` and `block` run.
    pub code: String,
    /// The policies under which `page`, `block` and `c-lash` run.
    pub cache_policy: String,
    /// The single pages that the cache holds. 0 turns it off.
    pub cache_pages: u32,
    /// The blocks that it holds, among which the policy chooses.
    pub cache_blocks: u32,
    /// A built-in profile's name, or a TOML file.
    pub chip: OsString,
    /// The chip's raw data area, in bytes.
    pub size: u64,
    /// The logical space of every scheme, in bytes. Without one, the most that every code leaves.
    pub capacity: Option<u64>,
    /// More logical spaces, for a sweep.
    pub capacities: Vec<u64>,
    /// Start from a chip that has been written from end to end.
    pub dirty: bool,
    /// Fill the chip, run until the write amplification settles, and count only what follows.
    pub steady: bool,
    /// The seed of a workload, and of the random bytes that stand in for the data.
    pub seed: u64,
    /// How many seeds to run, from `seed` up. The figures are then means.
    pub seeds: u32,
}

impl Default for ReplayOptions {
    fn default() -> Self {
        let cache = CacheConfig::default();
        Self {
            format: None,
            time_unit: None,
            address_unit: None,
            size_unit: None,
            ftl: String::new(),
            gc: String::new(),
            code: DEFAULT_CODE.into(),
            cache_policy: cache.policy.to_string(),
            cache_pages: cache.pages as u32,
            cache_blocks: cache.blocks as u32,
            chip: DEFAULT_CHIP.into(),
            size: DEFAULT_SIZE,
            capacity: None,
            capacities: Vec::new(),
            dirty: false,
            steady: false,
            seed: 1,
            seeds: 1,
        }
    }
}

fn named<T: ValueEnum>(what: &str, name: &str) -> Result<T, String> {
    T::from_str(name.trim(), true).map_err(|_| {
        let values = T::value_variants().iter().filter_map(T::to_possible_value);
        let names: Vec<_> = values.map(|value| value.get_name().to_owned()).collect();
        format!(
            "{name:?} is not a {what}; it must be one of {}",
            names.join(", ")
        )
    })
}

impl ReplayOptions {
    fn job(&self) -> Result<Job, String> {
        let schemes = self.ftl.split(',').filter(|name| !name.trim().is_empty());
        let collectors = self.gc.split(',').filter(|name| !name.trim().is_empty());
        let policies = self.cache_policy.split(',').map(str::parse::<PolicySpec>);
        let hints = Hints {
            format: self
                .format
                .as_deref()
                .map(|name| named("format", name))
                .transpose()?,
            time_unit: self
                .time_unit
                .as_deref()
                .map(|name| named("time unit", name))
                .transpose()?,
            address_unit: self.address_unit.as_deref().map(str::parse).transpose()?,
            size_unit: self.size_unit.as_deref().map(str::parse).transpose()?,
        };
        Ok(Job {
            hints,
            ftl: schemes
                .map(|name| named("scheme", name))
                .collect::<Result<_, _>>()?,
            code: vec![CodeSpec::parse_list(&self.code).map_err(|why| why.to_string())?],
            gc: collectors.map(str::parse).collect::<Result<_, _>>()?,
            cache_policy: policies.collect::<Result<_, _>>()?,
            cache_pages: self.cache_pages,
            cache_blocks: self.cache_blocks,
            chip: self.chip.clone(),
            size: Some(self.size.into()),
            capacity: self
                .capacity
                .iter()
                .chain(&self.capacities)
                .copied()
                .collect(),
            spare: Vec::new(),
            card: None,
            steady: self.steady,
            seeds: self.seeds,
            dirty: self.dirty,
            seed: self.seed,
        })
    }
}

/// What the requests cost one scheme, under one choice from each list. Under several seeds, the
/// figures are means.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplayRun {
    /// The scheme.
    pub ftl: String,
    /// The code.
    pub code: String,
    /// The policy, if the scheme has the cache.
    pub cache_policy: Option<String>,
    /// The collector, if the scheme has one.
    pub gc: Option<String>,
    /// The logical space.
    pub capacity_bytes: u64,
    /// Block erases.
    pub erases: u64,
    /// Page programs.
    pub programs: u64,
    /// Page reads.
    pub page_reads: u64,
    /// The mean time from a request's arrival to its end, in µs of chip time.
    pub mean_response_us: Option<f64>,
    /// The 99th percentile of that time.
    pub p99_response_us: Option<f64>,
    /// The bytes programmed, over those that the requests wrote.
    pub write_amplification: Option<f64>,
    /// Half the width of its 95% interval, under several seeds.
    pub write_amplification_ci95: Option<f64>,
}

/// What a replay found. It prints as `flashlab replay` does.
pub struct Replay(Findings);

impl Replay {
    /// One result for each combination of the lists, in the order of the options.
    pub fn runs(&self) -> Vec<ReplayRun> {
        let rows = self.0.results.iter();
        rows.map(|row| ReplayRun {
            ftl: row.ftl.clone(),
            code: row.code.clone(),
            cache_policy: row.cache_policy.clone(),
            gc: row.gc.clone(),
            erases: row.outcome.erases,
            programs: row.outcome.programs,
            page_reads: row.outcome.page_reads,
            mean_response_us: row.outcome.mean_response_us,
            capacity_bytes: row.capacity_bytes,
            p99_response_us: row.outcome.p99_response_us,
            write_amplification: row.outcome.write_amplification,
            write_amplification_ci95: row.intervals.write_amplification_ci95,
        })
        .collect()
    }

    /// Writes every figure to `replay.csv`, and plots as SVG, in a folder that is made if need be.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<()> {
        self.0.report().save(folder.as_ref())
    }
}

impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Replay").field(&self.runs()).finish()
    }
}

impl fmt::Display for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Replays a block trace on emulated chips in memory. The file may be gzipped, and `-` is
/// standard input.
pub fn replay(trace: impl AsRef<Path>, options: &ReplayOptions) -> Result<Replay> {
    let job = options.job().map_err(Error::Invalid)?;
    job.replay(&Source::Trace(trace.as_ref().into()))
        .map(Replay)
}

/// Replays a synthetic workload: `uniform`, `skew:80/20`, `zipf:0.99` or `sequential`, with the
/// keys of `flashlab replay --workload`, as in `uniform:size=16K`.
pub fn replay_workload(workload: &str, options: &ReplayOptions) -> Result<Replay> {
    let workload = Source::Workload(workload.parse().map_err(Error::Invalid)?);
    options
        .job()
        .map_err(Error::Invalid)?
        .replay(&workload)
        .map(Replay)
}
