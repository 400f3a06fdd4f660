//! Linux's own filesystems: what they are sent, what they hold afterwards, and what is left behind.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::blame::row;
use crate::harness::{Scratch, figure, wait_until};

/// Every kind of node and of call, with links that point outside. `$1` is a folder there.
const EVERYTHING: &str = r#"set -e
mkdir -p d/e lost+found; seq 3000 > d/a; echo small > d/A; echo odd > 'what?'; mv 'what?' d/e/why.
ln d/a hard; mkfifo pipe; ln -s "$1" out; ln -s "$1/kept" file; chown -h 7:8 file out; touch -h file
chown 5:6 d/A; chmod 4750 d/A; setfattr -n user.note -v hello d/A
truncate -s 100K sparse; echo end >> sparse; seq 9000 > holes; fallocate -p -o 4096 -l 8192 holes
fallocate -l 20000 reserved; mv d moved; seq 50 > new; mv new moved/e/why.
exec 3> gone; rm gone; echo nobody >&3
ln -s "$1" swapped; rm swapped; mkdir swapped; echo inside > swapped/kept
dd if=/dev/urandom of=log bs=100 count=200 oflag=dsync status=none; sync -f ."#;

#[track_caller]
fn json(scratch: &Scratch, script: &str) -> Value {
    serde_json::from_str(&scratch.sh(script)).unwrap()
}

/// The bytes that a new ext4 sends to its loop device for a script.
fn sent_directly(scratch: &Scratch, script: &str) -> f64 {
    scratch.sh("truncate -s 7G disk; mkfs.ext4 -q -E lazy_journal_init=1 disk");
    let _mount = scratch.mount_other("-o loop,noinit_itable disk", "real");
    let sectors = scratch.sh(&format!(
        "cd real; device=$(findmnt -no SOURCE .)
        sent() {{ sync -f .; awk '{{ print $7 }}' /sys/block/${{device#/dev/}}/stat; }}
        before=$(sent); {script}; echo $(($(sent) - before))"
    ));
    sectors.trim().parse::<f64>().unwrap() * 512.0
}

#[test]
fn ext4_is_sent_what_a_direct_run_sends() {
    let scratch = Scratch::new();
    let script =
        r#"(echo "create table t(n);"; seq -f "insert into t values(%g);" 100) | sqlite3 db"#;
    let report = json(
        &scratch,
        &format!("flashlab life --fs ext4 --repeat 1 --json -- sh -c '{script}'"),
    );
    let ratio = figure(&report, "/stacks/0/device_bytes") / sent_directly(&scratch, script);
    assert!((0.85..=1.15).contains(&ratio), "{ratio}");
}

#[test]
fn ext4s_timers_fire_as_often_as_the_time_and_the_settings_ask() {
    let scratch = Scratch::new();
    scratch.sh("flashlab record rec -- sh -c 'for n in $(seq 100); do echo $n >> log; done'");
    let sent = |flags| {
        let ask =
            format!("flashlab life --fs ext4 --amplification 1 --json --recording rec {flags}");
        figure(&json(&scratch, &ask), "/stacks/0/device_bytes") / 4096.0
    };
    // A commit is a descriptor, the inode's block and a commit block. The end costs a few more.
    let commits = |flags| sent(format!("--stands-for 1000s --writeback 1day {flags}")) / 3.0;
    assert!((100.0..115.0).contains(&commits("")));
    assert!((25.0..40.0).contains(&commits("-o commit=35")));
    // A line an hour also has its page and its inode's block written: five blocks.
    assert!((500.0..540.0).contains(&sent("--stands-for 100h".into())));
}

#[test]
fn every_filesystem_ends_with_the_recorded_tree_and_nothing_outside_changes() {
    let scratch = Scratch::new();
    fs::write(scratch.path("script"), EVERYTHING).unwrap();
    let outside = "stat -c '%n %u %a %s %y %z' outside outside/*";
    scratch.sh("mkdir outside; echo mine > outside/kept; flashlab record rec -- sh $PWD/script $PWD/outside");
    let before = scratch.sh(outside);
    let list = "ext4,f2fs,vfat,ubifs,cflashfs";
    let report = json(
        &scratch,
        &format!(
            "flashlab life --fs {list} --chip w25n01gv --size 16M --stands-for 5min --json --html page --recording rec"
        ),
    );
    assert_eq!(scratch.sh(outside), before);
    for (stack, fs) in report["stacks"]
        .as_array()
        .unwrap()
        .iter()
        .zip(list.split(','))
    {
        let lacks = stack["cannot_hold"].to_string();
        assert!(
            stack["fs"] == fs && stack["differences"] == Value::Array(Vec::new()),
            "{stack:#}"
        );
        let log = row(stack, "files", "log");
        assert!(
            figure(log, "/share") > 0.2 && log["program"] == "dd",
            "{stack:#}"
        );
        // Each of the 200 syncs writes at least two sectors, or under cflashfs one frame.
        let least = if fs == "cflashfs" { 512.0 } else { 1024.0 };
        assert!(figure(stack, "/device_bytes") >= 200.0 * least, "{stack:#}");
        match fs {
            "vfat" => {
                for what in [
                    "hard",
                    "pipe",
                    "out",
                    "d/A",
                    "what?",
                    "owners",
                    "extended attributes",
                ] {
                    assert!(lacks.contains(what), "{what} {lacks}");
                }
            }
            _ => assert_eq!(lacks, "[]"),
        }
    }
    // A sync programs one to three pages of data and one for the inode, and a block has 62 or 63.
    assert!(
        (6.3..14.0).contains(&figure(&report, "/stacks/3/erases")),
        "{report:#}"
    );
    assert_eq!(scratch.sh("grep -c '<h3>Measured' page").trim(), "5");
}

#[test]
fn a_missing_guest_or_an_unfit_chip_is_named() {
    let scratch = Scratch::new();
    let ask =
        |flags| format!("FLASHLAB_GUEST=1 FLASHLAB_KERNEL=. flashlab life {flags} -- touch file");
    scratch.fails(&ask("--fs f2fs"), 1, "install the packages qemu-system-x86");
    scratch.fails(&ask("--fs ubifs --chip mlc-8k"), 1, "only SLC");
}

/// Those that were given a file in the scratch folder: a disk's server, or QEMU.
fn helpers(scratch: &Scratch) -> usize {
    let folder = scratch.path("tmp/flashlab-").display().to_string();
    let lines = fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(|it| fs::read(it.path().join("cmdline")).ok());
    lines
        .filter(|line| String::from_utf8_lossy(line).contains(&folder))
        .count()
}

#[test]
fn a_signal_leaves_no_mount_loop_device_or_guest() {
    let scratch = Scratch::new();
    scratch
        .sh("mkdir tmp; flashlab record rec -- dd if=/dev/zero of=log bs=1 count=3000 status=none");
    for (fs, signal) in [
        ("ext4", Signal::SIGINT),
        ("ubifs", Signal::SIGINT),
        ("ext4", Signal::SIGKILL),
    ] {
        let guest = if fs == "ubifs" {
            "FLASHLAB_GUEST=1"
        } else {
            ""
        };
        let running = scratch.start(&format!(
            "TMPDIR=$PWD/tmp {guest} exec flashlab life --fs {fs} --stands-for 1000h --recording rec"
        ));
        // The server lives for as long as its loop device does.
        wait_until("a helper", || helpers(&scratch) > 0);
        running.signal(signal);
        let outcome = running.finish();
        if signal == Signal::SIGINT {
            assert!(outcome.stderr.contains("interrupted"), "{outcome:?}");
            assert_eq!(
                fs::read_dir(scratch.path("tmp")).unwrap().count() + helpers(&scratch),
                0
            );
        }
        wait_until("the helper's end", || helpers(&scratch) == 0);
        assert!(
            !fs::read_to_string("/proc/mounts")
                .unwrap()
                .contains(scratch.path("tmp").to_str().unwrap())
        );
    }
}
