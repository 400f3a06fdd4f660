//! Times MFC's vector searches against the scalar one, on the same writes of a 4 KiB page.
//!
//! Each time is a whole write: coset, search and v-cells. Fails below the promised ratio.

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use cflashfs::code::{Attempt, Mfc, MfcSpec, Rewrite, Search};

const SEGMENTS: usize = 32;
const LEN: usize = 128;
/// Writes since the erase, so that the searches see fresh and worn cells.
const WRITES: usize = 12;
const PROMISED_RATIO: f64 = 8.0;

/// The mean time of a write, in microseconds, taking the best of a few rounds for each.
fn time(code: &Mfc) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let size = code.cell_bytes(LEN);
    let (mut data, mut cells) = (vec![0; SEGMENTS * LEN], vec![0; SEGMENTS * size]);
    let mut total = Duration::ZERO;
    for _ in 0..WRITES {
        rng.fill(&mut data);
        let segments = data.chunks(LEN).zip(cells.chunks(size));
        let attempts: Vec<_> = segments
            .map(|(data, cells)| Attempt { data, cells })
            .collect();
        let mut raised = cells.clone();
        let rounds = (0..7).map(|_| {
            let start = Instant::now();
            black_box(code.write(&attempts, &mut raised));
            start.elapsed()
        });
        total += rounds.min().unwrap_or_default();
        cells = raised;
    }
    total.as_secs_f64() * 1e6 / WRITES as f64
}

fn main() -> ExitCode {
    let mut status = ExitCode::SUCCESS;
    println!("states  scalar µs  portable µs  fastest µs  scalar/fastest");
    for states in [4, 16, 64, 512] {
        let spec = MfcSpec {
            outputs: 2,
            states,
            levels: 4,
            bits: 1,
        };
        let [scalar, portable, fastest] = [Search::Scalar, Search::Portable, Search::Fastest]
            .map(|search| time(&Mfc::new(spec, search)));
        let ratio = scalar / fastest;
        println!("{states:6}  {scalar:9.0}  {portable:11.0}  {fastest:10.0}  {ratio:13.1}×");
        if states == 64 && ratio < PROMISED_RATIO {
            eprintln!("viterbi: the ratio at 64 states is below {PROMISED_RATIO}");
            status = ExitCode::FAILURE;
        }
    }
    status
}
