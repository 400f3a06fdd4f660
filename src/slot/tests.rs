//! Slots, frames and labels on a chip, under every recipe and kind of cell.

use fastrand::Rng;

use super::*;
use crate::nand::{CellKind, Chip, ChipSpec, Ecc, PageSide};

const BLOCK: BlockId = BlockId(0);

fn code(text: &str) -> CodeSpec {
    text.parse().unwrap()
}

fn profile(page_size: usize, spare_size: usize, ecc: Option<(usize, usize)>) -> Profile {
    Profile {
        page_size,
        spare_size,
        ecc_bits: ecc.map(|ecc| ecc.0),
        ecc_step: ecc.map(|ecc| ecc.1),
        ..Profile::load("slc-2k").unwrap()
    }
}

fn one_block(profile: &Profile, limit_lifted: bool) -> Chip {
    let spec = ChipSpec::new(profile.clone(), profile.block_size(), limit_lifted);
    Chip::in_memory(spec.unwrap()).unwrap()
}

fn random_page(rng: &mut Rng, len: usize) -> Page {
    std::iter::repeat_with(|| rng.u8(..)).take(len).collect()
}

/// Writes a slot, if it takes the page.
fn write(slots: &Slots, chip: &mut Chip, index: u32, data: &Page, first: bool) -> Result<bool> {
    let (at, kind) = (
        SlotAddr {
            block: BLOCK,
            index,
        },
        Kind::Packed,
    );
    let tag = Tag {
        kind,
        address: index,
    };
    let Some(cells) = slots.encode(chip, &[Draft { at, tag, data }])?.remove(0) else {
        return Ok(false);
    };
    slots
        .program(chip, at, &cells, first, Cause::Data)
        .map(|()| true)
}

fn holds(slots: &Slots, chip: &Chip, index: u32, data: &Page) -> bool {
    let (at, mut out) = (
        SlotAddr {
            block: BLOCK,
            index,
        },
        vec![0; data.len()],
    );
    let found = slots
        .read(chip, at, DetachedTag::default(), &mut out)
        .unwrap();
    found.is_some_and(|found| found.tag.address == index && *out == **data)
}

fn markers_are_erased(chip: &Chip) -> bool {
    let profile = chip.profile();
    let cells = chip.peek(BLOCK, 0..profile.raw_block()).unwrap();
    let mut pages = cells.chunks(profile.raw_page());
    pages.all(|page| page[profile.page_size..][..2] == [0, 0])
}

#[test]
fn the_ecc_is_the_stated_one_or_else_the_strongest_that_fits() {
    // Marker and tag take 11 bytes, and a bit of strength 13 bits for each 512 bytes.
    for (page, spare, stated, text, expected) in [
        (2048, 64, None, "wpfa", (8, 512)),
        (2048, 64, None, "wpfa:unit=64", (3, 512)),
        (2048, 64, Some((1, 512)), "wpfa", (1, 512)),
        (2048, 64, Some((8, 512)), "wpfa", (8, 512)),
        (4096, 64, None, "wpfa", (3, 512)),
        (1024, 38, None, "none", (8, 512)),
        (8192, 640, None, "mfc", (8, 512)),
        (8192, 640, Some((40, 1024)), "wpfa", (40, 1024)),
    ] {
        let recipe = Recipe::choose(&profile(page, spare, stated), &code(text)).unwrap();
        let Ecc { bits, step } = recipe.ecc();
        assert_eq!((bits, step), expected, "{page} + {spare}, {text}");
        assert_eq!(Recipe::from_bytes(recipe.to_bytes()), Some(recipe));
    }
    let refusal = Recipe::choose(&profile(2048, 64, Some((24, 1024))), &code("wom"));
    assert!(refusal.unwrap_err().contains("24 bits for each 1024 bytes"));
    for bytes in [
        [0, 4, 1],
        [1, 8, 1],
        [2, 0, 1],
        [2, 21, 1],
        [2, 41, 2],
        [2, 8, 0],
        [255; 3],
    ] {
        assert_eq!(Recipe::from_bytes(bytes), None);
    }
}

#[test]
fn slots_frames_and_labels_bear_the_stated_errors_in_every_sector_and_no_more() {
    let mut rng = Rng::with_seed(1);
    for (page, spare, bits, step) in [
        (2048, 64, 1, 512),
        (2048, 64, 4, 512),
        (2048, 64, 8, 512),
        (4096, 512, 20, 512),
        (8192, 448, 24, 1024),
        (8192, 640, 40, 1024),
    ] {
        let profile = profile(page, spare, Some((bits, step)));
        let recipe = Recipe::choose(&profile, &code("wpfa")).unwrap();
        let slots = Slots::new(&code("wpfa"), &profile, recipe).unwrap();
        let size = FrameCodec::smallest(&profile, recipe, false);
        assert_eq!(size as usize, page / 4);
        let frames = FrameCodec::new(&profile, recipe, size).unwrap();
        // The last errors are a burst, in the bytes by which frames and labels are recognised.
        for (errors, within) in [(bits, 8 * step), (bits + 1, 8 * step), (bits, bits)] {
            let (mut chip, data) = (one_block(&profile, false), random_page(&mut rng, page));
            LabelPages::program(&mut chip, BLOCK, recipe, LABEL_MAGIC).unwrap();
            let content = &data[..frames.capacity()];
            for n in 0..4 {
                let frame = [(n as u32, content)];
                frames.program(&mut chip, BLOCK.page(4), n, &frame).unwrap();
            }
            write(&slots, &mut chip, 5, &data, true).unwrap();
            assert!(markers_are_erased(&chip));
            for raw in chip
                .disturb(BLOCK)
                .unwrap()
                .chunks_mut(page + spare)
                .take(6)
            {
                for sector in raw[..page].chunks_mut(step) {
                    let wrong = rng.choose_multiple(0..within, errors);
                    wrong
                        .iter()
                        .for_each(|bit| sector[bit / 8] ^= 1 << (bit % 8));
                }
            }
            let (raw, mut read) = (chip.read(BLOCK.page(4)).unwrap(), Vec::new());
            let frame = frames.read(&raw, 3, &data[..4], &mut read);
            let label = LabelPages::read(&chip, BLOCK).unwrap();
            let found = [
                holds(&slots, &chip, 5, &data),
                frame.is_some_and(|found| found.tag.address == 3 && read == content),
                label.is_some_and(|label| label.chip.unwrap() == "slc-2k"),
            ];
            assert_eq!(found, [errors == bits; 3], "{errors} errors, {recipe}");
        }
    }
}

#[test]
fn version_1_keeps_its_whole_tag_at_the_start_of_the_spare_area() {
    let profile = profile(2048, 128, None);
    let codec = PlainCodec::new(&code("wpfa"), &profile, Recipe::Version1).unwrap();
    let (kind, mut cells) = (Kind::Data, [0; 2176]);
    codec.encode(
        Tag { kind, address: 7 },
        &[0; 2048],
        PageSide::Lower,
        &mut cells,
    );
    let bits: Vec<u8> = cells[2048..2056].iter().map(|charge| !charge).collect();
    assert_eq!(bits, [0xD1, 1, 0xFF, 0xFF, 7, 0, 0, 0]);
}

fn kinds_of_cell() -> impl Iterator<Item = Profile> {
    use CellKind::*;
    let kinds = [
        (Slc, 1),
        (Mlc, 1),
        (Mlc, 3),
        (Mlc, 6),
        (Tlc, 1),
        (Tlc, 4),
        (Qlc, 2),
        (Qlc, 5),
    ];
    kinds.into_iter().map(|(cell, distance)| Profile {
        cell,
        pair_distance: Some(distance),
        pages_per_block: 60,
        ..profile(1024, 64, None)
    })
}

#[test]
fn a_labels_copies_share_cells_with_nothing_that_follows() {
    for profile in kinds_of_cell() {
        let LabelPages { copies, end } = LabelPages::of(&profile);
        assert_eq!(copies.map(|page| profile.first_sharer(page)), copies);
        assert!((end..60).all(|page| !copies.contains(&profile.first_sharer(page))));
        if profile.cell.bits() <= 2 && profile.pair_distance == Some(1) {
            assert_eq!((copies, end), ([0, 2], 4), "as in version 1");
        }
    }
}

#[test]
fn a_cut_harms_no_marker_and_no_slot_below_the_first_sharer() {
    let mut rng = Rng::with_seed(2);
    for (profile, text) in kinds_of_cell().flat_map(|it| [(it.clone(), "wpfa"), (it, "wom")]) {
        let recipe = Recipe::choose(&profile, &code("wpfa")).unwrap();
        let slots = Slots::new(&code(text), &profile, recipe).unwrap();
        let (count, mut harmed) = (slots.per_block(), 0);
        for cut in 1..=if slots.rewritable() { 120 } else { 60 } {
            let mut chip = one_block(&profile, slots.rewritable());
            chip.cut_power_at(cut, rng.u64(..));
            let mut pages = vec![None; count as usize];
            // Coded slots get a second write, now between slots that hold data.
            for n in 0..if slots.rewritable() { 2 * count } else { count } {
                let (index, data) = (n % count, random_page(&mut rng, 1024));
                let outcome = match slots.rewritable() && n == 2 {
                    true => slots
                        .pass_over(
                            &mut chip,
                            SlotAddr {
                                block: BLOCK,
                                index,
                            },
                            Cause::Data,
                        )
                        .map(|()| false),
                    false => write(&slots, &mut chip, index, &data, n < count),
                };
                match outcome {
                    Ok(true) => pages[index as usize] = Some(data),
                    Ok(false) => (),
                    Err(error) => {
                        assert_eq!(error.to_string(), "the chip has lost power");
                        chip.restore_power();
                        let torn = slots.first_sharer(index)..=index;
                        for (other, data) in (0..).zip(&pages).filter(|it| it.0 != index) {
                            let lost = data
                                .as_ref()
                                .is_some_and(|it| !holds(&slots, &chip, other, it));
                            assert!(!lost || torn.contains(&other), "{text} on {profile:?}");
                            harmed += u32::from(lost);
                        }
                        break;
                    }
                }
            }
            assert!(markers_are_erased(&chip));
        }
        assert_eq!(harmed > 10, text == "wpfa" && profile.cell != CellKind::Slc);
    }
}
