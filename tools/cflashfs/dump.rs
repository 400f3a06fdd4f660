//! `cflashfs dump`. A file appears under its name only when it is complete.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use cflashfs::ftl::{Ftl, Recovery};
use cflashfs::image::follow;
use cflashfs::image::{BadBlocks, Observer};
use cflashfs::nand::{Access, BlockId, Chip, IMAGE_MAGIC};
use cflashfs::text::printable;
use cflashfs::units::format_size;
use cflashfs::{Error, Result, image, program};

use super::progress::Progress;

const EXAMPLES: &str = "\
Examples:
  cflashfs dump flash.img flash.bin --oob
  cflashfs dump flash.img - --oob | gzip > flash.bin.gz
  cflashfs dump flash.img flash.bin --oob --bb skipbad
  cflashfs dump board.img board.bin --nandwrite";

/// Write the chip's pages in nanddump's layout, where erased is 0xFF
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The image, which is not mounted for writing
    #[arg(value_name = "IMG")]
    image: PathBuf,
    /// The dump to write, or - for standard output
    file: PathBuf,
    /// Put each page's spare area after it, as `load` needs
    #[arg(long)]
    oob: bool,
    /// Write only the blocks in use, in a form that mounts after nandwrite has skipped any bad blocks
    #[arg(long, conflicts_with_all = ["oob", "bb"])]
    nandwrite: bool,
    /// What to write for a bad block
    #[arg(
        long,
        value_name = "METHOD",
        value_enum,
        default_value_t,
        ignore_case = true
    )]
    bb: BadBlocks,
}

pub fn run(args: Args) -> Result<()> {
    let (chip, path) = (Chip::open(&args.image, Access::Read)?, &*args.file);
    let refuse = |why| {
        Err(Error::Invalid(format!(
            "{} {why}",
            printable(path.as_ref())
        )))
    };
    let blocks = std::cell::Cell::new(0);
    let dump = |mut out: &File, error: &dyn Fn(io::Error) -> Error| {
        let mut write = |bytes: &[u8]| out.write_all(bytes).map_err(error);
        if args.nandwrite {
            blocks.set(image::dump_for_nandwrite(&chip, &mut write)?);
            return Ok(Vec::new());
        }
        let mut progress = Progress::new("dumping");
        let bad = image::dump(&chip, args.oob, args.bb, &mut write, &mut progress)?;
        if args.bb != BadBlocks::DumpBad && !bad.is_empty() {
            note_losses(&args.image, &bad, &mut progress);
        }
        Ok::<_, Error>(bad)
    };
    let host = |error| Error::host(path)(error);
    let stdout = io::stdout().as_fd().try_clone_to_owned();
    let stdout = File::from(stdout.map_err(program::stdout_error)?);
    let old = path.metadata();
    if path == "-" || same_file(&old, &stdout.metadata()) {
        if stdout.is_terminal() || same_file(&args.image.metadata(), &stdout.metadata()) {
            return refuse("is a terminal or the image itself; send the dump elsewhere");
        }
        return dump(&stdout, &program::stdout_error).map(drop);
    }
    let bad = match old {
        Ok(old) if !old.is_file() => dump(
            &File::options().write(true).open(path).map_err(host)?,
            &host,
        )?,
        Ok(_) if is_image(path).map_err(host)? => {
            return refuse("is an image, which a dump never replaces; choose another name");
        }
        old => {
            let permissions = old.map_or(Permissions::from_mode(0o666), |old| old.permissions());
            let real = Path::new(".").join(follow(path));
            let folder = real.parent().unwrap_or(&real);
            folder.metadata().map_err(host)?;
            let new = tempfile::Builder::new()
                .prefix(".cflashfs-")
                .permissions(permissions)
                .tempfile_in(folder)
                .map_err(|error| host(error.kind().into()))?;
            let bad = dump(new.as_file(), &host)?;
            new.as_file().sync_all().map_err(host)?;
            new.persist(real).map_err(Error::host(path))?;
            bad
        }
    };
    if args.nandwrite {
        let (blocks, path) = (blocks.get(), printable(path.as_ref()));
        let size = format_size(chip.spec().size());
        return program::print(format_args!(
            "dumped {blocks} blocks to {path}, for nandwrite and an erased partition of {size}\n"
        ));
    }
    let list: Vec<String> = bad.iter().map(|block| block.0.to_string()).collect();
    let (left_out, fate) = match args.bb {
        BadBlocks::DumpBad => (0, "included"),
        BadBlocks::SkipBad => (bad.len() as u64, "skipped"),
        BadBlocks::PadBad => (0, "padded"),
    };
    let bad = match list.is_empty() {
        true => String::new(),
        false => format!("bad blocks {fate}: {}\n", list.join(",")),
    };
    let spare = if args.oob { "with" } else { "without" };
    program::print(format_args!(
        "dumped {} of {} pages to {}, {spare} spare areas\n{bad}",
        format_size(chip.spec().size() - left_out * chip.profile().block_size()),
        chip.profile().name,
        printable(path.as_ref()),
    ))
}

/// Names the blocks that were left out before their pages had moved. A chip without a readable
/// filesystem can be dumped too, and gets no note.
fn note_losses(image: &Path, left_out: &[BlockId], progress: &mut Progress) {
    let chip = Chip::open(image, Access::Read);
    let Ok(ftl) = chip.and_then(|chip| Ftl::open(chip, Recovery::Salvage)) else {
        return;
    };
    for block in left_out.iter().filter(|&&block| ftl.has_pages_in(block)) {
        progress.note(&format!(
            "bad block {} still holds parts of files, which this dump lacks; --bb dumpbad keeps them",
            block.0
        ));
    }
}

fn same_file(a: &io::Result<Metadata>, b: &io::Result<Metadata>) -> bool {
    matches!((a, b), (Ok(a), Ok(b)) if (a.dev(), a.ino()) == (b.dev(), b.ino()))
}

fn is_image(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    let mut file = File::open(path)?.take(IMAGE_MAGIC.len() as u64);
    file.read_to_end(&mut start).map(|_| start == IMAGE_MAGIC)
}
