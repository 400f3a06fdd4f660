//! The layers on a device that is not the emulator: as little as a port has to write.

use std::any::Any;
use std::collections::BTreeSet;

use super::model::tree_of;
use super::rig::{Rig, assert_sound};
use super::workload::Workload;
use crate::Result;
use crate::fs::Filesystem;
use crate::ftl::{Mapping, Plan, Recovery};
use crate::nand::{
    Access, BlockId, Cause, CellKind, ChipError, ChipSpec, Device, Meter, PageAddr, Readout, Span,
};

/// Like silicon, it carries out any program and refuses none.
struct Ram {
    spec: ChipSpec,
    blocks: Vec<Vec<Vec<u8>>>,
    bad: BTreeSet<BlockId>,
    erases: u32,
}

impl Meter for Ram {}

impl Device for Ram {
    fn spec(&self) -> &ChipSpec {
        &self.spec
    }

    fn status(&self) -> Result<Access, ChipError> {
        Ok(Access::Write)
    }

    fn read(&self, at: PageAddr) -> Result<Readout<'_>> {
        Ok(Readout {
            cells: self.blocks[at.block.index()][at.page as usize][..].into(),
            strained: false,
        })
    }

    fn program_spans(&mut self, at: PageAddr, spans: &[Span<'_>], _: Cause) -> Result<()> {
        assert!(!self.bad.contains(&at.block));
        let page = &mut self.blocks[at.block.index()][at.page as usize];
        for span in spans {
            let cells = page[span.offset..].iter_mut();
            cells.zip(span.cells).for_each(|(old, new)| *old |= new);
        }
        Ok(())
    }

    fn reprogram(&mut self, at: PageAddr, span: Span<'_>) -> Result<()> {
        self.program_spans(at, &[span], Cause::Commit)
    }

    fn erase(&mut self, block: BlockId) -> Result<()> {
        self.erases += 1;
        for page in &mut self.blocks[block.index()] {
            page.fill(0);
        }
        Ok(())
    }

    fn is_marked_bad(&self, block: BlockId) -> Result<bool> {
        Ok(self.bad.contains(&block))
    }

    fn mark_bad(&mut self, block: BlockId) -> Result<()> {
        self.bad.insert(block);
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

#[test]
fn a_filesystem_lives_on_a_device_that_is_a_few_vectors() {
    let rig = Rig::new("wpfa", Mapping::Page, CellKind::Slc);
    let (profile, code) = (&rig.profile, rig.code.parse().unwrap());
    let plan = Plan::new(profile, 48 * profile.block_size(), &code, rig.mapping, &[0]).unwrap();
    let ram = Ram {
        spec: plan.spec.clone(),
        blocks: vec![vec![vec![0; profile.raw_page()]; profile.pages_per_block as usize]; 48],
        bad: BTreeSet::new(),
        erases: 0,
    };
    let epoch = std::time::UNIX_EPOCH;
    let mut fs = Filesystem::format_chip(ram, &plan, rig.cache.clone(), Some(epoch)).unwrap();
    let mut work = Workload::new(1);
    for round in 0..20 {
        (0..200).for_each(|_| work.step(&mut fs).unwrap());
        match round % 2 {
            0 => fs.finish().unwrap(),
            _ => fs.sync().unwrap(),
        }
        fs = Filesystem::open_chip(fs.into_device(), rig.cache.clone(), Recovery::Strict).unwrap();
        fs.stop_clock(epoch);
        work.forget_pins();
        assert_eq!(tree_of(&fs).unwrap(), work.model.tree());
        assert_sound(&fs, "on the tiny device");
    }
    let ram: &Ram = (fs.chip() as &dyn Any).downcast_ref().unwrap();
    assert!(ram.erases > 2 * 48, "{} erases", ram.erases);
}
