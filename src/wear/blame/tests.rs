use std::ffi::OsStr;

use super::files::Files;
use super::place::Place;
use super::programs::Programs;
use super::*;
use crate::FormatOptions;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile, Rename};
use crate::nand::Chip;

const ROOT: InodeId = InodeId::ROOT;

/// A filesystem whose calls go through the tracker, as a mount's do.
struct Mount {
    fs: Filesystem,
    blame: Blame,
}

fn name(dir: InodeId, name: &str) -> Name<'_> {
    (dir, OsStr::new(name))
}

impl Mount {
    fn new() -> Self {
        let options = FormatOptions {
            size: 16 << 20,
            ..FormatOptions::default()
        };
        let plan = options.plan().unwrap();
        let chip = Chip::in_memory(plan.spec.clone()).unwrap();
        let fs = Filesystem::format_chip(chip, &plan, Default::default(), None).unwrap();
        let blame = Blame::new(fs.chip(), true);
        Self { fs, blame }
    }

    fn call<T>(
        &mut self,
        op: FileOp<'_>,
        call: impl FnOnce(&mut Filesystem) -> crate::Result<T>,
    ) -> T {
        self.blame.record(&mut self.fs, None, op, call).unwrap()
    }

    fn make(&mut self, dir: InodeId, text: &str, kind: FileKind) -> InodeId {
        let create = |fs: &mut Filesystem| fs.create(dir, text, NewFile::new(kind, 0o755));
        self.call(FileOp::Create(name(dir, text)), create).inode
    }

    fn write(&mut self, file: InodeId, bytes: usize) {
        let write = |fs: &mut Filesystem| fs.write_some(file, 0, &vec![7; bytes]);
        assert_eq!(
            self.blame
                .record_write(&mut self.fs, None, file, write)
                .unwrap(),
            bytes
        );
    }

    fn file(&mut self, dir: InodeId, text: &str, bytes: usize) -> InodeId {
        let file = self.make(dir, text, FileKind::File);
        self.write(file, bytes);
        file
    }

    fn sync(&mut self, file: InodeId) {
        self.call(FileOp::Sync(file), Filesystem::sync);
    }

    fn rename(&mut self, from: Name<'_>, to: Name<'_>, how: Rename) {
        let exchange = how == Rename::Exchange;
        self.call(FileOp::Rename { from, to, exchange }, |fs| {
            fs.rename(from.0, from.1, to.0, to.1, how)
        });
    }

    fn unlink(&mut self, dir: InodeId, text: &str) {
        self.call(FileOp::Remove(name(dir, text)), |fs| fs.unlink(dir, text));
    }

    fn report(&mut self) -> Report {
        self.blame.collect(&mut self.fs);
        self.blame.report(true, || &self.fs)
    }

    /// The names that were written to, with their bytes.
    fn written(&mut self) -> Vec<(String, u64)> {
        let rows = self.report().files.unwrap().0.into_iter();
        let mut rows: Vec<_> = rows
            .map(|row| (row.name, row.tally.bytes_written))
            .collect();
        rows.retain(|row| row.1 > 0);
        rows.sort();
        rows
    }
}

fn rows<const N: usize>(rows: [(&str, u64); N]) -> Vec<(String, u64)> {
    rows.map(|(name, bytes)| (name.into(), bytes)).into()
}

#[test]
fn thousands_of_drafts_count_for_their_final_name_however_it_is_given() {
    let mut mount = Mount::new();
    let etc = mount.make(ROOT, "etc", FileKind::Directory);
    mount.file(etc, "swapped", 1);
    for n in 0..1500 {
        let draft = &format!("draft{n}");
        let file = mount.file(ROOT, draft, 10);
        mount.sync(file);
        mount.rename(name(ROOT, draft), name(etc, "renamed"), Rename::Replace);

        mount.file(ROOT, draft, 20);
        mount.rename(name(ROOT, draft), name(etc, "swapped"), Rename::Exchange);
        mount.unlink(ROOT, draft);

        let file = mount.file(ROOT, draft, 30);
        mount.call(FileOp::Link(file, name(etc, "linked")), |fs| {
            fs.link(file, etc, "linked")
        });
        mount.unlink(ROOT, draft);
        mount.unlink(etc, "linked");
    }
    let expected = [
        ("etc/linked", 45_000),
        ("etc/renamed", 15_000),
        ("etc/swapped", 30_001),
    ];
    assert_eq!(mount.written(), rows(expected));
}

#[test]
fn a_deleted_file_keeps_its_path_when_its_directories_go_too() {
    let mut mount = Mount::new();
    let var = mount.make(ROOT, "new", FileKind::Directory);
    for _ in 0..2000 {
        let spool = mount.make(var, "spool", FileKind::Directory);
        let file = mount.file(spool, "job", 5);
        mount.sync(file);
        mount.unlink(spool, "job");
        mount.call(FileOp::Remove(name(var, "spool")), |fs| {
            fs.remove_dir(var, "spool")
        });
    }
    mount.rename(name(ROOT, "new"), name(ROOT, "var"), Rename::Replace);
    assert_eq!(mount.written(), rows([("var/spool/job", 10_000)]));
}

#[test]
fn a_file_from_before_the_mount_is_found_in_a_large_directory() {
    let mut mount = Mount::new();
    let a = mount.make(ROOT, "a", FileKind::Directory);
    let b = mount.make(a, "b", FileKind::Directory);
    let files: Vec<_> = (0..3000)
        .map(|n| mount.file(b, &n.to_string(), 1))
        .collect();
    mount.blame = Blame::new(mount.fs.chip(), true);
    (1..=5).for_each(|n| mount.write(files[n * 500], n));
    let expected = [
        ("a/b/1000", 2),
        ("a/b/1500", 3),
        ("a/b/2000", 4),
        ("a/b/2500", 5),
        ("a/b/500", 1),
    ];
    assert_eq!(mount.written(), rows(expected));
}

#[test]
fn only_a_sync_of_its_own_file_covers_a_change() {
    let mut mount = Mount::new();
    let (log, db) = (mount.file(ROOT, "log", 100), mount.file(ROOT, "db", 7));
    mount.sync(db);
    let left = Unsynced {
        changes: 2,
        bytes: 100,
    };
    assert_eq!(mount.report().session.unsynced, left);
    mount.sync(log);
    mount.rename(name(ROOT, "db"), name(ROOT, "old"), Rename::Replace);
    assert_eq!(mount.report().session.unsynced.changes, 1);
    mount.call(FileOp::SyncDir(ROOT), Filesystem::sync);
    assert_eq!(mount.report().session.unsynced, Unsynced::default());
}

fn cost(flash_bytes: u64) -> Tally {
    Tally {
        flash_bytes,
        ..Tally::default()
    }
}

#[test]
fn among_a_million_names_a_late_and_slow_file_is_found_and_no_byte_is_lost() {
    let (mut files, mut total) = (Files::default(), 0);
    for n in 2..1_000_002 {
        // Each of its turns weighs less than any of the early files.
        let (text, bytes) = match n {
            ..2000 => (n.to_string(), 5000),
            _ if n % 100 == 0 => ("slow".into(), 100),
            _ => (n.to_string(), 50),
        };
        let account = files.open(InodeId(n));
        (account.tally, account.about.place) = (cost(bytes), Some(Place::new(ROOT, text)));
        total += bytes;
    }
    let Ranking(rows) = files.rankings(&Default::default()).0.files;
    assert!(rows.len() <= 1001 && rows[0].others);
    assert_eq!(
        rows.iter().map(|row| row.tally.flash_bytes).sum::<u64>(),
        total
    );
    assert!((rows.iter().map(|row| row.share).sum::<f64>() - 1.0).abs() < 1e-9);
    assert!(
        rows[1].name == "slow" && rows[1].tally.flash_bytes > 900_000,
        "{:?}",
        rows[1]
    );
}

#[test]
fn programs_beyond_the_table_become_others() {
    let mut programs = Programs::default();
    for n in 0..70_000 {
        for name in [n.to_string(), "busy".into()] {
            let program = programs.named(name.as_bytes());
            programs.charge(program, cost(1));
        }
    }
    let ranking = programs.ranking();
    let top = ranking.top().unwrap();
    assert_eq!((&*top.name, top.share), ("busy", 0.5));
    assert!(ranking.0.len() <= 513);
}

#[test]
fn a_folder_keeps_the_wear_of_more_files_than_have_rows() {
    let (mut ledger, dir) = (super::Ledger::default(), InodeId(2));
    let mut enter = |op, file, program, bytes| {
        let payer = ledger.enter(op, file, program, None, bytes);
        ledger.charge(payer, bytes);
    };
    let names: Vec<_> = (0..9000)
        .map(|n| std::ffi::OsString::from(format!("@{n}")))
        .collect();
    let settings = InodeId(3);
    enter(
        FileOp::Create((InodeId::ROOT, "settings".as_ref())),
        settings,
        "sh",
        0,
    );
    for (name, file) in names.iter().zip((10..).map(InodeId)) {
        enter(FileOp::Create((dir, name)), file, "svlogd", 900);
        enter(FileOp::Change(settings), settings, "python3 meter.py", 100);
    }
    let blamed = ledger.close(|file| (file == dir).then(|| (InodeId::ROOT, "log".into())));
    let rows = blamed.folders.0.iter();
    let rows: Vec<_> = rows
        .map(|row| (&*row.name, row.share, row.program.as_deref()))
        .collect();
    let expected = [
        ("log", 0.9, Some("svlogd")),
        (".", 0.1, Some("python3 meter.py")),
    ];
    assert_eq!(rows, expected);
}
