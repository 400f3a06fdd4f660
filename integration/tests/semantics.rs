//! What pjdfstest and fsx do not cover.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::{Whence, linkat, lseek};

use crate::harness::Scratch;
use crate::system::{Handle, NOBODY};

fn available(scratch: &Scratch) -> u64 {
    let found = nix::sys::statvfs::statvfs(&scratch.path("mnt")).unwrap();
    found.blocks_available() * found.fragment_size()
}

#[test]
fn a_sparse_file_passes_4_gib_and_shows_its_holes() {
    let scratch = Scratch::mounted("--size 16M");
    File::create(scratch.path("mnt/sparse"))
        .unwrap()
        .write_all_at(&[7; 12288], 5 << 30)
        .unwrap();
    scratch.sh("truncate -s 6G mnt/sparse; fallocate --punch-hole -o $((5 * 2**30 + 4096)) -l 4096 mnt/sparse");
    scratch.remount();
    let file = File::open(scratch.path("mnt/sparse")).unwrap();
    let (seek, data) = (|from, whence| lseek(&file, from, whence), 5 << 30);
    assert_eq!(
        [seek(0, Whence::SeekData), seek(data, Whence::SeekHole)],
        [Ok(data), Ok(data + 4096)]
    );
    assert_eq!(
        [
            seek(data + 4096, Whence::SeekData),
            seek(data + 12288, Whence::SeekData)
        ],
        [Ok(data + 8192), Err(Errno::ENXIO)]
    );
    assert_eq!(
        (
            file.metadata().unwrap().len(),
            file.metadata().unwrap().blocks()
        ),
        (6 << 30, 16)
    );
}

#[test]
fn unlinked_and_unnamed_files_live_until_they_are_closed() {
    let scratch = Scratch::mounted("--size 16M");
    let (empty, bytes) = (available(&scratch), vec![3; 1 << 20]);
    let open = || {
        File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .open(scratch.path("mnt"))
            .unwrap()
    };
    let (mut named, mut unnamed) = (open(), open());
    [&mut named, &mut unnamed]
        .into_iter()
        .for_each(|file| file.write_all(&bytes).unwrap());
    let handle = format!("/proc/self/fd/{}", named.as_raw_fd());
    linkat(
        AT_FDCWD,
        handle.as_str(),
        AT_FDCWD,
        &scratch.path("mnt/named"),
        AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    drop((named, unnamed));
    scratch.remount();
    let unlinked = File::open(scratch.path("mnt/named")).unwrap();
    fs::remove_file(scratch.path("mnt/named")).unwrap();
    assert_eq!(available(&scratch), empty - (1 << 20));
    assert!(fs::read(format!("/proc/self/fd/{}", unlinked.as_raw_fd())).unwrap() == bytes);
    drop(unlinked);
    crate::harness::wait_until("the space to return", || available(&scratch) == empty);
}

#[test]
fn renames_can_refuse_to_replace_and_can_exchange() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("echo file > mnt/a; mkdir -p mnt/deep/b; echo inner > mnt/deep/b/c");
    let rename = |flags| {
        renameat2(
            AT_FDCWD,
            &scratch.path("mnt/a"),
            AT_FDCWD,
            &scratch.path("mnt/deep/b"),
            flags,
        )
    };
    assert_eq!(
        [
            rename(RenameFlags::RENAME_NOREPLACE),
            rename(RenameFlags::RENAME_EXCHANGE)
        ],
        [Err(Errno::EEXIST), Ok(())]
    );
    scratch.remount();
    assert_eq!(
        scratch.sh("cat mnt/a/c mnt/deep/b; stat -c %h mnt mnt/deep"),
        "inner\nfile\n4\n2\n"
    );
}

#[test]
fn odd_names_large_xattrs_and_exact_times_survive_a_remount() {
    let scratch = Scratch::mounted("--size 16M --chip slc-2k");
    let name: Vec<u8> = (1..=255)
        .map(|byte| if byte == b'/' { b'\n' } else { byte })
        .collect();
    let (path, value) = (
        scratch.path("mnt").join(OsStr::from_bytes(&name)),
        (0..65536).map(|n| (n % 251) as u8).collect::<Vec<_>>(),
    );
    fs::write(&path, "").unwrap();
    xattr::set(&path, "user.large", &value).unwrap();
    scratch.sh("touch -d '1901-02-03 04:05:06.123456789Z' mnt/old; setfattr -n user.a -v 1 mnt/old; setfattr -n user.b mnt/old; setfattr -x user.a mnt/old");
    scratch.remount();
    assert_eq!(xattr::get(&path, "user.large").unwrap(), Some(value));
    assert_eq!(
        xattr::list(scratch.path("mnt/old"))
            .unwrap()
            .collect::<Vec<_>>(),
        ["user.b"]
    );
    assert_eq!(
        scratch.sh("TZ=UTC stat -c %y mnt/old"),
        "1901-02-03 04:05:06.123456789 +0000\n"
    );
}

#[test]
fn a_write_takes_privileges_away() {
    let scratch = Scratch::new();
    let left = scratch.sh(
        "cflashfs format img --size 16M > /dev/null; cflashfs mount img mnt -o allow_other; cd mnt
         for change in 'echo more >> file' 'truncate -s 1 file' 'fallocate -l 9000 file'; do
             echo data > file; chmod 6777 file; setfattr -n security.capability -v 0x0000000200040000000000000000000000000000 file
             setpriv --reuid nobody --regid nogroup --clear-groups bash -c \"$change\"
             stat -c %a file; getfattr -m - file
         done",
    );
    assert_eq!(left, "777\n777\n777\n");
}

#[test]
fn privileges_go_and_stay_as_on_ext4() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M; cflashfs mount img mnt -o allow_other; echo data > mnt/f; chmod 4755 mnt/f");
    let (file, mode) = (scratch.path("mnt/f"), || scratch.sh("stat -c %a mnt/f"));
    let refused = NOBODY.run(|| std::os::unix::fs::chown(&file, None, None));
    assert_eq!(refused.unwrap_err().raw_os_error(), Some(libc::EPERM));
    assert_eq!(mode(), "4755\n");
    scratch.sh("setfattr -n security.capability -v 0x0000000200040000000000000000000000000000 mnt/f; echo more >> mnt/f");
    assert_eq!(
        (mode(), xattr::list(&file).unwrap().count()),
        ("4755\n".into(), 0)
    );
    for change in ["echo more >> mnt/f", "truncate -s 1 mnt/f"] {
        scratch.sh(&format!("chmod 2666 mnt/f; setpriv --reuid nobody --regid nogroup --clear-groups sh -c '{change}'"));
        assert_eq!(mode(), "666\n", "{change}");
    }
    scratch.fails("setfattr -n user. -v 1 mnt/f", 1, "Invalid argument");
}

#[test]
fn a_handle_opens_its_file_after_a_remount_until_that_is_removed() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("mkdir -p mnt/a/b; echo kept > mnt/a/b/file; touch mnt/gone");
    let handles =
        ["a/b/file", "a/b", "gone"].map(|name| Handle::of(&scratch.path("mnt").join(name)));
    scratch.sh("mv mnt/a/b/file mnt/moved; rm mnt/gone; touch mnt/new");
    scratch.remount();
    let [file, dir, gone] = handles.map(|handle| handle.open(&scratch.path("mnt")));
    assert_eq!(std::io::read_to_string(file.unwrap()).unwrap(), "kept\n");
    let dir = dir.unwrap();
    let path = fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())).unwrap();
    assert!(path.ends_with("mnt/a/b"), "{path:?}");
    assert_eq!(gone.unwrap_err(), Errno::ESTALE);
}

#[test]
fn an_overlay_mounts_on_an_upper_layer_that_files_have_filled() {
    for flags in ["--capacity 3x", ""] {
        let scratch = Scratch::mounted(&format!("--size 16M --chip slc-2k {flags}"));
        scratch.sh("mkdir lower mnt/upper mnt/work");
        let layers = "-t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work";
        let overlay = scratch.mount_other(layers, "root");
        scratch.fails("head -c 20M /dev/urandom > root/large", 1, "No space left");
        for bytes in [700, 50] {
            let fill = format!("head -c 2M /dev/urandom | split -a 5 -b {bytes} - root/{bytes}-");
            scratch.fails(&fill, 1, "No space left");
        }
        drop(overlay);
        scratch.remount();
        let _overlay = scratch.mount_other(layers, "root");
        scratch.sh("rm root/large; head -c 1M /dev/urandom > root/new");
    }
}

#[test]
fn changes_under_an_overlay_survive_a_remount() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("mkdir -p lower/dir lower/emptied root mnt/upper mnt/work; for name in edited moved removed dir/inner emptied/old; do echo $name > lower/$name; done; chmod 4755 lower/edited");
    let overlay = || {
        scratch.mount_other(
            "-t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work",
            "root",
        )
    };
    let first = overlay();
    scratch.sh("cd root; echo more >> edited; mv moved dir/there; rm removed; rm -r emptied; mkdir emptied");
    drop(first);
    scratch.remount();
    let _second = overlay();
    assert_eq!(
        scratch.sh("cd root; find . -mindepth 1 | sort; cat edited dir/there; stat -c %a edited"),
        "./dir\n./dir/inner\n./dir/there\n./edited\n./emptied\nedited\nmore\nmoved\n4755\n"
    );
}

#[test]
fn a_disk_full_of_tiny_files_refuses_more_and_empties_again() {
    for ftl in ["page", "block"] {
        let scratch = Scratch::mounted(&format!("--size 4M --chip slc-2k --ftl {ftl}"));
        let (empty, path) = (available(&scratch), |n: u32| {
            scratch.path(format!("mnt/{n}"))
        });
        for content in ["x", ""] {
            let made = (0..)
                .take_while(|&n| fs::write(path(n), content).is_ok())
                .count() as u32;
            assert!(made > 800, "{made}");
            // A name may still fit into a node that has room left.
            let refusals = (made..2 * made).filter_map(|n| fs::write(path(n), "x").err());
            let kinds: Vec<_> = refusals.take(300).map(|error| error.kind()).collect();
            assert_eq!(kinds, [ErrorKind::StorageFull; 300]);
            scratch.sh("find mnt -mindepth 1 -delete");
            assert_eq!(available(&scratch), empty);
        }
        scratch.remount();
    }
}

#[test]
fn every_byte_acknowledged_before_enospc_is_there_after_a_remount() {
    for flags in [
        "--size 16M",
        "--size 16M --ftl block",
        "--size 32M --code mfc",
    ] {
        let scratch = Scratch::mounted(flags);
        let (promised, mut file) = (
            available(&scratch),
            File::create(scratch.path("mnt/file")).unwrap(),
        );
        let (mut rng, mut acknowledged) = (fastrand::Rng::with_seed(1), Vec::<u8>::new());
        let error = loop {
            let mut chunk = vec![0; rng.usize(1..300_000)];
            rng.fill(&mut chunk);
            match file.write(&chunk) {
                Ok(len) => acknowledged.extend(&chunk[..len]),
                Err(error) => break error,
            }
        };
        assert_eq!(
            (error.kind(), acknowledged.len() as u64),
            (ErrorKind::StorageFull, promised),
            "{flags}"
        );
        file.sync_all().unwrap();
        drop(file);
        scratch.remount();
        assert!(fs::read(scratch.path("mnt/file")).unwrap() == acknowledged);
        scratch.sh("rm mnt/file; head -c 1M /dev/zero > mnt/next");
    }
}

#[test]
fn an_append_with_writeback_gives_two_lines() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M; cflashfs mount img mnt -o writeback; echo a > mnt/f; echo b >> mnt/f");
    scratch.sh("cflashfs umount mnt; cflashfs mount img mnt -o writeback; echo c >> mnt/f");
    scratch.remount();
    assert_eq!(scratch.sh("cat mnt/f"), "a\nb\nc\n");
}
