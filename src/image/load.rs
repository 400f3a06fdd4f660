//! Programs a dump into a blank chip. Bad blocks stay bad, however the dump has treated them.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use super::Observer;
use crate::bytes::is_zero;
use crate::ftl::{Ftl, Label, Recovery, recorded_bad_blocks};
use crate::image::NewImage;
use crate::nand::{BlockId, Cause, Chip, ChipSpec, MARKER_BYTES, Profile};
use crate::slot::{LABEL_MAGIC, LabelPages, Recipe, StoredLabel};
use crate::text::printable;
use crate::{Error, Result};

/// The choices of `cflashfs load`.
#[derive(Clone, Debug, Default)]
pub struct LoadOptions {
    /// A profile's name or file. Without one, the built-in profiles are tried.
    pub chip: Option<OsString>,
    /// Blocks that are bad whatever the dump says. If it is short, it lacks them.
    pub bad_blocks: BTreeSet<BlockId>,
    pub sparse: bool,
    pub force: bool,
}

/// Programs a dump with spare areas into a blank chip, and says what that chip then is.
pub fn load(
    path: &Path,
    image: &Path,
    options: &LoadOptions,
    observer: &mut dyn Observer,
) -> Result<(ChipSpec, Label)> {
    let dump = Dump::open(path)?;
    let same = |file: &std::fs::Metadata| super::cursor::host_id(file);
    if image.metadata().ok().as_ref().map(same) == path.metadata().ok().as_ref().map(same) {
        return Err(
            dump.refuse("is both the dump and the image; choose another name for the image")
        );
    }
    let (profile, label) = dump.identify(options.chip.as_ref(), observer)?;
    let size = u64::from(label.blocks) * profile.block_size();
    let spec = ChipSpec::new(profile.clone(), size, label.coding().lifts_limit())?;
    if let Some(BlockId(block)) = options.bad_blocks.last().filter(|it| it.0 >= spec.blocks) {
        let last = spec.blocks - 1;
        return Err(Error::Invalid(format!(
            "bad block {block} is not on the chip, whose blocks are 0 to {last}"
        )));
    }
    let create = |sparse| NewImage::create(image, spec.clone(), sparse, options.force);
    let mut skipped = options.bad_blocks.clone();
    match dump.missing_blocks(&spec) {
        Some(0) => skipped.clear(),
        Some(missing) if missing > skipped.len() => {
            // Only the journal knows which they are, and it is read from a chip.
            let (_unfinished, mut chip) = create(true)?;
            dump.program(&mut chip, &label, &BTreeSet::new(), observer)?;
            let marked = chip.block_counters()?.iter().any(|block| block.factory_bad);
            match recorded_bad_blocks(&chip) {
                // One that has its bad blocks is short for another reason.
                _ if marked => {}
                Err(Error::Damaged(_)) => {}
                recorded => skipped.extend(recorded?),
            }
        }
        _ => {}
    }
    if dump.missing_blocks(&spec) != Some(skipped.len()) {
        let (len, blocks, name) = (dump.len, spec.blocks, &profile.name);
        let whole = u64::from(blocks) * profile.raw_block() as u64;
        return Err(dump.refuse(&format!(
            "has {len} bytes, and the {blocks} {name} blocks that its label names take {whole}; dump the whole chip, or name the skipped blocks with --bad-blocks"
        )));
    }
    let (new, mut chip) = create(options.sparse)?;
    dump.program(&mut chip, &label, &skipped, observer)?;
    for &block in skipped.union(&options.bad_blocks) {
        make_bad(&mut chip, &label, block)?;
    }
    chip.flush()?;
    match Ftl::open(chip, Recovery::Strict) {
        Err(Error::Invalid(why)) => return Err(dump.refuse(&format!("does not load: {why}"))),
        // It is still what `unpack` needs.
        Err(damage @ Error::Damaged(_)) => observer.note(&damage.to_string()),
        opened => {
            // Padding has no marks, and neither has version 1.
            let mut ftl = opened?;
            let bad_blocks = ftl.bad_blocks();
            if let Some(chip) = ftl.device_mut().emulator_mut() {
                for block in bad_blocks {
                    make_bad(chip, &label, block)?;
                }
                chip.flush()?;
            }
        }
    }
    new.finish()?;
    Ok((spec, label))
}

fn program_block(chip: &mut Chip, block: BlockId, cells: &[u8]) -> Result<()> {
    if is_zero(cells) {
        return Ok(());
    }
    for (page, cells) in (0..).zip(cells.chunks(chip.profile().raw_page())) {
        // A rewrite code comes back to a block's pages without an erase, and a page that
        // was passed over could then never have its first program.
        if chip.spec().limit_lifted || !is_zero(cells) {
            chip.program(block.page(page), cells, Cause::Data)?;
        }
    }
    Ok(())
}

fn make_bad(chip: &mut Chip, label: &Label, block: BlockId) -> Result<()> {
    // In version 1 a mark would overwrite the first page's tag.
    // Behind a controller it would erase what the block may still hold.
    match matches!(label.recipe, Recipe::Host(_))
        || is_zero(&chip.peek(block, 0..chip.profile().raw_page())?)
    {
        true => chip.mark_factory_bad(block),
        false => chip.fail_block(block),
    }
}

struct Dump<'a> {
    file: File,
    path: &'a Path,
    len: u64,
}

impl<'a> Dump<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        // O_NONBLOCK, so that a FIFO is refused and not waited for.
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map_err(Error::host(path))?;
        let stat = file.metadata().map_err(Error::host(path))?;
        let len = stat.len();
        let dump = Self { file, path, len };
        if !stat.is_file() {
            return Err(dump.refuse("is not a regular file; save the dump to one"));
        }
        if dump.has(0, crate::nand::IMAGE_MAGIC) {
            return Err(
                dump.refuse("is an image, not a dump; the order is `cflashfs load FILE IMG`")
            );
        }
        Ok(dump)
    }

    fn refuse(&self, why: &str) -> Error {
        Error::Invalid(format!("{} {why}", printable(self.path.as_os_str())))
    }

    fn has<const N: usize>(&self, offset: u64, bytes: &[u8; N]) -> bool {
        let mut found = [0; N];
        self.file.read_exact_at(&mut found, offset).is_ok() && found == *bytes
    }

    fn read_charge(&self, offset: u64, cells: &mut [u8]) -> Result<()> {
        let read = self.file.read_exact_at(cells, offset);
        cells.iter_mut().for_each(|bits| *bits = !*bits);
        read.map_err(Error::host(self.path))
    }

    /// How many blocks of the chip it lacks. `None` if it is too long, or ends within a block.
    fn missing_blocks(&self, spec: &ChipSpec) -> Option<usize> {
        let raw_block = spec.profile.raw_block() as u64;
        let missing = u64::from(spec.blocks).checked_sub(self.len / raw_block)?;
        self.len
            .is_multiple_of(raw_block)
            .then_some(missing as usize)
    }

    /// Programs its blocks in order into those that were not `skipped`.
    fn program(
        &self,
        chip: &mut Chip,
        label: &Label,
        skipped: &BTreeSet<BlockId>,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let (profile, mut cells) = (chip.profile(), vec![0; chip.profile().raw_block()]);
        // Version 2 marked the first page on every part.
        let pages = profile.mark_pages().chain([0]);
        let marker = |page| page as usize * profile.raw_page() + profile.page_size;
        let markers: Vec<usize> = pages.map(marker).collect();
        let blocks = (0..).map(BlockId).filter(|block| !skipped.contains(block));
        for (block, offset) in blocks.zip((0..self.len).step_by(cells.len())) {
            observer.progress(offset, self.len)?;
            self.read_charge(offset, &mut cells)?;
            let bad = label.recipe.has_marker() && markers.iter().any(|&at| cells[at] != 0);
            for &marker in markers.iter().filter(|_| bad) {
                cells[marker..][..MARKER_BYTES].fill(0);
            }
            // A bad block may still hold pages that were not moved off it.
            program_block(chip, block, &cells)?;
            if bad {
                chip.mark_factory_bad(block)?;
            }
        }
        Ok(())
    }

    /// The label at the start of the dump's `block`th block, if the dump is of such a chip.
    fn label_at(&self, profile: &Profile, block: u64) -> Result<Option<(StoredLabel, Label)>> {
        let mut cells = vec![0; profile.raw_page()];
        for page in LabelPages::of(profile).copies {
            let offset = block * profile.raw_block() as u64 + u64::from(page) * cells.len() as u64;
            if offset + cells.len() as u64 > self.len {
                break;
            }
            self.read_charge(offset, &mut cells)?;
            if let Some(stored) = LabelPages::decode(profile, &cells) {
                let label = Label::parse(&stored.content)?;
                let fits = label.pages_per_block == profile.pages_per_block;
                return Ok(fits.then_some((stored, label)));
            }
        }
        Ok(None)
    }

    /// The chip that the dump is of, and its label. Parts of one geometry differ by their names.
    fn identify(
        &self,
        chosen: Option<&OsString>,
        observer: &mut dyn Observer,
    ) -> Result<(Profile, Label)> {
        let profiles = match chosen {
            Some(name) => vec![Profile::load(name)?],
            None => Profile::built_in().collect(),
        };
        let blocks =
            |profile: &Profile| self.len.min(ChipSpec::max_size(profile)) / profile.block_size();
        let mut stranger = None;
        for block in 0..profiles.iter().map(blocks).max().unwrap_or(0) {
            observer.progress(0, 1)?;
            for profile in &profiles {
                let Some((stored, label)) = self.label_at(profile, block)? else {
                    continue;
                };
                let Some(name) = stored.chip.filter(|name| *name != profile.name) else {
                    return Ok((profile.clone(), label));
                };
                let name = printable(name.as_ref());
                if chosen.is_some() {
                    observer.note(&format!(
                        "the dump is of a chip {name}, and is loaded as {}",
                        profile.name
                    ));
                    return Ok((profile.clone(), label));
                }
                stranger = Some(name);
            }
        }
        if let Some(name) = stranger {
            return Err(self.refuse(&format!(
                "is a dump of a chip {name}; give its profile with --chip"
            )));
        }
        let bare = profiles.iter().any(|profile| {
            let mut starts = (0..blocks(profile)).map(|block| block * profile.block_size());
            let copy = u64::from(LabelPages::of(profile).copies[1]) * profile.page_size as u64;
            starts.any(|start| self.has(start, LABEL_MAGIC) && self.has(start + copy, LABEL_MAGIC))
        });
        let chip = match chosen {
            Some(_) => format!("a chip {}", profiles[0].name),
            None => "a built-in chip".into(),
        };
        Err(self.refuse(&match bare {
            true => "has no spare areas, which hold the tags and the ECC; dump with --oob".into(),
            false => format!(
                "is not a dump of cflashfs on {chip}; it needs spare areas (--oob), and for another chip --chip"
            ),
        }))
    }
}
