//! Decides which of the mount's threads waits for the kernel's next call.
//!
//! Waking a thread on another core takes longer than most calls do, and the kernel wakes a
//! different thread for each call. So only one thread listens, and the others are parked until that
//! one has something slow to do. While calls come back to back, it polls briefly before it sleeps.
//!
//! That serves one caller best. While short reads come beside long writes, readers go first:
//! two threads listen, none polls, and a write does its own flushing and yields between its steps.

use std::cell::{Cell, OnceCell};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

/// One may wait for the write lock while another writes, and readers still find a thread.
pub(super) const THREADS: usize = 4;
/// Long enough for a caller to wake up and make its next call.
const NEXT_CALL: Duration = Duration::from_micros(100);
/// A call this soon after an answer is back to back with it, even if the listener had to wake up.
const BACK_TO_BACK: Duration = Duration::from_micros(300);
/// The calls in a row that begin polling: more than it takes to open, write, sync and close a file.
const STREAK: u32 = 8;
/// A read or write of this many bytes takes longer than waking another thread.
const LONG: usize = 128 << 10;
/// How long a short read or a long write counts as going on.
const LATELY: Duration = Duration::from_millis(20);

static CORES: LazyLock<usize> = LazyLock::new(crate::threads::cores);

#[derive(Default)]
struct State {
    /// The threads that are neither parked nor busy.
    listening: usize,
    ended: bool,
    last_answer: Option<Instant>,
    /// Rises with each call that is back to back, and halves with each that is not.
    streak: u32,
    short_read: Option<Instant>,
    long_write: Option<Instant>,
}

impl State {
    fn readers_first(&self) -> bool {
        let lately = |call: Option<Instant>| call.is_some_and(|at| at.elapsed() < LATELY);
        lately(self.long_write) && lately(self.short_read)
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    needed: Condvar,
}

/// A thread that has taken a call. It ends when the kernel hangs up, and then so must the others.
struct Listener {
    shared: Arc<Shared>,
    busy: Cell<bool>,
}

thread_local!(static LISTENER: OnceCell<Listener> = const { OnceCell::new() });

impl Drop for Listener {
    fn drop(&mut self) {
        self.shared.state.lock().ended = true;
        self.shared.needed.notify_all();
    }
}

#[derive(Default)]
pub(super) struct Listeners {
    shared: Arc<Shared>,
    device: OnceLock<OwnedFd>,
}

/// While this lives, another thread listens.
pub(super) struct Busy<'a>(&'a Listeners);

impl Listeners {
    /// Gives the connection to poll. On a single core, polling would only delay the caller.
    pub fn connect(&self, device: impl AsFd) {
        if *CORES > 1
            && let Ok(device) = device.as_fd().try_clone_to_owned()
        {
            self.device.get_or_init(|| device);
        }
    }

    /// To be called when a call arrives.
    pub fn begin_call(&self) {
        let mut state = self.shared.state.lock();
        LISTENER.with(|listener| {
            listener.get_or_init(|| {
                state.listening += 1;
                Listener {
                    shared: self.shared.clone(),
                    busy: Cell::new(false),
                }
            });
        });
        state.streak = match state.last_answer.take().map(|answer| answer.elapsed()) {
            Some(gap) if gap > 10 * BACK_TO_BACK => 0,
            Some(gap) if gap > BACK_TO_BACK => state.streak / 2,
            _ => (state.streak + 1).min(4 * STREAK),
        };
    }

    pub fn begin_read(&self, bytes: usize) -> Option<Busy<'_>> {
        if bytes >= LONG {
            // The kernel's read-ahead is this long. Its reader needs a core, as this thread does.
            return (bytes > LONG || *CORES > 2).then(|| self.busy())?;
        }
        self.shared.state.lock().short_read = Some(Instant::now());
        None
    }

    /// Counts this thread as busy if the write is to yield to readers.
    pub fn begin_write(&self, bytes: usize) -> Option<Busy<'_>> {
        if bytes < LONG {
            return None;
        }
        let mut state = self.shared.state.lock();
        state.long_write = Some(Instant::now());
        let readers_first = state.readers_first();
        drop(state);
        readers_first.then(|| self.busy())?
    }

    /// To be called between the steps of a write. The kernel often queues a reader behind the
    /// write's thread, even while another core is idle.
    pub fn yield_to_readers(&self) {
        if self.shared.state.lock().readers_first() {
            std::thread::yield_now();
        }
    }

    /// To be called before anything slow. It does nothing on a thread that was not listening.
    pub fn busy(&self) -> Option<Busy<'_>> {
        if LISTENER.with(|listener| {
            listener
                .get()
                .is_none_or(|listener| listener.busy.replace(true))
        }) {
            return None;
        }
        let mut state = self.shared.state.lock();
        state.listening -= 1;
        if state.listening == 0 {
            self.shared.needed.notify_one();
        }
        Some(Busy(self))
    }

    /// To be called after an answer, without any lock.
    pub fn await_call(&self) {
        let mut state = self.shared.state.lock();
        state.last_answer = Some(Instant::now());
        let readers_first = state.readers_first();
        if state.listening > 1 + usize::from(readers_first) {
            state.listening -= 1;
            while state.listening > 0 && !state.ended {
                self.shared.needed.wait(&mut state);
            }
            state.listening += 1;
            return;
        }
        let busy = state.streak >= STREAK && !readers_first;
        drop(state);
        if let Some(device) = self.device.get().filter(|_| busy) {
            let mut watched = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
            self.poll(NEXT_CALL, || {
                (poll(&mut watched, PollTimeout::ZERO) != Ok(0)).then_some(())
            });
        }
    }

    /// Tries `attempt` for a while without sleeping, but yields to any other thread.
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

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        LISTENER.with(|listener| listener.get().map(|listener| listener.busy.set(false)));
        self.0.shared.state.lock().listening += 1;
    }
}
