//! Turns the command line that mount(8) gives a helper into that of `cflashfs mount`.
//!
//! mount(8) runs `mount.TYPE IMG DIR [-sfnv] [-o OPTIONS]`. Unless a link of that name leads here,
//! `mount.fuse` stands in between, and drops all flags but `-o`. So `mount` itself is asked for them.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use cflashfs::fuse::MountOptions;

/// The exit statuses of mount(8), which passes a helper's on.
pub const WRONG_USAGE: u8 = 1;
pub const MOUNT_FAILURE: u8 = 32;

/// What mount(8) means by options that do not name these flags.
const DEFAULTS: &str = "suid,dev,exec,async,symfollow";
/// Its short flags that take a value.
const WITH_VALUE: &[u8] = b"oOtTLUN";

#[derive(Default)]
struct Flags {
    fake: bool,
    sloppy: bool,
    options: Vec<String>,
}

/// Reads the flags of mount(8) or its helper.
fn flags(args: &[OsString]) -> Flags {
    let (mut found, mut args) = (Flags::default(), args.iter().map(|arg| arg.as_bytes()));
    while let Some(arg) = args.next().filter(|&arg| arg != b"--") {
        let letters = match arg {
            b"--fake" => &b"f"[..],
            b"--sloppy" => b"s",
            [b'-', letters @ ..] if !letters.starts_with(b"-") => letters,
            _ => continue,
        };
        let switches = letters
            .iter()
            .take_while(|letter| !WITH_VALUE.contains(letter));
        let (switches, rest) = letters.split_at(switches.count());
        found.fake |= switches.contains(&b'f');
        found.sloppy |= switches.contains(&b's');
        if let [letter, value @ ..] = rest {
            let value = if value.is_empty() {
                args.next().unwrap_or_default()
            } else {
                value
            };
            found
                .options
                .extend((*letter == b'o').then(|| String::from_utf8_lossy(value).into_owned()));
        }
    }
    found
}

/// The flags of the `mount` that has started this process, directly or through `mount.fuse`'s shell.
fn flags_of_mount() -> Option<Flags> {
    let read = |pid: u32, file: &str| std::fs::read(format!("/proc/{pid}/{file}")).ok();
    let parent = |&pid: &u32| {
        let status = String::from_utf8_lossy(&read(pid, "status")?).into_owned();
        status
            .lines()
            .find_map(|line| line.strip_prefix("PPid:"))?
            .trim()
            .parse()
            .ok()
    };
    let mut ancestors = std::iter::successors(Some(std::process::id()), parent)
        .skip(1)
        .take(2);
    let mount = ancestors.find(|&pid| read(pid, "comm").is_some_and(|name| name == b"mount\n"))?;
    let line = read(mount, "cmdline")?;
    let args = line
        .split(|&byte| byte == 0)
        .map(|arg| OsString::from_vec(arg.to_vec()));
    Some(flags(&args.collect::<Vec<_>>()))
}

/// How the program was started.
pub enum Invocation {
    Direct,
    /// By mount(8), for this command line.
    Helper(Vec<OsString>),
    /// Under a helper's name, without a helper's arguments.
    WrongUsage,
}

pub fn translate(args: &[OsString], is_command: impl Fn(&OsString) -> bool) -> Invocation {
    let name = args
        .first()
        .and_then(|program| Path::new(program).file_name());
    let linked = name.is_some_and(|name| name.as_bytes().starts_with(b"mount."));
    let [_, image, dir, rest @ ..] = args else {
        let asks = |arg: &OsString| {
            ["-h", "--help", "-V", "--version"]
                .iter()
                .any(|it| arg == it)
        };
        return match linked && !args.iter().any(asks) {
            true => Invocation::WrongUsage,
            false => Invocation::Direct,
        };
    };
    if !linked && !matches!(rest, [flag, _] if flag == "-o") {
        return Invocation::Direct;
    }
    let (own, inherited) = (flags(rest), flags_of_mount());
    if !linked && inherited.is_none() && is_command(image) {
        return Invocation::Direct;
    }
    let defaults = (linked || inherited.is_some()).then_some(DEFAULTS);
    let (given, inherited) = (own.options.join(","), inherited.unwrap_or_default());
    let sloppy = own.sloppy || inherited.sloppy;
    let kept = MountOptions::split(&given)
        .filter(|option| !sloppy || option.parse::<MountOptions>().is_ok());
    let options = defaults
        .into_iter()
        .chain(kept)
        .collect::<Vec<_>>()
        .join(",");
    let fake = (own.fake || inherited.fake).then_some("--fake");
    let words = ["cflashfs", "mount", "-o", &options]
        .into_iter()
        .chain(fake)
        .chain(["--"]);
    let words = words.map(OsString::from);
    Invocation::Helper(words.chain([image.clone(), dir.clone()]).collect())
}
