//! The file of a recording: the released sample, and damaged or forged ones.

use std::fs;
use std::path::Path;

use cflashfs::lab::crash::{History, Model, export, search};
use cflashfs::lab::recording::Summary;
use fastrand::Rng;

use super::{outline, unpack};
use crate::harness::Scratch;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/images/v1.rec");
const HEADER: usize = 16;

/// A recording of these events in one frame, as the manual describes it.
fn sealed(events: &[u8]) -> Vec<u8> {
    let mut file = b"flashlab-rec\x01\0\0\0".to_vec();
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&file);
    for packed in [zstd::bulk::compress(events, 1).unwrap(), Vec::new()] {
        let len = (packed.len() as u32).to_le_bytes();
        checksum.update(&[&len[..], &packed].concat());
        file.extend(
            [
                &len[..],
                &checksum.clone().finalize().to_le_bytes(),
                &packed,
            ]
            .concat(),
        );
    }
    file
}

fn read(scratch: &Scratch, bytes: &[u8]) -> Result<Summary, String> {
    fs::write(scratch.path("r"), bytes).unwrap();
    Summary::of(&scratch.path("r")).map_err(|error| error.to_string())
}

/// The sample is two runs of `images/v1.rec.py`, from a folder with `etc/conf` and `link`.
#[test]
fn the_sample_of_version_1_reads_whole() {
    let (scratch, summary) = (Scratch::new(), Summary::of(SAMPLE.as_ref()).unwrap());
    assert_eq!(
        (summary.program(), summary.runs.len()),
        ("python3".into(), 2)
    );
    let run = "write 0+5, Fsync, Fsync, write 0+4, ODsync(0..4), write 4+4, OSync(4..8), \
        store 0+100, Msync(0..4096), Fdatasync, write 0+4, SyncAll, saved\n";
    assert_eq!(outline(Path::new(SAMPLE)).join(", "), [run; 2].join(", "));
    unpack(&scratch, SAMPLE.as_ref(), "tree");
    let listing = scratch.sh("cd tree; cat link; head -c 8 data | tr '\\0' _; echo
        stat -c '%n %a %s' data; getfattr --only-values -n user.unit data; echo; ls . etc");
    assert_eq!(
        listing,
        "mode\nM__dsync\ndata 640 100\nvolt\n.:\ndata\netc\nlink\n\netc:\nconf\n"
    );
}

#[test]
fn a_recording_that_is_cut_off_or_damaged_anywhere_is_refused() {
    let (scratch, sample) = (Scratch::new(), fs::read(SAMPLE).unwrap());
    for place in 1..sample.len() {
        let error = read(&scratch, &sample[..place]).unwrap_err();
        assert!(error.contains("is cut off"), "{place}: {error}");
        let mut damaged = sample.clone();
        damaged[place] ^= 1 << (place % 8);
        let error = read(&scratch, &damaged).unwrap_err();
        let causes = ["is damaged", "is cut off", "is not a recording"];
        assert!(
            causes.iter().any(|cause| error.contains(cause)),
            "{place}: {error}"
        );
    }
    assert!(
        read(&scratch, &[&sample[..], b"\n"].concat())
            .unwrap_err()
            .contains("is damaged")
    );
    assert!(
        read(&scratch, b"")
            .unwrap_err()
            .contains("is not a recording")
    );
    assert!(
        read(&scratch, b"flashlab-rec\x02\0\0\0")
            .unwrap_err()
            .contains("later release")
    );
}

#[test]
fn no_event_can_lead_out_of_the_tree() {
    let create = |file: u8, dir: u8, name: &[u8], kind: u8, target: &[u8]| {
        let at = [&[0, 0, 1, file, 1, dir, name.len() as u8], name].concat();
        [&at[..], &[kind, 0, 0, 0, 0, target.len() as u8], target].concat()
    };
    let scratch = Scratch::new();
    // No command, a link to /etc as node 2, the event, and a run.
    let with = |event: &[u8]| {
        let run = [0, 0, 15, 0, 0, 0, 0, 0, 16, 0, 0, 0, 0];
        read(
            &scratch,
            &sealed(&[&[0][..], &create(2, 1, b"link", 10, b"/etc"), event, &run].concat()),
        )
    };
    with(&create(3, 1, b"file", 8, b"")).unwrap();
    let names = [
        &b".."[..],
        b".",
        b"",
        b"../x",
        b"/x",
        b"link/x",
        b"a\0b",
        b"link",
    ];
    let others = [
        create(3, 2, b"through the link", 8, b""),
        create(3, 9, b"in no folder", 8, b""),
        create(2, 1, b"a used number", 8, b""),
        // On the link: an open, a truncation, a change of mode and a sync.
        vec![0, 0, 5, 2],
        vec![0, 0, 8, 2, 0],
        vec![0, 0, 10, 2, 1, 0, 0, 0, 0, 0],
        vec![0, 0, 12, 2, 0],
        // A second name for the root.
        vec![0, 0, 2, 1, 1, 1, b'x'],
    ];
    for event in names
        .map(|name| create(3, 1, name, 8, b""))
        .iter()
        .chain(&others)
    {
        let error = with(event).unwrap_err();
        assert!(
            error.contains("after 1 events: the next is impossible"),
            "{event:?}: {error}"
        );
    }
}

/// `CFLASHFS_MUTATIONS=100000` makes a long run of it.
#[test]
fn forged_recordings_with_sound_checksums_cause_no_panic() {
    let (scratch, sample) = (Scratch::new(), fs::read(SAMPLE).unwrap());
    let events = zstd::decode_all(&sample[HEADER + 8..sample.len() - 8]).unwrap();
    let rounds = std::env::var("CFLASHFS_MUTATIONS").map_or(2000, |count| count.parse().unwrap());
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..rounds {
        let mut forged = events.clone();
        for _ in 0..rng.usize(1..3) {
            let place = rng.usize(..forged.len());
            let new = match rng.u8(..5) {
                0 => vec![rng.u8(..)],
                1 => vec![],
                // A number near the greatest size of a file.
                2 => [&[rng.u8(128..)][..], &[0xff; 7], &[0x7f]].concat(),
                _ => vec![rng.u8(..18)],
            };
            forged.splice(place..=place, new);
        }
        if read(&scratch, &sealed(&forged)).is_err() {
            continue;
        }
        accepted += 1;
        let model = [Model::Posix, Model::Ext4][accepted % 2];
        let history = History::read(&scratch.path("r"), model).unwrap();
        let states = search(&history, 12, rng.u64(..), || Ok(())).unwrap().states;
        let dir = tempfile::tempdir_in(scratch.path("")).unwrap();
        // The host may refuse a size.
        let _ = export(&history.build(states.last().unwrap()).unwrap(), dir.path());
    }
    assert!(accepted > rounds / 20 && accepted < rounds, "{accepted}");
    assert_eq!(scratch.sh("ls -A"), "r\n");
}
