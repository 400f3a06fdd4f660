//! Threads for jobs that may wait for each other: no job ever queues behind another.

use crossbeam_channel::{Receiver, Sender, unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

type Job = Box<dyn FnOnce() + Send>;

/// Its threads end when it is dropped.
pub(super) struct Threads {
    jobs: Sender<Job>,
    queue: Receiver<Job>,
    idle: Arc<AtomicUsize>,
}

impl Threads {
    pub fn new() -> Self {
        let ((jobs, queue), idle) = (unbounded(), Arc::default());
        Self { jobs, queue, idle }
    }

    /// Runs `job` on an idle thread, or on a new one. If none can be made, `job` is dropped.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let claim = |idle: usize| idle.checked_sub(1);
        if self
            .idle
            .try_update(Ordering::AcqRel, Ordering::Acquire, claim)
            .is_ok()
        {
            return drop(self.jobs.send(Box::new(job)));
        }
        let (queue, idle) = (self.queue.clone(), self.idle.clone());
        let _ = std::thread::Builder::new().spawn(move || {
            for job in std::iter::once(Box::new(job) as Job).chain(queue) {
                job();
                idle.fetch_add(1, Ordering::AcqRel);
            }
        });
    }
}
