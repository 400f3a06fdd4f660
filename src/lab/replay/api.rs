//! The public face of trace replay. It only translates: `flashlab replay` runs the same driver.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;

use clap::ValueEnum;

use crate::cache::{CacheConfig, PolicySpec};
use crate::code::CodeSpec;
use crate::lab::replay::{DEFAULT_CHIP, DEFAULT_CODE, DEFAULT_SIZE, Findings, Job};
use crate::{Error, Result};

/// The flags of `flashlab replay`, with its defaults. A list has commas between its names.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplayOptions {
    /// The trace's format, such as `msr`. Without one, it is detected.
    pub format: Option<String>,
    /// The unit of the trace's times, such as `ms`, if it is not the format's.
    pub time_unit: Option<String>,
    /// The schemes, from `page`, `block`, `c-lash`, `ideal`, `dftl` and `fast`. Empty means all.
    pub ftl: String,
    /// The codes under which `page` and `block` run.
    pub code: String,
    /// The policies under which `page`, `block` and `c-lash` run.
    pub cache_policy: String,
    /// The single pages that the cache holds.
    pub cache_pages: u32,
    /// The blocks that it holds, among which the policy chooses.
    pub cache_blocks: u32,
    /// A built-in profile's name, or a TOML file.
    pub chip: OsString,
    /// The chip's raw data area, in bytes.
    pub size: u64,
    /// The logical space of every scheme, in bytes. Without one, the most that every code leaves.
    pub capacity: Option<u64>,
    /// Start from a chip that has been written from end to end.
    pub dirty: bool,
    /// The seed of the random bytes that stand in for the data.
    pub seed: u64,
}

impl Default for ReplayOptions {
    fn default() -> Self {
        let cache = CacheConfig::default();
        Self {
            format: None,
            time_unit: None,
            ftl: String::new(),
            code: DEFAULT_CODE.into(),
            cache_policy: cache.policy.to_string(),
            cache_pages: cache.pages as u32,
            cache_blocks: cache.blocks as u32,
            chip: DEFAULT_CHIP.into(),
            size: DEFAULT_SIZE,
            capacity: None,
            dirty: false,
            seed: 1,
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
        let policies = self.cache_policy.split(',').map(str::parse::<PolicySpec>);
        Ok(Job {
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
            ftl: schemes
                .map(|name| named("scheme", name))
                .collect::<Result<_, _>>()?,
            code: vec![CodeSpec::parse_list(&self.code).map_err(|why| why.to_string())?],
            cache_policy: policies.collect::<Result<_, _>>()?,
            cache_pages: self.cache_pages,
            cache_blocks: self.cache_blocks,
            chip: self.chip.clone(),
            size: Some(self.size.into()),
            capacity: self.capacity,
            dirty: self.dirty,
            seed: self.seed,
        })
    }
}

/// What a trace cost one scheme, under one code and policy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplayRun {
    /// The scheme.
    pub ftl: String,
    /// The code.
    pub code: String,
    /// The policy, if the scheme has the cache.
    pub cache_policy: Option<String>,
    /// Block erases.
    pub erases: u64,
    /// Page programs.
    pub programs: u64,
    /// Page reads.
    pub page_reads: u64,
    /// The mean time from a request's arrival to its end, in µs of chip time.
    pub mean_response_us: Option<f64>,
}

/// What a replay found. It prints as `flashlab replay` does.
pub struct Replay(Findings);

impl Replay {
    /// One result for each scheme, code and policy, in the order of the options.
    pub fn runs(&self) -> Vec<ReplayRun> {
        let rows = self.0.results.iter();
        rows.map(|row| ReplayRun {
            ftl: row.ftl.clone(),
            code: row.code.clone(),
            cache_policy: row.cache_policy.clone(),
            erases: row.outcome.erases,
            programs: row.outcome.programs,
            page_reads: row.outcome.page_reads,
            mean_response_us: row.outcome.mean_response_us,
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
    job.replay(trace.as_ref()).map(Replay)
}
