//! `flashlab compare`: its table, how it runs a command, and that it leaves nothing behind.

use std::fs;

use cflashfs::fuse::table;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{Scratch, wait_until};

/// The start of a script that runs it with `tmp` for its scratch images.
const COMPARE: &str = "mkdir -p tmp; TMPDIR=tmp exec flashlab compare --size 8M --chip slc-2k";
const ONE_RUN: &str = "--code none --ftl page";

#[track_caller]
fn assert_clean(scratch: &Scratch) {
    let tmp = scratch.path("tmp").canonicalize().unwrap();
    let mounts = table::mounts().unwrap();
    assert!(!mounts.iter().any(|mount| mount.dir.starts_with(&tmp)));
    assert_eq!(fs::read_dir(tmp).unwrap().count(), 0);
}

/// Waits for the end of the process whose id is in the file `pid`.
fn wait_until_gone(scratch: &Scratch) {
    let pid = fs::read_to_string(scratch.path("pid")).unwrap();
    let stat = || fs::read_to_string(format!("/proc/{}/stat", pid.trim()));
    wait_until("the command's child to end", || {
        stat().map_or(true, |stat| stat.contains(") Z "))
    });
}

#[test]
fn each_code_and_mapping_gets_a_row_with_the_commands_wear() {
    let scratch = Scratch::new();
    let report = scratch.sh(&format!(
        "{COMPARE} --code none,mfc:rate=2/3,states=4 --json -- sh -c 'echo noise
            for i in $(seq 40); do head -c 256K /dev/urandom > f; sync f; done'"
    ));
    let report: Value = serde_json::from_str(&report).unwrap();
    let results = report["results"].as_array().unwrap();
    let rows = results.iter().map(|row| [&row["code"], &row["ftl"]]);
    let asked = [
        ["none", "page"],
        ["none", "block"],
        ["mfc", "page"],
        ["mfc", "block"],
    ];
    assert_eq!(rows.collect::<Vec<_>>(), asked);
    assert!(results.iter().all(|row| row["bytes_written"] == 10 << 20));
    let figure = |row: usize, key: &str| results[row][key].as_f64().unwrap();
    // Without a code, 10 MiB take 80 blocks. MFC at this rate takes 4.5 times the space.
    assert!((78.0..120.0).contains(&figure(0, "erases")));
    assert!(figure(2, "write_amplification") > 4.0);
    assert!(figure(2, "capacity_bytes") < figure(0, "capacity_bytes") / 4.0);
    assert!(report["notes"].to_string().contains("The codes leave from"));
    assert_clean(&scratch);
}

#[test]
fn the_command_runs_in_the_mount_with_its_own_words_and_input() {
    let scratch = Scratch::new();
    let script = "#!/bin/sh\necho \"$(findmnt -nro FSTYPE -T .) [$1] $(cat)\"";
    fs::write(scratch.path("job"), script).unwrap();
    let output = scratch.sh(&format!(
        "chmod +x job; echo input > file; {COMPARE} --code none -- ./job '$HOME; *' < file"
    ));
    let line = "fuse.cflashfs [$HOME; *] input\n";
    assert!(output.starts_with(&line.repeat(2)), "{output}");
    assert!(output.contains("erases") && output.contains("none  block"));
}

#[test]
fn a_failed_run_is_marked_and_the_others_go_on() {
    let scratch = Scratch::new();
    let fill = "dd if=/dev/urandom of=f bs=1M count=3 status=none";
    let script = format!("{COMPARE} --code mfc,none --ftl page -- {fill}");
    let outcome = scratch.fails(&script, 1, "1 of 2 runs, first under mfc");
    let row = |code| {
        outcome
            .stdout
            .lines()
            .find(|row| row.trim().starts_with(code))
    };
    assert!(row("mfc").unwrap().contains("failed") && !row("none").unwrap().contains("failed"));
    assert_clean(&scratch);
}

#[test]
fn a_bad_command_or_choice_is_named_and_leaves_nothing() {
    let scratch = Scratch::new();
    for (rest, status, cause) in [
        ("-- no-such-program", 1, "no-such-program: No such file"),
        ("--code none,rot13 -- true", 2, "there is no code"),
        ("--ftl page,heap -- true", 2, "there is no mapping"),
        ("--code none,mfc:levels=200 -- echo ran", 1, "code mfc"),
        (
            "--code none -o powercut=3 -- sh -c 'seq 99999 > f'",
            1,
            "scratch mount",
        ),
    ] {
        let outcome = scratch.fails(&format!("{COMPARE} {rest}"), status, cause);
        assert_eq!(outcome.stdout, "");
        assert_clean(&scratch);
    }
}

#[test]
fn a_signal_ends_even_a_stubborn_command_and_cleans_up() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let scratch = Scratch::new();
        let compare = scratch.start(&format!(
            r#"{COMPARE} -- sh -c 'trap "" INT TERM; sleep 999 > f & echo $! > "$0"; wait' "$PWD/pid""#
        ));
        let pid = || fs::read(scratch.path("pid")).unwrap_or_default();
        wait_until("the command", || pid().ends_with(b"\n"));
        compare.signal(signal);
        let outcome = compare.finish();
        assert!(outcome.status == Some(1) && outcome.stderr.contains("interrupted"));
        assert_clean(&scratch);
        wait_until_gone(&scratch);
    }
}

#[test]
fn what_the_command_leaves_running_does_not_hold_the_mount() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        r#"{COMPARE} {ONE_RUN} -- sh -c 'sleep 999 > f & echo $! > "$0"' "$PWD/pid""#
    ));
    assert_clean(&scratch);
    wait_until_gone(&scratch);
}

#[test]
fn compression_and_auto_are_choices_and_the_table_goes_to_csv_and_plots() {
    let scratch = Scratch::new();
    let csv = scratch.sh(&format!(
        "{COMPARE} --code none,auto --compress none,zstd --csv --out results -- sh -c 'echo noise; seq 300000 > f'"
    ));
    assert_eq!(
        fs::read_to_string(scratch.path("results/compare.csv")).unwrap(),
        csv
    );
    let rows: Vec<Vec<_>> = csv.lines().map(|row| row.split(',').collect()).collect();
    let choices: Vec<_> = rows.iter().map(|row| row[..3].join(" ")).collect();
    // `auto` has no block mapping, which the default list includes.
    let expected = [
        "code ftl compress",
        "none page none",
        "none page zstd",
        "none block none",
        "none block zstd",
        "auto page none",
        "auto page zstd",
    ];
    assert_eq!(choices, expected);
    let column = rows[0].iter().position(|name| *name == "life runs");
    let life = |row: usize| rows[row][column.unwrap()].parse::<f64>().unwrap();
    assert!(life(2) > 2.0 * life(1), "{csv}");
    let plot = fs::read_to_string(scratch.path("results/compare-life.svg")).unwrap();
    assert!(plot.contains("auto with page mapping"));
    scratch.fails(
        &format!("{COMPARE} --code auto --ftl block -- true"),
        1,
        "page",
    );
}

/// A page has four steps of about 4,200 bits, so one page in 100 fails when one step in 400 does. By
/// Poisson's law that is at a mean of 0.26 errors for an ECC of 2 bits, and of 2.8 for 8. The rate
/// grows ten thousand times in 1,000 erases, so it gets there after 448 and 706.
#[test]
fn a_stronger_ecc_buys_the_life_that_the_error_rates_predict() {
    let scratch = Scratch::new();
    let csv = scratch.sh(
        "cflashfs chips slc-2k | sed 's/^endurance.*/endurance = 1000/' > part.toml
         printf 'error_rate_new = 1e-6\\nerror_rate_worn = 1e-2\\n' >> part.toml
         flashlab compare --size 8M --chip part.toml --code none --ftl page --ecc 2,8 --csv \
             -- dd if=/dev/urandom of=f bs=1M count=4 status=none",
    );
    let rows: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let column = |name| {
        let at = rows[0].iter().position(|heading| *heading == name).unwrap();
        [1, 2].map(|row| rows[row][at].parse::<f64>().unwrap())
    };
    let ([weak, strong], life) = (column("ecc erases"), column("life runs"));
    assert!(
        (weak - 448.0).abs() < 25.0 && (strong - 706.0).abs() < 25.0,
        "{csv}"
    );
    assert!((life[1] / life[0] - strong / weak).abs() < 0.05, "{csv}");
    assert!(column("seed") == [1.0; 2] && column("capacity_bytes")[0] > 4e6);
}
