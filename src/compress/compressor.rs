//! Compresses runs, on another core if it is told of them ahead. The bytes are the same either way.

use std::collections::VecDeque;

use super::run::PlainRun;
use crate::threads::Task;

pub struct Compressor {
    level: u8,
    started: VecDeque<(PlainRun, Task<Option<Vec<u8>>>)>,
}

impl Compressor {
    pub fn new(level: u8) -> Self {
        let started = VecDeque::new();
        Self { level, started }
    }

    /// Begins runs that will probably be asked for, in place of those named before.
    pub fn start(&mut self, runs: impl Iterator<Item = PlainRun>) {
        let level = self.level;
        let start = |run: PlainRun| (run.clone(), Task::start(move || run.compress(level)));
        self.started = runs.map(start).collect();
    }

    /// See [`PlainRun::compress`].
    pub fn compress(&mut self, run: &PlainRun) -> Option<Vec<u8>> {
        let place = self.started.iter().position(|(known, _)| known.is(run));
        let Some((_, task)) = place.and_then(|at| self.started.remove(at)) else {
            return run.compress(self.level);
        };
        // Rather than wait, work from the other end.
        let later = self.started.iter().rev().take_while(|_| task.is_running());
        later.for_each(|(_, later)| later.help());
        task.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compress::Run;

    #[test]
    fn a_page_that_changed_since_its_run_was_started_is_compressed_as_it_is_now() {
        let [old, new, other] = [(5, 1), (5, 2), (6, 3)].map(|(number, byte)| PlainRun {
            kind: 7,
            pages: vec![(number, [byte; 1024].into())],
        });
        let mut compressor = Compressor::new(1);
        compressor.start([old, other.clone()].into_iter());
        for plain in [new, other] {
            let run = Run::decompress(&compressor.compress(&plain).unwrap(), 1024).unwrap();
            assert_eq!(run.page(plain.pages[0].0), Some(&*plain.pages[0].1));
        }
        assert_eq!(compressor.started.len(), 1);
    }
}
