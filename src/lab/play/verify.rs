//! Compares the tree that playing has left with the recorded one, and lists what differs.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;

use super::player::Target;
use super::{Progress, Schedule};
use crate::bytes::is_zero;
use crate::lab::recording::{Content, FileId, Node, Tree};
use crate::text::printable;
use crate::{FileKind, Result};

const PAGE: u64 = 4096;
/// The bytes that are read at once.
const CHUNK: usize = 1 << 17;
/// The paths that a list gives for one kind of thing.
const EXAMPLES: usize = 10;

/// What a filesystem shows of a node. `None` stands for what it is known not to hold.
pub struct Found {
    pub kind: FileKind,
    /// The permissions, the user and the group.
    pub access: Option<(u16, u32, u32)>,
    /// The entries of a folder, or the names of anything else.
    pub names: usize,
    /// A regular file's size and [`digest`].
    pub content: Option<(u64, u64)>,
    pub target: OsString,
    /// The values of [`compared_xattrs`].
    pub xattrs: Option<Vec<Option<Vec<u8>>>>,
}

/// Paths by what is to be said about them. It stays small, however many there are.
#[derive(Default)]
pub struct Listing(BTreeMap<&'static str, (Vec<String>, bool)>);

impl Listing {
    pub fn add(&mut self, what: &'static str, path: &OsStr) {
        let (paths, more) = self.0.entry(what).or_default();
        let path = if path.is_empty() {
            ".".into()
        } else {
            printable(path)
        };
        match paths.len() {
            _ if paths.contains(&path) => {}
            EXAMPLES => *more = true,
            _ => paths.push(path),
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |(what, (paths, more)): (_, &(Vec<String>, bool))| {
            let more = if *more { ", and more" } else { "" };
            format!("{what}: {}{more}", paths.join(", "))
        };
        self.0.iter().map(line).collect()
    }
}

/// Access control lists are left out, as each filesystem stores them in a form of its own.
pub fn compared_xattrs(node: &Node) -> impl Iterator<Item = (&OsString, &Vec<u8>)> {
    let xattrs = node.xattrs.iter();
    xattrs.filter(|(name, _)| !name.as_encoded_bytes().starts_with(b"system."))
}

/// Pages of zeros add nothing, so it does not matter which of them are holes.
fn add_pages(sum: u64, offset: u64, bytes: &[u8]) -> u64 {
    let pages = bytes.chunks(PAGE as usize).zip(offset / PAGE..);
    let filled = pages.filter(|(page, _)| !is_zero(page));
    filled.fold(sum, |sum, (page, index)| {
        sum.wrapping_add(u64::from(crc32fast::hash(page)).wrapping_mul(2 * index + 1))
    })
}

pub fn recorded_digest(content: &Content) -> io::Result<u64> {
    let mut page = [0; PAGE as usize];
    content.stored().try_fold(0, |sum, range| {
        let len = content.read(range.start, &mut page)?;
        Ok(add_pages(sum, range.start, &page[..len]))
    })
}

/// The digest of a file that is read with `read`, and whose holes `next_data` skips.
pub fn digest<E>(
    mut next_data: impl FnMut(u64) -> Result<Option<u64>, E>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
) -> Result<u64, E> {
    let (mut sum, mut offset, mut chunk) = (0, 0, vec![0; CHUNK]);
    while let Some(data) = next_data(offset)? {
        let start = data / PAGE * PAGE;
        let len = read(start, &mut chunk)?;
        sum = add_pages(sum, start, &chunk[..len]);
        if len < CHUNK {
            break;
        }
        offset = start + CHUNK as u64;
    }
    Ok(sum)
}

fn fault(found: &Found, file: FileId, node: &Node, schedule: &Schedule) -> Option<&'static str> {
    let names = match node.kind {
        FileKind::Directory => node.entries.size(),
        _ => node.names.len(),
    };
    let content = schedule
        .digests
        .get(&file.0)
        .map(|&digest| (node.content.size(), digest));
    // An access control list changes the permissions too.
    let plain = compared_xattrs(node).count() == node.xattrs.size();
    let has_access = plain && node.kind != FileKind::Symlink && file != FileId::ROOT;
    let xattrs: Vec<_> = compared_xattrs(node)
        .map(|(_, value)| Some(value.clone()))
        .collect();
    let faults = [
        (found.kind != node.kind, "another kind of file"),
        (found.names != names, "other entries or links"),
        (
            found.content.is_some() && found.content != content,
            "other bytes",
        ),
        (found.target != node.target, "another target"),
        (
            has_access
                && found
                    .access
                    .is_some_and(|it| it != (node.perm, node.uid, node.gid)),
            "another owner or mode",
        ),
        (
            found.xattrs.as_ref().is_some_and(|it| *it != xattrs),
            "other extended attributes",
        ),
    ];
    faults
        .into_iter()
        .find_map(|(differs, what)| differs.then_some(what))
}

pub fn differences(
    target: &mut dyn Target,
    tree: &Tree,
    schedule: &Schedule,
    progress: Progress<'_>,
) -> Result<Vec<String>> {
    let mut listing = Listing::default();
    for (file, node) in tree.nodes() {
        progress(
            "comparing the trees",
            file.0 as f64 / tree.next_id().0 as f64,
        )?;
        let Some(path) = tree.path(file) else {
            continue;
        };
        let fault = match target.inspect(file, node, tree) {
            Ok(found) => found.and_then(|found| fault(&found, file, node, schedule)),
            Err(_) => Some("missing or unreadable"),
        };
        fault.inspect(|what| listing.add(what, path.as_os_str()));
    }
    Ok(listing.lines())
}
