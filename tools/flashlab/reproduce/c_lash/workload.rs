//! The synthetic workloads of the paper's Table 1, in the manner of DiskSim's generator.

use fastrand::Rng;

use cflashfs::lab::replay::Action;
use cflashfs::lab::replay::Piece;

const WRITE_SHARE: f64 = 0.8;
const MEAN_GAP_NANOS: f64 = 200e6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Workload {
    /// The percentage of requests that start where the last one ended.
    pub sequential: u32,
    /// The percentage that start less than two pages from where the last one started.
    pub local: u32,
    pub request_pages: u32,
    pub requests: u32,
}

impl Workload {
    /// The requests, in a space of `pages`. All others start at a uniformly random page.
    pub fn generate(self, pages: u32, page_size: u64, seed: u64) -> impl Iterator<Item = Piece> {
        let mut rng = Rng::with_seed(seed);
        let last_start = pages - self.request_pages;
        let (mut start, mut arrival) = (rng.u32(..=last_start), 0);
        (0..self.requests).map(move |_| {
            let near = match rng.u32(..100) {
                choice if choice < self.sequential => Some(start + self.request_pages),
                choice if choice < self.sequential + self.local => {
                    start.checked_add_signed(local_step(&mut rng))
                }
                _ => None,
            };
            start = near
                .filter(|&page| page <= last_start)
                .unwrap_or_else(|| rng.u32(..=last_start));
            arrival += (exponential(&mut rng) * MEAN_GAP_NANOS) as u64;
            Piece {
                arrival: Some(arrival),
                action: if rng.f64() < WRITE_SHARE {
                    Action::Write
                } else {
                    Action::Read
                },
                bytes: u64::from(start) * page_size
                    ..u64::from(start + self.request_pages) * page_size,
                last: true,
            }
        })
    }
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

/// A normal distance with a deviation of one page (Box and Muller), rounded, and below two.
fn local_step(rng: &mut Rng) -> i32 {
    let normal = (2.0 * exponential(rng)).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
    (normal.round() as i32).clamp(-1, 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workload_has_the_shares_and_the_pace_that_it_names() {
        let workload = Workload {
            sequential: 30,
            local: 20,
            request_pages: 6,
            requests: 50_000,
        };
        let all: Vec<Piece> = workload.generate(100_000, 1, 1).collect();
        let share = |holds: fn(&Piece, &Piece) -> bool| {
            all.windows(2)
                .filter(|pair| holds(&pair[0], &pair[1]))
                .count() as f64
                / 50_000.0
        };
        let measured = [
            (share(|a, b| b.bytes.start == a.bytes.end), 0.3),
            (share(|a, b| b.bytes.start.abs_diff(a.bytes.start) < 2), 0.2),
            (share(|a, _| a.action == Action::Write), 0.8),
            (all[49_999].arrival.unwrap() as f64 / 50_000e9, 0.2),
        ];
        for (found, wanted) in measured {
            assert!((found - wanted).abs() < 0.01, "{found} is not {wanted}");
        }
        assert!(all.iter().all(|piece| piece.bytes.end <= 100_000));
    }
}
