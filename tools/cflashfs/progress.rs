//! Shows how a long job goes, and lets it clean up after Ctrl-C.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cflashfs::image::Observer;
use cflashfs::{Error, Result, program};
use indicatif::ProgressBar;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

pub struct Progress {
    bar: ProgressBar,
    interrupted: Arc<AtomicBool>,
}

impl Progress {
    pub fn new(label: &str) -> Self {
        let interrupted = Arc::<AtomicBool>::default();
        for signal in [SIGINT, SIGTERM] {
            // A second signal ends a job that is stuck. Without the handlers, the first one does.
            let _ = flag::register_conditional_default(signal, interrupted.clone());
            let _ = flag::register(signal, interrupted.clone());
        }
        Self {
            bar: program::progress_bar(label, 1),
            interrupted,
        }
    }
}

impl Observer for Progress {
    fn progress(&mut self, done: u64, total: u64) -> Result<()> {
        if self.interrupted.load(Relaxed) {
            return Err(Error::Invalid("interrupted".into()));
        }
        if self.bar.length() != Some(total) {
            self.bar.set_length(total);
        }
        self.bar.set_position(done);
        Ok(())
    }

    fn note(&mut self, line: &str) {
        self.bar.suspend(|| note(line));
    }
}

/// A line on standard error. If that is closed, the exit status still tells.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "cflashfs: {line}");
}
