//! What a killed daemon leaves: every change under `-o sync`, every name under `dirsync`, and no
//! file handle that opens another file.

use nix::errno::Errno;
use nix::sys::signal::Signal;

use crate::harness::Scratch;
use crate::system::Handle;

#[derive(Clone, Copy, PartialEq)]
enum Changes {
    Name,
    File,
}

/// Each FUSE call that changes something, and a script that ends in it. It runs in a folder with
/// a `file` and a `dir`.
const CHANGES: &[(&str, Changes, &str)] = &[
    ("create", Changes::Name, ": > new"),
    ("mknod", Changes::Name, "mkfifo new"),
    ("mkdir", Changes::Name, "mkdir new"),
    ("symlink", Changes::Name, "ln -s file new"),
    ("link", Changes::Name, "ln file new"),
    ("unlink", Changes::Name, "rm file"),
    ("rmdir", Changes::Name, "rmdir dir"),
    ("rename", Changes::Name, "mv file dir/new"),
    ("setattr", Changes::File, "truncate -s 100 file"),
    ("setattr", Changes::File, ": > file"),
    ("setattr", Changes::File, "chmod 600 file"),
    ("setattr", Changes::File, "chown 7:8 file"),
    ("setattr", Changes::File, "touch -d @9 file"),
    ("write", Changes::File, "echo more >> file"),
    (
        "write",
        Changes::File,
        "dd if=/dev/zero of=file bs=4K count=1 oflag=direct conv=notrunc",
    ),
    (
        "fallocate",
        Changes::File,
        "fallocate --punch-hole -l 8K file",
    ),
    (
        "fallocate",
        Changes::File,
        "fallocate --zero-range -l 8K file",
    ),
    ("fallocate", Changes::File, "fallocate -l 64K file"),
    ("setxattr", Changes::File, "setfattr -n user.new -v 1 file"),
    ("setxattr", Changes::File, "setfacl -m u:7:r dir"),
    ("removexattr", Changes::File, "setfattr -x user.old file"),
];
/// The calls that leave nothing for a later mount to see.
const OTHERS: &str = "init destroy lookup forget getattr readlink tmpfile open opendir flush \
    release read fsync fsyncdir syncfs readdir readdirplus statfs getxattr listxattr lseek ioctl";

#[test]
fn the_list_of_changes_knows_every_call_that_the_daemon_takes() {
    let source = include_str!("../../src/fuse/calls.rs");
    let (_, calls) = source.split_once("impl fuser::Filesystem").unwrap();
    let names = calls.split("\n    fn ").skip(1);
    let mut taken: Vec<_> = names.map(|rest| rest.split('(').next().unwrap()).collect();
    let changes = CHANGES.iter().map(|change| change.0);
    let mut listed: Vec<_> = changes.chain(OTHERS.split_whitespace()).collect();
    for list in [&mut taken, &mut listed] {
        list.sort_unstable();
        list.dedup();
    }
    assert_eq!(taken, listed);
}

/// The scripts whose change a kill right after them loses.
fn lost_under(options: &str, wanted: impl Fn(Changes) -> bool) -> Vec<&'static str> {
    const STATE: &str = "find . -mindepth 1 -printf '%p %M %n %U %G %s\\n' | sort
        [ ! -e file ] || { cksum file; [ $(stat -c %Y file) = 9 ] && echo old; }
        getfattr -dhm - * | sort";
    let scratch = Scratch::mounted("--size 8M --chip slc-2k");
    let changes = CHANGES.iter().enumerate().filter(|(_, it)| wanted(it.1));
    scratch.sh(&format!(
        "for n in $(seq 0 {}); do mkdir -p mnt/$n/dir; seq 5000 > mnt/$n/file; done
         setfattr -n user.old -v 1 mnt/*/file; cflashfs umount mnt",
        CHANGES.len()
    ));
    let (options, mut lost) = (format!("commit=0,{options}"), Vec::new());
    let mut daemon = scratch.start_daemon(&options);
    for (n, &(_, _, script)) in changes {
        let state = |script| scratch.sh(&format!("cd mnt/{n}; {script}; {STATE}"));
        let (before, after) = (state(":"), state(script));
        assert_ne!(before, after, "{script}");
        daemon.signal(Signal::SIGKILL);
        daemon.finish();
        daemon = scratch.start_daemon(&options);
        lost.extend((state(":") != after).then_some(script));
    }
    lost
}

#[test]
fn under_sync_a_kill_loses_no_change() {
    for options in ["sync", "sync,writeback"] {
        assert_eq!(lost_under(options, |_| true), [""; 0], "{options}");
    }
}

#[test]
fn under_dirsync_a_kill_loses_no_name_and_without_it_all() {
    let names = |changes| changes == Changes::Name;
    assert_eq!(lost_under("dirsync", names), [""; 0]);
    let all = CHANGES.iter().filter(|change| names(change.1));
    assert_eq!(lost_under("async", names).len(), all.count());
}

#[test]
fn the_handle_of_a_file_that_a_cut_lost_is_stale() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M");
    let (mut handles, mut numbers) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let daemon = scratch.start_daemon("commit=0");
        numbers.push(scratch.sh("echo new > mnt/file; mkdir mnt/dir; stat -c %i mnt/*"));
        for old in &handles {
            assert_eq!(
                Handle::open(old, &scratch.path("mnt")).err(),
                Some(Errno::ESTALE)
            );
        }
        handles.extend(["mnt/file", "mnt/dir"].map(|name| Handle::of(&scratch.path(name))));
        handles.last().unwrap().open(&scratch.path("mnt")).unwrap();
        daemon.signal(Signal::SIGKILL);
        daemon.finish();
    }
    assert_eq!(numbers[0], numbers[2], "the numbers were not used again");
}
