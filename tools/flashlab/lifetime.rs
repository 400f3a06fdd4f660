//! How many writes of random data a rewrite code takes between erases: on its own in a page,
//! as the papers count, and in a mount's slot, with tag, ECC and seeds.

use cflashfs::code::Rewrite;
use cflashfs::nand::Profile;
use cflashfs::slot::{CodedCodec, Kind, Tag};
use fastrand::Rng;

use crate::report::Cell;

/// The bytes of cells in the page of a pure code.
pub const PAGE: usize = 4096;
pub const TAG: Tag = Tag {
    kind: Kind::Data,
    address: 0,
};
pub const COLUMNS: [&str; 3] = ["writes for each erase", "space", "gain"];

/// What a code buys, and its price.
#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    /// The mean writes from an erase to the first refusal.
    pub writes: f64,
    /// The flash taken, against the same data uncoded.
    pub space: f64,
}

impl Lifetime {
    /// The data written between erases, against no code on a chip of the same size.
    pub fn gain(self) -> f64 {
        self.writes / self.space
    }

    /// A cell for each of `COLUMNS`.
    pub fn cells(self) -> [Cell; 3] {
        [
            Cell::real(self.writes, 1),
            Cell::real(self.space, 2),
            Cell::real(self.gain(), 2),
        ]
    }
}

/// The mean number of times that `write` accepts `len` random bytes into `size` erased ones.
fn mean_writes(
    len: usize,
    size: usize,
    runs: usize,
    rng: &mut Rng,
    mut write: impl FnMut(&[u8], &mut [u8]) -> bool,
) -> f64 {
    let (mut data, mut writes) = (vec![0; len], 0);
    for _ in 0..runs {
        let mut cells = vec![0; size];
        rng.fill(&mut data);
        while write(&data, &mut cells) {
            writes += 1;
            rng.fill(&mut data);
        }
    }
    f64::from(writes) / runs as f64
}

/// The code alone, with as much data as a page of cells holds. None if that is nothing.
pub fn pure(code: &dyn Rewrite, runs: usize, rng: &mut Rng) -> Option<Lifetime> {
    let len = (1..=PAGE).rfind(|&len| code.cell_bytes(len) <= PAGE)?;
    let size = code.cell_bytes(len);
    Some(Lifetime {
        writes: mean_writes(len, size, runs, rng, |data, cells| {
            code.rewrite(data, cells)
        }),
        space: size as f64 / len as f64,
    })
}

/// A slot on `chip` that `write` encodes. Its space counts all of a block that slots leave.
pub fn slot(
    codec: &CodedCodec,
    chip: &Profile,
    runs: usize,
    rng: &mut Rng,
    write: impl FnMut(&[u8], &mut [u8]) -> bool,
) -> Lifetime {
    Lifetime {
        writes: mean_writes(chip.page_size, codec.slot_bytes(), runs, rng, write),
        space: f64::from(chip.pages_per_block) / f64::from(codec.per_block()),
    }
}
