//! The daemon's life, and what the program refuses.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::Scratch;

#[test]
fn mount_makes_the_image_and_the_folder() {
    let scratch = Scratch::new();
    let said = scratch.sh("cflashfs mount img a/mnt; echo hello > a/mnt/file; findmnt -no FSTYPE,OPTIONS a/mnt; cflashfs umount a/mnt");
    for part in [
        "formatted img: 1 GiB slc-4k, code wpfa:unit=32",
        "usable capacity",
        "fuse.cflashfs",
        "nosuid,nodev,noatime",
    ] {
        assert!(said.contains(part), "{said}");
    }
    assert_eq!(
        scratch.sh("cflashfs mount img mnt; cat mnt/file"),
        "hello\n"
    );
}

#[test]
fn sigterm_and_sigint_flush_and_unmount_even_with_a_file_open() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let scratch = Scratch::new();
        scratch.sh("cflashfs format img --size 16M");
        let daemon = scratch.start_daemon("commit=0");
        fs::write(scratch.path("mnt/file"), "never synced").unwrap();
        let _open = fs::File::open(scratch.path("mnt/file")).unwrap();
        daemon.signal(signal);
        assert_eq!(daemon.finish().status, Some(0));
        assert_eq!(
            scratch.sh("ls mnt; cflashfs mount img mnt; cat mnt/file"),
            "never synced"
        );
    }
}

#[test]
fn after_sigkill_the_next_mount_clears_the_dead_one_and_has_what_the_timer_committed() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 16M");
    let daemon = scratch.start_daemon("commit=1");
    scratch.sh("echo kept > mnt/file; until cp img copy && cflashfs check copy | grep -q '2 files'; do sleep 0.1; done");
    daemon.signal(Signal::SIGKILL);
    daemon.finish();
    assert_eq!(
        scratch.sh("cflashfs mount img mnt; cat mnt/file; cflashfs umount mnt; ls mnt"),
        "kept\n"
    );
}

#[test]
fn a_mount_right_after_umount_waits_for_the_flush() {
    let scratch = Scratch::mounted("--size 64M --code mfc");
    scratch.sh(
        "for round in $(seq 10); do
             head -c 2M /dev/urandom | tee want > mnt/file; umount mnt; cflashfs mount img mnt; cmp want mnt/file
         done",
    );
}

#[test]
fn what_is_not_a_usable_image_is_refused_and_left_untouched() {
    let scratch = Scratch::new();
    scratch.sh(
        "cflashfs format img --size 16M; seq 100000 > text; : > empty; head -c 5M img > short; head -c 100 img > stub; mkfifo fifo
         cp img newer; printf '\\7' | dd of=newer bs=1 seek=8 conv=notrunc status=none
         cp img scrambled; printf x | dd of=scrambled bs=1 seek=40 conv=notrunc status=none",
    );
    let sums = scratch.sh("cksum img text empty short stub newer scrambled");
    let refusals = [
        ("text", "text is not a cflashfs image"),
        ("empty", "empty is not a cflashfs image"),
        ("fifo", "not a regular file"),
        ("short", "short is truncated"),
        ("stub", "stub is truncated"),
        (
            "newer",
            "format version 7, and this cflashfs reads up to version 3",
        ),
        ("scrambled", "header fails its checksum"),
    ];
    for (file, cause) in refusals {
        for command in [
            format!("cflashfs mount {file} mnt"),
            format!("cflashfs check {file}"),
        ] {
            assert_eq!(scratch.fails(&command, 1, cause).stderr.lines().count(), 1);
        }
    }
    scratch.fails("cflashfs format img", 1, "img exists; add --force");
    scratch.fails(
        "cflashfs format img --force --size 1M",
        1,
        "a size of 1 MiB is impossible",
    );
    assert_eq!(
        scratch.sh("cksum img text empty short stub newer scrambled"),
        sums
    );
    assert_eq!(scratch.sh("ls -A | wc -l"), "8\n");
}

#[test]
fn an_image_in_use_is_refused() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("echo kept > mnt/file");
    for command in ["mount img other", "format img --force", "check img"] {
        scratch.fails(&format!("cflashfs {command}"), 1, "img is in use");
    }
    scratch.fails("cflashfs mount second mnt", 1, "is mounted there");
    scratch.fails("cd mnt; cflashfs umount .", 1, "it is busy");
    scratch.remount();
    assert_eq!(scratch.sh("cat mnt/file"), "kept\n");
}

#[test]
fn impossible_flags_are_named_with_their_range() {
    let scratch = Scratch::new();
    let refusals = [
        ("format img --size 1000G", 1, "to 256 GiB"),
        ("format img --size 0", 1, "a slc-4k chip has from"),
        ("format img --size lots", 2, "write it like 64M"),
        ("format img --chip tlc", 1, "the nearest are tlc-8k"),
        ("format img --ftl hybrid", 2, "choose page or block"),
        (
            "format img --size 16M --bad-blocks 64",
            1,
            "blocks are 0 to 63",
        ),
        ("format img --endurance 0", 1, "from 1 to"),
        ("format img --code wpfa:unit=4", 1, "32"),
        ("format img --code lilifcwa:k=8,n=32", 2, "= 64, not 32"),
        (
            "format img --code lilifcwa:k=32,n=2048,levels=8",
            1,
            "version=3 works",
        ),
        ("mount img mnt -o cache_policy=mru", 2, "lru, fifo, lfu"),
        ("mount img mnt -o fast", 2, "\"fast\" is not a mount option"),
        (
            "mount img mnt --size 64M",
            2,
            "give it to `cflashfs format`",
        ),
        ("mount --code=mfc img mnt", 2, "--code is chosen when"),
        ("mount img mnt -o ro,size=64M", 2, "--size is chosen when"),
        ("umount .", 1, "no cflashfs image is mounted"),
    ];
    for (command, status, cause) in refusals {
        scratch.fails(&format!("cflashfs {command}"), status, cause);
    }
    assert_eq!(scratch.sh("ls -A"), "");
}

#[test]
fn a_users_own_profile_works_however_it_is_saved() {
    let scratch = Scratch::new();
    let profile = "Page_Size = 16384\r\nspare_size = 1216\r\npages_per_block = 48\r\ncell = 'MLC'\r\nprogram_limit = 1\r\n\
                   endurance = 500\r\nread_us = 50\r\nprogram_us = 900.5\r\nerase_us = 3000\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{profile}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    fs::write(scratch.path("my chip.toml"), utf16).unwrap();
    let said = scratch.sh("cflashfs format img --size 48M --chip 'my chip.toml'; cflashfs mount img mnt; cp -r /usr/include/net mnt/");
    assert!(said.contains("48 MiB my chip"), "{said}");
    scratch.remount();
    scratch.sh("diff -r /usr/include/net mnt/net");
}

#[test]
fn reading_programs_nothing_and_a_read_only_mount_changes_no_byte() {
    let scratch = Scratch::mounted("--size 16M");
    let sum = scratch.sh("cp -r /usr/include/net mnt/; cflashfs umount mnt; cksum img");
    scratch.sh("cflashfs mount img mnt -o ro; diff -r /usr/include/net mnt/net");
    scratch.fails("touch mnt/new", 1, "Read-only file system");
    assert_eq!(scratch.sh("cflashfs umount mnt; cksum img"), sum);
    // The first 4 KiB hold the counter of reads.
    let cells = scratch.sh("tail -c +4097 img | cksum");
    assert_eq!(scratch.sh("cflashfs mount img mnt; diff -r /usr/include/net mnt/net; cflashfs umount mnt; tail -c +4097 img | cksum"), cells);
}

#[test]
fn other_users_get_in_only_with_allow_other() {
    let scratch = Scratch::mounted("--size 16M");
    let as_nobody = "setpriv --reuid nobody --regid nogroup --clear-groups";
    scratch.sh(
        "echo open > mnt/open; echo secret > mnt/secret; chmod 644 mnt/open; chmod 600 mnt/secret",
    );
    scratch.fails(&format!("{as_nobody} cat mnt/open"), 1, "Permission denied");
    assert_eq!(
        scratch.sh(&format!(
            "cflashfs umount mnt; cflashfs mount img mnt -o allow_other; {as_nobody} cat mnt/open"
        )),
        "open\n"
    );
    scratch.fails(
        &format!("{as_nobody} cat mnt/secret"),
        1,
        "Permission denied",
    );
}

/// Some machines keep /dev/fuse for root, so the test has its own, in a private namespace.
#[test]
fn a_user_without_root_mounts_through_fusermount3() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("as-user"),
        "cd home; trap 'fusermount3 -uzq \"m, t\" || true' EXIT
         ./cflashfs format 'a, b' --size 16M > /dev/null; ./cflashfs mount 'a, b' 'm, t'; echo mine > 'm, t/file'
         ./cflashfs umount 'm, t'; ./cflashfs mount 'a, b' 'm, t'; cat 'm, t/file'; stat -c %U 'm, t'; ./cflashfs umount 'm, t'",
    )
    .unwrap();
    let said = scratch.sh(
        "mkdir home dev; cp \"$(which cflashfs)\" home/; chown nobody home
         unshare --mount bash -ec 'mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
                                   setpriv --reuid nobody --regid nogroup --clear-groups bash -e as-user'",
    );
    assert_eq!(said, "mine\nnobody\n");
}
