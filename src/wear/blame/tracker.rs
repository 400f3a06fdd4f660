//! Notes, around each call of a mount, which file and program make the change.
//!
//! The two are joined in one number, the payer, which travels with the changed pages. The FTL
//! later reports how many bytes of flash each payer has used.

use std::ffi::OsStr;
use std::ops::Deref;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::accounts::MainWriter;
use super::files::{Files, Rankings};
use super::history::{History, Odometer};
use super::place::{self, Place};
use super::programs::{ProgramId, Programs};
use super::report::{Report, Session, Tally, Unsynced, clock_ms};
use crate::Result;
use crate::fs::{Attr, FileKind, Filesystem, InodeId};
use crate::ftl::{Charge, Payer};
use crate::nand::{Counter, Device};

/// A payer is an inode, and a program in so many bits.
const PROGRAM_BITS: u32 = u16::BITS;
/// Costs are collected from the FTL once in so many calls.
const COLLECTION: u64 = 64;
/// The most directories that a report climbs in search of a path.
pub(super) const DEEPEST: usize = 128;

/// A directory, and a name in it.
pub type Name<'a> = (InodeId, &'a OsStr);

/// What a call does, as far as blame needs to know.
#[derive(Clone, Copy)]
pub enum FileOp<'a> {
    /// To a file's content or attributes.
    Change(InodeId),
    Create(Name<'a>),
    Link(InodeId, Name<'a>),
    Remove(Name<'a>),
    Rename {
        from: Name<'a>,
        to: Name<'a>,
        exchange: bool,
    },
    Sync(InodeId),
    /// That makes the latest change durable, such as a rename, and so its file pays.
    SyncDir(InodeId),
}

/// The thread that makes a call, by its id. The kernel's own writing back has none.
pub type Thread = Option<u32>;

/// The accounts of a mount. To change the filesystem, a caller must hold it before them.
pub struct Blame {
    started: (Instant, SystemTime),
    odometer_at_start: Odometer,
    history: Mutex<History>,
    tracker: Option<Mutex<Tracker>>,
}

#[derive(Default)]
pub(super) struct Tracker {
    pub files: Files,
    pub programs: Programs,
    pub latest: Option<InodeId>,
    pub unsynced: Unsynced,
    calls: u64,
}

/// The file that held a name before a call took it away.
#[derive(Clone, Copy)]
pub struct Holder {
    pub inode: InodeId,
    pub is_dir: bool,
    pub links: u32,
}

impl From<Attr> for Holder {
    fn from(file: Attr) -> Self {
        Self {
            inode: file.inode,
            is_dir: file.kind == FileKind::Directory,
            links: file.links,
        }
    }
}

pub(super) fn payer(file: InodeId, program: ProgramId) -> Payer {
    Payer(file.0 << PROGRAM_BITS | u64::from(program.0))
}

pub(super) fn parts_of(Payer(payer): Payer) -> (InodeId, ProgramId) {
    (InodeId(payer >> PROGRAM_BITS), ProgramId(payer as u16))
}

impl Tracker {
    pub fn rankings(&self) -> (Rankings, FxHashSet<InodeId>) {
        self.files.rankings(&self.programs)
    }

    pub fn charge(&mut self, file: InodeId, program: ProgramId, tally: Tally) {
        self.files.open(file).tally += tally;
        self.programs.charge(program, tally);
    }

    pub fn collect(&mut self, fs: &mut Filesystem) {
        for (Charge { payer, asker }, bytes) in fs.cache_mut().take_costs() {
            let (file, program) = parts_of(payer);
            let double_write = &mut self.files.open(file).about.double_write;
            let flash_bytes = match asker {
                None => double_write.add(bytes, 0),
                Some(asker) if asker != Payer::default() && parts_of(asker).0 != file => {
                    double_write.add(0, bytes)
                }
                Some(_) => bytes,
            };
            self.charge(
                file,
                program,
                Tally {
                    flash_bytes,
                    ..Tally::default()
                },
            );
        }
    }

    fn changed(&mut self, file: InodeId, program: ProgramId, bytes: u64) {
        let tally = Tally {
            bytes_written: bytes,
            ..Tally::default()
        };
        let account = self.files.open(file);
        account.tally += tally;
        account.about.writer = program;
        // A call without bytes, such as a rename, counts for little.
        let lead = bytes.max(1);
        account.main_writer.add(MainWriter { program, lead });
        for unsynced in [&mut account.about.unsynced, &mut self.unsynced] {
            unsynced.changes += 1;
            unsynced.bytes += bytes;
        }
        self.programs.charge(program, tally);
        self.latest = Some(file);
    }

    fn synced(&mut self, file: InodeId, program: ProgramId, payer: InodeId) {
        self.charge(
            file,
            program,
            Tally {
                syncs: 1,
                ..Tally::default()
            },
        );
        let covered = std::mem::take(&mut self.files.open(payer).about.unsynced);
        self.unsynced.changes -= covered.changes;
        self.unsynced.bytes -= covered.bytes;
    }

    fn put(&mut self, file: InodeId, (dir, name): Name<'_>) {
        self.files.open(file).about.place = Some(Place::new(dir, name));
    }

    /// One that has other names keeps the one under which it is known.
    fn unname(&mut self, file: &Holder, (dir, name): Name<'_>) {
        let about = &mut self.files.open(file.inode).about;
        (about.is_dir, about.removed_dir) = (file.is_dir, file.is_dir);
        if file.is_dir || file.links <= 1 {
            about.place = Some(Place::new(dir, name));
        }
    }

    /// Notes an operation that was done to `file`. `lost` had the name that it took away.
    pub fn note(
        &mut self,
        op: FileOp<'_>,
        file: InodeId,
        program: ProgramId,
        lost: Option<Holder>,
        bytes: u64,
    ) {
        match (op, lost) {
            (FileOp::Sync(synced) | FileOp::SyncDir(synced), _) => {
                self.files.open(synced).about.is_dir |= matches!(op, FileOp::SyncDir(_));
                return self.synced(synced, program, file);
            }
            (
                FileOp::Rename {
                    from,
                    to,
                    exchange: true,
                },
                Some(other),
            ) => {
                self.files.leave(other.inode, Place::new(to.0, to.1));
                self.put(other.inode, from);
            }
            (FileOp::Remove(name) | FileOp::Rename { to: name, .. }, Some(lost)) => {
                self.unname(&lost, name);
            }
            _ => {}
        }
        if let FileOp::Create(name) | FileOp::Link(_, name) | FileOp::Rename { to: name, .. } = op {
            self.put(file, name);
        }
        self.changed(file, program, bytes);
    }
}

impl Blame {
    /// Without `accounts`, it keeps only the wear over time.
    pub fn new(chip: &dyn Device, accounts: bool) -> Self {
        Self {
            started: (Instant::now(), SystemTime::now()),
            odometer_at_start: Odometer::read(chip),
            history: Mutex::default(),
            tracker: accounts.then(Mutex::default),
        }
    }

    fn erases(&self, chip: &dyn Device) -> u64 {
        let erases = chip.count(Counter::Erases);
        erases.saturating_sub(self.odometer_at_start.erases)
    }

    /// Runs `call`, which does `op`.
    pub fn record<T>(
        &self,
        fs: &mut Filesystem,
        thread: Thread,
        op: FileOp<'_>,
        call: impl FnOnce(&mut Filesystem) -> Result<T>,
    ) -> Result<T> {
        self.run(fs, thread, op, call, |_| 0)
    }

    /// Runs `call`, which writes to `file` and gives the number of bytes.
    pub fn record_write(
        &self,
        fs: &mut Filesystem,
        thread: Thread,
        file: InodeId,
        call: impl FnOnce(&mut Filesystem) -> Result<usize>,
    ) -> Result<usize> {
        self.run(fs, thread, FileOp::Change(file), call, |&bytes| {
            bytes as u64
        })
    }

    fn run<T>(
        &self,
        fs: &mut Filesystem,
        thread: Thread,
        op: FileOp<'_>,
        call: impl FnOnce(&mut Filesystem) -> Result<T>,
        bytes: fn(&T) -> u64,
    ) -> Result<T> {
        let age = self.started.0.elapsed();
        self.history.lock().note(age, || self.erases(fs.chip()));
        let Some(mut tracker) = self.tracker.as_ref().map(Mutex::lock) else {
            return call(fs);
        };
        let holder = |(dir, name): Name<'_>| fs.lookup(dir, name).ok().map(Holder::from);
        let lost = match op {
            FileOp::Remove(name) | FileOp::Rename { to: name, .. } => holder(name),
            _ => None,
        };
        let file = match op {
            FileOp::Change(file) | FileOp::Link(file, _) | FileOp::Sync(file) => Some(file),
            FileOp::Create(_) => Some(fs.next_inode()),
            FileOp::Remove(_) => lost.map(|lost| lost.inode),
            FileOp::Rename { from, .. } => holder(from).map(|moved| moved.inode),
            FileOp::SyncDir(dir) => tracker.latest.or(Some(dir)),
        };
        // Then the call fails.
        let Some(file) = file else { return call(fs) };
        let program = match thread {
            Some(thread) => tracker.programs.identify(thread, age),
            None => tracker.files.open(file).about.writer,
        };
        fs.cache_mut().set_payer(payer(file, program));
        let done = call(fs)?;
        tracker.note(op, file, program, lost, bytes(&done));
        tracker.calls += 1;
        if tracker.calls.is_multiple_of(COLLECTION) {
            tracker.collect(fs);
        }
        Ok(done)
    }

    /// A file that is open for writing may be changed through the kernel's cache.
    pub fn note_opened(&self, thread: Thread, file: InodeId) {
        if let Some((tracker, thread)) = self.tracker.as_ref().zip(thread) {
            let mut tracker = tracker.lock();
            let program = tracker.programs.identify(thread, self.started.0.elapsed());
            tracker.files.open(file).about.writer = program;
        }
    }

    /// Brings the costs up to date, for a report.
    pub fn collect(&self, fs: &mut Filesystem) {
        self.tracker
            .iter()
            .for_each(|tracker| tracker.lock().collect(fs));
    }

    /// `fs` lends the filesystem, for a short while at a time.
    pub fn report<F: Deref<Target = Filesystem>>(&self, names: bool, fs: impl Fn() -> F) -> Report {
        let tracker = self.tracker.as_ref();
        let shown = tracker.filter(|_| names);
        let ranked = shown.map(|tracker| rank_files(tracker, &fs));
        let (files, folders) = ranked.map(|it| (it.files, it.folders)).unzip();
        let programs = shown.map(|tracker| tracker.lock().programs.ranking());
        let unsynced = tracker.map(|tracker| tracker.lock().unsynced);
        let (erases, age) = (self.erases(fs().chip()), self.started.0.elapsed());
        let session = Session {
            started_ms: clock_ms(self.started.1),
            seconds: age.as_secs_f64(),
            odometer_at_start: self.odometer_at_start,
            unsynced: unsynced.unwrap_or_default(),
            history: self.history.lock().up_to(age, erases),
        };
        Report {
            session,
            files,
            folders,
            programs,
        }
    }
}

/// Each round finds the names of one more level. Writers go on meanwhile.
fn rank_files<F: Deref<Target = Filesystem>>(
    tracker: &Mutex<Tracker>,
    fs: impl Fn() -> F,
) -> Rankings {
    for _ in 0..DEEPEST {
        let (ranking, lacking) = tracker.lock().rankings();
        if lacking.is_empty() {
            return ranking;
        }
        let found = place::search(lacking, &fs);
        if !tracker.lock().files.learn(found) {
            break;
        }
    }
    tracker.lock().rankings().0
}
