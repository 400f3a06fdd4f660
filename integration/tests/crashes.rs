//! Killed daemons, cuts, a full host disk and a worn-out chip, through real mounts.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::{Scratch, figure, wait_until};

/// The nth record of the log: of a length and content that follow from n.
fn record(number: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number);
    let mut bytes = vec![
        0;
        if number.is_multiple_of(16) {
            9000
        } else {
            rng.usize(1..300)
        }
    ];
    rng.fill(&mut bytes);
    bytes
}

/// Appends records to `log` and replaces `count`, until something fails. Gives how many were synced.
fn write_until_failure(dir: &Path, started: impl Fn()) -> u64 {
    let mut synced = 0;
    let _: io::Result<()> = (|| {
        let mut log = File::create(dir.join("log"))?;
        loop {
            log.write_all(&record(synced))?;
            fs::write(dir.join("draft"), (synced + 1).to_string())?;
            fs::rename(dir.join("draft"), dir.join("count"))?;
            log.sync_all()?;
            synced += 1;
            started();
        }
    })();
    synced
}

fn verify_log(dir: &Path, synced: u64) {
    if synced > 0 {
        let count: u64 = fs::read_to_string(dir.join("count"))
            .unwrap()
            .parse()
            .unwrap();
        assert!(
            (synced..=synced + 1).contains(&count),
            "{count} records of {synced}"
        );
        let (log, all) = (
            fs::read(dir.join("log")).unwrap(),
            (0..=count).flat_map(record).collect::<Vec<u8>>(),
        );
        assert!(all.starts_with(&log) && log.len() >= all.len() - record(count).len());
    }
}

#[test]
fn two_hundred_kills_lose_nothing_that_was_acknowledged() {
    let mut rng = fastrand::Rng::with_seed(1);
    let formats = [
        "--size 8M --chip slc-2k",
        "--size 8M --chip slc-2k --ftl block",
        "--size 32M --code mfc",
        "--size 32M --chip mlc-8k",
    ];
    for (flags, mode) in formats.into_iter().zip(["delete", "wal", "wal", "delete"]) {
        let scratch = Scratch::mounted(flags);
        scratch.sh(&format!("sqlite3 mnt/db 'pragma journal_mode={mode}; create table t(n integer primary key, b)'; cflashfs umount mnt"));
        let insert = "insert into t values (null, randomblob(2000)); delete from t where n <= last_insert_rowid() - 100; select max(n) from t;";
        for round in 0..50 {
            let daemon = scratch.start_daemon("commit=1");
            let sqlite = scratch.start(&format!("{{ echo 'pragma synchronous=extra;'; yes '{insert}'; }} | stdbuf -oL sqlite3 -bail mnt/db > rows"));
            let (dir, started) = (
                scratch.path("mnt"),
                std::sync::atomic::AtomicBool::new(false),
            );
            let synced = std::thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    write_until_failure(&dir, || {
                        started.store(true, std::sync::atomic::Ordering::Relaxed)
                    })
                });
                let busy = || {
                    started.load(std::sync::atomic::Ordering::Relaxed)
                        && fs::metadata(scratch.path("rows")).is_ok_and(|rows| rows.len() > 0)
                };
                wait_until("both writers", || busy() || writer.is_finished());
                std::thread::sleep(Duration::from_micros(rng.u64(..60_000)));
                daemon.signal(Signal::SIGKILL);
                writer.join().unwrap()
            });
            daemon.finish();
            sqlite.finish();
            let found = scratch.sh("cflashfs check img >&2; cflashfs mount img mnt; sqlite3 mnt/db 'pragma integrity_check; select max(n) from t'; tail -1 rows; rm rows");
            let [check, stored, acknowledged] = found.lines().collect::<Vec<_>>()[..] else {
                panic!("{found}")
            };
            assert!(
                synced > 0
                    && check == "ok"
                    && stored.parse::<u64>().unwrap() >= acknowledged.parse().unwrap(),
                "{flags}, round {round}: {found}"
            );
            verify_log(&dir, synced);
            scratch.sh("cflashfs umount mnt");
        }
    }
}

#[test]
fn the_powercut_option_fails_all_io_and_the_next_mount_has_what_was_synced() {
    for (chip, code) in ["slc-4k", "slc-2k", "mlc-8k"]
        .into_iter()
        .flat_map(|chip| [(chip, "wpfa"), (chip, "mfc"), (chip, "lilifcwa")])
    {
        let scratch = Scratch::new();
        scratch.sh(&format!(
            "cflashfs format img --size 96M --chip {chip} --code {code}"
        ));
        for cut in [1, 4, 37, 500] {
            scratch.sh(&format!("cflashfs mount img mnt -o powercut={cut}"));
            let synced = write_until_failure(&scratch.path("mnt"), || ());
            scratch.fails("mkdir mnt/new", 1, "Input/output error");
            scratch.fails(
                "cflashfs umount mnt",
                1,
                "changes since its last commit are lost",
            );
            scratch.sh("cflashfs check img; cflashfs mount img mnt");
            assert!(cut < 500 || synced > 10);
            verify_log(&scratch.path("mnt"), synced);
            scratch.sh("cflashfs umount mnt");
        }
    }
}

#[test]
fn a_full_host_disk_gives_errors_and_keeps_what_was_synced() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("inside"),
        "mount -t tmpfs -o size=24M none host; trap 'umount -lq mnt || true' EXIT
         if cflashfs format host/img --size 64M 2> refusal; then exit 1; fi
         cflashfs format host/img --size 64M --sparse; cflashfs mount host/img mnt 2> log
         head -c 4M /dev/urandom | tee want > mnt/kept; sync mnt/kept
         if head -c 40M /dev/urandom > mnt/large 2> errors; then exit 1; fi
         if sync mnt/large 2>> errors; then exit 1; fi
         cat /dev/zero > host/rest || true
         ls mnt; cflashfs umount mnt || true; cflashfs check host/img; flashstat host/img
         cflashfs mount host/img mnt; cmp want mnt/kept; cflashfs umount mnt
         mount -o remount,size=100M host; cflashfs mount host/img mnt; head -c 20M /dev/urandom > mnt/large; cflashfs umount mnt",
    )
    .unwrap();
    scratch.sh("mkdir host; unshare --mount bash -e inside; grep -q 'choose a smaller --size, or --sparse' refusal");
    let [errors, log] = ["errors", "log"].map(|name| scratch.sh(&format!("cat {name}")));
    assert_eq!(errors.matches("Input/output error").count(), 2, "{errors}");
    assert!(log.contains("the host's disk is full"), "{log}");
}

#[test]
fn a_chip_with_an_endurance_of_50_wears_out_and_keeps_every_file() {
    let scratch = Scratch::mounted("--size 8M --chip slc-2k --endurance 50");
    scratch.sh("cp -r /usr/include/netinet mnt/; head -c 1M /dev/urandom > want");
    scratch.fails(
        "while cp want mnt/draft && mv mnt/draft mnt/hot && sync mnt; do :; done; exit 1",
        1,
        "Read-only file system",
    );
    let mounted = scratch
        .start("cflashfs umount mnt; cflashfs check img; cflashfs mount img mnt")
        .finish();
    assert!(
        mounted.status == Some(0) && mounted.stderr.contains("the chip is worn out"),
        "{mounted:?}"
    );
    scratch.sh("diff -r /usr/include/netinet mnt/netinet; cmp want mnt/hot");
    scratch.fails("touch mnt/new", 1, "Read-only file system");
    assert!(figure(&scratch.stats("img"), "/wear/mean") > 40.0);
}

#[test]
fn errors_beyond_the_ecc_give_eio_and_check_names_the_file() {
    let scratch = Scratch::mounted("--size 16M --code none --compress none");
    scratch.sh("mkdir mnt/dir; yes needle | head -c 8K > mnt/dir/hurt || true; echo fine > mnt/whole; cflashfs umount mnt");
    let (mut image, needle) = (
        fs::read(scratch.path("img")).unwrap(),
        b"needle\nneedle".map(|byte| !byte),
    );
    let at = image
        .windows(needle.len())
        .position(|window| window == needle)
        .unwrap();
    image[at..at + 20].fill(0);
    fs::write(scratch.path("img"), &image).unwrap();
    let report = scratch
        .fails("cflashfs check img", 1, "img is damaged")
        .stdout;
    assert!(
        report.starts_with("/dir/hurt: its data at byte 0 is unreadable")
            && report.lines().count() == 1,
        "{report}"
    );
    assert!(fs::read(scratch.path("img")).unwrap() == image);
    assert_eq!(
        scratch.sh("cflashfs mount img mnt; cat mnt/whole"),
        "fine\n"
    );
    scratch.fails("cat mnt/dir/hurt", 1, "Input/output error");
    scratch.sh("rm mnt/dir/hurt");
    scratch.remount();
}
