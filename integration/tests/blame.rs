//! flashstat on a live mount: the files and programs behind the wear, the years, and `--watch`.

use std::fs;
use std::io::Write;

use serde_json::Value;

use crate::harness::{Scratch, figure, wait_until};

const SMALL: &str = "--size 8M --chip slc-2k";
const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// The row of a file or a program.
#[track_caller]
pub fn row<'a>(report: &'a Value, list: &str, name: &str) -> &'a Value {
    let mut rows = report[list].as_array().unwrap().iter();
    let found = rows.find(|row| row["path"] == name || row["name"] == name);
    found.unwrap_or_else(|| panic!("no {name} in {:#}", report[list]))
}

#[test]
fn a_share_follows_the_cost_on_the_chip_and_not_the_bytes() {
    let scratch = Scratch::mounted(SMALL);
    scratch.sh("mkdir -p mnt/var/db; touch mnt/var/db/ticks");
    scratch.remount();
    scratch.sh(
        "dd if=/dev/urandom of=mnt/var/db/ticks bs=4 count=1000 oflag=dsync status=none
        head -c 2M <(yes 'all is well') > mnt/log; sync mnt/log
        head -c 128K /dev/urandom > noise
        cp noise mnt/draft; sync mnt/draft; mv mnt/draft mnt/final
        cp noise mnt/gone; sync mnt/gone; rm mnt/gone; sync mnt",
    );
    let report = scratch.stats("mnt");
    let (ticks, log) = (&report["files"][0], row(&report, "files", "log"));
    assert_eq!(ticks["path"], "var/db/ticks");
    assert_eq!([&ticks["bytes_written"], &ticks["syncs"]], [4000, 1000]);
    assert!(
        log["bytes_written"] == 2 << 20 && figure(log, "/share") < 0.1,
        "{log}"
    );
    for name in ["final", "gone"] {
        assert!(figure(row(&report, "files", name), "/flash_bytes") >= 131_072.0);
    }
    assert!(!report["files"].to_string().contains("draft"));
    assert_eq!(report["programs"][0]["name"], "dd");
    // The shell made the file, and then became this program.
    assert_eq!(row(&report, "programs", "head")["bytes_written"], 2 << 20);
    for list in ["files", "programs"] {
        let rows = report[list].as_array().unwrap().iter();
        let shares: Vec<_> = rows.map(|row| figure(row, "/share")).collect();
        assert!(shares.is_sorted_by(|a, b| a >= b));
        assert!((shares.iter().sum::<f64>() - 1.0).abs() < 1e-9);
    }
    assert!(scratch.sh("flashstat mnt").contains("var/db/ticks"));
    scratch.sh("cflashfs umount mnt");
    let report = scratch.stats("img");
    let gone = [
        &report["files"],
        &report["programs"],
        &report["life"]["years_left"],
    ];
    assert!(gone.iter().all(|value| value.is_null()));
    scratch.fails("flashstat img --files", 1, "not mounted");
}

#[test]
fn what_the_kernel_writes_back_counts_for_the_program_that_opened_the_file() {
    let scratch = Scratch::mounted(SMALL);
    scratch.sh("touch mnt/old; cflashfs umount mnt; cflashfs mount img mnt -o writeback
        for f in old new; do dd if=/dev/urandom of=mnt/$f bs=4K count=16 status=none; done; sync mnt/*");
    let report = scratch.stats("mnt");
    assert_eq!(row(&report, "programs", "dd")["bytes_written"], 128 << 10);
}

#[test]
fn names_go_only_to_the_owner_and_root_and_noblame_keeps_none() {
    let scratch = Scratch::mounted(SMALL);
    scratch.sh("echo a > mnt/secret; sync mnt/secret; cp $(command -v flashstat) .");
    let theirs = scratch.sh(&format!(
        "{NOBODY} ./flashstat img --json; {NOBODY} ./flashstat img"
    ));
    assert!(!theirs.contains("secret") && theirs.contains("\"files\": null"));
    assert!(theirs.contains("left at the rate"));
    scratch.fails(
        &format!("{NOBODY} ./flashstat img --files"),
        1,
        "owner and root",
    );
    scratch
        .sh("cflashfs umount mnt; cflashfs mount img mnt -o noblame; seq 9999 > mnt/f; sync mnt/f");
    let report = scratch.stats("mnt");
    assert!(report["files"].is_null() && figure(&report, "/life/years_left") > 0.0);
}

#[test]
fn a_mount_that_becomes_writable_gets_its_blame() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cflashfs format img {SMALL}; cflashfs mount img mnt -o ro
        cflashfs mount img mnt -o remount,rw; echo a > mnt/f"
    ));
    wait_until("the blame", || {
        scratch.stats("mnt")["files"][0]["path"] == "f"
    });
}

#[test]
fn a_files_name_stays_text_in_every_view() {
    let scratch = Scratch::mounted(SMALL);
    let all = scratch.sh(
        r#"f=mnt/$'=A1,"<b>\e[2J\n\u202e\xff'; echo a > "$f"; sync "$f"
        flashstat mnt; flashstat mnt --files; flashstat mnt --html page; cat page"#,
    );
    assert!(!all.contains(['\x1b', '\u{202e}']) && all.contains("&quot;&lt;b&gt;"));
    let csv = scratch.sh("flashstat mnt --files --csv");
    assert!(
        csv.lines()
            .nth(1)
            .unwrap()
            .starts_with(r#""'=A1,""<b>\u{1b}[2J\n"#),
        "{csv}"
    );
    let path = "=A1,\"<b>\x1b[2J\n\u{202e}\\xff";
    assert_eq!(scratch.stats("mnt")["files"][0]["path"], path);
}

#[test]
fn years_and_blame_since_a_snapshot_are_those_of_that_stretch() {
    let scratch = Scratch::mounted(SMALL);
    scratch.sh(
        "head -c 3M /dev/urandom > mnt/early; sync mnt/early; flashstat mnt --json > saved
        head -c 1M /dev/urandom > mnt/late; sync mnt/late",
    );
    for (arguments, period, top, blocks) in [
        ("mnt", "mount", "early", 32.0),
        ("mnt --since saved", "snapshot", "late", 8.0),
    ] {
        let report = scratch.stats(arguments);
        assert_eq!(
            [
                &report["life"]["rate"]["period"],
                &report["files"][0]["path"]
            ],
            [period, top]
        );
        let years = figure(&report, "/life/rate/seconds") / (365.0 * 86_400.0);
        let expected = years * figure(&report, "/life/erases_left") / blocks;
        let found = figure(&report, "/life/years_left") / expected;
        assert!((0.9..1.01).contains(&found), "{found}");
    }
}

#[test]
fn every_width_is_used_and_shows_a_bad_block() {
    let scratch = Scratch::mounted("--size 128M --chip slc-2k --bad-blocks 517 --sparse");
    scratch.sh("f=mnt/$(seq -s 界 50); head -c 2M /dev/urandom > $f; sync $f");
    for columns in [50, 64, 80, 110, 160, 200] {
        for view in [
            "",
            "--watch | head -24",
            "--watch --files --programs | head -8",
        ] {
            let text = scratch.sh(&format!("COLUMNS={columns} LINES=24 flashstat mnt {view}"));
            let widest = text.lines().map(console::measure_text_width).max();
            assert_eq!(widest, Some(columns), "{text}");
            let crossed = |line: &str| ["×·", "× ·", "·×"].iter().any(|cells| line.contains(cells));
            assert!(
                view.contains("files") || text.lines().take(12).any(crossed),
                "{text}"
            );
        }
    }
}

#[test]
fn watch_shows_rates_and_ends_on_q() {
    let scratch = Scratch::mounted(SMALL);
    let watch =
        scratch.start("mkfifo keys; exec script -qfec 'flashstat mnt --watch' frames <> keys");
    let frames = || fs::read_to_string(scratch.path("frames")).unwrap_or_default();
    wait_until("a frame", || frames().contains("0 B/s written"));
    scratch.sh("head -c 1M /dev/urandom > mnt/f");
    wait_until("a rate", || frames().contains("iB/s written"));
    scratch.sh("printf q > keys");
    assert_eq!(watch.finish().status, Some(0));
}

/// The erases of a mount on which `writers` take turns, and its report. A writer is the name of
/// its file, the bytes that it appends each time, and whether it then syncs.
fn wear_of(chip: &str, writers: &[(&str, usize, bool)]) -> (f64, Value) {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cflashfs format img --size 512M --chip {chip} --sparse; cflashfs mount img mnt -o commit=0,nohostsync"
    ));
    let create = |name| fs::File::create(scratch.path("mnt").join(name)).unwrap();
    let mut files: Vec<_> = writers.iter().map(|writer| create(writer.0)).collect();
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), vec![0; 1 << 20]);
    for _ in 0..200 {
        for (file, &(_, len, syncs)) in files.iter_mut().zip(writers) {
            rng.fill(&mut bytes[..len]);
            file.write_all(&bytes[..len]).unwrap();
            if syncs {
                file.sync_all().unwrap();
            }
        }
    }
    scratch.sh("sync mnt");
    let report = scratch.stats("mnt");
    (figure(&report, "/life/rate/erases"), report)
}

#[test]
fn on_any_cells_a_share_is_the_erases_that_vanish_without_its_writer() {
    let mut misses = Vec::new();
    for chip in ["slc-4k", "mlc-8k", "tlc-8k", "qlc-8k"] {
        for (synced, other) in [
            (40_000, ("bulk", 100_000, false)),
            (100, ("bulk", 100_000, false)),
            (40_000, ("log", 100, true)),
        ] {
            let (both, report) = wear_of(chip, &[("file", synced, true), other]);
            let caused = 1.0 - wear_of(chip, &[other]).0 / both;
            let share = figure(row(&report, "files", "file"), "/share");
            let case = format!("{chip}, {synced} beside {other:?}: {share:.2} for {caused:.2}");
            println!("{case}");
            misses.extend(((share - caused).abs() > 0.05).then_some(case));
        }
    }
    assert_eq!(misses, [""; 0]);
}
