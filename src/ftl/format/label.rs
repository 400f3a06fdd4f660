//! The label: it opens every journal, and says how the chip is formatted. `docs/format.md` has
//! its bytes. Those of an earlier version are the start of today's, and stand for fixed values of the rest.

use crate::bytes::Reader;
use crate::code::CodeSpec;
use crate::compress::Compression;
use crate::error::Damage;
use crate::ftl::format::choices::{Coding, Mapping};
pub(crate) use crate::ftl::format::frozen::head_stride;
use crate::ftl::format::layout::Layout;
use crate::nand::{BlockId, CellKind, ChipSpec, Device, FORMAT_VERSION, Profile};
use crate::slot::{FrameCodec, LABEL_MAGIC, LabelPages, Recipe, Slots};
use crate::{Error, Result};

/// The map has an entry for each, so this bounds its memory.
pub(crate) const MAX_PAGES: u32 = 1 << 26;
const MAX_LENT_CODES: usize = 7;

/// What `format` decided.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    /// The code that backs the capacity.
    pub code: CodeSpec,
    /// The rewrite codes that borrow free room, the narrowest first, each with the writes that
    /// its slots take between erases.
    pub(crate) lent: Vec<(CodeSpec, u8)>,
    pub mapping: Mapping,
    pub compression: Compression,
    pub recipe: Recipe,
    /// The number of logical pages.
    pub pages: u32,
    pub blocks: u32,
    pub pages_per_block: u32,
    pub(crate) frame_size: u32,
    /// Version 1 left it to a formula.
    pub(crate) layout: Option<Layout>,
    /// Before version 3, only the image's header had it.
    pub part: Option<Part>,
}

/// What a mount needs to know of the chip, and Linux cannot tell it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub endurance: u32,
    pub cell: CellKind,
    pub pair_distance: u32,
}

impl Part {
    pub fn of(profile: &Profile) -> Self {
        Self {
            endurance: profile.endurance,
            cell: profile.cell,
            pair_distance: profile.pair_distance.unwrap_or(1),
        }
    }

    fn to_words(self) -> [u32; 3] {
        [self.endurance, self.cell.bits(), self.pair_distance]
    }

    fn parse(fields: &mut Reader<'_>) -> Result<Self, Damage> {
        let (endurance, bits, pair_distance) = (fields.u32()?, fields.u32()?, fields.u32()?);
        let cells = [CellKind::Slc, CellKind::Mlc, CellKind::Tlc, CellKind::Qlc];
        let cell = cells
            .into_iter()
            .find(|cell| cell.bits() == bits && endurance > 0);
        Ok(Self {
            endurance,
            cell: cell.ok_or(fields.malformed())?,
            pair_distance,
        })
    }
}

/// The start of a journal.
#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub block: BlockId,
    pub version: u32,
    pub epoch: u32,
    /// The journal only repeats the state in which another was closed.
    pub copy: bool,
    pub label: Label,
}

fn put_code(bytes: &mut Vec<u8>, code: &CodeSpec) {
    let text = code.to_string();
    bytes.push(text.len() as u8);
    bytes.extend(text.bytes());
}

fn parse_code(fields: &mut Reader<'_>) -> Result<CodeSpec> {
    let len = fields.u8()?;
    let text = str::from_utf8(fields.take(len.into())?).ok();
    let text = text
        .filter(|text| !text.contains(char::is_control))
        .ok_or(fields.malformed())?;
    let spec = text.to_owned();
    text.parse().map_err(|why| Error::UnknownCode { spec, why })
}

impl Head {
    pub fn write(&self, chip: &mut dyn Device) -> Result<()> {
        let label = &self.label;
        let words = [
            self.version,
            self.epoch,
            label.blocks,
            label.pages_per_block,
            label.pages,
            label.frame_size,
        ];
        let flags = [label.mapping as u8, self.copy.into()];
        let mut bytes = [
            LABEL_MAGIC,
            words.map(u32::to_le_bytes).as_flattened(),
            &flags,
        ]
        .concat();
        put_code(&mut bytes, &label.code);
        bytes.extend(label.recipe.to_bytes());
        bytes.push(label.compression.level().unwrap_or(0));
        bytes.extend(
            label
                .layout
                .iter()
                .flat_map(|layout| layout.to_words())
                .flat_map(u32::to_le_bytes),
        );
        bytes.push(label.lent.len() as u8);
        for (code, writes) in &label.lent {
            put_code(&mut bytes, code);
            bytes.push(*writes);
        }
        let part = label.part.unwrap_or(Part::of(chip.profile()));
        bytes.extend(part.to_words().into_iter().flat_map(u32::to_le_bytes));
        if bytes.len() > LabelPages::capacity(chip.profile()) {
            return Err(Damage::Malformed("the label").into());
        }
        LabelPages::program(chip, self.block, label.recipe, &bytes)
    }

    fn parse(block: BlockId, content: &[u8]) -> Result<Self> {
        let mut fields = Reader::new(content, "the label");
        fields.take(LABEL_MAGIC.len())?;
        let version = fields.u32()?;
        if version > FORMAT_VERSION {
            return Err(Error::NewerFormat {
                found: version,
                supported: FORMAT_VERSION,
            });
        }
        let (epoch, blocks, pages_per_block) = (fields.u32()?, fields.u32()?, fields.u32()?);
        let (pages, frame_size, [mapping, copy]) = (fields.u32()?, fields.u32()?, fields.array()?);
        let mut label = Label {
            mapping: *[Mapping::Page, Mapping::Block]
                .get(usize::from(mapping))
                .ok_or(fields.malformed())?,
            code: parse_code(&mut fields)?,
            lent: Vec::new(),
            compression: Compression::None,
            recipe: Recipe::Version1,
            pages,
            blocks,
            pages_per_block,
            frame_size,
            layout: None,
            part: None,
        };
        if version > 1 {
            label.recipe = Recipe::from_bytes(fields.array()?).ok_or(fields.malformed())?;
            label.compression = Compression::from_level(fields.u8()?).ok_or(fields.malformed())?;
            label.layout = Some(Layout::parse(&mut fields)?);
            for _ in 0..usize::from(fields.u8()?).min(MAX_LENT_CODES) {
                label
                    .lent
                    .push((parse_code(&mut fields)?, fields.u8()?.max(1)));
            }
        }
        if version > 2 {
            label.part = Some(Part::parse(&mut fields)?);
        }
        Ok(Self {
            block,
            version,
            epoch,
            copy: copy != 0,
            label,
        })
    }

    pub fn read(chip: &dyn Device, block: BlockId) -> Result<Option<Self>> {
        let stored = LabelPages::read(chip, block)?;
        stored
            .map(|stored| Self::parse(block, &stored.content))
            .transpose()
    }

    fn first(chip: &dyn Device) -> Result<Self> {
        let mut heads = Head::scan(chip, head_stride(chip.spec())).chain(Head::scan(chip, 1));
        heads.next().ok_or(Damage::NoCheckpoint)?
    }

    /// The readable heads in every nth block.
    pub fn scan(chip: &dyn Device, stride: u32) -> impl Iterator<Item = Result<Self>> {
        let blocks = (0..chip.spec().blocks).step_by(stride as usize);
        blocks.filter_map(|block| Self::read(chip, BlockId(block)).transpose())
    }
}

/// What follows from a label on its chip.
pub(crate) struct Format {
    /// Its layout is filled in.
    pub label: Label,
    pub layout: Layout,
    /// One for each of the label's codes.
    pub codes: Vec<Slots>,
    pub frames: FrameCodec,
}

impl Format {
    /// The logical pages that are only written together, into one block.
    pub fn write_unit(&self) -> u32 {
        match self.label.mapping {
            Mapping::Page => 1,
            Mapping::Block => self.layout.logical_block,
        }
    }

    pub fn new(spec: &ChipSpec, label: &Label) -> Result<Self> {
        let profile = &spec.profile;
        let mismatch = || {
            Error::Invalid(format!(
                "the filesystem was formatted for another chip than this {}",
                profile.name
            ))
        };
        let slots =
            |code: &CodeSpec| Slots::new(code, profile, label.recipe).map_err(|_| mismatch());
        let codes: Vec<Slots> = label.codes().iter().map(slots).collect::<Result<_>>()?;
        let frames = FrameCodec::new(profile, label.recipe, label.frame_size)?;
        let legal = label.frame_size
            >= FrameCodec::smallest(profile, label.recipe, spec.limit_lifted)
            && profile.has_controller() == (label.recipe == Recipe::Controller)
            && spec.limit_lifted == label.coding().lifts_limit();
        if !legal || (label.blocks, label.pages_per_block) != (spec.blocks, profile.pages_per_block)
        {
            return Err(mismatch());
        }
        let layout = (label.layout).unwrap_or_else(|| {
            Layout::version_1(spec, label.mapping, &codes[0], &frames, label.pages)
        });
        let per_block = codes[0].per_block();
        let narrower = |slots: &Slots| slots.rewritable() && slots.per_block() < per_block;
        let possible = (1..=label.pages).contains(&layout.backed)
            && layout.backed <= spec.blocks * per_block
            && label.pages <= MAX_PAGES
            && codes[1..].iter().all(narrower)
            && (label.mapping == Mapping::Page
                || (layout.logical_block, layout.backed, codes.len())
                    == (per_block, label.pages, 1));
        if !possible {
            return Err(Damage::Malformed("the label").into());
        }
        Ok(Self {
            label: Label {
                layout: Some(layout),
                ..label.clone()
            },
            layout,
            codes,
            frames,
        })
    }
}

impl Label {
    /// Finds a label without reading a journal, so it also works beside a running mount.
    pub fn find(chip: &dyn Device) -> Result<Self> {
        Ok(Head::first(chip)?.label)
    }

    /// The name of the profile that the chip was formatted with, if a label has one.
    pub fn find_chip_name(chip: &dyn Device) -> Option<String> {
        let head = Head::first(chip).ok()?;
        LabelPages::read(chip, head.block).ok()??.chip
    }

    /// The label that a label page holds.
    pub fn parse(content: &[u8]) -> Result<Self> {
        Ok(Head::parse(BlockId(0), content)?.label)
    }

    pub fn coding(&self) -> Coding {
        match self.lent.is_empty() {
            true => Coding::Fixed(self.code.clone()),
            false => Coding::Auto,
        }
    }

    /// Every code that a block may have.
    pub fn codes(&self) -> Vec<CodeSpec> {
        let lent = self.lent.iter().map(|(code, _)| code);
        std::iter::once(&self.code).chain(lent).cloned().collect()
    }

    /// The logical pages that have room even if none compresses.
    pub fn backed_pages(&self) -> u32 {
        self.layout.map_or(self.pages, |layout| layout.backed)
    }

    /// Whether both describe one filesystem, which may have passed from one version to the next.
    pub(crate) fn matches(&self, other: &Self) -> bool {
        let layout = self.layout.or(other.layout);
        let filled = |label: &Self| Self {
            part: self.part.or(other.part),
            layout: label.layout.or(layout),
            ..label.clone()
        };
        filled(self) == filled(other)
    }
}
