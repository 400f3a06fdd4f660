//! Traces from phones, boards and virtual machines, and the units that they leave open.

use super::Action::{Flush, Read, Trim, Write};
use super::format_tests::notes_under;
use super::tests::{read, requests};
use super::*;

/// 4 × 1,024 + 8 sectors are 2,101,248 bytes.
pub const PHONE: &str = "\
proces,device,rw_flag,sector,size,timestamp
camera-640,8388608,W,9000000,1024,52.001200
<...>-12,8388608,W,9001024,1024,52.004100
camera-640,8388608,W,9002048,1024,52.006000
camera-640,8388608,W,9003072,1024,52.008000
kworker/u16:1-7,8388608,W,400000,8,52.020000
";
pub const FTRACE: &str = "\
# tracer: nop
   mmcqd/0-58    [000] d..2    40.100200: block_rq_issue: 179,0 WS 4096 () 2048 + 8 [mmcqd/0]
    <idle>-0     [000] ..s2    40.102900: block_rq_complete: 179,0 WS () 2048 + 8 [0]
";
pub const SYSTOR: &str = "\
Timestamp,Response,IOType,LUN,Offset,Size
1456000000.25,0.000500,R,2,1048576,16384
1456000000.50,,,2,2097152,4096
1456000001.25,,W,3,4194304,8192
";

fn notes(text: &str) -> (String, Summary) {
    notes_under(text, Hints::default())
}

#[test]
fn a_phones_sizes_count_sectors_and_are_a_noted_guess_under_other_names() {
    let (note, found) = notes(PHONE);
    assert_eq!(
        (&*note, found.format, found.bytes_written),
        ("", Some(Format::Phone), 2_101_248)
    );
    let bare = PHONE.split_once('\n').unwrap().1;
    for text in [
        &PHONE.replace("rw_flag", "rw"),
        &PHONE.replace("rw_flag", "op"),
        bare,
    ] {
        let (note, found) = notes(text);
        assert_eq!(found.bytes_written, 2_101_248, "{text}");
        assert!(note.contains("guess. --size-unit"), "{note}");
    }
}

#[test]
fn every_guessed_unit_names_its_flag_and_the_flag_ends_the_guess() {
    let table = "op,offset,size\nwrite,3,2\n";
    let (note, found) = notes(table);
    assert!(
        note.contains("--address-unit") && note.contains("--size-unit"),
        "{note}"
    );
    assert_eq!(found.bytes_written, 2);
    let hints = Hints {
        address_unit: "sectors".parse().ok(),
        size_unit: "4K".parse().ok(),
        ..Hints::default()
    };
    let (note, found) = notes_under(table, hints);
    assert_eq!(
        (&*note, found.address_unit, found.bytes_written),
        ("", Some(512), 8192)
    );
    assert_eq!(notes("op,sector,size_bytes\nwrite,3,2\n").0, "");
    // Each request starts where the one before ends, if these are bytes.
    assert_eq!(
        notes("op,sector,size\nw,0,1024\nw,2,1024\n")
            .1
            .bytes_written,
        2048
    );
    assert!(Trace::new(FTRACE.as_bytes(), Path::new("t"), hints).is_err());
    assert!("0".parse::<Unit>().is_err());
}

#[test]
fn ftrace_counts_issued_requests_once_in_the_layout_of_any_kernel() {
    assert_eq!(requests(FTRACE), [(Some(0), Write, 1 << 20, 4096)]);
    let mixed = "\
cpus=2
  Web Content-9 (    9) [001] ..... 1.000000: block_rq_issue: 8,0 RA 8192 () 16 + 16 be,0,4 [Web Content]
  <idle>-0 [001] 1.000001: cpu_idle: state=1 cpu_id=1
  kworker/1:1H-5 [001] 1.000002: block_rq_requeue: 8,0 RA () 16 + 16 [0]
  kworker/1:1H-5 [001] 1.000003: block_rq_issue: 8,0 RA 8192 () 16 + 16 [kworker/1:1H]
 => blk_mq_start_request
  jbd2-7 [000] d..2 1.000004: block_rq_issue: 8,0 FF 0 () 18446744073709551615 + 0 [jbd2]
  jbd2-7 [000] d..2 1.000005: block_rq_issue: 8,0 WFS () 8 + 1 [jbd2]
CPU:0 [LOST 12 EVENTS]
  smartd-3 [000] .... 1.000006: block_rq_issue: 8,0 R 36 (12 00 00 00 24 00) 0 + 0 [smartd]
  fstrim 44 [000] 1.000007: block:block_rq_issue: 8,0 DS 4096 () 0 + 8 [fstrim]
";
    let expected = [
        (Some(0), Read, 8192, 8192),
        (Some(4000), Flush, 0, 0),
        (Some(5000), Write, 4096, 512),
        (Some(5000), Flush, 0, 0),
        (Some(7000), Trim, 0, 4096),
    ];
    assert_eq!(requests(mixed), expected);
    assert!(notes(mixed).0.contains("lost events"));
    assert!(
        notes(&FTRACE.replace("rq_issue", "rq_insert"))
            .0
            .contains("block_rq_issue enabled")
    );
    let error = read(FTRACE.replacen("+ 8", "", 1)).unwrap_err().to_string();
    assert!(error.contains("line 2: block_rq_issue must"), "{error}");
}

#[test]
fn a_systor_row_without_an_operation_is_skipped_with_a_note() {
    let expected = [
        (Some(0), Read, 1 << 20, 16_384),
        (Some(1_000_000_000), Write, 4 << 20, 8192),
    ];
    for text in [SYSTOR, SYSTOR.split_once('\n').unwrap().1] {
        let (note, found) = notes(text);
        assert_eq!(
            (requests(text), found.format),
            (expected.into(), Some(Format::Systor))
        );
        assert_eq!(note, "Rows that name no operation, and were skipped: 1.");
    }
}

#[test]
fn two_disks_count_in_full_whatever_their_major_numbers() {
    let text = "\
254,0 0 1 0.000001 77 Q W 64 + 8 [dd]
8,0 0 2 0.000002 77 Q W 2112 + 8 [dd]
254,0 0 3 0.000003 77 Q W 72 + 8 [dd]
8,0 0 4 0.000004 77 Q W 2120 + 8 [dd]
";
    let (note, found) = notes(text);
    assert_eq!((found.writes, found.repeats), (4, 0));
    assert!(note.contains("several devices"), "{note}");
}
