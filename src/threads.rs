//! Work on other cores. No result depends on how many there are, or on their timing.
//!
//! Short jobs go to one pool for the whole process. Their owner does whatever the pool has not
//! begun, so a pool that is busy, or has no threads, only costs speed. Long jobs go to [`map`].

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::{panic, thread};

use crossbeam_channel::{Sender, unbounded};
use parking_lot::Mutex;

/// One flush has too few jobs for more.
const MAX_POOL_THREADS: usize = 15;

type Job<T> = Box<dyn FnOnce() -> T + Send>;

struct Pool {
    jobs: Sender<Job<()>>,
    threads: usize,
}

static POOL: LazyLock<Pool> = LazyLock::new(|| {
    let (jobs, queue) = unbounded::<Job<()>>();
    // One core is the owner's.
    let started = (0..(cores() - 1).min(MAX_POOL_THREADS)).filter_map(|_| {
        let (queue, thread) = (queue.clone(), thread::Builder::new().name("pool".into()));
        thread
            .spawn(move || queue.iter().for_each(|job| job()))
            .ok()
    });
    let threads = started.count();
    Pool { jobs, threads }
});

/// The cores that this process may use.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

pub(crate) fn pool_threads() -> usize {
    POOL.threads
}

/// Offers a job to the pool. Without threads, it is dropped.
pub(crate) fn offer(job: impl FnOnce() + Send + 'static) {
    let _ = POOL.jobs.send(Box::new(job));
}

/// A result that the pool may work out ahead. Dropping it cancels a job that has not begun.
pub(crate) struct Task<T>(Arc<Mutex<Progress<T>>>);

struct Progress<T> {
    job: Option<Job<T>>,
    result: Option<T>,
}

impl<T> Progress<T> {
    fn run(&mut self) {
        if let Some(job) = self.job.take() {
            self.result = Some(job());
        }
    }
}

impl<T: Send + 'static> Task<T> {
    pub fn start(job: impl FnOnce() -> T + Send + 'static) -> Self {
        let (job, result) = (Some(Box::new(job) as Job<T>), None);
        let task = Self(Arc::new(Mutex::new(Progress { job, result })));
        let weak = Arc::downgrade(&task.0);
        offer(move || weak.upgrade().map_or((), |task| Self(task).help()));
        task
    }

    /// Whether another thread is at work on it.
    pub fn is_running(&self) -> bool {
        self.0.is_locked()
    }

    /// Does the job on this thread, unless another has begun it.
    pub fn help(&self) {
        if let Some(mut progress) = self.0.try_lock() {
            progress.run();
        }
    }

    /// Does the job, or waits for the thread that has begun it.
    pub fn finish(self) -> T {
        let mut progress = self.0.lock();
        progress.run();
        progress.result.take().expect("the job has panicked")
    }
}

/// Runs `work` on each number below `jobs`, on threads of its own, and gives the results in order.
/// Jobs also start in order.
pub fn map<R: Send>(jobs: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let take_job = || {
        let job = next.fetch_add(1, Relaxed);
        (job < jobs).then(|| (job, work(job)))
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..cores().min(jobs))
            .map(|_| scope.spawn(|| std::iter::from_fn(take_job).collect::<Vec<_>>()))
            .collect();
        let ended = workers.into_iter().map(|worker| worker.join());
        ended
            .flat_map(|done| done.unwrap_or_else(|cause| panic::resume_unwind(cause)))
            .collect()
    });
    results.sort_by_key(|&(job, _)| job);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_task_runs_once_whoever_takes_it() {
        let runs = Arc::new(AtomicUsize::new(0));
        let start = |n: usize| {
            let runs = runs.clone();
            Task::start(move || (runs.fetch_add(1, Relaxed), n).1)
        };
        let tasks: Vec<_> = (0..1000).map(start).collect();
        tasks.iter().step_by(3).for_each(Task::help);
        assert!(tasks.into_iter().map(Task::finish).eq(0..1000));
        assert_eq!(runs.load(Relaxed), 1000);
    }
}
