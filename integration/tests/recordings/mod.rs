//! `flashlab record`: what a recording holds of real programs.

mod format;

use std::path::Path;
use std::time::Duration;

use cflashfs::lab::crash::export;
use cflashfs::lab::recording::{Call, Ending, Reader, Summary};

use crate::harness::Scratch;

/// What `find` tells about a tree, but for its times and the size of its folders.
const LISTING: &str = "find . -type d -printf '%p %m\\n' -o -printf '%p %y %m %n %s %l\\n' | sort";

/// The syncs, writes and output of a recording's runs, in short.
fn outline(recording: &Path) -> Vec<String> {
    let events = Reader::open(recording)
        .unwrap()
        .map(|event| event.unwrap().call);
    let runs = events.skip_while(|call| !matches!(call, Call::RunStart(_)));
    let describe = |call| match call {
        Call::Write {
            offset,
            bytes,
            mapped: true,
            ..
        } => Some(format!("store {offset}+{}", bytes.len())),
        Call::Write { offset, bytes, .. } => Some(format!("write {offset}+{}", bytes.len())),
        Call::Sync { kind, .. } => Some(format!("{kind:?}")),
        Call::SyncAll => Some("SyncAll".into()),
        Call::Output(bytes) => Some(String::from_utf8(bytes).unwrap()),
        _ => None,
    };
    runs.filter_map(describe).collect()
}

/// Saves a recording's final tree as the folder `dir`.
fn unpack(scratch: &Scratch, recording: &Path, dir: &str) {
    let mut reader = Reader::open_with_bytes(recording).unwrap();
    reader.by_ref().for_each(|event| drop(event.unwrap()));
    scratch.sh(&format!("mkdir {dir}"));
    export(reader.tree(), &scratch.path(dir)).unwrap();
}

#[test]
fn a_recording_rebuilds_the_tree_that_the_command_leaves_on_the_host() {
    let scratch = Scratch::new();
    scratch.sh(r#"
        mkdir -p old/d/e; seq 300000 > old/d/big; ln old/d/big old/hard; ln -s /etc old/soft
        truncate -s 5M old/sparse; echo end >> old/sparse; touch old/$'odd\xff\nname'
        cat > work <<'END'
set -e
seq 5000 >> hard; truncate -s 700001 d/big; cp sparse copy; chmod 751 copy d
fallocate -p -o 1000 -l 10000 d/big; fallocate -l 9000 room; mkfifo pipe
mv d/e e; mkdir -p x/y; mv e x/y; echo 1 > a; echo 2 > b; mv a b; ln b x/b; rm -r soft
exec 3> gone; rm gone; echo late >&3
mkdir many; (cd many; touch $(seq 600)); rm -r many
sqlite3 db 'pragma journal_mode=wal; create table t(x); insert into t values(1)'
END
        cp -a old host; (cd host; sh ../work); flashlab record r --from old -- sh $PWD/work"#);
    unpack(&scratch, &scratch.path("r"), "recorded");
    scratch.sh("chmod 600 host/pipe; diff -r --no-dereference -x pipe host recorded");
    let [host, recorded] =
        ["host", "recorded"].map(|dir| scratch.sh(&format!("cd {dir}; {LISTING} | cat -v")));
    assert_eq!(host, recorded);
}

#[test]
fn every_kind_of_sync_is_told_apart_and_stores_and_output_keep_their_place() {
    let scratch = Scratch::new();
    scratch.sh(r#"cat > syncs.py <<'END'
import ctypes, mmap, os
fd = os.open("f", os.O_RDWR | os.O_CREAT)
os.write(fd, bytes(12288)); os.write(1, b"one"); os.fsync(fd); os.fdatasync(fd)
os.pwrite(os.open("f", os.O_WRONLY | os.O_SYNC), b"ab", 10)
os.pwrite(os.open("f", os.O_WRONLY | os.O_DSYNC), b"cde", 20)
mapping = mmap.mmap(fd, 8192, offset=4096)
mapping[4096] = 1; mapping.flush(4096, 10)
mapping[0] = 2; os.pwrite(fd, b"f", 0)
os.sync(); os.write(1, b"two"); ctypes.CDLL(None).syncfs(fd)
END"#);
    assert_eq!(
        scratch.sh("flashlab record r -- python3 $PWD/syncs.py"),
        "onetwo"
    );
    let expected = "write 0+12288, one, Fsync, Fdatasync, write 10+2, OSync(10..12), write 20+3, \
        ODsync(20..23), store 8192+4096, Msync(8192..12288), store 4096+4096, write 0+1, \
        SyncAll, two, SyncAll";
    assert_eq!(outline(&scratch.path("r")).join(", "), expected);
}

#[test]
fn scripts_that_share_an_interpreter_are_two_programs() {
    let scratch = Scratch::new();
    scratch.sh("mkdir old; echo 'open(__file__ + \".log\", \"a\").write(\"x\")' | tee old/meter.py old/backup.py
        flashlab record r --from old -- sh -c 'python3 meter.py & python3 -u backup.py; wait'");
    let (mut reader, mut writers) = (Reader::open(&scratch.path("r")).unwrap(), Vec::new());
    while let Some(event) = reader.next().transpose().unwrap() {
        if let (Call::Write { file, .. }, false) = (event.call, event.program.is_empty()) {
            writers.push(format!(
                "{}: {}",
                event.program,
                reader.tree().path(file).unwrap().display()
            ));
        }
    }
    writers.sort();
    assert_eq!(
        writers,
        [
            "python3 backup.py: backup.py.log",
            "python3 meter.py: meter.py.log"
        ]
    );
}

#[test]
fn a_daemon_runs_for_its_duration_and_does_not_outlive_it() {
    let scratch = Scratch::new();
    let daemon = "setsid sh -c 'echo $$; while :; do echo x >> log; sleep 0.05; done' &";
    std::fs::write(scratch.path("daemon"), daemon).unwrap();
    scratch.sh(
        "flashlab record r --repeat 2 --duration 1s -- sh $PWD/daemon > pids
        for pid in $(cat pids); do [ ! -e /proc/$pid ]; done",
    );
    let summary = Summary::of(&scratch.path("r")).unwrap();
    assert_eq!((summary.runs.len(), summary.doubts().len()), (2, 0));
    for run in summary.runs {
        assert!(run.time.end - run.time.start >= Duration::from_secs(1) && run.bytes_written > 0);
        assert_eq!(run.end.ending, Ending::Stopped);
    }
    scratch.fails(
        "flashlab record r -- sh $PWD/daemon > pids; [ ! -e /proc/$(cat pids) ]",
        0,
        "left sh running",
    );
}

#[test]
fn chroot_records_absolute_paths_and_without_it_they_are_pointed_out() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p root/{dev,var}; cp --parents /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') root
        flashlab record r --from root --chroot -- /bin/sh -ec 'echo x > /var/log; [ -c /dev/null ]'");
    unpack(&scratch, &scratch.path("r"), "recorded");
    assert_eq!(scratch.sh("cat recorded/var/log; ls root/var"), "x\n");
    scratch.fails(
        "flashlab record r --from root --chroot -- /bin/ls",
        1,
        "must all be in --from",
    );

    let outside = scratch.path("outside").display().to_string();
    let script = format!(
        "echo x > in; echo x > /dev/null; echo x > {outside}.tmp; rm {outside}.tmp; echo x > {outside}"
    );
    scratch.fails(
        &format!("flashlab record r -- sh -c '{script}'"),
        0,
        "outside the folder",
    );
    let summary = Summary::of(&scratch.path("r")).unwrap();
    assert_eq!(summary.runs[0].end.wrote_outside, [Path::new(&outside)]);
}

#[test]
fn a_failure_leaves_the_older_recording_and_nothing_else() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tmp; echo older > r");
    scratch.fails(
        "TMPDIR=$PWD/tmp flashlab record r -- sh -c 'touch f; exit 7'",
        1,
        "sh failed (exit status: 7)",
    );
    scratch.fails(
        "flashlab record r --from absent -- true",
        1,
        "absent: No such file",
    );
    scratch.fails("flashlab record tmp -- true", 1, "not a regular file");
    let _small = scratch.mount_other("-t tmpfs -o size=1M none", "small");
    let fill = "sh -c 'head -c 9M /dev/urandom > f; true'";
    scratch.fails(
        &format!("TMPDIR=$PWD/small flashlab record r -- {fill}"),
        1,
        "No space left",
    );
    scratch.fails(
        &format!("flashlab record small/r -- {fill}"),
        1,
        "No space left",
    );
    assert_eq!(
        scratch.sh("cat r; find . -mindepth 1 | sort"),
        "older\n./r\n./small\n./tmp\n"
    );
}

/// Filters can have only one listener, so the inner recorder cannot see `sync`.
#[test]
fn a_recorder_that_cannot_see_sync_says_so() {
    let nested = "flashlab record outer -- flashlab record inner -- touch f";
    Scratch::new().fails(nested, 0, "warning: sync and syncfs are left out");
}
