//! Whole replays of short traces, against figures that were worked out from the chip's timings.

use clap::Parser;
use serde_json::{Value, json};

use super::*;
use crate::Result;
use crate::code::CodeSpec;
use crate::ftl::Mapping;

#[derive(Parser)]
#[command(args_override_self = true)]
struct Line {
    #[command(flatten)]
    job: Job,
}

/// Replays `text` on a chip with the C-lash paper's timings.
fn try_replay(text: &str, flags: &str) -> Result<Findings> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let fixed = ["replay", "--chip=slc-2k", "--size=8M"];
    Line::parse_from(fixed.into_iter().chain(flags.split_whitespace()))
        .job
        .replay(&Source::Trace(file.path().into()))
}

fn replay(text: &str, flags: &str) -> Value {
    serde_json::to_value(try_replay(text, flags).unwrap()).unwrap()
}

fn column(found: &Value, key: &str) -> Value {
    let rows = found["results"].as_array().unwrap();
    rows.iter().map(|row| row[key].clone()).collect()
}

fn assert_near(value: &Value, expected: f64) {
    assert!(
        (value.as_f64().unwrap() - expected).abs() < 1e-6,
        "{value} is not {expected}"
    );
}

/// Two programs take 811.8 µs. The read arrives at 100 µs, waits 711.8 and takes 130.9. The last
/// write finds the chip idle, and reads the page that it partly covers: 130.9 + 405.9.
#[test]
fn a_request_waits_for_those_before_it() {
    let text = "0,0,4096,w,0\n0,0,2048,r,0.0001\n0,1,512,w,1\n";
    let found = replay(text, "--ftl ideal");
    let row = &found["results"][0];
    assert_near(&row["mean_response_us"], (811.8 + 842.7 + 536.8) / 3.0);
    assert_near(&row["mean_service_us"], (811.8 + 130.9 + 536.8) / 3.0);
    assert_near(&row["max_response_us"], 842.7);
    assert_near(&row["write_amplification"], 3.0 * 2048.0 / 4608.0);
    let totals = ["format", "reads", "writes", "bytes_read", "bytes_written"];
    let totals = totals.map(|key| found["trace"][key].clone());
    assert_eq!(json!(totals), json!(["spc", 1, 2, 2048, 4608]));
}

#[test]
fn without_times_no_request_waits() {
    let found = replay(
        "fio version 2 iolog\nf write 0 2048\nf read 0 2048\n",
        "--ftl fast",
    );
    assert_near(
        &found["results"][0]["mean_response_us"],
        (405.9 + 130.9) / 2.0,
    );
}

/// On a dirty chip, each flush of one page merges 63, erases the block and programs all 64.
#[test]
fn a_dirty_chip_costs_merges_and_its_preparation_is_not_counted() {
    let text = "fio version 2 iolog\n".to_owned() + &"f write 0 2048\nf sync 0 0\n".repeat(3);
    let row = &replay(&text, "--ftl c-lash --dirty")["results"][0];
    let costs = ["erases", "programs", "page_reads"].map(|key| row[key].clone());
    assert_eq!(json!(costs), json!([3, 3 * 64, 3 * 63]));
    assert_eq!(row["wear"]["max"], 3);
    // Three erases on one of 64 blocks: the variance is 9/64 - (3/64)^2.
    assert_near(&row["wear"]["stddev"], 567f64.sqrt() / 64.0);
    assert_eq!(replay(&text, "--ftl c-lash")["results"][0]["programs"], 3);
}

#[test]
fn every_scheme_reads_a_dirty_page_from_the_flash_until_it_is_trimmed() {
    let read = "fio version 2 iolog\nf read 2000000 1\n";
    let reads = |text: &str| column(&replay(text, "--dirty"), "page_reads");
    let (before, after) = (
        reads(read),
        reads(&read.replace("f read", "f trim 1998848 2048\nf read")),
    );
    for scheme in 0..6 {
        assert_eq!(
            before[scheme].as_u64(),
            after[scheme].as_u64().map(|n| n + 1),
            "{scheme}"
        );
    }
}

#[test]
fn an_empty_trace_has_no_means() {
    let found = replay("", "");
    assert_eq!(column(&found, "erases"), json!(vec![0; 6]));
    assert_eq!(
        column(&found, "mean_response_us"),
        json!(vec![Value::Null; 6])
    );
    assert!(!try_replay("", "").unwrap().to_string().contains("NaN"));
}

#[test]
fn codes_multiply_only_cflashfs_schemes_and_shrink_the_space_of_all() {
    let found = replay("0,0,512,w,0", "--ftl page,dftl,page --code none,wom");
    assert_eq!(column(&found, "ftl"), json!(["page", "page", "dftl"]));
    assert_eq!(column(&found, "code"), json!(["none", "wom", "none"]));
    // The WOM code stores two bits in three cells.
    assert!(found["chip"]["logical_bytes"].as_u64().unwrap() < (8 << 20) * 2 / 3);
}

/// 24 MiB go to an 8 MiB chip, so at least 16 MiB of blocks must be erased: 128.
#[test]
fn every_scheme_survives_a_scattered_unaligned_trace_that_overfills_the_chip() {
    let mut rng = fastrand::Rng::with_seed(1);
    let line = |n| format!("{},{},24576,w,{n}\n", rng.u8(..4), rng.u32(..));
    let text: String = (0..1024).map(line).collect();
    let found = replay(&text, "");
    let erases = column(&found, "erases");
    assert!(
        erases
            .as_array()
            .unwrap()
            .iter()
            .all(|n| n.as_u64() >= Some(128)),
        "{erases}"
    );
    assert!(found["fit"]["bytes_shared"].as_u64() > Some(0));
    assert_eq!(erases, column(&replay(&text, ""), "erases"));
}

#[test]
fn a_late_bad_line_or_an_impossible_capacity_gives_no_results() {
    let message = |text: &str, flags| try_replay(text, flags).err().unwrap().to_string();
    let text = "0,0,512,w,0\n".repeat(5000) + "0,0,512,w\n";
    assert!(message(&text, "").contains("line 5001: SPC has 5 fields"));
    assert!(message("", "--capacity 8M").contains("from 128 KiB to"));
}

#[test]
fn trimming_what_was_never_written_reads_next_to_nothing() {
    let text = "fio version 2 iolog\nf write 0 2048\nf trim 1048576 2147483648\n";
    for run in try_replay(text, "").unwrap().results {
        assert!(run.outcome.page_reads <= 4, "{}", run.ftl);
    }
}

#[test]
fn policies_multiply_only_the_schemes_with_the_cache() {
    // Block 0 is hot, while other blocks are written once. FIFO flushes it every time.
    let write = |block: u32| format!("f write {} 131072\n", block << 17);
    let round = |block| write(block) + "f read 0 2048\n" + &write(0);
    let text = "fio version 2 iolog\n".to_owned() + &(1..30).map(round).collect::<String>();
    let found = replay(
        &text,
        "--ftl c-lash,fast --cache-pages 64 --cache-policy LRU,fifo",
    );
    assert_eq!(column(&found, "cache_policy"), json!(["lru", "fifo", null]));
    let programs = column(&found, "programs");
    assert_eq!(programs[0], 30 * 64);
    assert!(programs[1].as_u64() > Some(35 * 64), "{programs}");
}

#[test]
fn the_report_saves_every_run_as_csv_and_as_a_bar() {
    let found = try_replay("0,0,4096,w,0\n", "--ftl page,ideal --code none,wpfa").unwrap();
    let folder = tempfile::tempdir().unwrap();
    found.report().save(&folder.path().join("new")).unwrap();
    let saved = |name| std::fs::read_to_string(folder.path().join("new").join(name)).unwrap();
    let csv = saved("replay.csv");
    assert!(csv.starts_with("ftl,code,cache_policy,erases,") && csv.lines().count() == 4);
    assert!(csv.contains("\nideal,none,,0,0,2,0,1.0,"), "{csv}");
    let svg = saved("replay-erases.svg");
    assert!(svg.contains("\npage, wpfa\n") && svg.contains("\nideal\n"));
}

/// The baselines cannot compress, and a trace has no data whose ratio would mean anything.
#[test]
fn cflashfs_schemes_do_not_compress() {
    let chip = Line::parse_from(["replay"]).job.experiment().unwrap().chip;
    let setup = Setup::new(chip, 1);
    for mapping in [Mapping::Page, Mapping::Block] {
        let plan = setup.plan(mapping, &CodeSpec::None).unwrap();
        assert_eq!(plan.label.compression.level(), None);
    }
}

/// The cache ends with pages of more blocks than there are spare ones.
#[test]
fn emptying_the_cache_costs_the_block_mapping_an_erase_for_each_block() {
    let text: String = (0..32)
        .map(|n| format!("0,{},2048,w,{n}\n", n * 256))
        .collect();
    let found = replay(&text, "--ftl c-lash,block --dirty");
    let erases = |run: usize| found["results"][run]["erases"].as_u64().unwrap();
    assert!(
        erases(0) == 32 && (32..=35).contains(&erases(1)),
        "{found:#}"
    );
}

/// One request in fifty programs ten pages of 405.9 µs, and the others one.
#[test]
fn the_99th_percentile_is_that_of_the_slow_requests_only_if_they_are_more_than_one_in_100() {
    let p99 = |fast: usize| {
        let round = "f write 0 2048\n".repeat(fast) + "f write 0 20480\n";
        let text = "fio version 2 iolog\n".to_owned() + &round.repeat(5);
        replay(&text, "--ftl ideal")["results"][0]["p99_response_us"]
            .as_f64()
            .unwrap()
    };
    assert!((p99(49) - 4059.0).abs() < 5.0 && (p99(199) - 405.9).abs() < 0.5);
}

#[test]
fn without_the_cache_every_write_reaches_the_flash() {
    let text = "0,0,2048,w,0\n".repeat(100);
    let programs = |flags: &str| {
        let found = try_replay(&text, &format!("--ftl page,block,c-lash {flags}")).unwrap();
        found.results.into_iter().map(|row| row.outcome.programs)
    };
    assert!(programs("").all(|programs| programs < 20));
    assert!(programs("--cache-pages 0").all(|programs| programs >= 100));
}

/// No scheme begins with more than four erased blocks.
#[test]
fn on_a_dirty_chip_every_scheme_erases_as_many_blocks_as_it_programs() {
    let mut rng = fastrand::Rng::with_seed(1);
    let text: String = (0..3000)
        .map(|n| format!("0,{},2048,w,{n}\n", 4 * rng.u32(..2000)))
        .collect();
    for row in try_replay(&text, "--dirty --capacity 4M").unwrap().results {
        let (erases, blocks) = (row.outcome.erases, row.outcome.programs / 64);
        assert!(
            erases > 40 && erases + 4 >= blocks,
            "{}: {erases} for {blocks}",
            row.ftl
        );
    }
}

#[test]
fn a_lowered_capacity_and_a_block_past_its_endurance_are_noted() {
    let notes = |text: &str, flags: &str| replay(text, flags)["notes"].to_string();
    assert!(notes("", "--ftl ideal --code none,wom").contains("wom lowers the capacity"));
    assert!(!notes("", "--ftl ideal --code none").contains("lowers"));
    let chip = tempfile::NamedTempFile::new().unwrap();
    let profile = crate::nand::Profile::built_in_text("slc-2k").unwrap();
    std::fs::write(&chip, profile.replace("100000", "50")).unwrap();
    // In place and without a cache, each write but the first erases the block.
    let flags = format!(
        "--ftl c-lash --cache-pages 0 --chip {}",
        chip.path().display()
    );
    let worn = |writes| notes(&"0,0,2048,w,0\n".repeat(writes), &flags).contains("endurance of 50");
    assert!(worn(52) && !worn(51));
}

#[test]
fn leaving_out_the_cold_blocks_changes_no_cost() {
    let chip = Line::parse_from(["replay", "--size=16M"])
        .job
        .experiment()
        .unwrap()
        .chip;
    let whole = Setup {
        dirty: true,
        ..Setup::new(chip, 56)
    };
    for scheme in [Scheme::Ideal, Scheme::Fast, Scheme::CLash] {
        let erases = |setup: &Setup| {
            let mut simulation = Simulation::new(setup, scheme, &CodeSpec::None).unwrap();
            let mut rng = fastrand::Rng::with_seed(1);
            for start in (0..20_000).map(|_| rng.u64(..20 * 64) * 4096) {
                let bytes = start..start + 4096;
                simulation
                    .serve(&Piece {
                        arrival: None,
                        action: Action::Write,
                        bytes,
                        last: true,
                    })
                    .unwrap();
            }
            simulation.erases() as f64
        };
        let reduced = whole.without_cold_blocks(scheme, 20);
        assert_eq!(reduced.chip.blocks, 28);
        assert!(
            (erases(&reduced) / erases(&whole) - 1.0).abs() < 0.01,
            "{scheme}"
        );
    }
}
