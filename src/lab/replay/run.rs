//! Feeds every configuration its requests, once for each seed. The first failure stops them all.
//!
//! A trace is read once, and streams to a thread for each run, in memory that does not grow with
//! it. Only a trace that `--steady` repeats is held in memory. Such runs, and those of a workload,
//! take turns on the cores.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{panic, thread};

use crossbeam_channel::Sender;
use indicatif::{ProgressBar, ProgressFinish};

use super::fit::Fit;
use super::job::{Configuration, Experiment, Job};
use super::output::Findings;
use super::row::Run;
use super::scheme::Setup;
use super::simulation::{Piece, Simulation};
use super::steady::{self, ROUND_LIMIT};
use super::trace::{Hints, Request, Summary, Trace};
use super::workload::Workload;
use crate::lab::parallel;
use crate::units::format_size;
use crate::{Error, Result};

/// How often the counted part of a run writes the logical space, unless a workload sets its total.
const COUNTED_ROUNDS: u64 = 2;
/// The requests that go to the runs' threads at once.
const BATCH: usize = 1024;
/// The most runs that a trace streams to, as each takes a thread and a chip at the same time.
const STREAM_LIMIT: usize = 1024;
/// The most requests of a trace that is repeated. They take 1.5 GiB.
const REPEAT_LIMIT: usize = 32 << 20;
/// Any constant: it keeps the warm-up's requests apart from the counted ones, which are thus the
/// same for every scheme, however long it took to settle.
const WARMUP_SEED: u64 = 0x5eed << 48;

/// Where the requests come from.
pub enum Source {
    /// A file, or `-` for standard input.
    Trace(PathBuf),
    Workload(Workload),
}

/// One configuration under one seed.
struct Task<'a> {
    configuration: &'a Configuration,
    setup: Setup,
}

/// The tasks, in the order of the rows and then of the seeds.
struct Runner<'a> {
    tasks: Vec<Task<'a>>,
    /// Years do not depend on how much is counted, so a card's runs may count different amounts.
    on_card: bool,
    failure: parking_lot::Mutex<Option<Error>>,
    failed: AtomicBool,
}

impl Job {
    pub fn replay(&self, source: &Source) -> Result<Findings> {
        let experiment = self.experiment()?;
        let runner = Runner::new(self, &experiment);
        let cores = crate::threads::cores();
        let (runs, trace) = match source {
            Source::Workload(_) if self.hints != Hints::default() => {
                return Err(Error::Invalid(
                    "a workload has no format or units to set; those flags are for a trace".into(),
                ));
            }
            Source::Workload(workload) if runner.on_card && workload.iops().is_none() => {
                return Err(Error::Invalid(
                    "a card's years need the workload's pace; give it as in uniform:iops=10".into(),
                ));
            }
            Source::Workload(workload) => {
                runner.check_memory(cores)?;
                let run = |task: &Task| runner.generate(task, workload, self.is_steady());
                (runner.take_turns(run)?, None)
            }
            Source::Trace(path) if self.is_steady() => {
                runner.check_memory(cores)?;
                let mut trace = self.open(path)?;
                let (requests, summary) = (read_whole(&mut trace)?, trace.summary());
                let run = |task: &Task| runner.repeat(task, &requests, &summary);
                (runner.take_turns(run)?, Some(trace))
            }
            Source::Trace(path) => {
                runner.check_memory(usize::MAX)?;
                let mut trace = self.open(path)?;
                (runner.stream(&mut trace)?, Some(trace))
            }
        };
        Ok(Findings::new(
            self,
            source,
            &experiment,
            trace.as_ref(),
            &runs,
        ))
    }

    fn open(&self, path: &Path) -> Result<Trace> {
        let trace = Trace::open(path, self.hints)?;
        if self.card.is_some() && trace.summary().time_unit.is_none() {
            return Err(Error::Invalid(
                "the trace has no times, and a card's years need them".into(),
            ));
        }
        Ok(trace)
    }
}

impl<'a> Runner<'a> {
    fn new(job: &Job, experiment: &'a Experiment) -> Self {
        let tasks = |configuration| {
            job.each_seed().map(move |seed| Task {
                configuration,
                setup: job.setup(experiment, configuration, seed),
            })
        };
        Self {
            tasks: experiment.configurations.iter().flat_map(tasks).collect(),
            on_card: experiment.card.is_some(),
            failure: None.into(),
            failed: false.into(),
        }
    }

    /// cflashfs's chips take memory as they are written, and a dirty one all of it at once.
    fn check_memory(&self, at_once: usize) -> Result<()> {
        let is_cflashfs = |task: &&Task| task.configuration.scheme.mapping().is_some();
        let chips = || self.tasks.iter().filter(is_cflashfs).take(at_once);
        let needed: u64 = chips()
            .map(|task| task.setup.chip.image_bytes() as u64)
            .sum();
        let present = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |host| host.ram_total());
        if needed > present {
            let [needed, present] = [needed, present].map(format_size);
            let message = format!(
                "full chips for page and block take {needed} of memory, and there is {present}; \
                 lower --size, or choose fewer with --ftl and --code"
            );
            if chips().any(|task| task.setup.dirty) {
                return Err(Error::Invalid(message));
            }
            log::warn!("{message}");
        }
        Ok(())
    }

    /// Keeps the first failure. The others only follow from it.
    fn fail(&self, error: Error) {
        self.failure.lock().get_or_insert(error);
        self.failed.store(true, Relaxed);
    }

    fn go_on(&self) -> Result<()> {
        match self.failed.load(Relaxed) {
            true => Err(Error::Invalid("another run failed".into())),
            false => Ok(()),
        }
    }

    fn attempt(&self, task: &Task, run: impl FnOnce(&Task) -> Result<Run>) -> Option<Run> {
        let Configuration { scheme, code, .. } = task.configuration;
        let fail = |error| self.fail(Error::Invalid(format!("{scheme} under {code}: {error}")));
        self.go_on().and_then(|()| run(task)).map_err(fail).ok()
    }

    fn collect(&self, runs: Vec<Option<Run>>) -> Result<Vec<Run>> {
        let failure = self.failure.lock().take();
        failure.map_or_else(|| Ok(runs.into_iter().flatten().collect()), Err)
    }

    fn take_turns(&self, run: impl Fn(&Task) -> Result<Run> + Sync) -> Result<Vec<Run>> {
        self.collect(parallel::map("replay", 0, &self.tasks, |task, _| {
            self.attempt(task, &run)
        }))
    }

    fn generate(&self, task: &Task, workload: &Workload, steady: bool) -> Result<Run> {
        let setup = &task.setup;
        let mut counted = workload.requests(setup, setup.seed)?;
        let mut early = workload.requests(setup, setup.seed ^ WARMUP_SEED)?;
        let mut simulation = task.start(setup)?;
        let step = |simulation: &mut Simulation| self.serve(simulation, &early.draw());
        let warmup = steady
            .then(|| steady::settle(&mut simulation, step))
            .transpose()?;
        let mut step = |simulation: &mut Simulation| self.serve(simulation, &counted.draw());
        if self.on_card && workload.total().is_none() {
            steady::run_rounds(&mut simulation, COUNTED_ROUNDS, step)?;
        } else {
            let total = workload
                .total()
                .unwrap_or(COUNTED_ROUNDS * setup.logical_bytes());
            while simulation.bytes_written() < total {
                step(&mut simulation)?;
            }
        }
        Ok(Run {
            seed: setup.seed,
            seconds: workload
                .iops()
                .map(|iops| simulation.requests() as f64 / iops),
            outcome: simulation.finish()?,
            warmup,
            fit: None,
        })
    }

    fn serve(&self, simulation: &mut Simulation, piece: &Piece) -> Result<()> {
        self.go_on()?;
        simulation.serve(piece)
    }

    /// Serves requests of a trace, `delay` nanoseconds later than it says.
    fn serve_all(
        &self,
        simulation: &mut Simulation,
        fit: &mut Fit,
        requests: &[Request],
        delay: u64,
    ) -> Result<()> {
        let mut pieces = Vec::new();
        for request in requests {
            let arrival = request.arrival.map(|time| time.saturating_add(delay));
            fit.split(
                &Request {
                    arrival,
                    ..*request
                },
                &mut pieces,
            );
            pieces
                .drain(..)
                .try_for_each(|piece| self.serve(simulation, &piece))?;
        }
        Ok(())
    }

    /// Repeats a trace until it has settled, and then counts whole passes: on a chip, as many for
    /// every scheme.
    fn repeat(&self, task: &Task, requests: &[Request], trace: &Summary) -> Result<Run> {
        let fitting = fit_for(&task.setup).of_whole(requests);
        // A card is large, and a device's trace touches little of it. A trim could free the rest.
        let setup = match self.on_card && trace.trims == 0 {
            true => task
                .setup
                .without_cold_blocks(task.configuration.scheme, fitting.extents_written),
            false => task.setup.clone(),
        };
        let (mut simulation, mut fit) = (task.start(&setup)?, fit_for(&setup));
        let pass = |simulation: &mut Simulation| self.serve_all(simulation, &mut fit, requests, 0);
        let warmup = steady::settle(&mut simulation, pass)?;
        // The next pass begins one mean gap after the last request.
        let period = trace.duration_ns + trace.duration_ns / (trace.requests() - 1).max(1);
        let mut pass = |simulation: &mut Simulation| {
            let delay = period.saturating_mul(simulation.requests() / trace.requests());
            self.serve_all(simulation, &mut fit, requests, delay)
        };
        if self.on_card {
            steady::run_rounds(&mut simulation, COUNTED_ROUNDS, pass)?;
        } else {
            let pages = setup.chip.size() / setup.chip.profile.page_size as u64;
            let passes = u64::min(
                (COUNTED_ROUNDS * setup.logical_bytes()).div_ceil(trace.bytes_written),
                (COUNTED_ROUNDS * ROUND_LIMIT * pages).div_ceil(trace.requests()),
            );
            (0..passes).try_for_each(|_| pass(&mut simulation))?;
        }
        let passes = simulation.requests() / trace.requests();
        Ok(Run {
            seed: setup.seed,
            seconds: (period > 0).then_some(passes as f64 * period as f64 / 1e9),
            outcome: simulation.finish()?,
            warmup: Some(warmup),
            fit: Some(fitting),
        })
    }

    fn stream(&self, trace: &mut Trace) -> Result<Vec<Run>> {
        if self.tasks.len() > STREAM_LIMIT {
            return Err(Error::Invalid(format!(
                "the lists and seeds make {} runs, and a trace feeds at most {STREAM_LIMIT}",
                self.tasks.len()
            )));
        }
        // What is wrong with the first lines should be said before a chip is made dirty.
        let first = next_batch(trace)?;
        let runs = thread::scope(|scope| {
            let start = |task| {
                let (sender, batches) = crossbeam_channel::bounded(4);
                let work = move || self.attempt(task, |task| self.follow(task, batches));
                (sender, scope.spawn(work))
            };
            let (senders, workers): (Vec<_>, Vec<_>) = self.tasks.iter().map(start).unzip();
            feed(first, trace, &senders).unwrap_or_else(|error| self.fail(error));
            drop(senders);
            let ended = workers.into_iter().map(|worker| worker.join());
            ended
                .map(|run| run.unwrap_or_else(|cause| panic::resume_unwind(cause)))
                .collect()
        });
        let mut runs = self.collect(runs)?;
        let duration = trace.summary().duration_ns;
        for run in &mut runs {
            run.seconds = (duration > 0).then_some(duration as f64 / 1e9);
        }
        Ok(runs)
    }

    fn follow(
        &self,
        task: &Task,
        batches: impl IntoIterator<Item = Arc<[Request]>>,
    ) -> Result<Run> {
        let (mut simulation, mut fit) = (task.start(&task.setup)?, fit_for(&task.setup));
        for batch in batches {
            self.serve_all(&mut simulation, &mut fit, &batch, 0)?;
        }
        Ok(Run {
            seed: task.setup.seed,
            seconds: None,
            outcome: simulation.finish()?,
            warmup: None,
            fit: Some(fit.fitting()),
        })
    }
}

impl Task<'_> {
    fn start(&self, setup: &Setup) -> Result<Simulation> {
        Simulation::new(setup, self.configuration.scheme, &self.configuration.code)
    }
}

fn fit_for(setup: &Setup) -> Fit {
    Fit::new(setup.logical_blocks, setup.chip.profile.block_size())
}

fn read_up_to(trace: &mut Trace, requests: usize) -> Result<Vec<Request>> {
    std::iter::from_fn(|| trace.read().transpose())
        .take(requests)
        .collect()
}

fn read_whole(trace: &mut Trace) -> Result<Vec<Request>> {
    let requests = read_up_to(trace, REPEAT_LIMIT + 1)?;
    if requests.len() > REPEAT_LIMIT {
        return Err(Error::Invalid(format!(
            "a trace that is repeated may have at most {REPEAT_LIMIT} requests; cut it, or replay it once with --dirty"
        )));
    }
    if trace.summary().bytes_written == 0 {
        return Err(Error::Invalid(
            "the trace writes nothing, so it has no steady state".into(),
        ));
    }
    Ok(requests)
}

/// An empty batch is the trace's end.
fn next_batch(trace: &mut Trace) -> Result<Arc<[Request]>> {
    read_up_to(trace, BATCH).map(Arc::from)
}

/// Sends every batch to every thread, until one of them has failed and gone.
fn feed(
    mut batch: Arc<[Request]>,
    trace: &mut Trace,
    senders: &[Sender<Arc<[Request]>>],
) -> Result<()> {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    while !batch.is_empty() && senders.iter().all(|to| to.send(batch.clone()).is_ok()) {
        spinner.set_message(format!("{} requests", trace.summary().requests()));
        spinner.tick();
        batch = next_batch(trace)?;
    }
    Ok(())
}
