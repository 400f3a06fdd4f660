//! The steady state: the point from which a load costs the same for each byte, however long it runs.
//!
//! The warm-up is measured in *rounds*, each of which writes the logical space once, or the spare
//! room if that is larger. It runs in phases of 1, 2, 4, … rounds, and ends when two phases in a
//! row cost the same. Phases of one length would pass a slow drift for calm; phases that double do not.

use serde::Serialize;

use super::simulation::{Simulation, Totals};
use crate::Result;

/// How far the programs and erases for each byte may differ between two phases.
const TOLERANCE: f64 = 0.01;
/// Each end of a phase may fall just before or after an erase.
const ERASE_SLACK: f64 = 2.0;
/// The rounds of each phase after the first, which still holds the order of the fill.
const PHASES: [u32; 7] = [2, 4, 8, 16, 32, 64, 128];
/// A round also ends once the chip has been erased, or asked for as many requests as it has pages,
/// this many times. That bounds the time for schemes of huge amplification, and loads that mostly read.
pub(super) const ROUND_LIMIT: u64 = 8;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Warmup {
    /// What the load wrote before the counting began.
    #[serde(rename = "warmup_bytes")]
    pub bytes: u64,
    /// False if the cost still moved when the longest phase ended.
    pub settled: bool,
}

/// Calls `step`, which serves one request or one pass of a trace, until the cost has settled.
/// The simulation then counts from zero.
pub fn settle(
    simulation: &mut Simulation,
    mut step: impl FnMut(&mut Simulation) -> Result<()>,
) -> Result<Warmup> {
    let mut warmup = Warmup {
        bytes: 0,
        settled: false,
    };
    let mut phase = |rounds| {
        let cost = run_phase(simulation, rounds, &mut step)?;
        warmup.bytes += cost.bytes_written;
        Result::<_>::Ok(cost)
    };
    phase(1)?;
    let (mut earlier, mut settled) = (None, false);
    for rounds in PHASES {
        let later = phase(rounds)?;
        settled = earlier
            .replace(later)
            .is_some_and(|earlier| agree(earlier, later));
        if settled {
            break;
        }
    }
    Ok(Warmup { settled, ..warmup })
}

fn run_phase(
    simulation: &mut Simulation,
    rounds: u32,
    step: &mut impl FnMut(&mut Simulation) -> Result<()>,
) -> Result<Totals> {
    run_rounds(simulation, rounds.into(), step)?;
    simulation.restart()
}

/// Calls `step` until the simulation has counted so many rounds.
pub fn run_rounds(
    simulation: &mut Simulation,
    rounds: u64,
    mut step: impl FnMut(&mut Simulation) -> Result<()>,
) -> Result<()> {
    let (chip, logical) = (simulation.chip_spec(), simulation.logical_bytes());
    let erases = rounds * ROUND_LIMIT * u64::from(chip.blocks);
    let requests = erases * u64::from(chip.profile.pages_per_block);
    let bytes = rounds * logical.max(simulation.spare_bytes());
    loop {
        let served = simulation.requests();
        step(simulation)?;
        if simulation.bytes_written() >= bytes
            || simulation.erases() >= erases
            || simulation.requests() >= requests
            || simulation.requests() == served
        {
            return Ok(());
        }
    }
}

fn agree(earlier: Totals, later: Totals) -> bool {
    let scale = earlier.bytes_written as f64 / later.bytes_written as f64;
    let near = |earlier: u64, later: u64, slack: f64| {
        (earlier as f64 - later as f64 * scale).abs() <= earlier as f64 * TOLERANCE + slack
    };
    near(earlier.programs, later.programs, 0.0) && near(earlier.erases, later.erases, ERASE_SLACK)
}
