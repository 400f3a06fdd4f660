//! What real services do: rotate logs, share an interpreter, run on, and fill the disk.

use serde_json::Value;

use super::{CHIP, life};
use crate::blame::row;
use crate::harness::{Scratch, figure};

#[track_caller]
fn hour(scratch: &Scratch, flags: &str, script: &str) -> Value {
    std::fs::write(scratch.path("script"), script).unwrap();
    life(
        scratch,
        &format!("--stands-for 1h {flags} -- sh $PWD/script"),
    )
}

#[test]
fn no_budget_passes_for_a_command_that_was_not_wholly_seen() {
    let scratch = Scratch::new();
    for (script, cause) in [
        ("true", "changed nothing"),
        ("date > here; date > $0/outside", "outside the folder"),
        ("date > here; sleep 60 &", "left"),
    ] {
        let ask = |budget| format!("flashlab life {CHIP} {budget} -- sh -c '{script}' $PWD");
        scratch.fails(&ask("--min-years 0"), 1, cause);
        assert!(scratch.sh(&ask("")).contains(cause));
    }
}

#[test]
fn a_daemon_is_run_for_its_duration() {
    let daemon = "sh -c '(while date >> log; do sleep 0.1; done) &'";
    let report = life(
        &Scratch::new(),
        &format!("--duration 1s --min-years 0 -- {daemon}"),
    );
    assert!(figure(&report, "/stands_for_seconds") >= 1.0 && report["files"][0]["path"] == "log");
}

#[test]
fn a_sync_of_the_filesystem_costs_what_one_of_the_file_does() {
    let scratch = Scratch::new();
    let [whole, one, none] = ["sync -f .", "sync log", ":"].map(|sync| {
        hour(
            &scratch,
            "-o commit=0",
            &format!("for n in $(seq 40); do echo $n >> log; {sync}; done"),
        )
    });
    assert_eq!(row(&whole, "files", "log")["syncs"], 40);
    let [whole, one, none] = [whole, one, none].map(|report| figure(&report, "/erases"));
    assert!(
        (whole / one - 1.0).abs() < 0.1 && whole > 4.0 * none,
        "{whole} {one} {none}"
    );
}

#[test]
fn only_files_that_go_on_growing_fill_the_disk() {
    let scratch = Scratch::new();
    let grows = hour(&scratch, "--fill 0", "head -c 10K /dev/urandom >> log");
    scratch.sh(&format!("cflashfs format img {CHIP}"));
    let days = figure(&scratch.stats("img"), "/capacity_bytes") / 10240.0 / 24.0;
    assert!(
        (figure(&grows, "/days_until_full") / days - 1.0).abs() < 0.05,
        "{grows:#}"
    );
    for script in [
        "head -c 10K /dev/urandom > state",
        "seq $((1000 + $$ % 99)) > new; mv new state",
        "touch log; mv log old; seq 1000 >> log",
    ] {
        let flags = if script.contains("old") {
            "--repeat 4"
        } else {
            ""
        };
        assert!(
            hour(&scratch, flags, script)["days_until_full"].is_null(),
            "{script}"
        );
    }
}

#[test]
fn a_log_that_rotates_under_new_names_is_blamed_by_its_folder() {
    let scratch = Scratch::new();
    let service = r#"exec python3 -S - <<'END'
import os
os.makedirs("log/meter", exist_ok=True)
for n in range(1200):
    open("log/meter/current", "wb").write(os.urandom(3000))
    os.rename("log/meter/current", f"log/meter/@{n}")
    if n >= 4: os.remove(f"log/meter/@{n - 4}")
    if n % 10 == 0: open("settings.xml", "wb").write(os.urandom(3000))
END"#;
    let report = hour(&scratch, "--repeat 1", service);
    let top = &report["folders"][0];
    assert!(
        top["path"] == "log/meter" && figure(top, "/share") > 0.8,
        "{top}"
    );
    assert!(
        report["advice"]
            .as_str()
            .unwrap()
            .contains("log/meter in RAM")
    );
}

#[test]
fn scripts_that_share_an_interpreter_have_rows_of_their_own() {
    let scratch = Scratch::new();
    scratch.sh(r#"for name in meter backup; do echo "open('$name.out', 'w').write('x' * 999)" > $name.py; done"#);
    let here = scratch.path("").display().to_string();
    let report = hour(
        &scratch,
        "",
        &format!("python3 {here}meter.py & python3 {here}backup.py; wait"),
    );
    for name in ["meter", "backup"] {
        let program = format!("python3 {name}.py");
        assert_eq!(row(&report, "programs", &program)["bytes_written"], 999);
        assert_eq!(
            row(&report, "files", &format!("{name}.out"))["program"],
            *program
        );
    }
}

const ROWS: &str = "seq -f 'insert into t values(%g);' 30";

#[test]
fn sqlite_is_told_which_mode_to_try_and_each_transaction_is_one_burst() {
    let scratch = Scratch::new();
    for (pragmas, advice) in [
        ("journal_mode=delete", "journal_mode=WAL"),
        ("journal_mode=truncate", "journal_mode=WAL"),
        ("journal_mode=wal", "PRAGMA synchronous=NORMAL"),
        (
            "journal_mode=wal; pragma synchronous=normal",
            "more rows into each transaction",
        ),
    ] {
        let script = format!("(echo 'pragma {pragmas}; create table t(n);'; {ROWS}) | sqlite3 db");
        let report = hour(&scratch, "--repeat 1", &script);
        assert!(
            report["advice"].as_str().unwrap().contains(advice),
            "{report:#}"
        );
        // Opening and closing the database are a few more.
        assert!(
            (30.0..40.0).contains(&figure(&report, "/bursts")),
            "{report:#}"
        );
    }
}

#[test]
fn flashstat_names_the_folder_the_writer_and_the_mode_to_try() {
    let scratch = Scratch::mounted(CHIP);
    scratch.sh(&format!(
        "mkdir mnt/var; (echo 'create table t(n);'; {ROWS}) | sqlite3 mnt/var/db"
    ));
    let report = scratch.stats("mnt");
    assert!(figure(row(&report, "folders", "var"), "/share") > 0.9);
    assert_eq!(row(&report, "files", "var/db")["program"], "sqlite3");
    assert!(scratch.sh("flashstat mnt --folders").contains("var"));
    assert!(scratch.sh("flashstat mnt").contains("journal_mode=WAL"));
    assert!(
        scratch
            .sh("flashstat mnt --html page; cat page")
            .contains("journal_mode=WAL")
    );
}
