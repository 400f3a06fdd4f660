use std::io::{Cursor, Write};
use std::process::Command;

use flate2::write::GzEncoder;

use super::Action::{Flush, Read, Trim, Write as Put};
use super::device_tests::{FTRACE, PHONE, SYSTOR};
use super::format::SECOND;
use super::format_tests::{ALIBABA, FIU, TABLE, TENCENT};
use super::*;

const MSR: &str = "\
130000000000000000,web,0,Write,8192,4096,70
130000000000000025,web,1,Read,513,100,80
130000000010000000,web,0,Write,0,512,90
";
const SPC: &str = "0,16,4096,w,0.5\n1,3,0,R,0.5000025,extra\n0,0,512,W,1.5\n";
const DISKSIM: &str = "2 0 16 8 0\n2.0025 1 3 1 1b\n1002.000000 0 0 1 a\n";
const FIO: &str = "\
fio version 3 iolog
5 my file add
6 my file open
10 my file write 8192 4096
12 my file datasync 8192 0
15 other read 1 2
20 my file trim 0 65536
21 my file close
";
const BLKPARSE: &str = "\
Input file sdb.blktrace.0 added
  8,16   0        1     0.000000000   400  A   W 2064 + 8 <- (8,17) 16
  8,16   0        2     0.000001000   400  Q   W 2064 + 8 [my app]
  8,16   0        3     0.000002000   400  G   W 2064 + 8 [my app]
  8,16   0        0     0.000002500     0  m   N cfq400 insert_request
  8,16   0        4     0.000003000   400  D   W 2064 + 8 [my app]
  8,16   0        5     0.000004000     0  C   W 2064 + 8 [0]
  8,16   1        1     0.000005000   401  Q  RA 8 + 2 [cat]
  8,16   1        2     0.000006000   402  Q FWS [sync]
  8,16   1        3     0.000007000   403  Q FWFS 64 + 1 [jbd2/sdb1-8]
  8,16   1        4     0.000008000   404  Q  DS 0 + 4096 [fstrim]
  8,16   1        5     0.000009000   405  Q   R 36 (12 00 00 00 24 00 ..) [smartctl]
CPU0 (sdb):
 Reads Queued:           0,        0KiB\t Writes Queued:           1,        4KiB
 Read depth:             1        \t Write depth:             1
 IO unplugs:             0        \t Timer unplugs:           0

Throughput (R/W): 0KiB/s / 0KiB/s
Events (sdb): 11 entries
Skips: 0 forward (0 -   0.0%)
";

pub fn read_as(
    input: impl io::Read + 'static,
    format: Option<Format>,
) -> Result<(Vec<Request>, Summary)> {
    let mut trace = Trace::new(
        input,
        Path::new("t"),
        Hints {
            format,
            ..Hints::default()
        },
    )?;
    let requests = std::iter::from_fn(|| trace.read().transpose()).collect::<Result<_>>()?;
    Ok((requests, trace.summary()))
}

pub fn read(bytes: impl Into<Vec<u8>>) -> Result<(Vec<Request>, Summary)> {
    read_as(Cursor::new(bytes.into()), None)
}

/// Each request's arrival, action, offset and size.
pub fn requests(bytes: impl Into<Vec<u8>>) -> Vec<(Option<u64>, Action, u64, u64)> {
    let all = read(bytes).unwrap().0.into_iter();
    all.map(|r| (r.arrival, r.action, r.offset, r.bytes))
        .collect()
}

fn arrivals(text: &str) -> Vec<u64> {
    requests(text)
        .iter()
        .filter_map(|request| request.0)
        .collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_time_with_an_exponent_is_read_if_it_has_all_its_digits() {
    let trace = "0,0,512,w,0\n0,0,512,w,5e-1\n0,0,512,w,1.25E+00\n0,0,512,w,1.5e1\n";
    assert_eq!(
        arrivals(trace),
        [0, 500_000_000, 1_250_000_000, 15_000_000_000]
    );
}

#[test]
fn each_column_format_is_detected_and_read_in_its_own_units() {
    let cases = [
        (MSR, Format::Msr, (513, 100)),
        (SPC, Format::Spc, (1536, 0)),
        (DISKSIM, Format::Disksim, (1536, 512)),
    ];
    for (text, format, (offset, bytes)) in cases {
        let expected = [
            (Some(0), Put, 8192, 4096),
            (Some(2500), Read, offset, bytes),
            (Some(SECOND), Put, 0, 512),
        ];
        assert_eq!(requests(text), expected);
        let (all, summary) = read(text).unwrap();
        assert!(all[0].device == all[2].device && all[0].device != all[1].device);
        assert_eq!(summary.format, Some(format));
        assert_eq!((summary.reads, summary.bytes_read), (1, bytes));
        assert_eq!((summary.writes, summary.bytes_written), (2, 4608));
    }
}

#[test]
fn disksim_times_are_nanoseconds_only_if_whole_and_far_apart() {
    assert_eq!(arrivals("7000 0 0 1 0\n9000 0 0 1 0"), [0, 2000]);
    assert_eq!(arrivals("7000 0 0 1 0\n7002 0 0 1 0"), [0, 2_000_000]);
    assert_eq!(arrivals("7000.0 0 0 1 0\n9000.0 0 0 1 0"), [0, 2 * SECOND]);
    let text = Cursor::new("7 0 0 1 0\n9 0 0 1 0");
    let mut trace = Trace::new(
        text,
        Path::new("t"),
        Hints {
            time_unit: Some(TimeUnit::Us),
            ..Hints::default()
        },
    )
    .unwrap();
    trace.read().unwrap();
    assert_eq!(trace.read().unwrap().unwrap().arrival, Some(2000));
}

#[test]
fn fio_iologs_have_times_in_version_3_and_none_in_version_2() {
    let expected = [
        (Some(0), Put, 8192, 4096),
        (Some(2000), Flush, 0, 0),
        (Some(5000), Read, 1, 2),
        (Some(10_000), Trim, 0, 65536),
    ];
    assert_eq!(requests(FIO), expected);
    let second = "fio version 2 iolog\n7 add\n7 open\n7 wait 500 0\n7 write 3 4\n7 close\n";
    assert_eq!(requests(second), [(None, Put, 3, 4)]);
    assert_eq!(read(second).unwrap().1.time_unit, None);
}

#[test]
fn an_iolog_that_fio_wrote_gives_the_totals_that_fio_reports() {
    let folder = tempfile::tempdir().unwrap();
    let job = "--name=t --size=1M --rw=randrw --bsrange=512-16k --fsync=9 --write_iolog=log --output-format=json";
    let fio = Command::new("fio")
        .args(job.split(' '))
        .current_dir(&folder)
        .output();
    let report: serde_json::Value =
        serde_json::from_slice(&fio.expect("this test needs fio").stdout).unwrap();
    let reported = |side: &str| {
        ["total_ios", "io_bytes"].map(|key| report["jobs"][0][side][key].as_u64().unwrap())
    };
    let (_, summary) = read(std::fs::read(folder.path().join("log")).unwrap()).unwrap();
    assert_eq!([summary.reads, summary.bytes_read], reported("read"));
    assert_eq!([summary.writes, summary.bytes_written], reported("write"));
    assert!(summary.reads > 0 && summary.writes > 0 && summary.flushes > 0);
}

#[test]
fn blkparse_counts_each_request_once_and_passes_over_the_summary() {
    let expected = [
        (Some(0), Put, 2064 * 512, 4096),
        (Some(4000), Read, 4096, 1024),
        (Some(5000), Flush, 0, 0),
        (Some(6000), Flush, 0, 0),
        (Some(6000), Put, 32768, 512),
        (Some(6000), Flush, 0, 0),
        (Some(7000), Trim, 0, 2 << 20),
    ];
    assert_eq!(requests(BLKPARSE), expected);
    let unqueued: Vec<_> = BLKPARSE.lines().filter(|l| !l.contains(" Q ")).collect();
    assert_eq!(requests(unqueued.join("\n")), expected[..1]);
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    for text in [
        MSR, SPC, DISKSIM, FIO, BLKPARSE, TENCENT, ALIBABA, FIU, TABLE, PHONE, FTRACE, SYSTOR,
    ] {
        let utf16 = |text: &str| {
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>()
        };
        let (front, back) = text.as_bytes().split_at(30);
        let forms = [
            format!("\u{feff}{text}").into_bytes(),
            utf16(&format!("\u{feff}{text}")),
            gzip(&utf16(text)),
            [gzip(front), gzip(back)].concat(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', " \n\n,,,\n# note\n").into(),
            text.trim_end().into(),
            format!("```\n{text}```").into(),
            text.to_uppercase().into(),
            text.to_lowercase().into(),
            format!("Run 7 on the test rig\n{text}").into(),
        ];
        for (index, form) in forms.into_iter().enumerate() {
            assert_eq!(requests(form), requests(text), "form {index} of {text}");
        }
    }
}

#[test]
fn separators_quotes_and_decimal_commas_change_nothing() {
    for text in [MSR, SPC, DISKSIM, TENCENT, ALIBABA, FIU, TABLE, PHONE] {
        for separator in [",", ", ", ";", "\t", "|", "   "] {
            assert_eq!(
                requests(text.replace([',', ' '], separator)),
                requests(text)
            );
        }
        let quote = |line: &str| format!("\"{}\",\n", line.replace([',', ' '], "\",\""));
        assert_eq!(
            requests(text.lines().map(quote).collect::<String>()),
            requests(text)
        );
        let german = text.replace([',', ' '], ";").replace('.', ",");
        assert_eq!(requests(german), requests(text));
    }
}

#[test]
fn a_header_row_may_repeat_and_may_reorder_the_columns() {
    let header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";
    let twice = header.to_owned() + &MSR.replacen('\n', &format!("\n{header}"), 1);
    assert_eq!(requests(twice), requests(MSR));
    let swapped = "ASU,Size,LBA,Opcode,Timestamp\n0,4096,16,w,0.5\n";
    assert_eq!(requests(swapped), requests(SPC)[..1]);
}

#[test]
fn time_never_runs_backwards_and_joined_traces_follow_each_other() {
    let late = "0,0,1,r,5\n0,0,1,r,5.3\n0,0,1,r,5.2\n0,0,1,r,5.4\n0,0,1,r,1e-1\n0,0,1,r,0.2\n";
    assert_eq!(arrivals(late), [0, 3, 3, 4, 4, 5].map(|n| n * SECOND / 10));
    assert_eq!(read(late).unwrap().1.out_of_order, 2);
    assert_eq!(
        arrivals(&FIO.repeat(2))[3..],
        [10_000, 10_000, 12_000, 15_000, 20_000]
    );
}

#[test]
fn an_empty_trace_has_no_requests() {
    for text in [
        "",
        "\n\n",
        "\u{feff}",
        "fio version 3 iolog\n",
        "ASU,LBA,Size,Opcode,Time\n",
    ] {
        assert_eq!(requests(text), []);
    }
}

#[test]
fn a_bad_line_is_named_with_its_number_and_cause() {
    let cases = [
        (
            MSR.replace("130000000000000025", "#N/A"),
            "line 2: the time is \"#N/A\"",
        ),
        (
            MSR.replace("130000000000000000", "1.3E+17"),
            "line 1: the time",
        ),
        (
            "Time,Disk,Type,Offset,Size\n1,0,1,8,8".into(),
            "line 2: the operation is \"1\"",
        ),
        (MSR.replace("513", "5x3"), "line 2: the address is \"5x3\""),
        (MSR.replace("8192", "-1"), "line 1: the address is \"-1\""),
        (
            MSR.replace("512,90\n", "51"),
            "line 3: MSR Cambridge has 7 fields",
        ),
        (
            MSR.replace("130000000000000025", "1.3E+17"),
            "line 2: the time",
        ),
        (
            MSR.replace(",100,", ",1073741825,"),
            "line 2: the size is 1073741825 bytes",
        ),
        (
            MSR.replace("513", &u64::MAX.to_string()),
            "line 2: the request must end",
        ),
        (
            SPC.replace(",R,", ",x,").replace('\n', "\r\n\r\n"),
            "line 3: the operation",
        ),
        (SPC.replace("1.5", "NaN"), "line 3: the time"),
        (
            SPC.replace("1.5", "9999999999"),
            "line 3: its time is more than 100 years",
        ),
        (SPC.replace("0,16,", "x,16,"), "line 1: the device"),
        (
            DISKSIM.replace(" 3 ", " 99999999999999999 "),
            "line 2: the address",
        ),
        (
            FIO.replace("read", "reed"),
            "line 6: the action is \"reed\"",
        ),
        (
            FIO.replace("version 3", "version 4"),
            "line 1: the iolog version",
        ),
        (
            BLKPARSE.replace("8 + 2 [cat]", "8"),
            "line 8: the RWBS field must",
        ),
        (
            BLKPARSE.replace("CPU0 (sdb):", "oops"),
            "line 13: it must start",
        ),
        (
            "\nDear reader,\nthis is a letter.".into(),
            "line 2: this is in none of the formats",
        ),
        ("PK\x03\x04\0\0".into(), "line 1: this is not text"),
    ];
    for (text, message) in cases {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(message), "{error} lacks {message}");
    }
    let forced = read_as(Cursor::new(MSR), Some(Format::Disksim)).unwrap_err();
    assert!(
        forced
            .to_string()
            .contains("line 1: DiskSim ASCII has 5 fields")
    );
    let whole = gzip(MSR.as_bytes());
    assert!(read(&whole[..whole.len() - 9]).is_err());
}

#[test]
fn an_endless_line_is_refused() {
    let error = read_as(io::repeat(b'7'), None).unwrap_err().to_string();
    assert_eq!(
        error,
        "t: line 1: it is longer than the limit of 8192 bytes"
    );
}

#[test]
fn a_mutated_trace_gives_requests_within_the_limits_or_an_error_with_a_line() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let text = rng
            .choice([
                MSR, SPC, DISKSIM, FIO, BLKPARSE, TENCENT, ALIBABA, FIU, TABLE, PHONE, FTRACE,
                SYSTOR,
            ])
            .unwrap();
        let mut bytes = text.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            let end = bytes.len().min(at + rng.usize(..9));
            let pieces = ["\n", ",", " ", "\"", "-", ".", "e-", "é", "9999999999"];
            bytes.splice(at..end, rng.choice(pieces).unwrap().bytes());
        }
        let format = rng.choice(Format::ALL).filter(|_| rng.bool());
        match read_as(Cursor::new(bytes), format) {
            Ok((all, _)) => assert!(all.iter().all(|request| request.bytes <= 4 << 30)),
            Err(error) => assert!(error.to_string().starts_with("t: line "), "{error}"),
        }
    }
}
