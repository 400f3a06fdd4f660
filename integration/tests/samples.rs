//! The images in `images/`: each release must read every file in those of every release before.

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use cflashfs::nand::FORMAT_VERSION;
use cflashfs::{FileKind, Filesystem, InodeId, NewFile, SetAttr};
use flate2::{Compression, read::GzDecoder, write::GzEncoder};

use crate::harness::Scratch;

/// Each code, the rest of its format, and whether its last mount ended in a cut.
const SAMPLES: [(&str, &str, bool); 9] = [
    ("wpfa", "--chip mlc-8k --size 32M", true),
    ("mfc", "--chip slc-4k --size 8M", true),
    ("lilifcwa", "--chip slc-2k --size 8M --ftl block", false),
    ("none", "--chip slc-4k --size 4M --bad-blocks 0,1", false),
    ("lilifc", "--chip slc-2k --size 8M", false),
    ("ilifc", "--chip slc-2k --size 8M", false),
    ("wom", "--chip slc-2k --size 4M", false),
    ("waterfall", "--chip slc-2k --size 4M", false),
    ("floating", "--chip slc-2k --size 8M", false),
];
/// Those that version 2 adds.
const LATER_SAMPLES: [(&str, &str, bool); 2] = [
    ("auto", "--chip w25n01gv --size 8M --capacity 2x", false),
    ("womv", "--chip qlc-8k --size 64M --compress none", false),
];
/// Those that version 3 adds, named for their chip.
const CONTROLLER_SAMPLES: [(&str, &str, bool); 1] = [("mtd-2k", "--chip mtd-2k --size 4M", true)];
const SMALL_FILES: u64 = 70;
const FAR: u64 = 5 << 30;

fn sample(version: u32, code: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("images/v{version}-{code}.img.gz"))
}

fn samples(version: u32) -> impl Iterator<Item = (&'static str, &'static str, bool)> {
    let later = LATER_SAMPLES.into_iter().filter(move |_| version > 1);
    let controllers = CONTROLLER_SAMPLES.into_iter().filter(move |_| version > 2);
    SAMPLES.into_iter().chain(later).chain(controllers)
}

/// Long enough to be compressed in several runs.
fn long_text() -> Vec<u8> {
    (10..20).flat_map(text).collect()
}

fn text(round: u32) -> Vec<u8> {
    (0..600)
        .flat_map(|line| format!("line {line} of {round}\n").into_bytes())
        .collect()
}

fn assert_has_every_file(version: u32, mnt: &Path) {
    if version > 1 {
        assert!(fs::read(mnt.join("long")).unwrap() == long_text());
        assert_eq!(fs::read(mnt.join("small")).unwrap(), b"in the tree");
    }
    let (file, link) = (
        fs::metadata(mnt.join("text")).unwrap(),
        fs::metadata(mnt.join("dir/link")).unwrap(),
    );
    assert!(fs::read(mnt.join("text")).unwrap() == [text(3), b"appended".to_vec()].concat());
    assert_eq!(
        (
            file.ino(),
            file.nlink(),
            file.mode(),
            file.uid(),
            file.gid()
        ),
        (link.ino(), 2, 0o104640, 12, 34)
    );
    assert_eq!(
        (file.mtime(), file.mtime_nsec()),
        (1_000_000_000, 123_456_789)
    );
    assert_eq!(
        xattr::get(mnt.join("text"), "user.long").unwrap().unwrap(),
        text(0)[..2500]
    );
    assert_eq!(
        fs::read_link(mnt.join("symlink")).unwrap(),
        Path::new("dir/link")
    );
    let device = fs::metadata(mnt.join("device")).unwrap();
    assert!(device.file_type().is_char_device() && device.rdev() == 0x103);
    let mut around = [9; 6];
    fs::File::open(mnt.join("sparse"))
        .unwrap()
        .read_exact_at(&mut around, FAR - 3)
        .unwrap();
    assert_eq!(&around, b"\0\0\0far");
    (0..SMALL_FILES)
        .for_each(|n| assert_eq!(fs::read(mnt.join(format!("dir/empty {n}"))).unwrap(), b""));
    assert_eq!(
        [mnt, &mnt.join("dir")].map(|dir| fs::read_dir(dir).unwrap().count() as u64),
        [if version > 1 { 7 } else { 5 }, SMALL_FILES + 1]
    );
}

fn verify(version: u32, code: &str) {
    let (scratch, mut image) = (Scratch::new(), Vec::new());
    GzDecoder::new(fs::File::open(sample(version, code)).unwrap())
        .read_to_end(&mut image)
        .unwrap();
    fs::write(scratch.path("img"), image).unwrap();
    scratch.sh("cflashfs check img; cflashfs mount img mnt");
    assert_has_every_file(version, &scratch.path("mnt"));
    scratch.sh("head -c 50K /dev/urandom > mnt/new; sync mnt/new; rm mnt/new");
    scratch.remount();
    assert_has_every_file(version, &scratch.path("mnt"));
}

#[test]
fn the_images_of_every_format_version_open_whole() {
    for version in 1..=FORMAT_VERSION {
        samples(version).for_each(|(code, ..)| verify(version, code));
    }
}

fn fill(fs: &mut Filesystem) -> cflashfs::Result<()> {
    let (root, regular) = (InodeId::ROOT, NewFile::new(FileKind::File, 0o644));
    let (file, sparse) = (
        fs.create(root, "text", regular)?.inode,
        fs.create(root, "sparse", regular)?.inode,
    );
    // Many rounds, so that slots are reprogrammed, and `auto` lends its room.
    for _ in 0..if fs.cache().ftl().label().codes().len() > 1 {
        150
    } else {
        4
    } {
        let noise: Vec<u8> = (0..8192).map(|_| fastrand::u8(..)).collect();
        fs.write(file, 0, &noise).and(fs.sync())?;
    }
    (0..4).try_for_each(|round| fs.write(file, 0, &text(round)).and(fs.sync()))?;
    fs.write(sparse, FAR, b"far")?;
    fs.allocate(sparse, 0, 8192, false)?;
    for (name, content) in [("long", long_text()), ("small", b"in the tree".into())] {
        let file = fs.create(root, name, regular)?.inode;
        fs.write(file, 0, &content)?;
    }
    let dir = fs
        .create(root, "dir", NewFile::new(FileKind::Directory, 0o755))?
        .inode;
    (0..SMALL_FILES).try_for_each(|n| fs.create(dir, format!("empty {n}"), regular).map(drop))?;
    fs.link(file, dir, "link")?;
    fs.symlink(root, "symlink", "dir/link", 0, 0)?;
    let mut device = NewFile::new(FileKind::CharDevice, 0o600);
    device.rdev = 0x103;
    fs.create(root, "device", device)?;
    fs.set_xattr(file, OsStr::new("user.long"), Some(&text(0)[..2500]))?;
    // After a cut, these are an orphan and patches in the journal.
    fs.create_unnamed(root, regular)?;
    fs.sync()?;
    fs.write(file, text(3).len() as u64, b"appended")?;
    let mut set = SetAttr::default();
    (set.perm, set.uid, set.gid) = (Some(0o4640), Some(12), Some(34));
    set.mtime = Some(UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789));
    fs.set_attr(file, set).and(fs.sync())
}

#[test]
#[ignore = "makes the images of a new format version"]
fn new_images_open_whole() {
    for (code, flags, cut) in samples(FORMAT_VERSION) {
        let scratch = Scratch::new();
        let coding = if flags.contains(code) {
            String::new()
        } else {
            format!("--code {code}")
        };
        scratch.sh(&format!("cflashfs format img {coding} {flags}"));
        let mut fs = Filesystem::open(scratch.path("img")).unwrap();
        fill(&mut fs).unwrap();
        if cut {
            drop(fs)
        } else {
            fs.close().unwrap()
        }
        // The images of a released version must never be made again.
        let mut packed = GzEncoder::new(
            fs::File::create_new(sample(FORMAT_VERSION, code)).unwrap(),
            Compression::best(),
        );
        packed
            .write_all(&fs::read(scratch.path("img")).unwrap())
            .and(packed.try_finish())
            .unwrap();
        verify(FORMAT_VERSION, code);
    }
}
