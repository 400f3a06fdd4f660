//! Verifies every structure and every stored page, without changing any.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt;
use std::ops::{ControlFlow, Range};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::extent::Extent;
use super::inode::Inode;
use super::node::{Item, Key};
use super::tree::Visit;
use super::txn::Txn;
use super::{FileKind, Filesystem, InodeId, acl, dir, xattr};
use crate::error::Damage;
use crate::ftl::LogicalPage;
use crate::{Error, Result};

/// Longer paths are shown by their end.
const PATH_DEPTH: usize = 64;

/// One piece of damage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The file that it affects, if it affects one.
    pub path: Option<PathBuf>,
    pub what: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(
                f,
                "{}: {}",
                crate::text::printable(path.as_os_str()),
                self.what
            ),
            None => f.write_str(&self.what),
        }
    }
}

/// What a check found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub files: u64,
    /// The logical pages that were read and verified.
    pub pages: u64,
    pub problems: Vec<Problem>,
}

/// What the tree says about one inode number.
#[derive(Default)]
struct Facts {
    inode: Option<Inode>,
    /// One of its names: the directory, the type that the entry gives, and the name.
    name: Option<(InodeId, FileKind, Vec<u8>)>,
    names: u64,
    subdirs: u64,
    pages: u64,
    extents_end: u64,
    orphan: bool,
}

struct Checker<'a> {
    view: &'a Txn<'a>,
    progress: &'a mut dyn FnMut(u64),
    facts: BTreeMap<InodeId, Facts>,
    used: Vec<bool>,
    gaps: Vec<(Range<Key>, Damage)>,
    /// The first problem of each file, and those of no file.
    of_files: BTreeMap<InodeId, String>,
    general: Vec<String>,
    pages: u64,
    buffer: Vec<u8>,
}

/// Damage as a value; other failures end the check.
fn damage_in<T>(result: Result<T>) -> Result<Result<T, Damage>> {
    match result {
        Err(Error::Damaged(damage)) => Ok(Err(damage)),
        other => other.map(Ok),
    }
}

impl Checker<'_> {
    fn blame(&mut self, inode: InodeId, what: impl ToString) {
        self.of_files
            .entry(inode)
            .or_insert_with(|| what.to_string());
    }

    fn claim(&mut self, page: LogicalPage) -> Result<(), Damage> {
        self.pages += 1;
        (self.progress)(1);
        match std::mem::replace(&mut self.used[page.0 as usize], true) {
            true => Err(Damage::Malformed("a page with two owners")),
            false => Ok(()),
        }
    }

    fn item(&mut self, key: Key, value: &[u8]) -> Result<()> {
        let id = key.inode();
        let owner = self.facts.get(&id).and_then(|facts| facts.inode);
        match (key.item(), owner.map(|inode| inode.kind)) {
            (Some(Item::Orphan), _) if id.0 == 0 => {
                self.facts.entry(InodeId(key.offset())).or_default().orphan = true
            }
            (Some(Item::Inode), _) if key.offset() == 0 => {
                self.facts.entry(id).or_default().inode = Some(Inode::parse(id, value)?)
            }
            (Some(Item::Entry), Some(FileKind::Directory) | None) => self.entry(key, value)?,
            (Some(Item::Extent), Some(FileKind::File) | None) => {
                self.extent(id, Extent::parse(key, value, self.view.geometry())?)?
            }
            (Some(Item::Xattr), _) => {
                let name = xattr::parse_name(key, value)?;
                for acl in [acl::ACCESS, acl::DEFAULT] {
                    if name == Some(acl.as_bytes()) {
                        self.view.acl(id, acl)?;
                    }
                }
            }
            (Some(Item::Content), Some(FileKind::Symlink) | None) => {}
            (Some(Item::Content), Some(FileKind::File))
                if owner.is_some_and(|file| file.small > 0) => {}
            _ => return Err(Damage::Malformed("an item of the tree").into()),
        }
        if id.0 > 0 {
            self.facts.entry(id).or_default();
        }
        Ok(())
    }

    fn entry(&mut self, key: Key, value: &[u8]) -> Result<(), Damage> {
        let (child, kind, name) = dir::parse_entry(value)?;
        self.facts.entry(key.inode()).or_default().subdirs +=
            u64::from(kind == FileKind::Directory);
        let facts = self.facts.entry(child).or_default();
        facts.names += 1;
        let (_, first_kind, _) = facts
            .name
            .get_or_insert_with(|| (key.inode(), kind, name.to_vec()));
        let in_place = key.offset() & !0xFF == dir::first_offset(name);
        if in_place && *first_kind == kind {
            Ok(())
        } else {
            Err(Damage::Malformed("a directory entry"))
        }
    }

    fn extent(&mut self, file: InodeId, extent: Extent) -> Result<()> {
        let facts = self.facts.entry(file).or_default();
        facts.pages += u64::from(extent.count);
        let in_tree = u64::from(facts.inode.is_some_and(|inode| inode.small > 0));
        if std::mem::replace(&mut facts.extents_end, extent.end()).max(in_tree) > extent.index {
            return Err(Damage::Malformed("an extent").into());
        }
        for index in extent.index..extent.end() {
            self.claim(extent.page_at(index))?;
            if let Err(damage) = damage_in(
                self.view
                    .fs
                    .cache
                    .read(extent.page_at(index), &mut self.buffer),
            )? {
                self.blame(
                    file,
                    format!(
                        "its data at byte {} is unreadable: {damage}",
                        index * self.buffer.len() as u64
                    ),
                );
            }
        }
        Ok(())
    }

    /// What is wrong with an inode, going by all that refers to it.
    fn verdict(&self, id: InodeId, facts: &Facts) -> Result<Option<String>> {
        let keys = Key::new(id, Item::Inode, 0)..Key::new(id, Item::Orphan, 0);
        let gap = self
            .gaps
            .get(self.gaps.partition_point(|(gap, _)| gap.end <= keys.start));
        if let Some((_, damage)) = gap.filter(|(gap, _)| gap.start < keys.end) {
            return Ok(Some(format!("its metadata is unreadable: {damage}")));
        }
        let Some(inode) = facts.inode else {
            return Ok(Some("its inode is missing".into()));
        };
        let names = facts.names + u64::from(id == InodeId::ROOT);
        let links = if inode.is_dir() && names > 0 {
            names + 1 + facts.subdirs
        } else {
            names
        };
        let misplaced = |(dir, kind, _): &(InodeId, FileKind, Vec<u8>)| {
            *kind != inode.kind || inode.is_dir() && *dir != inode.parent
        };
        let unlisted = self.view.superblock.unlisted;
        let what = if links != u64::from(inode.links) {
            format!("it counts {} links and has {links}", inode.links)
        } else if facts.pages != u64::from(inode.pages) {
            format!("it counts {} pages and has {}", inode.pages, facts.pages)
        } else if names == 0 && !facts.orphan && !(unlisted.0..unlisted.1).contains(&id.0) {
            "it has no name and is not listed for removal".into()
        } else if facts.name.as_ref().is_some_and(misplaced)
            || inode.is_dir() && names > 1
            || id.0 >= self.view.superblock.next_inode
        {
            "its inode and its name disagree".into()
        } else if inode.kind == FileKind::Symlink && names > 0 {
            return Ok(damage_in(self.view.fs.read_link(id))?
                .err()
                .map(|damage| damage.to_string()));
        } else {
            return Ok(damage_in(self.view.small_content(&inode))?
                .err()
                .map(|damage| damage.to_string()));
        };
        Ok(Some(what))
    }

    fn inodes(&mut self) -> Result<()> {
        if !self
            .facts
            .entry(InodeId::ROOT)
            .or_default()
            .inode
            .is_none_or(|root| root.is_dir())
        {
            self.blame(InodeId::ROOT, "it is not a directory");
        }
        let mut verdicts = Vec::new();
        // Follows each directory's names upward once, to find those that hang in a cycle.
        let mut visited = BTreeSet::from([InodeId::ROOT]);
        for (&id, facts) in &self.facts {
            verdicts.extend(self.verdict(id, facts)?.map(|what| (id, what)));
            let (mut above, mut trail) = (Some(id), Vec::new());
            while let Some(next) = above.filter(|&next| visited.insert(next)) {
                trail.push(next);
                above = self
                    .facts
                    .get(&next)
                    .and_then(|facts| Some(facts.name.as_ref()?.0));
            }
            verdicts.extend(
                above
                    .filter(|again| trail.contains(again))
                    .map(|again| (again, "it lies below itself".into())),
            );
        }
        verdicts
            .into_iter()
            .for_each(|(id, what)| self.blame(id, what));
        Ok(())
    }

    /// Compares the bitmap, the counts and the FTL with the pages that the tree uses.
    fn space(&mut self) -> Result<()> {
        let (view, geometry) = (self.view, self.view.geometry());
        let per_page = geometry.page_size as u32 * 8;
        let (mut wrong, mut stray, mut free) = (0, 0, 0);
        for n in 0..geometry.first - 1 {
            let bitmap = view.bitmap(n)?;
            for page in geometry.first.max(n * per_page)..geometry.pages.min((n + 1) * per_page) {
                let used = self.used[page as usize];
                wrong += u64::from(
                    used != (bitmap[(page % per_page / 8) as usize] >> (page % 8) & 1 == 1),
                );
                stray += u64::from(!used && view.fs.cache.holds(LogicalPage(page)));
                free += u32::from(!used);
            }
        }
        let inodes = self
            .facts
            .values()
            .filter(|facts| facts.inode.is_some())
            .count() as u64;
        let findings = [
            (
                wrong > 0,
                format!("the bitmap is wrong about {wrong} pages"),
            ),
            (stray > 0, format!("{stray} free pages have content")),
            (
                free != view.superblock.free,
                format!(
                    "the superblock counts {} free pages, and there are {free}",
                    view.superblock.free
                ),
            ),
            (
                inodes != view.superblock.inodes,
                format!(
                    "the superblock counts {} inodes, and there are {inodes}",
                    view.superblock.inodes
                ),
            ),
        ];
        // Behind a gap in the tree, pages and inodes are bound to be missed.
        self.general.extend(
            findings
                .into_iter()
                .filter(|(found, _)| *found && self.gaps.is_empty())
                .map(|(_, what)| what),
        );
        Ok(())
    }

    fn path(&self, mut id: InodeId) -> PathBuf {
        let mut names = Vec::new();
        while let Some((dir, _, name)) = self
            .facts
            .get(&id)
            .and_then(|facts| facts.name.as_ref())
            .filter(|_| names.len() < PATH_DEPTH)
        {
            names.push(OsString::from_vec(name.clone()));
            id = *dir;
        }
        names.push(if id == InodeId::ROOT {
            "/".into()
        } else {
            format!("<inode {}>", id.0).into()
        });
        names.into_iter().rev().collect()
    }
}

impl Filesystem {
    /// Reads and verifies everything. `progress` hears of each further page.
    #[doc(hidden)]
    pub fn check(&self, progress: &mut dyn FnMut(u64)) -> Result<Report> {
        let view = self.view();
        let mut checker = Checker {
            view: &view,
            progress,
            facts: BTreeMap::new(),
            used: vec![false; self.geometry.pages as usize],
            gaps: Vec::new(),
            of_files: BTreeMap::new(),
            general: self.warnings().iter().map(Damage::to_string).collect(),
            pages: 0,
            buffer: vec![0; self.geometry.page_size],
        };
        view.walk(Key::MIN..Key::MAX, &mut |met| {
            match met {
                Visit::Node(page) => drop(
                    checker
                        .claim(page)
                        .map_err(|damage| checker.general.push(damage.to_string())),
                ),
                Visit::Item(key, value) => damage_in(checker.item(key, value))?
                    .unwrap_or_else(|damage| checker.blame(key.inode(), damage)),
                Visit::Gap(keys, damage) => {
                    checker
                        .general
                        .push(format!("a part of the tree is unreadable: {damage}"));
                    checker.gaps.push((keys, damage));
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        checker.inodes()?;
        if let Err(damage) = damage_in(checker.space())? {
            checker
                .general
                .push(format!("the bitmap is unreadable: {damage}"));
        }
        let general = checker.general.iter().map(|what| Problem {
            path: None,
            what: what.clone(),
        });
        let of_files = checker.of_files.iter().map(|(&id, what)| Problem {
            path: Some(checker.path(id)),
            what: what.clone(),
        });
        Ok(Report {
            files: self.superblock.inodes,
            pages: checker.pages,
            problems: general.chain(of_files).collect(),
        })
    }
}
