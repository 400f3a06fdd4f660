//! Opens whatever a user names, an image or a real chip, and prepares a real chip for a format.

use std::path::Path;

use super::FormatOptions;
use crate::code::CodeSpec;
use crate::error::Damage;
use crate::ftl::{Label, Plan, Recovery, recorded_wear};
use crate::nand::{Access, BlockId, CellKind, Chip, ChipError, Device, Meter, Mtd, Profile};
use crate::units::format_size;
use crate::{Error, Filesystem, Result};

fn refuse<T>(mtd: &Mtd, why: &str) -> Result<T> {
    Err(Error::Invalid(format!("{} {why}", mtd.path().display())))
}

/// Opens an image, `/dev/mtdN` or `mtd:NAME`.
pub fn open_device(path: &Path, access: Access) -> Result<Box<dyn Device>> {
    let Some(mut mtd) = Mtd::open(path, access)? else {
        return Ok(Chip::open(path, access)?.into());
    };
    if access == Access::Observe && mtd.follow_writer() {
        return Ok(mtd.into());
    }
    mtd.set_profile(profile_from_label(&mtd)?)?;
    if access == Access::Observe {
        for (block, (erases, bad)) in (0..).map(BlockId).zip(recorded_wear(&mtd)?) {
            let bad = bad || mtd.is_marked_bad(block)?;
            mtd.note_wear(block, erases, bad)?;
        }
    }
    Ok(mtd.into())
}

/// What Linux knows of the chip, with what its label adds.
fn profile_from_label(mtd: &Mtd) -> Result<Profile> {
    let (spec, own) = (mtd.spec(), &mtd.spec().profile);
    let (label, part) = match Label::find(mtd).map(|label| (label.part, label)) {
        Ok((Some(part), label)) => (label, part),
        Ok(_) | Err(Error::Damaged(Damage::NoCheckpoint)) => {
            return refuse(
                mtd,
                "holds no cflashfs; `cflashfs format` makes one, and `cflashfs dump --nandwrite` one for nandwrite",
            );
        }
        Err(error) => return Err(error),
    };
    let lack = if label.pages_per_block != own.pages_per_block {
        format!(
            "{} pages in a block, and this one has {}",
            label.pages_per_block, own.pages_per_block
        )
    } else if label.blocks != spec.blocks {
        format!(
            "{} blocks, and this one has {}; make the image with --size {}K",
            label.blocks,
            spec.blocks,
            spec.size() >> 10
        )
    } else if (part.cell == CellKind::Slc) != (own.cell == CellKind::Slc) {
        format!("{} cells, and this one has {}", part.cell, own.cell)
    } else if own.page_size > label.frame_size as usize * usize::from(own.program_limit) {
        format!(
            "partial programs of a page, and this one takes {}; give the image's profile that program_limit",
            own.program_limit
        )
    } else if label.code != CodeSpec::None && own.free_spare == 0 {
        "free spare bytes for WPFA, and here Linux offers none; it does from 6.1 on, if the driver has any".into()
    } else {
        return Ok(Profile {
            name: Label::find_chip_name(mtd).unwrap_or_default(),
            cell: part.cell,
            pair_distance: Some(part.pair_distance),
            endurance: part.endurance,
            free_spare: if label.code == CodeSpec::None {
                0
            } else {
                own.free_spare
            },
            ..own.clone()
        });
    };
    refuse(mtd, &format!("holds a filesystem for a chip with {lack}"))
}

/// What Linux knows of the chip, with what `--chip` adds.
fn profile_from_options(mtd: &Mtd, options: &FormatOptions) -> Result<Profile> {
    let own = &mtd.spec().profile;
    let part = match options.chip == FormatOptions::DEFAULT_CHIP {
        true => own.clone(),
        false => Profile::load(&options.chip)?,
    };
    let shape = |it: &Profile| (it.page_size, it.pages_per_block, it.cell == CellKind::Slc);
    if shape(&part) != shape(own) {
        let text = |it: &Profile| {
            format!(
                "{} with {} pages of {} bytes in a block",
                it.cell, it.pages_per_block, it.page_size
            )
        };
        return refuse(
            mtd,
            &format!("is {}, and {} is {}", text(own), part.name, text(&part)),
        );
    }
    if own.cell != CellKind::Slc && part.pair_distance.is_none() {
        return refuse(
            mtd,
            "is MLC, where a cut in one page can ruin another, and Linux does not tell which pages share cells; give --chip a profile with the part's pair_distance",
        );
    }
    // The options cannot tell a size that was given from a default.
    let sizes = [
        Some(mtd.spec().size()),
        Some(FormatOptions::default().size),
        part.own_size(),
    ];
    if !sizes.contains(&Some(options.size)) || !options.bad_blocks.is_empty() {
        let size = format_size(mtd.spec().size());
        return refuse(
            mtd,
            &format!("has its own size ({size}) and bad blocks; leave out --size and --bad-blocks"),
        );
    }
    Ok(Profile {
        cell: part.cell,
        pair_distance: part.pair_distance,
        endurance: options.endurance.unwrap_or(part.endurance),
        program_limit: part.program_limit.min(own.program_limit),
        free_spare: match part.has_controller() {
            true => part.free_spare.min(own.free_spare),
            false => own.free_spare,
        },
        name: part.name,
        ..own.clone()
    })
}

/// A real chip that is about to be formatted. Nothing on it has changed yet.
pub(super) struct Target {
    mtd: Mtd,
    pub plan: Plan,
    force: bool,
}

impl Target {
    /// `None` if `path` means a file.
    pub fn open(path: &Path, options: &FormatOptions) -> Result<Option<Self>> {
        let Some(mut mtd) = Mtd::open(path, Access::Write)? else {
            return Ok(None);
        };
        let profile = profile_from_options(&mtd, options)?;
        let old = profile_from_label(&mtd).and_then(|old| mtd.set_profile(old));
        let wear = old.and_then(|()| recorded_wear(&mtd)).unwrap_or_default();
        let failed = (0..)
            .zip(&wear)
            .filter(|(_, (_, bad))| *bad)
            .map(|(block, _)| block);
        let options = FormatOptions {
            size: mtd.spec().size(),
            bad_blocks: mtd
                .marked_bad()?
                .iter()
                .map(|block| block.0)
                .chain(failed)
                .collect(),
            ..options.clone()
        };
        let mut plan = options.plan_for(&profile)?;
        plan.erases = wear.into_iter().map(|(erases, _)| erases).collect();
        mtd.set_profile(profile)?;
        Ok(Some(Self {
            mtd,
            plan,
            force: options.force,
        }))
    }

    /// Erases whatever the chip holds, so that no part of it can pass for the new filesystem's.
    pub fn wipe(self) -> Result<(Box<dyn Device>, Plan)> {
        let Self {
            mtd,
            mut plan,
            force,
        } = self;
        let (path, mut chip): (_, Box<dyn Device>) = (mtd.path().to_owned(), mtd.into());
        plan.erases.resize(plan.spec.blocks as usize, 0);
        for (block, erases) in (0..).map(BlockId).zip(&mut plan.erases) {
            if plan.bad_blocks.contains(&block) || is_blank(&*chip, block)? {
                continue;
            }
            if !force {
                return Err(Error::Invalid(format!(
                    "{} holds data, first in block {}; add --force to erase it",
                    path.display(),
                    block.0
                )));
            }
            *erases = erases.saturating_add(1);
            match chip.erase(block) {
                Err(Error::Chip(ChipError::Failed(_))) => chip.mark_bad(block)?,
                other => other?,
            }
        }
        Ok((chip, plan))
    }
}

fn is_blank(chip: &dyn Device, block: BlockId) -> Result<bool> {
    for page in 0..chip.profile().pages_per_block {
        if !chip.is_blank(block.page(page))? {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Filesystem {
    /// Opens an image or a real chip for reading and writing, as its only user.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let chip = open_device(path.as_ref(), Access::Write)?;
        Self::open_chip(chip, Default::default(), Recovery::Strict)
    }

    /// Opens an image or a real chip without ever changing it.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        let chip = open_device(path.as_ref(), Access::Read)?;
        Self::open_chip(chip, Default::default(), Recovery::Strict)
    }
}
