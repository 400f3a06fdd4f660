//! The host's programs that experiments lean on, such as `mkfs.ext4`.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::{Error, Result};

/// A plain user's `PATH` often lacks these, where the makers of filesystems are.
const SYSTEM_FOLDERS: [&str; 3] = ["/usr/local/sbin", "/usr/sbin", "/sbin"];

pub fn find(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(SYSTEM_FOLDERS.map(PathBuf::from));
    let mut files = folders.map(|folder| folder.join(name));
    files.find(|file| file.is_absolute() && file.is_file())
}

/// Runs a program and returns what it printed. Its last words explain a failure.
pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let program = PathBuf::from(command.get_program());
    let output = command.stdin(Stdio::null()).output();
    let output = output.map_err(Error::host(&program))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let text = [output.stdout, output.stderr].join(&b'\n');
    let text = String::from_utf8_lossy(&text);
    let mut lines: Vec<_> = text
        .lines()
        .map(str::trim)
        .rev()
        .filter(|it| !it.is_empty())
        .take(2)
        .collect();
    lines.reverse();
    Err(Error::Invalid(format!(
        "{} failed ({}): {}",
        Path::new(program.file_name().unwrap_or_default()).display(),
        output.status,
        lines.join("; ")
    )))
}
