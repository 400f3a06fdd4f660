//! `flashlab code`: what one code costs and buys, alone and in a mount's slot on each chip.

use std::ffi::OsString;
use std::hint::black_box;
use std::time::{Duration, Instant};

use cflashfs::code::{CodeSpec, Wpfa};
use cflashfs::nand::{PageSide, Profile};
use cflashfs::slot::{CodedCodec, PlainCodec};
use cflashfs::{Error, Result};
use fastrand::Rng;

use crate::lifetime::{self, COLUMNS, Lifetime, PAGE, RUNS, TAG};
use crate::report::{Cell, Report, Table};

/// A plain slot takes one write, so it needs more runs for a steady time.
const PLAIN_RUNS: usize = 2000;

/// Measure one code on random data: writes for each erase, space, gain and speed
#[derive(clap::Args)]
pub struct Args {
    /// The code, such as wpfa:unit=16, mfc:rate=2/3,states=64, mfc:cells=native or lilifcwa:k=8,n=64,levels=4
    spec: CodeSpec,
    /// Measure a slot on this chip, and not on each generic one
    #[arg(long, value_name = "NAME|FILE")]
    chip: Option<OsString>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    /// Seed of the random data
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
}

/// Sums over the writes of some slots.
#[derive(Default)]
struct Meter {
    bytes: usize,
    encoding: Duration,
    decoding: Duration,
    /// The cells that accepted writes charged.
    charged: usize,
}

fn ones(cells: &[u8]) -> usize {
    cells.iter().map(|byte| byte.count_ones() as usize).sum()
}

impl Meter {
    /// Times a write and, if it is accepted, a read of it.
    fn write(
        &mut self,
        data: &[u8],
        cells: &mut [u8],
        encode: impl Fn(&mut [u8]) -> bool,
        decode: impl Fn(&[u8], &mut [u8]) -> bool,
    ) -> bool {
        let (before, mut out) = (ones(cells), vec![0; data.len()]);
        let start = Instant::now();
        let accepted = encode(cells);
        self.encoding += start.elapsed();
        if accepted {
            let start = Instant::now();
            black_box(decode(cells, &mut out));
            self.decoding += start.elapsed();
            self.bytes += data.len();
            self.charged += ones(cells) - before;
        }
        accepted
    }

    fn cells(&self) -> [Cell; 3] {
        let speed = |time: Duration| {
            Cell::real(
                self.bytes as f64 / time.as_secs_f64() / f64::from(1 << 20),
                1,
            )
        };
        [
            Cell::real(self.charged as f64 / (8 * self.bytes) as f64, 3),
            speed(self.encoding),
            speed(self.decoding),
        ]
    }
}

/// The row of `chip`, or why the code does not fit it.
fn slot(spec: &CodeSpec, chip: &Profile, rng: &mut Rng) -> Result<Vec<Cell>, String> {
    let mut meter = Meter::default();
    let (spec, per_block, lifetime) = if spec.is_rewrite() {
        let codec = CodedCodec::new(spec, chip)?;
        let lifetime = lifetime::in_slot(&codec, chip, RUNS, rng, |data, cells| {
            meter.write(
                data,
                cells,
                |cells| codec.encode(TAG, data, cells),
                |cells, out| codec.decode(cells, out).is_some(),
            )
        });
        (codec.spec().clone(), codec.per_block(), lifetime)
    } else {
        let codec = PlainCodec::chosen(spec, chip)?;
        let mut data = vec![0; chip.page_size];
        for _ in 0..PLAIN_RUNS {
            rng.fill(&mut data);
            let encode = |cells: &mut [u8]| {
                codec.encode(TAG, &data, PageSide::Lower, cells);
                true
            };
            meter.write(
                &data,
                &mut vec![0; chip.raw_page()],
                encode,
                |cells, out| codec.decode(cells, PageSide::Lower, out).is_some(),
            );
        }
        let resolved = codec
            .unit()
            .map_or(CodeSpec::None, |unit| CodeSpec::Wpfa { unit: Some(unit) });
        (resolved, chip.pages_per_block, Lifetime::PLAIN)
    };
    let names = [
        chip.name.as_str().into(),
        spec.to_string().into(),
        per_block.into(),
    ];
    Ok([names, lifetime::cells(lifetime), meter.cells()].concat())
}

/// WPFA alone: the share of ones that it leaves in lower pages, flags included.
fn wpfa_page(wpfa: Wpfa, rng: &mut Rng) -> Table {
    let mut data = vec![0; PLAIN_RUNS * PAGE];
    rng.fill(&mut data);
    let mut stored = vec![0; data.len() + wpfa.flag_bytes(data.len())];
    let (out, flags) = stored.split_at_mut(data.len());
    wpfa.encode(&data, PageSide::Lower, out, flags);
    let mut table = Table::new(
        "page",
        "The code alone, in a lower page",
        &["unit", "space", "share of ones"],
    );
    let size = stored.len() as f64;
    let ones = ones(&stored) as f64 / (8.0 * size);
    table.row([
        wpfa.unit().into(),
        Cell::real(size / data.len() as f64, 3),
        Cell::real(ones, 4),
    ]);
    table
}

/// A rewrite code alone. A native one whose levels are left to the chip has a row for each kind.
fn alone(spec: &CodeSpec, rng: &mut Rng) -> Option<Table> {
    let mut specs: Vec<_> = [4, 8, 16].iter().flat_map(|&q| spec.on_chip(q)).collect();
    specs.dedup();
    let (title, first) = match spec.is_native() {
        true => (
            format!("The code alone, on {PAGE} bytes of data"),
            &["levels"][..],
        ),
        false => (
            format!("The code alone, in a page of {PAGE} bytes"),
            &[][..],
        ),
    };
    let mut table = Table::new("page", &title, &[first, &COLUMNS].concat());
    for spec in specs {
        let code = spec.rewrite_code()?;
        let levels = code.native_levels().map(|q| Cell::from(usize::from(q)));
        let cells = lifetime::cells(lifetime::alone(&*code, RUNS, rng)?);
        table.row(levels.into_iter().chain(cells));
    }
    Some(table)
}

pub fn run(args: &Args) -> Result<()> {
    let (spec, mut rng) = (&args.spec, Rng::with_seed(args.seed));
    let mut tables = Vec::new();
    tables.extend(alone(spec, &mut rng));
    if let CodeSpec::Wpfa { unit } = *spec {
        let wpfa = unit.and_then(Wpfa::new);
        tables.extend(wpfa.map(|wpfa| wpfa_page(wpfa, &mut rng)));
    }
    let columns = [
        ["chip", "code", "slots a block"],
        COLUMNS,
        ["charged", "encode MiB/s", "decode MiB/s"],
    ];
    let mut table = Table::new(
        "slots",
        "In a mount's slot, with tag and ECC",
        columns.as_flattened(),
    );
    let mut refusals = Vec::new();
    let chips = match &args.chip {
        Some(name) => vec![Profile::load(name)?],
        // The generic ones. Real parts come with a size.
        None => Profile::built_in()
            .filter(|chip| !chip.has_controller())
            .filter(|chip| chip.blocks.is_none() && (chip.cell.bits() > 1 || !spec.is_native()))
            .collect(),
    };
    for chip in &chips {
        match slot(spec, chip, &mut rng) {
            Ok(row) => table.row(row),
            Err(why) => refusals.push(format!("{}: {why}", chip.name)),
        }
    }
    if tables.is_empty() && refusals.len() == chips.len() {
        return Err(Error::Invalid(refusals.swap_remove(0)));
    }
    refusals.into_iter().for_each(|refusal| table.note(refusal));
    table.note("Gain is writes divided by space: the gain on a chip of the same size.");
    table.note(
        "Charged is the cells that a write charges for each bit of data. Speeds are of one core.",
    );
    tables.push(table);
    let title = format!("{spec} on random data");
    Report {
        title,
        tables,
        plots: Vec::new(),
    }
    .print(args.json)
}
