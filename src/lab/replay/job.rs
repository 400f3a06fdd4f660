//! The flags of a replay, and the configurations that they ask for. What cannot run is refused, or
//! left out with a note, before anything runs.

use std::ffi::OsString;

use clap::{ValueEnum, value_parser};

use super::scheme::{Scheme, Setup};
use super::trace::Hints;
use crate::cache::{CacheConfig, PolicySpec};
use crate::code::CodeSpec;
use crate::ftl::Mapping;
use crate::ftl::policy::CollectorSpec;
use crate::lab::card::Card;
use crate::nand::{ChipSpec, Profile};
use crate::units::{ChipSize, format_size, parse_size};
use crate::{Error, Result};

const MOST_PAGES: u32 = 65536;
const MOST_BLOCKS: u32 = 1024;
/// A thousand seeds already narrow an interval to a sixteenth of the runs' deviation.
const MOST_SEEDS: u32 = 1000;
/// A log needs one block to write to, one to collect into, and one block's worth of stale pages.
const LEAST_SPARE_BLOCKS: u32 = 3;
pub const DEFAULT_CHIP: &str = "slc-4k";
pub const DEFAULT_CODE: &str = "wpfa";
pub const DEFAULT_SIZE: u64 = 256 << 20;

// What to replay on. A doc comment would become the help of `flashlab replay`.
#[derive(clap::Args)]
pub struct Job {
    #[command(flatten)]
    pub(super) hints: Hints,
    /// The schemes, with commas between [default: all; with --gc, ideal; with --card, the card's two]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    pub(super) ftl: Vec<Scheme>,
    /// The codes for page and block, such as none,wpfa,mfc:states=16; the others run under none
    #[arg(long, value_name = "LIST", default_value = DEFAULT_CODE, value_parser = CodeSpec::parse_list)]
    pub(super) code: Vec<CodeList>,
    /// The garbage collectors for page, ideal and dftl: greedy, fifo or cost-benefit, with commas between [default: cost-benefit for page, and else greedy]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub(super) gc: Vec<CollectorSpec>,
    /// A profile that `cflashfs chips` lists, or a TOML file
    #[arg(long, value_name = "NAME", default_value = DEFAULT_CHIP)]
    pub(super) chip: OsString,
    /// The chip's raw data area. Each run of page or block takes up to this much memory [default: the part's own, or else 256M]
    #[arg(long)]
    pub(super) size: Option<ChipSize>,
    /// The logical space of every scheme, or several with commas between [default: the most that every code leaves]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_size)]
    pub(super) capacity: Vec<u64>,
    /// In place of --capacity: the spare room, in percent of the logical space, such as 7,15,28
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_percent, conflicts_with = "capacity")]
    pub(super) spare: Vec<f64>,
    /// In place of a chip: a card that `flashlab cards` lists, or a TOML file. Gives its years of life, in the steady state unless --dirty is given
    #[arg(long, value_name = "NAME", conflicts_with_all = ["chip", "size", "capacity", "spare"])]
    pub(super) card: Option<OsString>,
    /// Start from a chip that has been written from end to end
    #[arg(long)]
    pub(super) dirty: bool,
    /// Fill the chip, run until the write amplification settles, and count only what follows. A trace is repeated
    #[arg(long)]
    pub(super) steady: bool,
    /// The pages of C-lash's p-space; 0 turns the cache off
    #[arg(long, value_name = "N", default_value_t = CacheConfig::default().pages as u32)]
    #[arg(value_parser = value_parser!(u32).range(0..=i64::from(MOST_PAGES)))]
    pub(super) cache_pages: u32,
    /// The blocks of C-lash's b-space
    #[arg(long, value_name = "N", default_value_t = CacheConfig::default().blocks as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MOST_BLOCKS)))]
    pub(super) cache_blocks: u32,
    /// Which block of b-space C-lash flushes: lru, fifo or lfu, or several with commas between
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_values_t = [PolicySpec::default()])]
    pub(super) cache_policy: Vec<PolicySpec>,
    /// Seed of the workload, and of the random bytes that stand in for the data
    #[arg(long, value_name = "S", default_value_t = 1)]
    pub(super) seed: u64,
    /// Run with this many seeds, from --seed up, and give means with their 95% intervals
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MOST_SEEDS)))]
    pub(super) seeds: u32,
}

/// One value of `--code`. Under a name of its own, clap does not take it for many values.
type CodeList = Vec<CodeSpec>;

fn parse_percent(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').parse::<f64>().ok();
    let percent = number.filter(|percent| percent.is_finite() && *percent > 0.0);
    percent.ok_or_else(|| format!("{text:?} is not a percentage above 0; write it like 7 or 12.5%"))
}

/// What one row of the results runs on.
#[derive(Clone, PartialEq)]
pub struct Configuration {
    pub scheme: Scheme,
    pub code: CodeSpec,
    /// Only a scheme that writes through the cache has one.
    pub cache_policy: Option<PolicySpec>,
    /// Only a scheme that maps pages has one.
    pub collector: Option<CollectorSpec>,
    pub logical_blocks: u32,
}

/// The configurations that can run, and what they share.
pub struct Experiment {
    pub chip: ChipSpec,
    pub card: Option<Card>,
    pub configurations: Vec<Configuration>,
    pub notes: Vec<String>,
}

impl Experiment {
    /// A card's simple controller uses only some of its spare blocks.
    pub fn chip_for(&self, configuration: &Configuration) -> ChipSpec {
        match &self.card {
            Some(card) => card.chip(
                card.controller(configuration.scheme),
                configuration.logical_blocks,
            ),
            None => self.chip.clone(),
        }
    }
}

impl Job {
    pub(super) fn is_steady(&self) -> bool {
        self.steady || self.card.is_some() && !self.dirty
    }

    pub(super) fn starts_dirty(&self) -> bool {
        self.dirty || self.is_steady()
    }

    fn chip(&self) -> Result<ChipSpec> {
        let profile = Profile::load(&self.chip)?;
        let size = self.size.clone().map(ChipSize::announced);
        let size = size.or(profile.own_size()).unwrap_or(DEFAULT_SIZE);
        ChipSpec::new(profile, size, false)
    }

    pub(super) fn experiment(&self) -> Result<Experiment> {
        self.check_ranges()?;
        let card = self.card.as_ref().map(Card::load).transpose()?;
        let (schemes, mut notes) = (self.schemes(card.as_ref())?, Vec::new());
        let (chip, capacities) = match &card {
            Some(card) => {
                let mut chip = card.chip(card.controller(Scheme::Ideal), card.logical_blocks());
                chip.profile.endurance = card.endurance;
                (chip, vec![card.logical_blocks()])
            }
            None => {
                let chip = self.chip()?;
                let mut capacities = self.asked_capacities(&chip)?;
                if capacities.is_empty() {
                    capacities.push(self.default_capacity(&chip, &mut notes)?);
                }
                (chip, capacities)
            }
        };
        let configurations = self.combinations(&schemes, &capacities);
        let mut experiment = Experiment {
            chip,
            card,
            configurations,
            notes,
        };
        self.leave_out_misfits(&mut experiment)?;
        Ok(experiment)
    }

    /// Fails if that leaves nothing of a capacity, or of a scheme that was named.
    fn leave_out_misfits(&self, experiment: &mut Experiment) -> Result<()> {
        let mut misfits = Vec::new();
        for configuration in std::mem::take(&mut experiment.configurations) {
            let setup = self.setup(experiment, &configuration, self.seed);
            match setup.check_room(configuration.scheme, &configuration.code) {
                Ok(()) => experiment.configurations.push(configuration),
                Err(why) => misfits.push((configuration, why.to_string())),
            }
        }
        for (misfit, why) in misfits {
            let rest = || experiment.configurations.iter();
            let capacity_runs = rest().any(|run| run.logical_blocks == misfit.logical_blocks);
            let scheme_runs =
                rest().any(|run| (run.scheme, &run.code) == (misfit.scheme, &misfit.code));
            if !capacity_runs || !scheme_runs && self.ftl.contains(&misfit.scheme) {
                return Err(Error::Invalid(why));
            }
            let note = format!("Left out: {why}.");
            if !experiment.notes.contains(&note) {
                experiment.notes.push(note);
            }
        }
        Ok(())
    }

    /// The command line has checked these, but the library's caller has not.
    fn check_ranges(&self) -> Result<()> {
        let (pages, blocks, seeds) = (self.cache_pages, self.cache_blocks, self.seeds);
        if pages > MOST_PAGES || !(1..=MOST_BLOCKS).contains(&blocks) {
            return Err(Error::Invalid(format!(
                "the cache has {pages} pages and {blocks} blocks; it must have from 0 to {MOST_PAGES} and from 1 to {MOST_BLOCKS}"
            )));
        }
        if !(1..=MOST_SEEDS).contains(&seeds) {
            return Err(Error::Invalid(format!(
                "there are {seeds} seeds; there must be from 1 to {MOST_SEEDS}"
            )));
        }
        Ok(())
    }

    fn schemes(&self, card: Option<&Card>) -> Result<Vec<Scheme>> {
        let schemes = match card {
            _ if !self.ftl.is_empty() => self.ftl.clone(),
            Some(card) => card
                .controllers()
                .map(|controller| controller.scheme)
                .into(),
            // There, nothing but the collector costs anything.
            None if !self.gc.is_empty() => vec![Scheme::Ideal],
            None => Scheme::value_variants().into(),
        };
        if !self.gc.is_empty() && schemes.iter().all(|scheme| scheme.collector().is_none()) {
            return Err(Error::Invalid(
                "only page, ideal and dftl have a collector for --gc to choose; add one to --ftl"
                    .into(),
            ));
        }
        Ok(schemes)
    }

    /// The logical spaces of `--capacity` or `--spare`, in blocks.
    fn asked_capacities(&self, chip: &ChipSpec) -> Result<Vec<u32>> {
        let block = chip.profile.block_size();
        let for_spare = |percent: &f64| {
            (f64::from(chip.blocks) / (1.0 + percent / 100.0)).round() as u64 * block
        };
        let asked = self
            .capacity
            .iter()
            .copied()
            .chain(self.spare.iter().map(for_spare));
        let most = u64::from(chip.blocks.saturating_sub(LEAST_SPARE_BLOCKS)) * block;
        let in_blocks = |capacity: u64| match (block..=most).contains(&capacity) {
            true => Ok((capacity / block) as u32),
            false => Err(Error::Invalid(format!(
                "a capacity of {} is impossible; with this size it is from {} to {} KiB",
                format_size(capacity),
                format_size(block),
                most >> 10
            ))),
        };
        asked.map(in_blocks).collect()
    }

    /// The most blocks that every code leaves. That does not depend on `--ftl`, so separate runs
    /// can be compared.
    fn default_capacity(&self, chip: &ChipSpec, notes: &mut Vec<String>) -> Result<u32> {
        let whole = Setup::new(chip.clone(), chip.blocks);
        let left_by = |code| -> Result<u32> {
            Ok(whole
                .mapping_blocks(Mapping::Page, code)?
                .min(whole.mapping_blocks(Mapping::Block, code)?))
        };
        let size = |blocks: u32| format_size(u64::from(blocks) * chip.profile.block_size());
        let codes = self
            .code
            .iter()
            .flatten()
            .map(|code| Ok((left_by(code)?, code)));
        let narrowest = codes
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .min_by_key(|it| it.0);
        let Some((blocks @ 1.., code)) = narrowest else {
            return Err(Error::Invalid(format!(
                "a size of {} leaves less than {} of logical space; raise --size",
                size(chip.blocks),
                size(1)
            )));
        };
        let uncoded = left_by(&CodeSpec::None)?;
        if blocks < uncoded {
            notes.push(format!(
                "{code} lowers the capacity of every run to {}, from {} without a code, and the \
                 others have more spare room than usual. --capacity sets another.",
                size(blocks),
                size(uncoded)
            ));
        }
        Ok(blocks)
    }

    /// A list multiplies only the schemes to which it applies.
    fn combinations(&self, schemes: &[Scheme], capacities: &[u32]) -> Vec<Configuration> {
        let mut all = Vec::new();
        for &scheme in schemes {
            let codes = match scheme.mapping() {
                Some(_) => self.code.concat(),
                None => vec![CodeSpec::None],
            };
            let policies = match scheme.has_cache() && self.cache_pages > 0 {
                true => self.cache_policy.iter().cloned().map(Some).collect(),
                false => vec![None],
            };
            let collectors = match scheme.collector() {
                Some(_) if !self.gc.is_empty() => self.gc.iter().cloned().map(Some).collect(),
                own => vec![own],
            };
            for (code, policy) in pairs(&codes, &policies) {
                for (collector, &logical_blocks) in pairs(&collectors, capacities) {
                    let configuration = Configuration {
                        scheme,
                        code: code.clone(),
                        cache_policy: policy.clone(),
                        collector: collector.clone(),
                        logical_blocks,
                    };
                    if !all.contains(&configuration) {
                        all.push(configuration);
                    }
                }
            }
        }
        all
    }

    pub(super) fn setup(
        &self,
        experiment: &Experiment,
        configuration: &Configuration,
        seed: u64,
    ) -> Setup {
        let cache = configuration
            .cache_policy
            .clone()
            .map(|policy| CacheConfig {
                pages: self.cache_pages as usize,
                blocks: self.cache_blocks as usize,
                policy,
                ..CacheConfig::default()
            });
        Setup {
            collector: configuration.collector.clone(),
            write_through: cache.is_none(),
            cache: cache.unwrap_or_default(),
            dirty: self.starts_dirty(),
            seed,
            ..Setup::new(
                experiment.chip_for(configuration),
                configuration.logical_blocks,
            )
        }
    }

    pub(super) fn each_seed(&self) -> impl Iterator<Item = u64> {
        (0..self.seeds).map(|n| self.seed.wrapping_add(n.into()))
    }
}

fn pairs<'a, A, B>(first: &'a [A], second: &'a [B]) -> impl Iterator<Item = (&'a A, &'a B)> {
    first
        .iter()
        .flat_map(move |a| second.iter().map(move |b| (a, b)))
}
