//! Synthetic workloads, such as `skew:80/20,size=16K`: endless requests that follow from a seed.
//! A workload's text parses back to the same workload.

use std::fmt;
use std::str::FromStr;

use fastrand::Rng;

use super::scheme::Setup;
use super::simulation::Piece;
use super::trace::{Action, TRANSFER_LIMIT};
use crate::units::{format_size, parse_size};
use crate::{Error, Result};

/// 1 PiB takes days on the fastest scheme.
const TOTAL_LIMIT: u64 = 1 << 50;
/// Beyond this exponent, 96% of all requests go to one address.
const STEEPEST_ZIPF: f64 = 5.0;

/// Where requests go.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Pattern {
    Uniform,
    /// This percentage of the requests goes to that percentage of the space, at its start.
    Skew {
        requests: f64,
        space: f64,
    },
    /// The nth most popular address is asked for in proportion to 1 / n^exponent.
    Zipf {
        exponent: f64,
    },
    Sequential,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Workload {
    pattern: Pattern,
    /// The bytes of a request. Without it, one page.
    size: Option<u64>,
    read_percent: f64,
    /// Requests for each second, at random times. Without it, each follows the one before.
    iops: Option<f64>,
    /// The bytes that the counted part writes.
    total: Option<u64>,
}

fn number(what: &str, text: &str, least: f64, most: f64) -> Result<f64, String> {
    let value = text.trim().trim_end_matches('%').parse().ok();
    let value = value.filter(|value| (least..=most).contains(value));
    value.ok_or_else(|| format!("{what} is {text:?}; it must be a number from {least} to {most}"))
}

fn size(what: &str, text: &str, most: u64) -> Result<u64, String> {
    let bytes = Some(parse_size(text)?).filter(|bytes| (1..=most).contains(bytes));
    bytes.ok_or_else(|| {
        format!(
            "{what} is {text}; it must be from 1 B to {}",
            format_size(most)
        )
    })
}

impl Pattern {
    fn new(name: &str, argument: Option<&str>) -> Result<Self, String> {
        Ok(match (name, argument) {
            ("uniform", None) => Self::Uniform,
            ("sequential", None) => Self::Sequential,
            ("skew", shares) => {
                let shares = shares.unwrap_or("80/20").split_once('/');
                let (requests, space) =
                    shares.ok_or("skew takes two percentages, as in skew:80/20")?;
                Self::Skew {
                    requests: number("the share of the requests", requests, 0.0, 100.0)?,
                    space: number("the share of the space", space, 0.001, 99.999)?,
                }
            }
            ("zipf", exponent) => Self::Zipf {
                exponent: number(
                    "the exponent",
                    exponent.unwrap_or("0.99"),
                    0.0,
                    STEEPEST_ZIPF,
                )?,
            },
            ("uniform" | "sequential", Some(argument)) => {
                return Err(format!(
                    "{name} takes only keys, as in {name}:size=16K, and not {argument:?}"
                ));
            }
            _ => {
                return Err(format!(
                    "{name:?} is not a workload; it must be uniform, skew:80/20, zipf:0.99 or sequential"
                ));
            }
        })
    }
}

impl FromStr for Workload {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let mut parts = text.split([':', ',']).map(str::trim).peekable();
        let name = parts.next().unwrap_or_default();
        let mut workload = Self {
            pattern: Pattern::new(name, parts.next_if(|part| !part.contains('=')))?,
            size: None,
            read_percent: 0.0,
            iops: None,
            total: None,
        };
        for part in parts {
            match part.split_once('=') {
                Some(("size", value)) => workload.size = Some(size("size", value, TRANSFER_LIMIT)?),
                Some(("total", value)) => workload.total = Some(size("total", value, TOTAL_LIMIT)?),
                // A run ends by what it has written, so some requests must write.
                Some(("reads", value)) => {
                    workload.read_percent = number("reads", value, 0.0, 99.0)?
                }
                Some(("iops", value)) => workload.iops = Some(number("iops", value, 0.001, 1e9)?),
                _ => {
                    return Err(format!(
                        "{part:?} is not a key of a workload; they are size=, reads=, iops= and total="
                    ));
                }
            }
        }
        Ok(workload)
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, argument) = match self.pattern {
            Pattern::Uniform => ("uniform", None),
            Pattern::Sequential => ("sequential", None),
            Pattern::Skew { requests, space } => ("skew", Some(format!("{requests}/{space}"))),
            Pattern::Zipf { exponent } => ("zipf", Some(exponent.to_string())),
        };
        let parts = [
            argument,
            self.size.map(|size| format!("size={size}")),
            (self.read_percent > 0.0).then(|| format!("reads={}", self.read_percent)),
            self.iops.map(|iops| format!("iops={iops}")),
            self.total.map(|total| format!("total={total}")),
        ];
        let parts: Vec<String> = parts.into_iter().flatten().collect();
        let colon = if parts.is_empty() { "" } else { ":" };
        write!(f, "{name}{colon}{}", parts.join(","))
    }
}

impl Workload {
    pub(super) fn request_bytes(&self, page_size: usize) -> u64 {
        self.size.unwrap_or(page_size as u64)
    }

    pub(super) fn iops(&self) -> Option<f64> {
        self.iops
    }

    pub(super) fn total(&self) -> Option<u64> {
        self.total
    }

    /// Every scheme gets the same requests for one seed and logical space.
    pub(super) fn requests(&self, setup: &Setup, seed: u64) -> Result<Requests> {
        let size = self.request_bytes(setup.chip.profile.page_size);
        let places = setup.logical_bytes() / size;
        if places < 2 {
            let [size, space] = [size, setup.logical_bytes()].map(format_size);
            return Err(Error::Invalid(format!(
                "a request of {size} is more than half the logical space of {space}"
            )));
        }
        Ok(Requests {
            workload: *self,
            rng: Rng::with_seed(seed),
            size,
            places,
            stride: scattering_stride(places),
            served: 0,
            clock: 0.0,
        })
    }
}

/// Multiplying by it modulo `places` permutes them, and sends neighbours far apart.
fn scattering_stride(places: u64) -> u64 {
    fn gcd(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { gcd(b, a % b) }
    }
    let golden_section = (places as f64 * (5f64.sqrt() - 1.0) / 2.0) as u64;
    (golden_section..places)
        .find(|&stride| gcd(stride, places) == 1)
        .unwrap_or(1)
}

/// A rank from 0 to `ranks` − 1 by Zipf's law, in constant memory. It draws x under the curve
/// min(1, x^−s), whose area can be inverted, and keeps ⌈x⌉ if the point is also below ⌈x⌉^−s.
fn zipf_rank(rng: &mut Rng, ranks: u64, exponent: f64) -> u64 {
    // At an exponent of 1 the area is a logarithm, which a power next to it matches.
    let power = Some(1.0 - exponent)
        .filter(|power| power.abs() > 1e-9)
        .unwrap_or(1e-9);
    let area = 1.0 + (power * (ranks as f64).ln()).exp_m1() / power;
    loop {
        let beyond_first = rng.f64() * area - 1.0;
        if beyond_first <= 0.0 {
            return 0;
        }
        let x = ((beyond_first * power).ln_1p() / power).exp();
        if rng.f64() < (x / x.ceil()).powf(exponent) {
            return (x.ceil() as u64).clamp(1, ranks) - 1;
        }
    }
}

/// A workload in a logical space, which has `places` for a request.
pub struct Requests {
    workload: Workload,
    rng: Rng,
    size: u64,
    places: u64,
    stride: u64,
    served: u64,
    /// In nanoseconds.
    clock: f64,
}

impl Requests {
    fn place(&mut self) -> u64 {
        let (rng, places) = (&mut self.rng, self.places);
        match self.workload.pattern {
            Pattern::Uniform => rng.u64(..places),
            Pattern::Sequential => self.served % places,
            Pattern::Skew { requests, space } => {
                let hot = ((places as f64 * space / 100.0).round() as u64).clamp(1, places - 1);
                match rng.f64() * 100.0 < requests {
                    true => rng.u64(..hot),
                    false => rng.u64(hot..places),
                }
            }
            // In order of rank, the fill alone would sort the pages by heat.
            Pattern::Zipf { exponent } => {
                let rank = u128::from(zipf_rank(rng, places, exponent));
                (rank * u128::from(self.stride) % u128::from(places)) as u64
            }
        }
    }

    pub fn draw(&mut self) -> Piece {
        let start = self.place() * self.size;
        self.served += 1;
        let arrival = self.workload.iops.map(|iops| {
            self.clock -= (1.0 - self.rng.f64()).ln() * 1e9 / iops;
            self.clock as u64
        });
        let reads = self.rng.f64() * 100.0 < self.workload.read_percent;
        Piece {
            arrival,
            action: if reads { Action::Read } else { Action::Write },
            bytes: start..start + self.size,
            last: true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nand::{ChipSpec, Profile};

    const DRAWS: usize = 100_000;

    /// Requests in a space of 640 pages of 4 KiB.
    fn drawn(text: &str) -> Vec<Piece> {
        let chip = ChipSpec::new(Profile::load("slc-4k").unwrap(), 4 << 20, false).unwrap();
        let workload: Workload = text.parse().unwrap();
        assert_eq!(workload.to_string().parse(), Ok(workload));
        let mut requests = workload.requests(&Setup::new(chip, 10), 1).unwrap();
        (0..DRAWS).map(|_| requests.draw()).collect()
    }

    fn assert_share(all: &[Piece], holds: impl Fn(&Piece) -> bool, expected: f64) {
        let share = all.iter().filter(|piece| holds(piece)).count() as f64 / DRAWS as f64;
        assert!(
            (share - expected).abs() < 0.005,
            "{share} is not {expected}"
        );
    }

    #[test]
    fn a_workload_has_the_shares_size_and_pace_that_it_names() {
        let all = drawn("Skew:80/20:size=16K,reads=30,iops=1000");
        assert_share(&all, |piece| piece.bytes.end <= 128 * 4096, 0.8);
        assert_share(&all, |piece| piece.action == Action::Read, 0.3);
        assert_share(
            &all,
            |piece| piece.bytes.end - piece.bytes.start == 16384,
            1.0,
        );
        assert_share(&all, |piece| piece.arrival < Some(50_000_000_000), 0.5);
        assert_share(
            &drawn("uniform"),
            |piece| piece.bytes.start < 160 * 4096,
            0.25,
        );
        let all = drawn("sequential");
        assert_eq!(
            [1, 639, 640].map(|n| all[n].bytes.start),
            [4096, 639 * 4096, 0]
        );
    }

    #[test]
    fn zipfs_ranks_have_the_shares_of_its_law() {
        for exponent in [0.0, 0.99, 1.0, 2.0] {
            let mut counts = [0; 640];
            for piece in drawn(&format!("zipf:{exponent}")) {
                counts[piece.bytes.start as usize / 4096] += 1;
            }
            counts.sort_unstable_by(|a, b| b.cmp(a));
            let weight = |rank: usize| (rank as f64).powf(-exponent);
            let sum: f64 = (1..=640).map(weight).sum();
            for rank in [1, 2, 3, 10] {
                let share = f64::from(counts[rank - 1]) / DRAWS as f64;
                assert!(
                    (share - weight(rank) / sum).abs() < 0.005,
                    "{exponent}, {rank}: {share}"
                );
            }
        }
    }

    #[test]
    fn a_wrong_workload_is_refused_with_what_would_be_right() {
        for (text, cause) in [
            ("", "must be uniform, skew"),
            ("skew:80", "two percentages"),
            ("skew:80/0", "from 0.001"),
            ("zipf:nan", "from 0 to 5"),
            ("uniform:16K", "size=16K"),
            ("uniform:size=0", "from 1 B"),
            ("uniform:reads=100", "to 99"),
            ("uniform:sise=1", "size=, reads="),
        ] {
            let error = text.parse::<Workload>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
