//! Lists an image's files as `ls -l` does, with owners as numbers and times in UTC.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path};

use nix::sys::stat::{major, minor};

use super::{Observer, or_damage};
use crate::fs::split_time;
use crate::text::printable;
use crate::{Attr, Damage, Error, FileKind, Filesystem, InodeId, Result};

/// Linux's limit on the symbolic links in one path.
const MAX_LINKS: u32 = 40;

/// The lines for a folder's entries, or for one file. The observer is told what damage hides.
pub fn list(fs: &Filesystem, path: &Path, observer: &mut dyn Observer) -> Result<String> {
    let found = resolve(fs, path).map_err(|error| match error {
        Error::Posix(_) => Error::Invalid(format!(
            "{} in the image: {error}",
            printable(path.as_os_str())
        )),
        other => other,
    })?;
    let mut note = |name: &OsStr, damage: Damage| {
        observer.note(&format!("{}: {damage}", printable(name)));
    };
    let mut names = vec![(path.as_os_str().to_owned(), found.inode)];
    if found.kind == FileKind::Directory {
        let (entries, damage) = fs.salvage_dir(found.inode)?;
        damage.into_iter().for_each(|it| note(path.as_os_str(), it));
        names = entries.into_iter().map(|e| (e.name, e.inode)).collect();
        names.sort_unstable();
    }
    let mut rows = Vec::new();
    for (name, inode) in names {
        match or_damage(row(fs, &name, inode))? {
            Ok(row) => rows.push(row),
            Err(damage) => note(&name, damage),
        }
    }
    let [links_w, uid_w, gid_w, size_w] =
        [1, 2, 3, 4].map(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let lines = rows.iter().map(|[mode, links, uid, gid, size, time, name]| {
        format!(
            "{mode} {links:>links_w$} {uid:>uid_w$} {gid:>gid_w$} {size:>size_w$} {time} {name}\n"
        )
    });
    Ok(lines.collect())
}

/// Follows symbolic links, within the image, in all but the last name.
fn resolve(fs: &Filesystem, path: &Path) -> Result<Attr> {
    let reversed = |path: &Path| {
        let names = path.components().filter(|name| *name != Component::CurDir);
        let mut names: Vec<OsString> = names.map(|name| name.as_os_str().to_owned()).collect();
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            names.push(".".into());
        }
        names.into_iter().rev()
    };
    let (mut rest, mut links) = (Vec::from_iter(reversed(path)), 0);
    let mut at = fs.attr(InodeId::ROOT)?;
    while let Some(name) = rest.pop() {
        let next = match name.as_encoded_bytes() {
            b"/" => fs.attr(InodeId::ROOT)?,
            b"." => fs.parent(at.inode).map(|_| at)?,
            b".." => fs.attr(fs.parent(at.inode)?)?,
            _ => fs.lookup(at.inode, name)?,
        };
        if next.kind != FileKind::Symlink || rest.is_empty() {
            at = next;
        } else if links < MAX_LINKS {
            links += 1;
            rest.extend(reversed(fs.read_link(next.inode)?.as_ref()));
        } else {
            return Err(Error::Posix(libc::ELOOP));
        }
    }
    Ok(at)
}

fn row(fs: &Filesystem, name: &OsStr, inode: InodeId) -> Result<[String; 7]> {
    let (attr, mut name) = (fs.attr(inode)?, printable(name));
    if attr.kind == FileKind::Symlink {
        name = format!("{name} -> {}", printable(&fs.read_link(inode)?));
    }
    let size = match attr.kind {
        FileKind::CharDevice | FileKind::BlockDevice => {
            format!("{}, {}", major(attr.rdev.into()), minor(attr.rdev.into()))
        }
        _ => attr.size.to_string(),
    };
    let (seconds, _) = split_time(attr.mtime);
    let time = match jiff::Timestamp::from_second(seconds) {
        Ok(time) => time.strftime("%Y-%m-%d %H:%M:%S").to_string(),
        Err(_) => format!("{seconds:>19}"),
    };
    let [links, uid, gid] = [attr.links, attr.uid, attr.gid].map(|number| number.to_string());
    Ok([mode(&attr), links, uid, gid, size, time, name])
}

fn mode(attr: &Attr) -> String {
    let mut text = String::from(match attr.kind {
        FileKind::Fifo => 'p',
        FileKind::CharDevice => 'c',
        FileKind::Directory => 'd',
        FileKind::BlockDevice => 'b',
        FileKind::File => '-',
        FileKind::Symlink => 'l',
        FileKind::Socket => 's',
    });
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let has = |bit: u16| attr.perm >> shift & bit != 0;
        text.push(if has(4) { 'r' } else { '-' });
        text.push(if has(2) { 'w' } else { '-' });
        text.push(match (attr.perm & special != 0, has(1)) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}
