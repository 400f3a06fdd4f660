//! `cflashfs mount`.

use std::ffi::OsString;
use std::path::PathBuf;

use cflashfs::fuse::{self, MountOptions, table};
use cflashfs::nand::Mtd;
use cflashfs::{Error, FormatOptions, Result, program};
use clap::error::ErrorKind;

use super::{daemon, format, memory};

const EXAMPLES: &str = "\
Examples:
  cflashfs mount flash.img mnt
  cflashfs mount flash.img mnt -f -o commit=30,cache_policy=lfu
  cflashfs mount flash.img mnt -o remount,ro";

/// Mount an image, and format it first if it does not exist
#[derive(clap::Args)]
#[command(after_help = format!("Mount options:\n{}\n{EXAMPLES}", MountOptions::help()))]
pub struct Args {
    /// The image, or a real chip as /dev/mtdN or mtd:NAME
    #[arg(value_name = "IMG")]
    image: PathBuf,
    /// The mount point; it is made if it does not exist
    dir: PathBuf,
    /// Stay in the foreground
    #[arg(short, long)]
    foreground: bool,
    /// Check the options, and mount nothing
    #[arg(long)]
    fake: bool,
    /// Mount options, separated by commas
    #[arg(short, value_name = "OPTIONS", value_parser = program::checked::<MountOptions>)]
    options: Vec<String>,
}

/// The usage error for a `mount` that was given one of `format`'s choices, as a flag or an option.
pub fn misplaced_flag(mut cli: clap::Command, args: &[OsString]) -> Option<clap::Error> {
    let [_, command, rest @ ..] = args else {
        return None;
    };
    let words = rest.iter().take_while(|&arg| arg != "--");
    let words: Vec<_> = words.map(|arg| arg.to_str().unwrap_or("")).collect();
    let flags = words.iter().filter_map(|word| word.strip_prefix("--"));
    let lists = words.windows(2).filter(|pair| pair[0] == "-o");
    let options = lists.flat_map(|pair| MountOptions::split(pair[1]));
    let format = cli
        .find_subcommand("format")
        .filter(|_| command == "mount")?;
    let choices: Vec<_> = format
        .get_arguments()
        .filter_map(clap::Arg::get_long)
        .collect();
    let mut names = flags
        .chain(options)
        .filter_map(|word| word.split('=').next());
    let name = names.find(|name| choices.contains(name))?;
    let advice = format!(
        "--{name} is chosen when an image is made: give it to `cflashfs format`, and then mount"
    );
    cli.build();
    Some(
        cli.find_subcommand_mut("mount")?
            .error(ErrorKind::UnknownArgument, advice),
    )
}

pub fn run(args: Args) -> Result<()> {
    let text = args.options.join(",");
    let options: MountOptions = text.parse().map_err(Error::Invalid)?;
    if args.fake {
        return Ok(());
    }
    if options.remount {
        let mount = table::mount_on(&args.dir)?.filter(|mount| mount.is_of(&args.image));
        let (image, dir) = (args.image.display(), args.dir.display());
        let absent = || Error::Invalid(format!("cannot remount: {image} is not mounted on {dir}"));
        return fuse::remount(&mount.ok_or_else(absent)?, &text);
    }
    memory::share_one_heap();
    let starter = if args.foreground {
        None
    } else {
        Some(daemon::detach()?)
    };
    // A daemon whose thread has died would hang its users; a dead one is as safe as a cut.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let image = table::real_path(&args.image)?;
    if Mtd::find(&image)?.is_some() {
        memory::take_little();
    }
    if !options.read_only && !image.try_exists().map_err(Error::host(&args.image))? {
        table::clear_mount_point(&args.dir, &image)?;
        // A closed pipe is no reason not to mount.
        let _ = program::print(format::format(&args.image, &FormatOptions::default())?);
    }
    fuse::mount(&args.image, &args.dir, &options, fuse::STOP_SIGNALS, || {
        starter.map_or((), daemon::Starter::ready)
    })
}
