//! What `/proc` tells about the thread behind a call.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use crate::text::printable;

/// Programs whose name says less than that of their script. A version may follow, as in `lua5.4`.
const INTERPRETERS: &[&str] = &[
    "ash",
    "awk",
    "bash",
    "bun",
    "dash",
    "deno",
    "gawk",
    "java",
    "ksh",
    "lua",
    "luajit",
    "mawk",
    "micropython",
    "node",
    "nodejs",
    "perl",
    "php",
    "pypy",
    "python",
    "ruby",
    "sh",
    "tclsh",
    "zsh",
];
/// Enough of a command line for the options before a script.
const COMMAND_BYTES: usize = 4096;
/// A longer name is a status line that the program has put there.
const NAME_BYTES: usize = 64;

fn last_component(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// The script that an interpreter's arguments name, if they do not hold the code itself.
fn script<'a>(interpreter: &str, mut words: impl Iterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
    // The letters after which code follows, and the options whose value is not the script.
    let (code, valued): (&[u8], &[&str]) = match interpreter {
        "python" | "pypy" | "micropython" => (b"c", &["-W", "-X"]),
        "java" => (b"", &["-cp", "-classpath", "--class-path", "-p"]),
        "php" => (b"r", &["-c", "-d"]),
        "awk" | "gawk" | "mawk" => return words.skip_while(|word| word != b"-f").nth(1),
        shell if shell.ends_with("sh") => (b"cs", &["-o", "-O", "-eo", "-euo"]),
        _ => (b"eE", &["-I", "-r", "-l", "--require"]),
    };
    loop {
        match words.next()? {
            b"-" | b"--eval" => return None,
            word if valued.iter().any(|option| option.as_bytes() == word) => drop(words.next()),
            [b'-', b'-', ..] | b"run" => {}
            [b'-', .., last] if code.contains(last) => return None,
            [b'-', ..] => {}
            word => return Some(word).filter(|word| !word.is_empty()),
        }
    }
}

fn name_in(command: &[u8]) -> String {
    let shown = |word| {
        let name = last_component(word);
        printable(OsStr::from_bytes(&name[..name.len().min(NAME_BYTES)]))
    };
    let mut words = command.split(|&byte| byte == 0);
    let program = shown(words.next().unwrap_or_default());
    let family = program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    let script = INTERPRETERS
        .contains(&family)
        .then(|| script(family, words));
    match script.flatten() {
        Some(script) => format!("{program} {}", shown(script)),
        None if program.is_empty() => "(unknown)".into(),
        None => program,
    }
}

/// The name of a thread's program, such as `sqlite3`, or with its script `python3 meter.py`.
pub fn program_name(thread: u32) -> String {
    let mut command = [0; COMMAND_BYTES];
    let file = File::open(format!("/proc/{thread}/cmdline"));
    let len = file.and_then(|mut file| file.read(&mut command));
    name_in(&command[..len.unwrap_or(0)])
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).ok()
}

/// The addresses that `thread` has passed to `msync`, if that is the call it waits in.
fn msync_addresses(thread: u32) -> Option<Range<u64>> {
    // It shows its call only once it sleeps, which is at most a few turns away.
    let call =
        (0..1000).find_map(
            |_| match fs::read_to_string(format!("/proc/{thread}/syscall")) {
                Ok(call) if call.starts_with("running") => {
                    std::thread::sleep(Duration::from_micros(100));
                    None
                }
                other => Some(other.ok()),
            },
        )??;
    let mut fields = call.split_whitespace();
    fields
        .next()
        .filter(|number| number.parse() == Ok(libc::SYS_msync))?;
    let (start, len) = (hex(fields.next()?)?, hex(fields.next()?)?);
    // SAFETY: `sysconf` only reads a constant.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    Some(start..start.checked_add(len)?.checked_next_multiple_of(page)?)
}

/// The bytes of the file `inode` that `thread` is syncing, if it is in `msync`. FUSE passes that
/// on as `fdatasync`, which promises more.
pub(crate) fn msync_range(thread: u32, inode: u64) -> Option<Range<u64>> {
    let synced = msync_addresses(thread)?;
    let maps = fs::read(format!("/proc/{thread}/maps")).ok()?;
    let part = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [addresses, _, offset, _, number, ..] = fields[..] else {
            return None;
        };
        let (start, end) = addresses.split_once('-')?;
        let (start, end, offset) = (hex(start)?, hex(end)?, hex(offset)?);
        let both = start.max(synced.start)..end.min(synced.end);
        let ours = number.parse() == Ok(inode) && !both.is_empty();
        ours.then(|| both.start - start + offset..both.end - start + offset)
    };
    let maps = String::from_utf8_lossy(&maps);
    let parts = maps.lines().filter_map(part);
    parts.reduce(|all, part| all.start.min(part.start)..all.end.max(part.end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_that_share_an_interpreter_have_names_of_their_own() {
        for (command, name) in [
            ("/usr/bin/sqlite3 readings.db", "sqlite3"),
            ("python3 meter.py --fast", "python3 meter.py"),
            (
                "/usr/bin/python3.11 -u -W ignore /opt/backup.py",
                "python3.11 backup.py",
            ),
            ("python3 -m http.server", "python3 http.server"),
            ("python3 -uc print(1)", "python3"),
            ("/bin/sh -e ./hour.sh", "sh hour.sh"),
            ("bash -euo pipefail -c true", "bash"),
            ("perl -ne print", "perl"),
            ("java -Xmx1g -jar /opt/hub.jar", "java hub.jar"),
            ("awk -F, -f sum.awk data", "awk sum.awk"),
            ("awk {print} data", "awk"),
            ("python3", "python3"),
            ("", "(unknown)"),
        ] {
            let words = command.replace(' ', "\0") + "\0";
            assert_eq!(name_in(words.as_bytes()), name);
        }
    }
}
