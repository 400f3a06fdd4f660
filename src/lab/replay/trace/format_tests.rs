//! Telling formats apart, tables with a header, repeated events, and notes.

use std::io::Cursor;

use super::Action::{Flush, Read, Trim, Write};
use super::format::SECOND;
use super::tests::{read, read_as, requests};
use super::*;

pub const TENCENT: &str = "\
1700000000,2048,32,0,4100
1700000000,655360,8,1,4101
1700000002,720000000,128,1,4100
";
pub const ALIBABA: &str = "\
7,R,1048576,16384,1600000000000000
9,W,335544320,4096,1600000000000000
7,W,368640000000,65536,1600000002000000
";
pub const FIU: &str = "\
89000000000 41 nfsd 2048 32 R 6 0 0123456789abcdef0123456789abcdef
89000000000 42 kjournald 655360 8 W 6 1 0123456789abcdef0123456789abcdef
91000000000 41 nfsd 720000000 128 W 6 0 0123456789abcdef0123456789abcdef
";
pub const TABLE: &str = "\
time,op,size,lbn
5,28,16384,2048
5,2a,4096,655360
7,2a,65536,720000000
";
/// What each of them holds.
const REQUESTS: [(Option<u64>, Action, u64, u64); 3] = [
    (Some(0), Read, 1 << 20, 16_384),
    (Some(0), Write, 320 << 20, 4096),
    (Some(2 * SECOND), Write, 368_640_000_000, 65_536),
];

fn format_of(text: &str) -> Format {
    read(text).unwrap().1.format.unwrap()
}

fn notes(text: &str, time_unit: Option<TimeUnit>) -> (String, Summary) {
    notes_under(
        text,
        Hints {
            time_unit,
            ..Hints::default()
        },
    )
}

pub fn notes_under(text: &str, hints: Hints) -> (String, Summary) {
    let mut trace = Trace::new(Cursor::new(text.to_owned()), Path::new("t"), hints).unwrap();
    while trace.read().unwrap().is_some() {}
    (trace.notes().join("\n"), trace.summary())
}

#[test]
fn cloud_traces_are_read_in_their_own_units_with_or_without_a_header() {
    let cases = [
        (
            TENCENT,
            Format::Tencent,
            "Timestamp,Offset,Size,IOType,VolumeID\n",
        ),
        (
            ALIBABA,
            Format::Alibaba,
            "device_id,opcode,offset,length,timestamp\n",
        ),
        (
            FIU,
            Format::Fiu,
            "time pid process sector sectors op major minor hash\n",
        ),
    ];
    for (text, format, header) in cases {
        for text in [text, &format!("{header}{text}")] {
            assert_eq!((requests(text), format_of(text)), (REQUESTS.into(), format));
            let all = read(text).unwrap().0;
            assert!(all[0].device == all[2].device && all[0].device != all[1].device);
        }
    }
    assert_eq!(requests(FIU.replace("kjournald", "Web Content")), REQUESTS);
}

#[test]
fn five_numbers_are_told_apart_by_the_evidence_or_refused() {
    assert_eq!(
        format_of(&TENCENT.replace("170000000", "")),
        Format::Tencent
    );
    assert_eq!(format_of("7 0 16 1 0\n9 0 24 1 1\n"), Format::Disksim);
    assert_eq!(format_of("7,0,16,1,0\n9,0,24,8,1\n"), Format::Disksim);
    let both = "7,0,16,1,0\n9,0,24,1,1\n";
    let error = read(both).unwrap_err().to_string();
    assert!(
        error.contains("--format disksim") && error.contains("--format tencent"),
        "{error}"
    );
    assert_eq!(
        read_as(Cursor::new(both), Some(Format::Tencent))
            .unwrap()
            .1
            .bytes_written,
        40 * 512
    );
    assert_eq!(
        format_of(&format!("time,device,sector,size,flags\n{both}")),
        Format::Disksim
    );
    assert_eq!(
        format_of(&format!("Timestamp,Offset,Size,IOType,VolumeID\n{both}")),
        Format::Tencent
    );
    // One bad line does not turn the file into DiskSim.
    let error = read(TENCENT.repeat(3) + "1700000003,4096,8,2,4100\n")
        .unwrap_err()
        .to_string();
    assert!(error.contains("line 10: the operation is \"2\""), "{error}");
}

#[test]
fn a_header_gives_a_table_its_order_and_its_units() {
    let tables = [
        TABLE,
        &format!("# {TABLE}"),
        "Offset (bytes),I/O,RW,Length,Time (ms)\n1048576,\"a,b\",R,16384,0\n335544320,c,W,4096,0\n368640000000,,W,65536,2000\n",
        "dev,is_write,start_sector,sectors,ts\nsda,0,2048,32,1\nsdb,1,655360,8,1\nsda,true,720000000,128,3\n",
        "time,op,lba,size\n1700000000000,read,2048,32\n1700000000000,write,655360,8\n1700000002000,write,720000000,128\n",
        "disk,op,offset,size,time\n0,R,1048576,16384,1\n0,W,335544320,4096,1\n0,W,368640000000,65536,3\n",
        "time,device,lba,size,op\n5,0,2048,16384,28\n5,0,655360,4096,2a\n7,0,720000000,65536,2a\n",
    ];
    for text in tables {
        assert_eq!(
            (requests(text), format_of(text)),
            (REQUESTS.into(), Format::Csv),
            "{text}"
        );
    }
    let untimed = "op,offset,size,note\nwrite,0,512,first\ntrim,512,4096\nflush,0,0,\n";
    assert_eq!(
        requests(untimed),
        [
            (None, Write, 0, 512),
            (None, Trim, 512, 4096),
            (None, Flush, 0, 0)
        ]
    );
    let error = read_as(Cursor::new(TENCENT), Some(Format::Csv))
        .unwrap_err()
        .to_string();
    assert!(error.contains("a header row must name"), "{error}");
}

#[test]
fn numbers_as_a_spreadsheet_saves_them_are_read_unless_digits_are_lost() {
    let floats = TENCENT.replace(',', ".0,");
    assert_eq!(requests(floats), REQUESTS);
    assert_eq!(requests(TENCENT.replace("655360", "6.55360E+05")), REQUESTS);
    let error = read(TENCENT.replace("655360", "6.55E+05"))
        .unwrap_err()
        .to_string();
    assert!(error.contains("line 2: the address"), "{error}");
}

#[test]
fn tencent_times_in_milliseconds_are_noticed() {
    let text = TENCENT
        .replace("1700000000,", "1700000000000,")
        .replace("1700000002,", "1700000002000,");
    assert_eq!(requests(&*text), REQUESTS);
    assert!(notes(&text, None).0.contains("read as milliseconds"));
}

#[test]
fn under_a_good_header_a_bad_first_row_is_named() {
    for (text, cause) in [
        (
            TABLE.replacen('\n', "\n(s),(code),(bytes),(sectors)\n", 1),
            "line 2: the time is \"(s)\"",
        ),
        (
            "op,offset,size\nwrite,0,\n".into(),
            "line 2: CSV has 3 fields, and this has 2",
        ),
    ] {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

/// blkparse's lines, 1 µs apart, from `DEVICE ACTION RWBS ...`.
fn events(lines: &[&str]) -> Summary {
    let line = |(n, line): (usize, &&str)| {
        let (device, rest) = line.split_once(' ').unwrap();
        format!("{device} 0 {n} 0.{n:06} 77 {rest}\n")
    };
    read(lines.iter().enumerate().map(line).collect::<String>())
        .unwrap()
        .1
}

#[test]
fn a_requeued_request_counts_once_and_a_second_write_of_its_sectors_counts_too() {
    let [d, r, c] = [
        "8,0 D W 64 + 8 [dd]",
        "8,0 R W 64 + 8 [0]",
        "8,0 C W 64 + 8 [0]",
    ];
    assert_eq!(events(&[d, r, d, c]).writes, 1);
    assert_eq!(events(&[d, r, d, r, d, c, d, c]).writes, 2);
    assert_eq!(events(&[r, d, c]).writes, 1);
}

#[test]
fn a_request_that_a_mapped_device_passes_down_counts_once() {
    let split = events(&[
        "253,0 Q W 64 + 16 [dd]",
        "8,2 A W 2112 + 8 <- (253,0) 64",
        "8,0 A W 9112 + 8 <- (8,2) 2112",
        "8,0 Q W 9112 + 8 [dd]",
        "8,16 A W 500 + 8 <- (253,0) 72",
        "8,16 Q W 500 + 8 [dd]",
        "253,0 Q FWS [dd]",
        "8,0 A FWS 0 + 0 <- (253,0) 0",
        "8,0 Q FWS [dd]",
        // This one goes to another partition of the disk.
        "8,0 A W 100 + 8 <- (8,1) 64",
        "8,0 Q W 100 + 8 [dd]",
    ]);
    assert_eq!(
        (
            split.writes,
            split.bytes_written,
            split.flushes,
            split.repeats
        ),
        (2, 24 * 512, 1, 3)
    );
    let partition = [
        "8,1 Q W 64 + 8 [dd]",
        "8,1 A W 128 + 8 <- (8,1) 64",
        "8,1 Q W 128 + 8 [dd]",
    ];
    assert_eq!(events(&partition).writes, 2);
}

#[test]
fn sync_file_range_is_no_flush() {
    assert_eq!(
        requests("fio version 2 iolog\nf sync_file_range 0 4096\n"),
        []
    );
}

#[test]
fn doubtful_times_and_an_empty_trace_get_a_note_with_the_flag_that_helps() {
    let stray = "1 0 0 8 0\n3 0 0 8 0\n4 0 0 8 0\n1262304000009 0 0 8 0\n1262304000011 0 0 8 0\n";
    let (note, found) = notes(stray, None);
    assert!(
        note.contains("line 4 is 40 years") && note.contains("--time-unit none"),
        "{note}"
    );
    assert_eq!(found.time_unit, Some(TimeUnit::Ms));
    let (note, found) = notes(stray, Some(TimeUnit::None));
    assert_eq!((&*note, found.time_unit, found.writes), ("", None, 5));

    let slow = "0 0 0 8 0\n2000 0 0 8 0\n4000 0 0 8 0\n";
    assert!(notes(slow, None).0.contains("--time-unit ms"));
    let (note, found) = notes(slow, Some(TimeUnit::Ms));
    assert_eq!((&*note, found.duration_ns), ("", 4 * SECOND));

    assert!(notes("", None).0.contains("no requests"));
    assert_eq!(notes(TENCENT, None).0, "");
}
