//! Makes an image of a folder.
//!
//! A dry run on a chip in memory comes first. It takes the same pages as the real run and
//! copies no data, so it tells quickly, and for sure, whether a size is enough. Where the capacity
//! counts on compression, only a run with the data can tell.

use std::ffi::OsStr;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use super::cursor::{Cursor, host_id};
use super::device::Target;
use super::room::{Search, resized};
use super::source::{Source, Step, Tree};
use super::{CHUNK, NewImage, Observer, follow, pieces};
use crate::fs::{capacity, join_time};
use crate::ftl::Plan;
use crate::nand::{Chip, ChipSpec, Device, Profile};
use crate::text::printable;
use crate::{Error, FileKind, Filesystem, FormatOptions, InodeId, Result};

/// Reads the value of `SOURCE_DATE_EPOCH`. An empty one counts as unset.
pub fn parse_epoch(value: &OsStr) -> Result<Option<SystemTime>> {
    if value.is_empty() {
        return Ok(None);
    }
    let seconds = value.to_str().and_then(|text| text.trim().parse().ok());
    match seconds {
        Some(seconds @ 0..) => Ok(Some(join_time(seconds, 0))),
        _ => Err(Error::Invalid(format!(
            "SOURCE_DATE_EPOCH is {value:?}; it must be the whole seconds since 1970, as `date +%s` prints them"
        ))),
    }
}

/// Packs `dir` into a new `image`, and gives its plan and the number of files with the root.
/// With an `epoch`, no time is later than that, and the same files always give the same bytes.
pub fn pack(
    dir: &Path,
    image: &Path,
    options: &FormatOptions,
    epoch: Option<SystemTime>,
    observer: &mut dyn Observer,
) -> Result<(Plan, usize)> {
    if let Some(target) = Target::open(image, options)? {
        return pack_on_device(dir, image, target, epoch, observer);
    }
    let largest = ChipSpec::max_size(&Profile::load(&options.chip)?);
    // A size below the smallest chip's is too small like any other. Other faults come first.
    let flawless = FormatOptions {
        bad_blocks: Vec::new(),
        ..options.clone()
    };
    let tiny = || options.size < largest && flawless.plan().is_err();
    let plan = match options.plan() {
        Err(_) if tiny() && resized(options, largest).is_ok() => None,
        plan => Some(plan?),
    };
    let old = image.metadata().ok().filter(|old| old.is_file());
    let tree = Tree::scan(dir, old.as_ref().map(host_id), epoch, observer)?;
    let mut packer = Packer {
        dir,
        image,
        tree: &tree,
        epoch,
        observer,
    };
    if let Some(plan) = plan
        && (overcommitted(&plan) || packer.dry_run(&plan)?.is_some())
    {
        let (new, chip) =
            NewImage::create(image, plan.spec.clone(), options.sparse, options.force)?;
        if let Some(fs) = packer.fill_if_it_fits(chip, &plan, true)? {
            fs.close()?;
            new.finish()?;
            return Ok((plan, tree.files.len()));
        }
    }
    let dry_run = &mut |plan: &Plan| packer.dry_run(plan);
    let search = Search {
        options,
        largest,
        data_bytes: tree.data_bytes(),
        dry_run,
    };
    Err(Error::Invalid(search.advice(&printable(dir.as_os_str()))?))
}

/// A real chip has one size, and is left as it was if a rehearsal shows that the tree is too large.
fn pack_on_device(
    dir: &Path,
    image: &Path,
    target: Target,
    epoch: Option<SystemTime>,
    observer: &mut dyn Observer,
) -> Result<(Plan, usize)> {
    let tree = &Tree::scan(dir, None, epoch, observer)?;
    let mut packer = Packer {
        dir,
        image,
        tree,
        epoch,
        observer,
    };
    if overcommitted(&target.plan) || packer.dry_run(&target.plan)?.is_some() {
        let (chip, plan) = target.wipe()?;
        if let Some(fs) = packer.fill_if_it_fits(chip, &plan, true)? {
            return fs.close().map(|()| (plan, tree.files.len()));
        }
    }
    let [dir, device] = [dir, image].map(|path| printable(path.as_os_str()));
    Err(Error::Invalid(format!(
        "{dir} does not fit on {device}; if its files compress, --capacity 2x counts on that"
    )))
}

/// Whether it offers more than the chip holds of data that does not compress.
fn overcommitted(plan: &Plan) -> bool {
    plan.label.backed_pages() < plan.label.pages
}

struct Packer<'a> {
    dir: &'a Path,
    image: &'a Path,
    tree: &'a Tree,
    epoch: Option<SystemTime>,
    observer: &'a mut dyn Observer,
}

impl Packer<'_> {
    /// The bytes that the tree takes under this plan, before compression, if it fits.
    fn dry_run(&mut self, plan: &Plan) -> Result<Option<u64>> {
        let with_data = overcommitted(plan);
        let chip = match with_data {
            true => self.scratch_chip(plan)?,
            false => Chip::in_memory(plan.spec.clone())?,
        };
        let Some(mut fs) = self.fill_if_it_fits(chip, plan, with_data)? else {
            return Ok(None);
        };
        // The real run has other times in its inodes, which may compress a little worse.
        let slack = 8 + plan.label.backed_pages() / 512;
        let fits = unless_full(fs.cache_mut().afford(&[], slack))?;
        Ok(fits.map(|()| fs.usage().used))
    }

    /// A chip in a nameless file beside the image, since its data may exceed the memory.
    fn scratch_chip(&self, plan: &Plan) -> Result<Chip> {
        let path = std::path::absolute(follow(self.image)).map_err(Error::host(self.image))?;
        let file = tempfile::tempfile_in(path.parent().unwrap_or(&path));
        let file = file.map_err(Error::host(self.image))?;
        let mut chip = Chip::create(file, self.image, plan.spec.clone(), true)?;
        chip.set_host_sync(false);
        Ok(chip)
    }

    fn fill_if_it_fits(
        &mut self,
        chip: impl Into<Box<dyn Device>>,
        plan: &Plan,
        with_data: bool,
    ) -> Result<Option<Filesystem>> {
        if self.tree.data_bytes() > capacity(&plan.spec.profile, &plan.label) {
            return Ok(None);
        }
        let cursor = with_data.then(|| Cursor::new(self.dir)).transpose()?;
        unless_full(self.fill(chip.into(), plan, cursor))
    }

    /// Formats `chip` and puts the tree on it. Without a cursor, no data is read.
    fn fill(
        &mut self,
        chip: Box<dyn Device>,
        plan: &Plan,
        mut at: Option<Cursor>,
    ) -> Result<Filesystem> {
        let Tree { files, steps } = self.tree;
        let mut fs = Filesystem::format_chip(chip, plan, Default::default(), self.epoch)?;
        // At once, so that no stale page tells who ran the command.
        fs.set_attr(InodeId::ROOT, files[0].attr)?;
        let (mut inodes, mut dirs) = (vec![InodeId::ROOT], Vec::new());
        let (mut dir, mut done, total) = (0, 0, self.tree.data_bytes().max(1));
        let mut buffer = vec![0; CHUNK];
        for step in steps {
            self.observer.progress(done, total)?;
            let finished = match *step {
                Step::Make(ref name, index) => {
                    let file = &files[index];
                    let inode = make(&mut fs, inodes[dir], name, file)?;
                    inodes.push(inode);
                    if file.new.kind == FileKind::Directory {
                        dirs.push(std::mem::replace(&mut dir, index));
                        if let Some(at) = &mut at {
                            at.enter(name).map_err(at.error(name))?;
                        }
                        continue;
                    }
                    if let Some(at) = at.as_ref().filter(|_| !file.data.is_empty()) {
                        let host = file.open(at, name).map_err(at.error(name))?;
                        let chunks = file.data.iter().flat_map(|run| pieces(run.clone(), CHUNK));
                        for (offset, len) in chunks {
                            let read = host.read_exact_at(&mut buffer[..len], offset);
                            let read = file.check_unchanged(&host).and(read);
                            read.map_err(at.error(name))?;
                            fs.write(inode, offset, &buffer[..len])?;
                            done += len as u64;
                            self.observer.progress(done, total)?;
                        }
                    } else if is_small(&fs, file) {
                        for run in &file.data {
                            fs.write(inode, run.start, &buffer[..(run.end - run.start) as usize])?;
                        }
                    }
                    index
                }
                Step::Link(ref name, index) => {
                    fs.link(inodes[index], inodes[dir], name)?;
                    index
                }
                Step::Leave => {
                    at.as_mut().map(Cursor::leave).transpose()?;
                    set_xattrs(&mut fs, inodes[dir], &files[dir])?;
                    std::mem::replace(&mut dir, dirs.pop().unwrap_or(0))
                }
            };
            fs.set_attr(inodes[finished], files[finished].attr)?;
        }
        set_xattrs(&mut fs, InodeId::ROOT, &files[0])?;
        fs.set_attr(InodeId::ROOT, files[0].attr)?;
        Ok(fs)
    }
}

fn unless_full<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Posix(libc::ENOSPC)) => Ok(None),
        other => other.map(Some),
    }
}

/// Whether its data goes to the tree, where only a write takes room.
fn is_small(fs: &Filesystem, file: &Source) -> bool {
    file.data.iter().all(|run| run.end <= fs.small_file_limit())
}

/// Makes a file, with every page that it will need if the chip backs them all.
fn make(fs: &mut Filesystem, dir: InodeId, name: &OsStr, file: &Source) -> Result<InodeId> {
    let inode = match file.new.kind {
        FileKind::Symlink => fs.symlink(dir, name, &file.target, file.new.uid, file.new.gid)?,
        _ => fs.create(dir, name, file.new)?,
    }
    .inode;
    // Pages that are reserved do not compress.
    if !is_small(fs, file) && fs.cache().certain_pages().is_none() {
        for run in &file.data {
            fs.allocate(inode, run.start, run.end - run.start, false)?;
        }
    }
    // A directory gets them last, or its files would inherit ACLs that they never had.
    if file.new.kind != FileKind::Directory {
        set_xattrs(fs, inode, file)?;
    }
    Ok(inode)
}

fn set_xattrs(fs: &mut Filesystem, inode: InodeId, file: &Source) -> Result<()> {
    let mut xattrs = file.xattrs.iter();
    xattrs.try_for_each(|(name, value)| fs.set_xattr(inode, name, Some(value)))
}
