//! `blkdev`, `remount` and the conventions of mount(8).

use nix::sys::signal::Signal;

use crate::harness::{Scratch, figure, wait_until};

fn loop_devices(scratch: &Scratch) -> usize {
    scratch.sh("losetup --associated img").lines().count()
}

/// Runs a script in which mount(8) finds the program, and whose mounts nothing else sees.
fn with_mount_8(scratch: &Scratch, script: &str) -> String {
    let start = "mount --bind \"$(dirname \"$(which cflashfs)\")\" /usr/local/sbin; trap 'umount -lq mnt || true' EXIT";
    std::fs::write(scratch.path("script"), format!("{start}\n{script}")).unwrap();
    scratch.sh(
        "cflashfs format img --size 16M > /dev/null; mkdir mnt; unshare --mount bash -eu script",
    )
}

#[test]
fn under_blkdev_syncfs_commits_and_a_killed_daemon_leaves_no_loop_device() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M");
    let daemon = scratch.start_daemon("blkdev,commit=0");
    scratch.sh("echo kept > mnt/file; sync --file-system mnt");
    assert_eq!(loop_devices(&scratch), 1);
    assert_eq!(figure(&scratch.stats("mnt"), "/host/bytes_written"), 5.0);
    daemon.signal(Signal::SIGKILL);
    daemon.finish();
    let kept = scratch.sh("cflashfs mount img mnt -o blkdev; cat mnt/file; echo more > mnt/file; cflashfs umount img; cflashfs mount img mnt; cat mnt/file");
    assert_eq!(kept, "kept\nmore\n");
    wait_until("the loop devices to go", || loop_devices(&scratch) == 0);
}

#[test]
fn going_read_only_commits_and_going_back_allows_writes() {
    for options in ["commit=0", "commit=0,writeback", "commit=0,blkdev"] {
        let scratch = Scratch::new();
        scratch.sh("cflashfs format img --size 16M");
        let daemon = scratch.start_daemon(options);
        scratch.fails(
            "exec 3> mnt/file; cflashfs mount img mnt -o remount,ro",
            1,
            "it is busy",
        );
        scratch.sh("echo kept > mnt/file; cflashfs mount img mnt -o remount,ro");
        scratch.fails("touch mnt/new", 1, "Read-only file system");
        daemon.signal(Signal::SIGKILL);
        daemon.finish();
        scratch.sh("cflashfs mount img mnt -o ro; cflashfs mount img mnt -o remount,rw; echo more >> mnt/file");
        scratch.remount();
        assert_eq!(scratch.sh("cat mnt/file"), "kept\nmore\n", "{options}");
    }
}

#[test]
fn a_remount_that_is_refused_changes_nothing() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M; cflashfs mount img mnt -o ro; cflashfs mount img second -o ro");
    let before = scratch.sh("findmnt -no OPTIONS mnt");
    for (rest, cause) in [
        ("img mnt -o remount,rw,noexec", "is in use"),
        (
            "img mnt -o remount,noexec,cache_pages=7",
            "cannot set cache_pages=7",
        ),
        ("other mnt -o remount,noexec", "other is not mounted on mnt"),
    ] {
        scratch.fails(&format!("cflashfs mount {rest}"), 1, cause);
    }
    assert_eq!(scratch.sh("findmnt -no OPTIONS mnt; ls mnt"), before);
}

#[test]
fn nosymfollow_holds_until_a_remount_lifts_it() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M; cflashfs mount img mnt -o nosymfollow; echo found > mnt/file; ln -s file mnt/link");
    scratch.sh("cflashfs mount img mnt -o remount,commit=9");
    scratch.fails("cat mnt/link", 1, "Too many levels");
    let read = scratch.sh("cflashfs mount img mnt -o remount,symfollow; cat mnt/link");
    assert_eq!(read, "found\n");
}

#[test]
fn mount_8_fakes_remounts_and_is_sloppy_as_its_manual_says() {
    let said = with_mount_8(
        &Scratch::new(),
        "flags() { findmnt -no VFS-OPTIONS mnt || echo none; }
         mount -f -t fuse.cflashfs img mnt; flags
         mount -t fuse.cflashfs img mnt -o unheard_of 2> /dev/null || flags
         mount -s -n -t fuse.cflashfs img mnt -o unheard_of; flags
         echo kept > mnt/file; mount -o remount,ro,nosuid mnt; flags
         cp img copy; cflashfs unpack copy out > /dev/null; cat out/file
         mount -o remount,rw mnt; touch mnt/new; flags; umount mnt
         mount -t fuse.cflashfs img mnt -o blkdev,nodev; mount -o remount,ro mnt; flags",
    );
    assert_eq!(
        said,
        "none\nnone\nrw,noatime\nro,nosuid,noatime\nkept\nrw,nosuid,noatime\nro,nodev,noatime\n"
    );
}

#[test]
fn mount_a_twice_mounts_once_whatever_the_path_holds() {
    let said = with_mount_8(
        &Scratch::new(),
        r#"for name in 100%41 'a b#,"$x\' $'\xff%\n' "it's;*"; do for options in defaults blkdev; do
            mv img "$name"; path=$(printf %s "$PWD/$name" | od -An -vto1 | tr -d '\n' | tr ' ' '\\')
            echo "$path $PWD/mnt fuse.cflashfs $options" > fstab
            mount -a -T fstab; mount -a -T fstab; mount -o remount,ro mnt
            grep -c " $PWD/mnt " /proc/self/mountinfo; cflashfs umount "$name"; mv "$name" img
        done; done"#,
    );
    assert_eq!(said, "1\n".repeat(8));
}

#[test]
fn the_helper_exits_as_mount_8_does() {
    let said = with_mount_8(
        &Scratch::new(),
        "status() { \"$@\" 2> /dev/null && echo 0 || echo $?; }
         echo text > other; ln -s $(which cflashfs) mount.cflashfs
         status mount -t fuse.cflashfs other mnt
         status mount -t fuse.cflashfs img mnt -o unheard_of
         status mount -t fuse.cflashfs img mnt -o size=1G
         status ./mount.cflashfs other mnt
         status ./mount.cflashfs img
         status mount -t fuse.cflashfs img mnt
         status mount -t fuse.cflashfs img mnt
         status mount -o remount,cache_pages=7 mnt",
    );
    assert_eq!(said, "32\n32\n32\n32\n1\n0\n32\n32\n");
}

#[test]
fn blkdev_warns_on_a_kernel_that_does_not_pass_sync_on() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M");
    for (options, warns) in [("blkdev", true), ("defaults", false)] {
        let said = scratch.sh(&format!(
            "setarch --uname-2.6 cflashfs mount img mnt -o {options} 2>&1; cflashfs umount mnt"
        ));
        assert_eq!(said.contains("Linux before 6.18"), warns, "{said}");
    }
}

#[test]
fn every_thread_of_the_daemon_is_an_io_flusher_if_it_may_be() {
    const PF_MEMALLOC_NOIO: u32 = 0x8_0000;
    const CAP_SYS_RESOURCE: u32 = 24;
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M");
    let daemon = scratch.start_daemon("defaults");
    let found = scratch.sh(&format!(
        "seq 999999 > mnt/file; cd /proc/{}
         may=$((0x$(sed -n 's/^CapEff:\\s*//p' status) >> {CAP_SYS_RESOURCE} & 1))
         for flags in $(cut -d ' ' -f 9 task/*/stat); do echo $((!!(flags & {PF_MEMALLOC_NOIO}) == may)); done | sort -u",
        daemon.pid()
    ));
    assert_eq!(found, "1\n");
}

#[test]
fn umount_waits_while_the_mount_lives_on_out_of_sight() {
    let scratch = Scratch::mounted("--size 16M");
    let said = scratch.sh("echo kept > mnt/file; mkdir second; mount --bind mnt second
         exec 3< second/file; umount --lazy second; sleep 2.5 & exec 3<&-
         cflashfs umount mnt 2>&1; flock --nonblock img true");
    assert!(said.contains("waiting until"), "{said}");
}
