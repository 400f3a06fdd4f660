use super::*;

const BLOCK: BlockId = BlockId(1);

fn chip(name: &str, limit_lifted: bool) -> Chip {
    let spec = ChipSpec::new(Profile::load(name).unwrap(), 8 << 20, limit_lifted).unwrap();
    Chip::in_memory(spec).unwrap()
}

fn program(chip: &mut Chip, page: u32, byte: u8) -> Result<(), ChipError> {
    let cells = vec![byte; chip.profile().raw_page()];
    chip.program(BLOCK.page(page), &cells, Cause::Data)
        .map_err(chip_error)
}

fn chip_error(error: Error) -> ChipError {
    let Error::Chip(error) = error else {
        panic!("{error}")
    };
    error
}

#[test]
fn a_program_that_lowers_charge_is_refused_and_changes_nothing() {
    let mut chip = chip("slc-2k", true);
    program(&mut chip, 0, 0b0101).unwrap();
    assert_eq!(
        program(&mut chip, 0, 0b1110),
        Err(ChipError::LowersCharge(BLOCK.page(0)))
    );
    assert!(
        chip.read(BLOCK.page(0))
            .unwrap()
            .iter()
            .all(|&byte| byte == 0b0101)
    );
    program(&mut chip, 0, 0b0111).unwrap();
    let counters = chip.block_counters().unwrap()[1];
    assert_eq!((counters.programs(), counters.reprograms), (2, 1));
}

#[test]
fn a_first_program_below_a_programmed_page_is_refused() {
    let mut chip = chip("slc-2k", true);
    program(&mut chip, 1, 1).unwrap();
    program(&mut chip, 5, 1).unwrap();
    assert_eq!(
        program(&mut chip, 4, 1),
        Err(ChipError::OutOfOrder(BLOCK.page(4)))
    );
    program(&mut chip, 1, 3).unwrap();
}

#[test]
fn a_page_takes_the_datasheets_programs_until_it_is_erased() {
    for (name, limit) in [("slc-4k", 4), ("slc-2k", 4), ("mlc-8k", 1)] {
        let mut chip = chip(name, false);
        for _ in 0..2 {
            (0..limit).for_each(|_| program(&mut chip, 0, 1).unwrap());
            assert_eq!(
                program(&mut chip, 0, 1),
                Err(ChipError::TooManyPrograms(BLOCK.page(0)))
            );
            chip.erase(BLOCK).unwrap();
            assert!(crate::bytes::is_zero(&chip.read(BLOCK.page(0)).unwrap()));
        }
    }
}

#[test]
fn addresses_outside_the_chip_and_factory_bad_blocks_are_refused() {
    let mut chip = chip("slc-2k", false);
    assert_eq!(program(&mut chip, 64, 1), Err(ChipError::OutOfRange));
    assert_eq!(
        chip.erase(BlockId(64)).map_err(chip_error),
        Err(ChipError::OutOfRange)
    );
    chip.mark_factory_bad(BLOCK).unwrap();
    assert_eq!(program(&mut chip, 0, 1), Err(ChipError::FactoryBad(BLOCK)));
    assert_eq!(
        chip.erase(BLOCK).map_err(chip_error),
        Err(ChipError::FactoryBad(BLOCK))
    );
}

#[test]
fn the_clock_adds_up_the_profiles_timings() {
    let mut chip = chip("slc-2k", false);
    program(&mut chip, 0, 1).unwrap();
    chip.read(BLOCK.page(0)).unwrap();
    chip.erase(BLOCK).unwrap();
    assert_eq!(
        chip.count(Counter::ClockNanos),
        405_900 + 130_900 + 2_000_000
    );
}

#[test]
fn a_cut_tears_an_upper_page_and_can_damage_its_lower_page() {
    let mut damaged = 0;
    for seed in 0..20 {
        let mut chip = chip("mlc-8k", false);
        chip.cut_power_at(2, seed);
        program(&mut chip, 0, 0x0F).unwrap();
        assert_eq!(program(&mut chip, 1, 0x33), Err(ChipError::PowerCut));
        assert!(chip.read(BLOCK.page(0)).is_err());
        chip.restore_power();
        assert!(
            chip.read(BLOCK.page(1))
                .unwrap()
                .iter()
                .all(|byte| byte & !0x33 == 0)
        );
        damaged += usize::from(
            chip.read(BLOCK.page(0))
                .unwrap()
                .iter()
                .any(|&byte| byte != 0x0F),
        );
    }
    assert!(damaged >= 10, "{damaged}");
}

#[test]
fn a_block_fails_soon_after_its_endurance() {
    let profile = Profile {
        endurance: 40,
        ..Profile::load("slc-2k").unwrap()
    };
    let mut chip = Chip::in_memory(ChipSpec::new(profile, 1 << 20, false).unwrap()).unwrap();
    let survived = (0..100).take_while(|_| chip.erase(BLOCK).is_ok()).count();
    assert!((40..=50).contains(&survived), "{survived}");
    assert!(chip.block_counters().unwrap()[1].bad);
}

#[test]
fn an_impossible_profile_is_named_with_its_range() {
    let text = include_str!("../../../images/slc-2k.toml");
    let error = Profile::parse(&text.replace("2048", "3000")).unwrap_err();
    assert_eq!(
        error,
        "page_size is 3000; it must be a power of two from 1024 to 16384"
    );
    assert_eq!(
        Profile::parse(&text.to_uppercase()).unwrap().page_size,
        2048
    );
}
