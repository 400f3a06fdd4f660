//! Turns the choices of `format` into a label, or says why they do not go together.

use crate::code::CodeSpec;
use crate::compress::Compression;
use crate::ftl::format::choices::{Capacity, Coding, Mapping};
use crate::ftl::format::label::{Label, MAX_PAGES, Part};
use crate::ftl::format::layout::Layout;
use crate::ftl::space;
use crate::nand::{BlockId, ChipSpec, Profile};
use crate::slot::{FrameCodec, Recipe, Slots};
use crate::units::format_size;
use crate::{Error, Result};

/// Fewer logical pages would not hold a filesystem.
const MIN_PAGES: u32 = 48;
/// The codes that `auto` lends room to, with the writes of random data that their slots take.
const LENT: [(&str, u8); 3] = [("wom", 2), ("mfc:rate=2/3", 9), ("mfc", 16)];

/// All that is chosen about the FTL of a new chip.
#[derive(Clone, Debug)]
pub struct Choices {
    pub coding: Coding,
    pub mapping: Mapping,
    pub compression: Compression,
    /// Without one, what the chip backs.
    pub capacity: Option<Capacity>,
    pub bad_blocks: Vec<u32>,
}

/// A format that is known to work, before any image is made.
#[derive(Clone, Debug)]
pub struct Plan {
    pub spec: ChipSpec,
    pub label: Label,
    pub bad_blocks: Vec<BlockId>,
    /// The erases that each block has had under an earlier format. Blocks beyond it are new.
    pub erases: Vec<u32>,
}

fn refuse<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(why.into()))
}

/// The codes of a chip, and how they divide its blocks.
struct Codes {
    recipe: Recipe,
    code: CodeSpec,
    lent: Vec<(CodeSpec, u8)>,
    slots: Vec<Slots>,
}

impl Codes {
    fn fixed(profile: &Profile, code: &CodeSpec) -> Result<Self> {
        if code.to_string().len() > u8::MAX.into() {
            return refuse("a code with its parameters may have at most 255 bytes");
        }
        let recipe = Recipe::choose(profile, code).map_err(Error::Invalid)?;
        let slots = Slots::new(code, profile, recipe).map_err(Error::Invalid)?;
        Ok(Self {
            recipe,
            code: slots.resolve(code),
            lent: Vec::new(),
            slots: vec![slots],
        })
    }

    fn auto(profile: &Profile) -> Result<Self> {
        let plain = Self::fixed(profile, &CodeSpec::default());
        let mut codes = plain.or_else(|_| Self::fixed(profile, &CodeSpec::None))?;
        for (name, writes) in LENT {
            let code: CodeSpec = name.parse().map_err(Error::Invalid)?;
            let slots = Slots::new(&code, profile, codes.recipe).ok();
            // Whole slots may leave so much of a block unused that a code gains nothing.
            let gains =
                |slots: &Slots| slots.per_block() * u32::from(writes) > profile.pages_per_block;
            if let Some(slots) = slots.filter(gains) {
                codes.lent.push((code, writes));
                codes.slots.push(slots);
            }
        }
        match codes.lent.is_empty() {
            true => refuse("no rewrite code gains anything on blocks this small; use --code wpfa"),
            false => Ok(codes),
        }
    }
}

impl Plan {
    /// One code, no compression, and the capacity that the chip backs.
    pub fn new(
        profile: &Profile,
        size: u64,
        code: &CodeSpec,
        mapping: Mapping,
        bad_blocks: &[u32],
    ) -> Result<Self> {
        let choices = Choices {
            coding: Coding::Fixed(code.clone()),
            mapping,
            compression: Compression::None,
            capacity: None,
            bad_blocks: bad_blocks.to_vec(),
        };
        Self::with(profile, size, &choices)
    }

    /// Fails with the reason, and the valid range, if the parts do not go together.
    pub fn with(profile: &Profile, size: u64, choices: &Choices) -> Result<Self> {
        profile.validate().map_err(Error::Invalid)?;
        let (mapping, lifted) = (choices.mapping, choices.coding.lifts_limit());
        let codes = match &choices.coding {
            coding if lifted && profile.has_controller() => {
                return refuse(Slots::controller_refusal(coding.name()));
            }
            Coding::Fixed(code) => Codes::fixed(profile, code)?,
            Coding::Auto if mapping == Mapping::Page => Codes::auto(profile)?,
            Coding::Auto => {
                return refuse(
                    "--code auto needs the page mapping, as it sorts pages into hot and cold; use --ftl page",
                );
            }
        };
        let frame_size = FrameCodec::smallest(profile, codes.recipe, lifted);
        let frames = FrameCodec::new(profile, codes.recipe, frame_size)?;
        let mut bad_blocks: Vec<BlockId> =
            choices.bad_blocks.iter().copied().map(BlockId).collect();
        bad_blocks.sort_unstable();
        bad_blocks.dedup();
        let fit = |size: u64| {
            let spec = ChipSpec::new(profile.clone(), size, lifted).ok()?;
            let good = spec.blocks.saturating_sub(bad_blocks.len() as u32);
            let layout = Layout::new(&spec, mapping, &codes.slots, &frames, good);
            (layout.backed >= MIN_PAGES).then_some((spec, layout))
        };
        let Some((spec, mut layout)) = fit(size) else {
            let max = ChipSpec::max_size(profile);
            let mut sizes = (0..max).step_by(profile.block_size() as usize);
            let min = sizes.find(|&size| fit(size).is_some()).unwrap_or(max);
            return refuse(format!(
                "a size of {} is impossible; with this code, a {} chip has from {} to {}",
                format_size(size),
                profile.name,
                format_size(min.next_multiple_of(if min > 1 << 20 { 1 << 20 } else { 1 << 10 })),
                format_size(max)
            ));
        };
        if let Some(block) = bad_blocks.last().filter(|block| block.0 >= spec.blocks) {
            let (block, last) = (block.0, spec.blocks - 1);
            return refuse(format!(
                "bad block {block} is not on the chip, whose blocks are 0 to {last}"
            ));
        }
        let pages = offered_pages(choices, &layout, profile.page_size as u64)?;
        layout.backed = layout.backed.min(pages);
        let label = Label {
            code: codes.code,
            lent: codes.lent,
            mapping,
            compression: choices.compression,
            recipe: codes.recipe,
            pages,
            blocks: spec.blocks,
            pages_per_block: profile.pages_per_block,
            frame_size,
            layout: Some(layout),
            part: Some(Part::of(profile)),
        };
        Ok(Self {
            spec,
            label,
            bad_blocks,
            erases: Vec::new(),
        })
    }
}

fn offered_pages(choices: &Choices, layout: &Layout, page_size: u64) -> Result<u32> {
    let (pages, capacity) = match choices.capacity {
        None => return Ok(layout.backed),
        Some(capacity @ Capacity::Bytes(bytes)) => (bytes.div_ceil(page_size), capacity),
        Some(capacity @ Capacity::Times(factor)) => {
            ((f64::from(layout.backed) * factor).round() as u64, capacity)
        }
    };
    let size = |pages: u32| format_size(u64::from(pages) * page_size);
    if !(MIN_PAGES.into()..=MAX_PAGES.into()).contains(&pages) {
        let (least, most) = (size(MIN_PAGES), size(MAX_PAGES));
        return refuse(format!(
            "a capacity of {capacity} is impossible; this chip can offer from {least} to {most}"
        ));
    }
    let lack = if choices.compression == Compression::None {
        "needs compression; leave out --compress none"
    } else if choices.mapping == Mapping::Block {
        "needs the page mapping; use --ftl page"
    } else if layout.backed < 6 * space::margin(layout) {
        "needs a reserve that this chip is too small for; raise --size"
    } else {
        ""
    };
    if pages > layout.backed.into() && !lack.is_empty() {
        return refuse(format!(
            "a capacity above the {} that this chip backs {lack}",
            size(layout.backed)
        ));
    }
    Ok(pages as u32)
}
