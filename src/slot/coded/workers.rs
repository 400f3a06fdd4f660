//! Encodes slots on every core.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::encoder::{Job, Outcome, encode};
use super::tables::Tables;
use crate::{Result, threads};

/// A call for help with one stream of jobs. It may come too late to find any.
#[derive(Clone)]
struct Call {
    tables: Arc<Tables>,
    jobs: Receiver<(usize, Job<Arc<[u8]>>)>,
    done: Sender<(usize, Outcome)>,
}

impl Call {
    fn answer(self) {
        // Nobody listens only if the caller has failed.
        let done = |number, outcome| drop(self.done.send((number, outcome)));
        encode(&self.tables, self.jobs.iter(), done);
    }
}

/// The jobs' outcomes, in order. Other cores begin while this one still reads the later jobs.
pub(super) fn run(
    tables: &Arc<Tables>,
    jobs: impl ExactSizeIterator<Item = Result<Job<Arc<[u8]>>>>,
) -> Result<Vec<Outcome>> {
    let count = jobs.len();
    let ((queue, queued), (done, results)) = (unbounded(), unbounded());
    let call = Call {
        tables: tables.clone(),
        jobs: queued,
        done,
    };
    for (number, job) in jobs.enumerate() {
        // `call` holds a receiver, so the queue is open.
        let _ = queue.send((number, job?));
        if number + 1 < count && number < threads::pool_threads() {
            let call = call.clone();
            threads::offer(move || call.answer());
        }
    }
    drop(queue);
    call.answer();
    let mut outcomes = vec![None; count];
    for (number, outcome) in results.iter().take(count) {
        outcomes[number] = outcome;
    }
    Ok(outcomes)
}
