//! Programs with the bugs that people ship, and their mended forms.

use serde_json::Value;

use super::findings;
use crate::harness::Scratch;

const MODELS: [&str; 2] = ["posix", "ext4"];
const OLD_OR_NEW: &str = r#"read -r said || true
now=$(od -An -c state | tr -d ' ')
[ "$now" = 'new\n' ] || [ "$now$said" = 'old\n' ]"#;

/// A folder `old` with the file `state`, and this checker.
fn scene(checker: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("mkdir old; echo old > old/state");
    scratch.script("check", checker);
    scratch
}

#[track_caller]
fn test(scratch: &Scratch, flags: &str, program: &str) -> Value {
    scratch.script("program", program);
    scratch.crash(&format!("--from old --check ./check {flags} -- ./program"))
}

/// Asserts that every model gives this one finding.
#[track_caller]
fn finds(scratch: &Scratch, program: &str, expected: [&str; 3]) {
    for model in MODELS {
        let report = test(scratch, &format!("--model {model}"), program);
        assert_eq!(findings(&report), [expected], "{model}");
    }
}

#[track_caller]
fn passes(scratch: &Scratch, program: &str) {
    for model in MODELS {
        let report = test(scratch, &format!("--model {model}"), program);
        assert!(
            findings(&report).is_empty() && report["exhaustive"] == true,
            "{report:#}"
        );
    }
}

#[test]
fn a_file_rewritten_in_place_is_found_empty_or_partial() {
    let scratch = scene(OLD_OR_NEW);
    let expected = [
        "state",
        "state is written in place: a cut after the truncation of state leaves it empty or partial",
        "write a new file, fsync it, rename it to state, and fsync the top folder (.)",
    ];
    finds(&scratch, "echo new > state", expected);
    finds(
        &scratch,
        "echo new > state; sync state; echo saved",
        expected,
    );
    passes(
        &scratch,
        "echo new > tmp; sync tmp; mv tmp state; sync .; echo saved",
    );
}

#[test]
fn a_rename_that_outlives_its_data_is_found() {
    let scratch = scene(OLD_OR_NEW);
    let expected = [
        "state.tmp",
        "the rename of state.tmp to state can outlive the write to state.tmp",
        "fsync state.tmp before the rename of state.tmp to state",
    ];
    finds(
        &scratch,
        "echo new > state.tmp; mv state.tmp state; sync .; echo saved",
        expected,
    );
    passes(
        &scratch,
        "echo new > state.tmp; sync -d state.tmp; mv state.tmp state; sync .; echo saved",
    );
}

#[test]
fn two_bugs_are_two_findings_however_often_they_happen() {
    let scratch = scene(OLD_OR_NEW);
    let program = "new=$(mktemp -p .); echo new > $new; mv $new state; echo saved";
    let report = test(&scratch, "--repeat 3", program);
    let [data, name] = findings(&report)[..] else {
        panic!("{report:#}")
    };
    assert!(data[2].starts_with("fsync tmp."), "{report:#}");
    assert!(
        name[2].starts_with("fsync the top folder (.) after the rename"),
        "{report:#}"
    );
}

#[test]
fn an_index_without_its_data_is_found() {
    let scratch = scene("[ ! -e index ] || [ \"$(cat \"$(readlink index)\")\" = 21.5 ]");
    scratch.sh("mkdir old/store");
    let program = |sync| format!("echo 21.5 > store/data; {sync}; ln -s store/data index; sync .");
    let report = test(&scratch, "", &program(":"));
    let expected = [
        "store/data",
        "the creation of index can outlive the write to store/data",
        "fsync store/data before the creation of index",
    ];
    assert_eq!(findings(&report), [expected]);

    scratch.script(
        "check",
        "! grep -q data index || [ \"$(cat store/data)\" = 21.5 ]",
    );
    scratch.sh("touch old/index");
    let program = |sync| format!("echo 21.5 > store/data; {sync}; echo data >> index; sync index");
    let report = test(&scratch, "", &program(":"));
    let expected = [
        "store/data",
        "the write to index can outlive the write to store/data or the creation of store/data",
        "fsync store/data and fsync the folder store before the write to index",
    ];
    assert_eq!(findings(&report), [expected]);
    assert_eq!(
        findings(&test(&scratch, "--model ext4", &program(":")))[0][0],
        "store/data"
    );
    passes(&scratch, &program("sync store/data store"));
}

#[test]
fn a_new_file_without_a_sync_of_its_folder_is_lost_under_posix_only() {
    let scratch = scene("! grep -q saved || grep -q 21.5 reading");
    let program = "echo 21.5 > reading; sync reading; echo saved";
    let expected = [
        "reading",
        "the creation of reading can be lost after the message \"saved\"",
        "fsync the top folder (.) after the creation of reading, and before the message \"saved\"",
    ];
    assert_eq!(findings(&test(&scratch, "", program)), [expected]);
    assert!(findings(&test(&scratch, "--model ext4", program)).is_empty());
    for sync in ["sync reading .", "sync", "sync -f reading"] {
        passes(
            &scratch,
            &format!("echo 21.5 > reading; {sync}; echo saved"),
        );
    }
    let elsewhere = test(
        &scratch,
        "",
        "echo 21.5 > reading; sync -f /proc; echo saved",
    );
    assert_eq!(findings(&elsewhere).len(), 1);
}

#[test]
fn synchronous_writes_and_msync_count_as_syncs() {
    let scratch = scene(OLD_OR_NEW);
    for flag in ["sync", "dsync"] {
        passes(
            &scratch,
            &format!("echo new | dd of=state conv=notrunc oflag={flag} status=none; echo saved"),
        );
    }
    let store = |sync| {
        format!(
            "python3 -uSc 'import mmap; f = open(\"state\", \"r+b\"); m = mmap.mmap(f.fileno(), 0); \
             m[:3] = b\"new\"; {sync}; print(\"saved\")'"
        )
    };
    let expected = [
        "state",
        "the store to the mapping of state can be lost after the message \"saved\"",
        "msync state before the message \"saved\"",
    ];
    finds(&scratch, &store("pass"), expected);
    passes(&scratch, &store("m.flush()"));
}

#[test]
fn a_write_over_several_sectors_is_found_torn() {
    let scratch = scene("[ $(sort -u state | wc -l) = 1 ]");
    scratch.sh("printf 'old\\n%.0s' {1..256} > old/state");
    let program =
        "yes new | head -n 256 | dd of=state bs=1k iflag=fullblock conv=notrunc,fsync status=none";
    let report = test(&scratch, "", program);
    assert_eq!(
        findings(&report)[0][1],
        "the write to state can tear: some sectors may be new and others old"
    );
    assert_eq!(
        (&report["states"], &report["findings"][0]["states"]),
        (&4.into(), &2.into())
    );
}

#[test]
fn a_file_that_is_missing_for_a_moment_is_found() {
    let scratch = scene("test -s state");
    for aside in ["rm state", "mv state state.old"] {
        let report = test(
            &scratch,
            "",
            &format!("echo new > tmp; sync tmp; {aside}; mv tmp state; sync ."),
        );
        let [[path, _, advice]] = findings(&report)[..] else {
            panic!("{report:#}")
        };
        assert!(
            path == "state" && advice.starts_with("leave the old file"),
            "{report:#}"
        );
    }
}

#[test]
fn a_mode_that_is_set_after_the_sync_can_be_lost() {
    let scratch = scene("[ ! -e run ] || [ -x run ]");
    let report = test(
        &scratch,
        "",
        "echo : > tmp; sync tmp; chmod +x tmp; mv tmp run",
    );
    let cause = "the rename of tmp to run can outlive the change to the attributes of tmp";
    assert_eq!(findings(&report)[0][1], cause);
    passes(&scratch, "echo : > tmp; chmod +x tmp; sync tmp; mv tmp run");
}

#[test]
fn sqlite_loses_a_committed_row_only_with_a_rollback_journal_below_extra() {
    let scratch = scene(
        r#"[ "$(sqlite3 db 'pragma integrity_check')" = ok ]
        [ "$(sqlite3 db 'select count(*) from t')" -ge "$(grep -c saved || true)" ]"#,
    );
    let run = |journal: &str, level: &str| {
        scratch.sh(&format!(
            "rm -f old/db; sqlite3 old/db 'pragma journal_mode={journal}; create table t(x)'"
        ));
        let row = "'insert into t values(1)' '.system echo saved'";
        test(
            &scratch,
            "--max-states 120",
            &format!("sqlite3 db 'pragma synchronous={level}' {row} {row}"),
        )
    };
    let report = run("delete", "full");
    let [[path, cause, advice]] = findings(&report)[..] else {
        panic!("{report:#}")
    };
    assert_eq!(path, "db-journal");
    assert_eq!(
        cause,
        "the removal of db-journal can be lost after the message \"saved\""
    );
    assert!(
        advice.starts_with("fsync the top folder") && advice.contains("synchronous=EXTRA"),
        "{advice}"
    );
    for (journal, level) in [("delete", "extra"), ("wal", "full")] {
        let report = run(journal, level);
        assert!(findings(&report).is_empty(), "{report:#}");
    }
    assert_eq!(findings(&run("wal", "normal"))[0][0], "db-wal");
}

#[test]
fn git_can_break_a_commit_and_with_fsync_all_still_lose_it() {
    let scratch = scene(
        "git fsck --no-dangling\n! grep -q saved || [ \"$(git log -1 --format=%s)\" = second ]",
    );
    let git = "git -c user.name=test -c user.email=test@example.com -c maintenance.auto=false";
    scratch.sh(&format!(
        "cd old; git init -qb main --template=; git add .; {git} commit -qm first; echo new > state; git add ."
    ));
    let run = |option: &str| {
        let program = format!("{git} {option} commit -qm second; echo saved");
        test(&scratch, "--model ext4 --max-states 60", &program)
    };
    let report = run("");
    let unsynced_object = |[path, _, advice]: &[&str; 3]| {
        path.starts_with(".git/objects/") && advice.contains("core.fsync=all")
    };
    assert!(findings(&report).iter().any(unsynced_object), "{report:#}");

    // git syncs no folder.
    let report = run("-c core.fsync=all");
    let [[path, _, advice]] = findings(&report)[..] else {
        panic!("{report:#}")
    };
    assert_eq!(path, ".git/refs/heads/main");
    assert!(
        advice.starts_with("fsync the folder .git/refs/heads after the rename"),
        "{advice}"
    );
}
