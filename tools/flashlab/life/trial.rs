//! Records the command and plays it on each filesystem, with more runs where one is not enough.

use std::path::Path;
use std::time::Duration;

use cflashfs::fuse::MountOptions;
use cflashfs::lab::card::Card;
use cflashfs::lab::play::{
    self, Fs, Growth, Hardware, Job, Nand, Outline, Periods, Progress, Schedule,
};
use cflashfs::lab::recording::{Ending, Summary};
use cflashfs::nand::Profile;
use cflashfs::wear::stats::Snapshot;
use cflashfs::{Error, FormatOptions, Result, program};

use super::Args;
use super::forecast::Forecast;
use crate::record::{Echo, Recorded};
use crate::scratch::Interrupt;

const USUAL_FILL: f64 = 50.0;
/// Unasked, the command is run again only for about this long in all, and at most so often.
const EXTRA_TIME: Duration = Duration::from_secs(60);
const MOST_RUNS: u32 = 5000;
/// The first runs may cost more than later ones, so the runs that are needed can be underrated.
const ATTEMPTS: usize = 3;
/// Only a command that is done sooner is run twice more to see whether its files go on growing.
const QUICK: Duration = Duration::from_secs(10);
const BAR_STEPS: u64 = 1000;

/// What the flags ask to play on. Making it finds their faults before the command has run.
pub struct Devices {
    pub list: Vec<Fs>,
    pub card: Card,
    pub chip: Profile,
    pub format: FormatOptions,
    options: MountOptions,
    fill: f64,
    jobs: Vec<Job>,
}

impl Devices {
    pub fn new(args: &Args) -> Result<Self> {
        let mut list = Vec::new();
        for &fs in args
            .fs
            .iter()
            .chain(args.fs.is_empty().then_some(&Fs::Cflashfs))
        {
            fs.check_tools()?;
            list.extend((!list.contains(&fs)).then_some(fs));
        }
        let for_card =
            args.card.is_some() || args.controller.is_some() || args.amplification.is_some();
        if for_card && !list.iter().any(|fs| fs.runs_on_card()) {
            return Err(Error::Invalid(
                "a card carries ext4, f2fs or vfat; name one of them, as in --fs ext4".into(),
            ));
        }
        let format = FormatOptions::from(args.format.clone());
        let mut card = Card::load(args.card.as_deref().unwrap_or(Card::DEFAULT.as_ref()))?;
        let mut chip = Profile::load(&format.chip)?;
        match (format.endurance, list.iter().all(|fs| fs.runs_on_card())) {
            (Some(endurance), true) => card.endurance = endurance,
            (Some(endurance), false) => chip.endurance = endurance,
            (None, _) => {}
        }
        card.validate()
            .and(chip.validate())
            .map_err(Error::Invalid)?;
        list.contains(&Fs::Cflashfs)
            .then(|| format.plan())
            .transpose()?;

        let options: MountOptions = args.options.join(",").parse().map_err(Error::Invalid)?;
        let usual = if args.source.has_starting_tree() {
            0.0
        } else {
            USUAL_FILL
        };
        let fill = args.fill.unwrap_or(usual) / 100.0;
        let job = |&fs: &Fs| {
            let hardware = match fs.runs_on_card() {
                true => Hardware::Card(card.capacity),
                false => Hardware::Chip(Nand::new(&chip, format.size)?),
            };
            let periods = Periods {
                commit: options.commit,
                writeback: args.writeback,
            };
            Ok(Job {
                fs,
                hardware,
                fill,
                periods,
            })
        };
        let jobs = list
            .iter()
            .filter(|&&fs| fs != Fs::Cflashfs)
            .map(job)
            .collect::<Result<_>>()?;
        Ok(Self {
            list,
            card,
            chip,
            format,
            options,
            fill,
            jobs,
        })
    }
}

/// One recording, played on every filesystem.
pub struct Trial {
    pub summary: Summary,
    pub schedule: Schedule,
    /// In the order of `--fs`.
    pub forecasts: Vec<Forecast>,
    /// What cflashfs's chip went through, if it was among them.
    pub snapshot: Option<Snapshot>,
    pub growth: Growth,
    /// The growth is only that of a first run, which may make files that later ones do not.
    pub growth_is_doubtful: bool,
}

fn scratch() -> Result<tempfile::TempDir> {
    let folder = tempfile::Builder::new().prefix("flashlab-").tempdir();
    folder.map_err(Error::host(&std::env::temp_dir()))
}

/// Does long work behind a progress bar. Ctrl-C ends it.
fn with_progress<T>(
    interrupt: &Interrupt,
    work: impl FnOnce(Progress<'_>) -> Result<T>,
) -> Result<T> {
    let (bar, mut shown) = (program::progress_bar("", BAR_STEPS), String::new());
    let done = work(&mut |label, done| {
        if label != shown {
            label.clone_into(&mut shown);
            bar.set_message(shown.clone());
        }
        bar.set_position((done * BAR_STEPS as f64) as u64);
        interrupt.check()
    });
    // Ctrl-C also reaches a mkfs, whose failure is then not the cause.
    interrupt.check().and(done)
}

struct Runner<'a> {
    args: &'a Args,
    devices: &'a Devices,
    interrupt: &'a Interrupt,
}

impl Runner<'_> {
    fn outline(&self, recorded: &Recorded, scratch: &Path) -> Result<Outline> {
        with_progress(self.interrupt, |progress| {
            Outline::of(
                &recorded.path,
                &recorded.summary,
                self.args.stands_for,
                scratch,
                progress,
            )
        })
    }

    /// With `warm_up`, only the later half of the runs is counted.
    fn play(&self, recorded: &Recorded, warm_up: bool) -> Result<Trial> {
        let (devices, folder) = (self.devices, scratch()?);
        let scratch = std::path::absolute(&folder).map_err(Error::host(folder.path()))?;
        let (mut outline, runs) = (
            self.outline(recorded, &scratch)?,
            recorded.summary.runs.len(),
        );
        outline.schedule.warmup_runs = if warm_up { runs / 2 } else { 0 };
        let (forecasts, snapshot) = with_progress(self.interrupt, |progress| {
            let schedule = &outline.schedule;
            let mut played = play::play_kernel(&devices.jobs, schedule, &scratch, progress)?;
            let native = devices.list.contains(&Fs::Cflashfs).then(|| {
                play::play_native(
                    schedule,
                    &devices.format,
                    &devices.options,
                    devices.fill,
                    &scratch,
                    progress,
                )
            });
            let (native, snapshot) = native.transpose()?.unzip();
            played.extend(native);
            played.sort_by_key(|played| devices.list.iter().position(|&fs| fs == played.fs));
            let forecast =
                |played| Forecast::new(self.args, devices, &outline, played, &scratch, progress);
            Ok((
                played.into_iter().map(forecast).collect::<Result<_>>()?,
                snapshot,
            ))
        })?;
        Ok(Trial {
            summary: recorded.summary.clone(),
            schedule: outline.schedule,
            forecasts,
            snapshot,
            growth: outline.growth,
            growth_is_doubtful: runs == 1,
        })
    }

    /// Whether the command may be run so often without being asked to.
    fn may_repeat(&self, trial: &Trial, runs: u32, time: Duration) -> bool {
        let stopped = trial
            .summary
            .runs
            .iter()
            .any(|run| run.end.ending == Ending::Stopped);
        let unasked = self.args.source.is_command() && self.args.source.repeat().is_none();
        unasked
            && !stopped
            && runs <= MOST_RUNS
            && trial.seconds() * f64::from(runs) <= time.as_secs_f64()
    }

    /// What fails in runs that nobody asked for only leaves the first answer as it is.
    fn again<T>(&self, runs: u32, work: impl FnOnce(&Recorded) -> Result<T>) -> Result<Option<T>> {
        let recorded = self.args.source.obtain(runs, Echo::Nowhere, self.interrupt);
        let done = recorded.and_then(|recorded| work(&recorded));
        let done = done.inspect_err(|error| log::info!("with {runs} runs: {error}"));
        self.interrupt.check().map(|()| done.ok())
    }
}

impl Trial {
    pub fn run(args: &Args, devices: &Devices, interrupt: &Interrupt) -> Result<Self> {
        let runner = Runner {
            args,
            devices,
            interrupt,
        };
        let echo = if args.json {
            Echo::Stderr
        } else {
            Echo::Stdout
        };
        let recorded = args
            .source
            .obtain(args.source.repeat().unwrap_or(1), echo, interrupt)?;
        let mut trial = runner.play(&recorded, false)?;
        if trial.runs_to_settle().is_some() && recorded.summary.runs.len() > 1 {
            trial = runner.play(&recorded, true)?;
        }
        for _ in 0..ATTEMPTS {
            let runs = trial
                .runs_to_settle()
                .filter(|&runs| runner.may_repeat(&trial, runs, EXTRA_TIME));
            let again = runs.map(|runs| runner.again(runs, |recorded| runner.play(recorded, true)));
            let Some(longer) = again.transpose()?.flatten() else {
                break;
            };
            trial = longer;
        }
        if trial.growth_is_doubtful
            && trial.growth.room(1).is_some()
            && runner.may_repeat(&trial, 2, 2 * QUICK)
        {
            let growth = runner.again(2, |recorded| {
                Ok(runner.outline(recorded, scratch()?.path())?.growth)
            })?;
            (trial.growth, trial.growth_is_doubtful) =
                (growth.unwrap_or(trial.growth), growth.is_none());
        }
        Ok(trial)
    }

    /// The runs that every filesystem needs, unless all figures have settled.
    pub fn runs_to_settle(&self) -> Option<u32> {
        self.forecasts
            .iter()
            .filter_map(|forecast| forecast.runs_to_settle)
            .max()
    }

    /// The time that one run took.
    pub fn seconds(&self) -> f64 {
        let times = self
            .summary
            .runs
            .iter()
            .map(|run| (run.time.end - run.time.start).as_secs_f64());
        times.sum::<f64>() / self.summary.runs.len() as f64
    }

    pub fn words(&self) -> Vec<String> {
        let words = self.summary.command.iter();
        words.map(|word| word.to_string_lossy().into()).collect()
    }

    /// For a device that starts as full as the trial's did. `None` if nothing grows.
    pub fn days_until_full(&self, forecast: &Forecast) -> Option<f64> {
        const DAY: f64 = 86_400.0;
        let reading = &forecast.played.reading;
        let runs_left = reading.free_bytes as f64 / self.growth.room(reading.allocation_unit)?;
        Some((runs_left + self.summary.runs.len() as f64) * self.schedule.seconds() / DAY)
    }

    /// The changes of one run that no program synced.
    pub fn unsynced_changes(&self) -> u64 {
        let changes = self.forecasts[0].played.blamed.unsynced.changes;
        changes.div_ceil(self.schedule.counted_runs() as u64)
    }

    pub fn advice(&self, forecast: &Forecast) -> Option<String> {
        use cflashfs::wear::view::advice;
        let blamed = &forecast.played.blamed;
        match self.snapshot_of(forecast) {
            Some(snapshot) => advice::for_snapshot(snapshot),
            None => advice::for_programs(&blamed.files, &blamed.folders),
        }
    }

    pub fn snapshot_of(&self, forecast: &Forecast) -> Option<&Snapshot> {
        self.snapshot
            .as_ref()
            .filter(|_| forecast.played.fs == Fs::Cflashfs)
    }
}
