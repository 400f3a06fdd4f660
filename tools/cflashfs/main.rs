//! The `cflashfs` program.

mod check;
mod chips;
mod daemon;
mod dump;
mod format;
mod helper;
mod inject;
mod load;
mod ls;
mod memory;
mod mount;
mod pack;
mod progress;
mod umount;
mod unpack;

use std::ffi::OsString;
use std::process::ExitCode;

use cflashfs::program;
use clap::{CommandFactory, Parser};

use helper::Invocation;

const EXAMPLES: &str = "\
Examples:
  cflashfs mount flash.img mnt      formats flash.img if it does not exist
  cp -a /usr/include mnt/
  flashstat mnt                     shows what that did to the chip
  cflashfs umount mnt
  mount -t fuse.cflashfs flash.img mnt

RUST_LOG=info or debug makes it log more.";

/// A filesystem on emulated NAND flash
#[derive(Parser)]
#[command(name = "cflashfs", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Mount(mount::Args),
    #[command(alias = "unmount")]
    Umount(umount::Args),
    Format(format::Args),
    Chips(chips::Args),
    Check(check::Args),
    Pack(pack::Args),
    Unpack(unpack::Args),
    Ls(ls::Args),
    Dump(dump::Args),
    Load(load::Args),
    Inject(inject::Args),
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    let is_command = |word: &OsString| Cli::command().find_subcommand(word).is_some();
    match helper::translate(&arguments, is_command) {
        Invocation::Direct => run(arguments),
        Invocation::Helper(mount) => match run(mount) == ExitCode::SUCCESS {
            true => ExitCode::SUCCESS,
            false => ExitCode::from(helper::MOUNT_FAILURE),
        },
        Invocation::WrongUsage => {
            progress::note("as a helper of mount(8), it takes IMG DIR [-sfnv] [-o OPTIONS]");
            ExitCode::from(helper::WRONG_USAGE)
        }
    }
}

fn run(arguments: Vec<OsString>) -> ExitCode {
    if let Some(usage) = mount::misplaced_flag(Cli::command(), &arguments) {
        return program::explain(&usage);
    }
    program::main_with(arguments, |cli: Cli| match cli.command {
        Command::Mount(args) => mount::run(args),
        Command::Umount(args) => umount::run(args),
        Command::Format(args) => format::run(args),
        Command::Chips(args) => chips::run(args),
        Command::Check(args) => check::run(args),
        Command::Pack(args) => pack::run(args),
        Command::Unpack(args) => unpack::run(args),
        Command::Ls(args) => ls::run(args),
        Command::Dump(args) => dump::run(args),
        Command::Load(args) => load::run(args),
        Command::Inject(args) => inject::run(args),
    })
}
