//! Which of the mount's threads listens to the kernel.
//!
//! Waking a thread on another core takes longer than most calls do, and the kernel wakes a
//! different listener for each call. So only one thread listens, and after an answer it polls
//! briefly before it sleeps. The others rest until that one has something slow to do.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

/// One may wait for the turn to write while another writes, and readers still find a thread.
pub(super) const THREADS: usize = 4;
/// Long enough for a caller to wake up and make its next call.
const NEXT_CALL: Duration = Duration::from_micros(100);
/// Resting threads must return in the end, or an unmount would wait for them.
const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Crew {
    /// The threads that are resting or away.
    absent: Mutex<usize>,
    needed: Condvar,
    device: OnceLock<OwnedFd>,
}

/// While this lives, another thread listens.
pub(super) struct Away<'a>(&'a Crew);

impl Crew {
    /// Gives the connection to poll. On a single core, polling would only delay the caller.
    pub fn connect(&self, device: impl AsFd) {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1)
            && let Ok(device) = device.as_fd().try_clone_to_owned()
        {
            self.device.get_or_init(|| device);
        }
    }

    /// To be called before anything slow.
    pub fn away(&self) -> Away<'_> {
        let mut absent = self.absent.lock();
        *absent += 1;
        if *absent >= THREADS {
            self.needed.notify_one();
        }
        Away(self)
    }

    /// To be called after an answer, without any lock.
    pub fn await_call(&self) {
        let mut absent = self.absent.lock();
        if *absent + 1 < THREADS {
            *absent += 1;
            self.needed.wait_for(&mut absent, REST);
            *absent -= 1;
            return;
        }
        drop(absent);
        if let Some(device) = self.device.get() {
            let mut watched = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
            self.poll(NEXT_CALL, || {
                (poll(&mut watched, PollTimeout::ZERO) != Ok(0)).then_some(())
            });
        }
    }

    /// Tries `attempt` for a while without sleeping, but gives way to any other thread.
    pub fn poll<T>(&self, limit: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        let start = Instant::now();
        loop {
            let outcome = attempt();
            if outcome.is_some() || self.device.get().is_none() || start.elapsed() > limit {
                return outcome;
            }
            std::thread::yield_now();
        }
    }
}

impl Drop for Away<'_> {
    fn drop(&mut self) {
        *self.0.absent.lock() -= 1;
    }
}
