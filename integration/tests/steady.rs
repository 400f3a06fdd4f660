//! `flashlab replay` as a researcher uses it: steady states against theory and against an
//! independent simulation, sweeps, intervals and cards.

use serde_json::Value;

use crate::harness::Scratch;

fn replay(flags: &str) -> Value {
    serde_json::from_str(&Scratch::new().sh(&format!("flashlab replay --json {flags}"))).unwrap()
}

fn column(found: &Value, key: &str) -> Vec<f64> {
    let rows = found["results"].as_array().unwrap().iter();
    rows.map(|row| {
        row.pointer(&format!("/{key}"))
            .and_then(Value::as_f64)
            .expect(key)
    })
    .collect()
}

#[track_caller]
fn assert_within(percent: f64, found: &[f64], expected: &[f64]) {
    let near = |(found, expected): (&f64, &f64)| (found / expected - 1.0).abs() * 100.0 <= percent;
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(near),
        "{found:?} is not within {percent}% of {expected:?}"
    );
}

#[test]
fn fifo_under_uniform_writes_follows_the_closed_form() {
    let found = replay("--workload uniform --steady --size 128M --gc fifo --spare 7,15,28");
    // Of 512 blocks, collection keeps two free.
    let closed_form = |capacity: &f64| {
        let ratio = 510.0 * f64::from(256 << 10) / capacity;
        let live = (0..10_000).fold(0.0, |u: f64, _| (-(1.0 - u) * ratio).exp());
        1.0 / (1.0 - live)
    };
    let expected: Vec<f64> = column(&found, "capacity_bytes")
        .iter()
        .map(closed_form)
        .collect();
    assert_within(2.0, &column(&found, "spare_percent"), &[7.0, 15.0, 28.0]);
    assert_within(3.0, &column(&found, "write_amplification"), &expected);
}

/// The figures are those of a simulation that shares no code with this one.
#[test]
#[allow(clippy::approx_constant, reason = "3.14 is an amplification")]
fn greedy_matches_an_independent_simulation_and_cost_benefit_beats_it_under_skew() {
    let sweep = |flags: &str| {
        let found = replay(&format!(
            "--steady --size 128M --capacity 104M,96M,80M {flags}"
        ));
        column(&found, "write_amplification")
    };
    assert_within(
        2.0,
        &sweep("--workload uniform --gc greedy"),
        &[2.80, 2.16, 1.54],
    );
    let skewed = sweep("--workload skew:80/20 --gc greedy,cost-benefit");
    let (greedy, by_benefit) = skewed.split_at(3);
    assert_within(2.0, greedy, &[3.14, 2.49, 1.84]);
    assert!(
        by_benefit.iter().zip(greedy).all(|(a, b)| *a < 0.8 * b),
        "{skewed:?}"
    );
}

#[test]
fn a_sweep_has_intervals_in_its_table_and_plot_and_each_row_repeats_from_its_command() {
    let scratch = Scratch::new();
    let text = scratch.sh(
        "flashlab replay --workload zipf:0.9,size=8K,reads=20 --steady --size 16M --gc greedy,fifo \
         --capacity 10M,12M --seed 7 --seeds 3 --json --out out",
    );
    let found: Value = serde_json::from_str(&text).unwrap();
    let row = &found["results"][3];
    assert_eq!(
        (&row["gc"], &row["capacity_bytes"]),
        (&"fifo".into(), &(12 << 20).into())
    );
    let seeds = [0, 1, 2].map(|n| row["runs"][n]["write_amplification"].as_f64().unwrap());
    let mean = seeds.iter().sum::<f64>() / 3.0;
    let deviation = (seeds.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 2.0).sqrt();
    let stated =
        ["write_amplification", "write_amplification_ci95"].map(|key| column(&found, key)[3]);
    assert_within(0.1, &stated, &[mean, 4.303 * deviation / 3f64.sqrt()]);

    let command = row["command"]
        .as_str()
        .unwrap()
        .replace("replay", "replay --json");
    let again: Value = serde_json::from_str(&scratch.sh(&command)).unwrap();
    assert_eq!(&again["results"][0], row);
    assert!(
        scratch
            .sh("tail -1 out/replay.csv")
            .contains(row["command"].as_str().unwrap())
    );
    // Three strokes for each of the first curve's two points.
    let plot = scratch.sh("cat out/replay-amplification.svg");
    assert_eq!(
        plot.matches(r##"stroke="#0072B2" stroke-width="1""##)
            .count(),
        6
    );
}

#[test]
fn with_three_percent_spare_the_baselines_run_and_cflashfs_is_left_out_or_refused() {
    let flags = "--workload uniform:total=4M --dirty --size 128M --spare 3";
    let found = replay(flags);
    assert_eq!(column(&found, "erases").len(), 4);
    assert!(
        found["notes"]
            .to_string()
            .contains("Left out: page under wpfa offers at most")
    );
    let scratch = Scratch::new();
    scratch.fails(
        &format!("flashlab replay {flags} --ftl page,ideal"),
        1,
        "offers at most",
    );
    scratch.fails(
        &format!("flashlab replay {flags} --ftl fast --gc fifo"),
        1,
        "have a collector",
    );
    scratch.fails("flashlab replay --workload skew:80", 2, "skew:80/20");
    scratch.fails(
        "flashlab replay - --steady < /dev/null",
        1,
        "writes nothing",
    );
}

#[test]
fn dftls_translation_blocks_wear_like_the_others() {
    let found =
        replay("--workload uniform:total=512M --dirty --ftl dftl --size 128M --capacity 96M");
    let [worst, mean] = ["wear/max", "wear/mean"].map(|key| column(&found, key)[0]);
    assert!(
        mean > 10.0 && worst < 1.5 * mean,
        "{worst} at a mean of {mean}"
    );
}

#[test]
fn cflashfs_page_mapping_takes_the_collector_too() {
    let found = replay(
        "--workload skew:90/10,total=48M --dirty --size 16M --ftl page --gc fifo,cost-benefit",
    );
    let amplification = column(&found, "write_amplification");
    assert!(
        amplification[1] < 0.9 * amplification[0],
        "{amplification:?}"
    );
}

/// A block of 4 MiB every second costs any controller one erase a second. The card has 2,048
/// blocks of 3,000 erases, which last 6,144,000 seconds.
#[test]
fn a_card_lasts_as_long_as_its_erases_at_the_traces_pace() {
    let scratch = Scratch::new();
    let text = scratch.sh(
        "(echo time_s,op,sector,sectors; for n in 0 1 2 3; do echo $n,W,$((n * 8192)),8192; done) > t
         flashlab replay t --card emmc-8g --json",
    );
    let years = 6_144_000.0 / (365.25 * 86_400.0);
    assert_within(
        1.0,
        &column(&serde_json::from_str(&text).unwrap(), "years"),
        &[years; 2],
    );
    scratch.fails(
        "flashlab replay --workload uniform --card emmc-8g",
        1,
        "iops=",
    );
    scratch.fails(
        "echo 'op,sector,sectors\nW,0,8' | flashlab replay - --card sd-32g",
        1,
        "no times",
    );
}

#[test]
fn another_crates_collector_beats_greedy_in_a_replay_and_serves_a_mount() {
    // Cargo has built the example with these tests, unless they were picked by name.
    let printed = Scratch::new().sh(&format!(
        "(cd '{}'; '{}' build --quiet --locked --example collector)
         \"$(dirname \"$(type -P cflashfs)\")/examples/collector\" out | tail -1
         cflashfs check out/frequent.img > /dev/null
         tail -3 out/replay.csv | cut -d, -f8",
        env!("CARGO_MANIFEST_DIR"),
        env!("CARGO")
    ));
    let numbers = printed
        .split_whitespace()
        .filter_map(|word| word.parse().ok());
    let [choices, greedy, _, own] = numbers.collect::<Vec<f64>>()[..] else {
        panic!("{printed}");
    };
    assert!(choices > 0.0 && own < 0.9 * greedy, "{printed}");
}
