//! `flashlab life`: its years, its blame and its budgets, and the walk-through in the manual.

mod cards;
mod kernel;
mod services;

use std::fs;

use serde_json::Value;

use crate::blame::row;
use crate::harness::{Scratch, figure};

const CHIP: &str = "--size 8M --chip slc-2k";

/// A device's program. It takes its rounds, and the parts to run in each.
const DEVICE: &str = r#"rounds=$1; shift
for round in $(seq $rounds); do for part; do case $part in
    log) seq -f "$round: sensor %g is well" 20000 > log; sync log ;;
    db) { echo 'create table if not exists reading(at, value);'
          seq -f "insert into reading values(%g, $round);" 20; } | sqlite3 db ;;
    tick) dd if=/dev/zero of=tick bs=2 count=60 oflag=dsync,append conv=notrunc status=none ;;
esac; done; done"#;

fn with_device() -> Scratch {
    let scratch = Scratch::new();
    fs::write(scratch.path("device"), DEVICE).unwrap();
    scratch
}

#[track_caller]
fn life(scratch: &Scratch, arguments: &str) -> Value {
    serde_json::from_str(&scratch.sh(&format!("flashlab life {CHIP} --json {arguments}"))).unwrap()
}

#[track_caller]
fn device(scratch: &Scratch, arguments: &str) -> Value {
    life(
        scratch,
        &format!("-o commit=0 --stands-for '1 day' -- sh $PWD/device {arguments}"),
    )
}

#[test]
fn each_files_share_is_what_its_part_costs_alone() {
    let (scratch, parts) = (with_device(), ["log", "db", "tick"]);
    let alone = parts.map(|part| figure(&device(&scratch, &format!("8 {part}")), "/erases"));
    let together = device(&scratch, "8 log db tick");
    for (part, erases) in parts.into_iter().zip(alone) {
        let rows = together["files"].as_array().unwrap().iter();
        let rows = rows.filter(|row| row["path"].as_str().unwrap().starts_with(part));
        let share: f64 = rows.map(|row| figure(row, "/share")).sum();
        let expected = erases / alone.iter().sum::<f64>();
        assert!(
            expected > 0.1 && (share - expected).abs() < 0.1,
            "{part}: {share}, and {expected} alone"
        );
    }
    assert_eq!(row(&together, "files", "tick")["bytes_written"], 960);
}

#[test]
fn twice_the_work_halves_the_years_and_the_same_work_repeats() {
    let scratch = with_device();
    let [once, again, twice] = [6, 6, 12].map(|n| device(&scratch, &format!("{n} log db tick")));
    let ratio = |a: &Value, b: &Value, key| figure(a, key) / figure(b, key);
    let (same, double) = (
        ratio(&once, &again, "/erases"),
        ratio(&once, &twice, "/years"),
    );
    assert!(
        (same - 1.0).abs() <= 0.01 && (1.8..=2.2).contains(&double),
        "{same} {double}"
    );
}

#[test]
fn compare_gives_less_life_for_twice_the_commits() {
    let scratch = with_device();
    let [once, twice] = [3, 6].map(|rounds| {
        let report = scratch.sh(&format!(
            "flashlab compare {CHIP} --code wpfa --ftl page --json -- sh $PWD/device {rounds} db"
        ));
        figure(
            &serde_json::from_str(&report).unwrap(),
            "/results/0/life_runs",
        )
    });
    assert!((1.8..=2.2).contains(&(once / twice)), "{once} {twice}");
}

#[test]
fn the_predicted_runs_are_about_those_that_wear_the_chip_out() {
    let run = "dd if=/dev/urandom of=tick bs=100 count=100 oflag=dsync status=none &&
        dd if=/dev/urandom of=picture bs=400K count=1 conv=fsync status=none";
    let scratch = Scratch::mounted(&format!("{CHIP} --endurance 10"));
    let predicted = figure(
        &life(
            &scratch,
            &format!("--endurance 10 --fill 80 -- sh -c '{run}'"),
        ),
        "/runs",
    );
    let real = scratch.sh(&format!(
        "cd mnt; head -c $(($(stat -fc '%a * %S' .) * 4 / 5)) /dev/urandom > cold
        runs=0; while {run}; do runs=$((runs + 1)); done; echo $runs"
    ));
    let real: f64 = real.trim().parse().unwrap();
    assert!(
        (predicted / real - 1.0).abs() <= 0.2,
        "{predicted} predicted, and {real} real"
    );
    let report = scratch.stats("mnt");
    assert!(report["life"]["worn_out"] == true && report["life"]["years_left"] == 0.0);
    assert!(scratch.sh("flashstat img").contains("worn out"));
}

#[test]
fn a_sped_up_run_costs_what_a_real_mount_does_at_the_real_pace() {
    let appends = |pause| format!("for i in $(seq 6); do echo $i >> log; sleep {pause}; done");
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cflashfs format img {CHIP}; cflashfs mount img mnt -o commit=1"
    ));
    scratch.sh("touch mnt/log; sync mnt; flashstat --json mnt > before");
    scratch.sh(&format!("cd mnt; {}", appends(2.3)));
    let real = figure(&scratch.stats("mnt --since before"), "/life/rate/erases");
    let command = format!("-o commit=1 -- sh -c '{}'", appends(0.0));
    let fast = life(&scratch, &format!("--stands-for 14s {command}"));
    let ratio = figure(&fast, "/erases") / real;
    assert!((0.7..=1.4).contains(&ratio), "{ratio}");
    assert_eq!(fast["years"], fast["years_low"]);
    for tool in ["life", "compare --code none --ftl page"] {
        let text = scratch.sh(&format!("flashlab {tool} {CHIP} {command}"));
        assert!(text.contains("If this run is sped up"), "{text}");
    }
}

#[test]
fn a_command_that_overwrites_a_large_file_is_counted_only_once_it_has_settled() {
    let scratch = Scratch::new();
    let chip = "--chip w25n01gv --size 8M --endurance 20";
    scratch.sh(r#"mkdir root; head -c 5600K /dev/urandom > root/big
        cat > run.py <<'END'
import os, random
big = os.open("big", os.O_WRONLY)
for _ in range(256):
    os.pwrite(big, os.urandom(2048), random.randrange(2800) * 2048)
os.fsync(big)
END"#);
    let ask = |flags| {
        format!("flashlab life {chip} --from root --json {flags} -- python3 -S $PWD/run.py")
    };
    let report: Value = serde_json::from_str(&scratch.sh(&ask("--repeat 32"))).unwrap();
    let real = scratch.sh(&format!(
        "cflashfs pack root img {chip} > /dev/null; cflashfs mount img mnt; cd mnt
        runs=0; while python3 -S ../run.py; do runs=$((runs + 1)); done; echo $runs"
    ));
    let ratio = figure(&report, "/runs") / real.trim().parse::<f64>().unwrap();
    assert!(
        report["settled"] == true && (0.8..=1.2).contains(&ratio),
        "{ratio} {report:#}"
    );
    scratch.fails(&ask("--repeat 2 --min-years 0"), 1, "has not settled");
}

#[test]
fn a_missed_budget_fails_and_names_the_top_file() {
    let scratch = with_device();
    let script =
        |flags| format!("flashlab life {CHIP} --stands-for 1h {flags} -- sh $PWD/device 4 tick");
    let text = scratch.sh(&script("--min-years 1 --max-erases 10 --html page"));
    assert!(text.contains("240 syncs of tick cause 100%"), "{text}");
    assert!(text.contains("is for cflashfs") && text.contains("--fs ext4 --card"));
    let page = fs::read_to_string(scratch.path("page")).unwrap();
    assert!(page.contains("240 syncs of tick") && page.contains("Erases over time"));
    for flags in ["--min-years 1e6", "--max-erases 0.5 --json"] {
        let outcome = scratch.fails(&script(flags), 1, "the top file is tick");
        assert!(outcome.stdout.contains("tick"));
    }
}

#[test]
fn the_command_finds_the_tree_and_the_chip_is_as_full_as_asked() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p root/etc; head -c 2M /dev/urandom > root/etc/old; touch -d 2020-01-01 root/etc/old");
    for (flags, fill) in [("", 0.25..0.45), ("--fill 80%", 0.79..0.82)] {
        let check = "sh -c 'test $(date -r etc/old +%Y) = 2020'";
        let report = life(&scratch, &format!("--from root {flags} -- {check}"));
        assert!(fill.contains(&figure(&report, "/fill")), "{report:#}");
        assert!(
            report["years"].is_null() && report["erases"] == 0.0,
            "{report:#}"
        );
    }
}

#[test]
fn bad_input_is_named_and_leaves_nothing() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tmp; echo true > w.sh");
    for (rest, status, cause) in [
        ("life --stands-for 0s -- true", 2, "some time"),
        ("life --stands-for 5 -- true", 2, "not a duration"),
        ("life --fill 100 -- true", 2, "from 0 to 99"),
        ("life --min-years nan -- true", 2, "a number"),
        ("life --from missing -- true", 1, "missing"),
        ("life -o rubbish -- true", 2, "not a mount option"),
        ("life -- false", 1, "false failed"),
        (
            "life -- dd if=/dev/urandom of=big bs=1M count=6",
            1,
            "ran out of room at big",
        ),
        ("life --fs btrfs -- true", 2, "ubifs, ext4"),
        ("life --card sd-32g -- true", 1, "--fs ext4"),
        (
            "life --fs ext4 --card sd-1t -- true",
            1,
            "emmc-8g and sd-32g",
        ),
        ("life --fs ext4 --amplification 0 -- true", 2, "a factor"),
        ("life --recording w.sh", 1, "not a recording"),
        ("life -- sh w.sh", 1, "where your w.sh is not"),
        (
            "compare --code none -- sh w.sh",
            1,
            "where your w.sh is not",
        ),
    ] {
        let (command, rest) = rest.split_once(' ').unwrap();
        let script = format!("TMPDIR=tmp flashlab {command} {CHIP} {rest}");
        assert!(
            !scratch
                .fails(&script, status, cause)
                .stdout
                .contains("--size")
        );
        assert_eq!(fs::read_dir(scratch.path("tmp")).unwrap().count(), 0);
    }
}

/// The blocks of one language in the walk-through.
fn blocks(language: &str) -> Vec<&'static str> {
    let parts = include_str!("../../../docs/lifetime.md")
        .split("```")
        .skip(1)
        .step_by(2);
    parts
        .filter_map(|part| part.strip_prefix(language))
        .collect()
}

/// Whether two lines have the same words, and figures as near as two kernels give them.
fn alike(page: &str, printed: &str) -> bool {
    // The simple controller's wear depends on where ext4 happens to put things.
    let margin = if page.starts_with("ext4") { 0.3 } else { 0.05 };
    let number = |word: &str| {
        word.trim_end_matches(['%', '×'])
            .replace(',', "")
            .parse::<f64>()
            .ok()
    };
    let same = |(page, printed)| match number(page).zip(number(printed)) {
        Some((page, printed)) => (page - printed).abs() <= margin * page + 0.5,
        None => page == printed,
    };
    let [page, printed] = [page, printed].map(|line| line.split_whitespace().collect::<Vec<_>>());
    page.len() == printed.len() && page.into_iter().zip(printed).all(same)
}

#[test]
fn the_walk_through_prints_what_its_page_shows() {
    let printed = Scratch::new().sh(&blocks("sh\n").concat());
    let shown = blocks("text\n").concat();
    assert!(shown.lines().count() > 5);
    let mut rest = printed.lines();
    for line in shown.lines().filter(|line| !line.is_empty()) {
        assert!(rest.any(|other| alike(line, other)), "{line}\n\n{printed}");
    }
}
