//! How fast the counts grow, over the last few frames of `--watch`.

use std::collections::VecDeque;
use std::time::Instant;

use cflashfs::units::format_size;
use cflashfs::wear::stats::Snapshot;
use cflashfs::wear::view::words::real;

/// More than the commit timer's usual five seconds would hide a change, and fewer would flicker.
const FRAMES: usize = 5;

#[derive(Default)]
pub struct Rates(VecDeque<(Instant, [u64; 4])>);

impl Rates {
    /// Takes in a frame's snapshot, and gives the rates in words.
    pub fn update(&mut self, s: &Snapshot) -> Vec<String> {
        let counts = [
            s.host.bytes_written,
            s.flash.erases,
            s.flash.programs,
            s.journal.commits,
        ];
        let now = Instant::now();
        self.0.push_back((now, counts));
        if self.0.len() > FRAMES + 1 {
            self.0.pop_front();
        }
        let (then, before) = self.0[0];
        let seconds = (now - then).as_secs_f64().max(1e-3);
        let [bytes, erases, programs, commits] =
            [0, 1, 2, 3].map(|at| counts[at].saturating_sub(before[at]) as f64 / seconds);
        vec![
            format!("{}/s written", format_size(bytes as u64)),
            format!("{} erases/s", real(erases)),
            format!("{} programs/s", real(programs)),
            format!("{} commits/s", real(commits)),
        ]
    }
}
