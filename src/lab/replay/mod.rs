//! Trace replay: one pass over a block trace feeds every chosen scheme the same requests.

pub(super) mod api;
mod drive;
mod fit;
mod output;
mod rivals;
mod scheme;
mod simulation;
#[cfg(test)]
mod tests;
mod trace;

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{panic, thread};

use crate::cache::{CacheConfig, PolicySpec};
use crate::code::CodeSpec;
use crate::ftl::{Mapping, Plan};
use crate::nand::Profile;
use crate::units::{ChipSize, format_size, parse_size};
use crate::{Error, Result};
use clap::{ValueEnum, value_parser};
use crossbeam_channel::{Receiver, Sender};
use indicatif::ProgressBar;

use fit::Fit;
pub use output::Findings;
use output::{Conditions, Row};
pub use scheme::{Scheme, Setup};
pub use simulation::{Outcome, Piece, Simulation};
use trace::Trace;
pub use trace::{Action, Format, TimeUnit};

/// The pieces that go to the schemes' threads at once.
const BATCH: usize = 1024;
/// The most that a profile allows. Replay measures wear, so no block may fail from it.
const ENDURANCE: u32 = 100_000_000;

const MOST_PAGES: u32 = 65536;
const MOST_BLOCKS: u32 = 1024;
pub const DEFAULT_CHIP: &str = "slc-4k";
pub const DEFAULT_CODE: &str = "wpfa";
pub const DEFAULT_SIZE: u64 = 256 << 20;

// What to replay a trace on. A doc comment would become the help of `flashlab replay`.
#[derive(clap::Args)]
pub struct Job {
    /// The trace's format [default: detected]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    pub(crate) format: Option<Format>,
    /// The unit of the trace's times [default: the format's; detected for disksim and csv]
    #[arg(long, value_name = "UNIT", ignore_case = true)]
    pub(crate) time_unit: Option<TimeUnit>,
    /// The schemes, with commas between [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    pub(crate) ftl: Vec<Scheme>,
    /// The codes for page and block, such as none,wpfa,mfc:states=16; the others run under none
    #[arg(long, value_name = "LIST", default_value = DEFAULT_CODE, value_parser = CodeSpec::parse_list)]
    pub(crate) code: Vec<CodeList>,
    /// A profile that `cflashfs chips` lists, or a TOML file
    #[arg(long, value_name = "NAME", default_value = DEFAULT_CHIP)]
    pub(crate) chip: OsString,
    /// The chip's raw data area. Each run of page or block takes up to this much memory [default: the part's own, or else 256M]
    #[arg(long)]
    pub(crate) size: Option<ChipSize>,
    /// The logical space of every scheme [default: the most that every code leaves]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) capacity: Option<u64>,
    /// Start from a chip that has been written from end to end
    #[arg(long)]
    pub(crate) dirty: bool,
    /// The pages of C-lash's p-space
    #[arg(long, value_name = "N", default_value_t = CacheConfig::default().pages as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MOST_PAGES)))]
    pub(crate) cache_pages: u32,
    /// The blocks of C-lash's b-space
    #[arg(long, value_name = "N", default_value_t = CacheConfig::default().blocks as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MOST_BLOCKS)))]
    pub(crate) cache_blocks: u32,
    /// Which block of b-space C-lash flushes: lru, fifo or lfu, or several with commas between
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_values_t = [PolicySpec::default()])]
    pub(crate) cache_policy: Vec<PolicySpec>,
    /// Seed of the random bytes that stand in for the data
    #[arg(long, value_name = "S", default_value_t = 1)]
    pub(crate) seed: u64,
}

/// One value of `--code`. Under a name of its own, clap does not take it for many values.
type CodeList = Vec<CodeSpec>;

#[derive(PartialEq)]
struct Configuration {
    scheme: Scheme,
    code: CodeSpec,
    /// Only a scheme with C-lash has one.
    policy: Option<PolicySpec>,
}

impl Job {
    /// Replays a file, or standard input for `-`.
    pub fn replay(&self, trace: &Path) -> Result<Findings> {
        let (setup, configurations) = (self.setup()?, self.configurations());
        check_memory(&setup, &configurations)?;
        let mut trace = Trace::open(trace, self.format, self.time_unit)?;
        let mut fit = Fit::new(setup.logical_blocks, setup.chip.profile.block_size());
        let results = simulate(&mut trace, &mut fit, &setup, &configurations)?;
        let mut findings = Findings {
            trace: trace.summary(),
            chip: Conditions {
                name: setup.chip.profile.name.clone(),
                size_bytes: setup.chip.size(),
                logical_bytes: setup.logical_bytes(),
                dirty: setup.dirty,
            },
            fit: fit.fitting(),
            results,
            notes: [trace.notes(), notes(&setup, &configurations)].concat(),
        };
        findings.add_cautions();
        Ok(findings)
    }

    fn configurations(&self) -> Vec<Configuration> {
        let schemes = match self.ftl.is_empty() {
            true => Scheme::value_variants(),
            false => &self.ftl,
        };
        let mut all = Vec::new();
        for &scheme in schemes {
            for code in self.code.iter().flatten() {
                let code = scheme.mapping().map_or(CodeSpec::None, |_| code.clone());
                for policy in &self.cache_policy {
                    let configuration = Configuration {
                        scheme,
                        code: code.clone(),
                        policy: scheme.has_cache().then(|| policy.clone()),
                    };
                    if !all.contains(&configuration) {
                        all.push(configuration);
                    }
                }
            }
        }
        all
    }

    /// The logical space does not depend on `--ftl`, so separate runs can be compared.
    fn setup(&self) -> Result<Setup> {
        let (pages, blocks) = (self.cache_pages, self.cache_blocks);
        if !(1..=MOST_PAGES).contains(&pages) || !(1..=MOST_BLOCKS).contains(&blocks) {
            return Err(Error::Invalid(format!(
                "the cache has {pages} pages and {blocks} blocks; it must have from 1 to {MOST_PAGES} and from 1 to {MOST_BLOCKS}"
            )));
        }
        let profile = Profile {
            endurance: ENDURANCE,
            ..Profile::load(&self.chip)?
        };
        let size = self.size.clone().map(ChipSize::announced);
        let size = size.or(profile.own_size()).unwrap_or(DEFAULT_SIZE);
        let plan = |code, mapping| Plan::new(&profile, size, code, mapping, &[]);
        let mut pages = u32::MAX;
        for code in self.code.iter().flatten() {
            for mapping in [Mapping::Page, Mapping::Block] {
                pages = pages.min(plan(code, mapping)?.label.pages);
            }
        }
        let block = profile.block_size();
        let most = u64::from(pages / profile.pages_per_block) * block;
        if most == 0 {
            let (size, block) = (format_size(size), format_size(block));
            return Err(Error::Invalid(format!(
                "a size of {size} leaves less than {block} of logical space; raise --size"
            )));
        }
        let capacity = self.capacity.unwrap_or(most);
        if !(block..=most).contains(&capacity) {
            let [capacity, block] = [capacity, block].map(format_size);
            return Err(Error::Invalid(format!(
                "a capacity of {capacity} is impossible; with this size and code it is from {block} to {} KiB",
                most >> 10
            )));
        }
        Ok(Setup {
            chip: plan(&CodeSpec::None, Mapping::Page)?.spec,
            logical_blocks: (capacity / block) as u32,
            cache: CacheConfig {
                pages: self.cache_pages as usize,
                blocks: self.cache_blocks as usize,
                ..CacheConfig::default()
            },
            dirty: self.dirty,
            seed: self.seed,
        })
    }
}

/// The product's chips take memory as they are written, and a dirty one all of it at once.
fn check_memory(setup: &Setup, configurations: &[Configuration]) -> Result<()> {
    let chips = configurations.iter().filter_map(|run| run.scheme.mapping());
    let needed = chips.count() as u64 * setup.chip.image_bytes() as u64;
    let present = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |host| host.ram_total());
    if needed > present {
        let [needed, present] = [needed, present].map(format_size);
        let message = format!(
            "full chips for page and block take {needed} of memory, and there is {present}; \
             lower --size, or choose fewer with --ftl and --code"
        );
        if setup.dirty {
            return Err(Error::Invalid(message));
        }
        log::warn!("{message}");
    }
    Ok(())
}

fn notes(setup: &Setup, configurations: &[Configuration]) -> Vec<String> {
    let mut notes = Vec::new();
    if configurations
        .iter()
        .any(|run| run.scheme.mapping().is_none())
    {
        notes.push("Only page and block take a code, and only they pay for crash safety.".into());
    }
    if configurations.iter().any(|run| run.scheme == Scheme::Dftl) {
        let entries = setup.dftl_entries();
        notes.push(format!(
            "DFTL caches {entries} entries, as many as FAST's maps have."
        ));
    }
    if configurations.iter().any(|run| run.code.is_rewrite()) {
        notes.push("Rewrite codes assume more programs of a page than datasheets allow.".into());
    }
    notes
}

/// Runs each configuration on a thread of its own. The first failure stops them all.
fn simulate(
    trace: &mut Trace,
    fit: &mut Fit,
    setup: &Setup,
    configurations: &[Configuration],
) -> Result<Vec<Row>> {
    // What is wrong with the first lines should be said before a chip is made dirty.
    let first = next_batch(trace, fit)?;
    let failed = &AtomicBool::new(false);
    thread::scope(|scope| {
        let start = |configuration| {
            let (sender, batches) = crossbeam_channel::bounded(4);
            let work = move || serve(setup, configuration, &batches, failed);
            (sender, scope.spawn(work))
        };
        let (senders, workers): (Vec<_>, Vec<_>) = configurations.iter().map(start).unzip();
        let fed = feed(first, trace, fit, &senders);
        failed.fetch_or(fed.is_err(), Relaxed);
        drop(senders);
        let ended = workers.into_iter().map(|worker| worker.join());
        let rows = ended.map(|row| row.unwrap_or_else(|cause| panic::resume_unwind(cause)));
        fed.and_then(|()| rows.filter_map(Result::transpose).collect())
    })
}

/// An empty batch is the trace's end.
fn next_batch(trace: &mut Trace, fit: &mut Fit) -> Result<Arc<[Piece]>> {
    let mut pieces = Vec::with_capacity(BATCH);
    while pieces.len() < BATCH
        && let Some(request) = trace.read()?
    {
        fit.cut(&request, &mut pieces);
    }
    Ok(pieces.into())
}

/// Sends every batch to every thread, until one of them has failed and gone.
fn feed(
    mut batch: Arc<[Piece]>,
    trace: &mut Trace,
    fit: &mut Fit,
    senders: &[Sender<Arc<[Piece]>>],
) -> Result<()> {
    let spinner = ProgressBar::new_spinner().with_finish(indicatif::ProgressFinish::AndClear);
    while !batch.is_empty() && senders.iter().all(|to| to.send(batch.clone()).is_ok()) {
        let done = trace.summary();
        spinner.set_message(format!("{} requests", done.reads + done.writes));
        spinner.tick();
        batch = next_batch(trace, fit)?;
    }
    Ok(())
}

/// One configuration's result, or `None` after a failure elsewhere.
fn serve(
    setup: &Setup,
    Configuration {
        scheme,
        code,
        policy,
    }: &Configuration,
    batches: &Receiver<Arc<[Piece]>>,
    failed: &AtomicBool,
) -> Result<Option<Row>> {
    let work = || {
        let mut setup = setup.clone();
        setup.cache.policy = policy.clone().unwrap_or_default();
        let mut simulation = Simulation::new(&setup, *scheme, code)?;
        for batch in batches {
            for piece in batch.iter() {
                if failed.load(Relaxed) {
                    return Ok(None);
                }
                simulation.serve(piece)?;
            }
        }
        Ok(Some(Row {
            ftl: scheme.to_string(),
            code: code.to_string(),
            cache_policy: policy.as_ref().map(PolicySpec::to_string),
            outcome: simulation.finish()?,
        }))
    };
    work().map_err(|error: Error| {
        failed.store(true, Relaxed);
        Error::Invalid(format!("{scheme} under {code}: {error}"))
    })
}
