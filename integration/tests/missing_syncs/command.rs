//! The command line of `flashlab crash`, and how it treats a checker.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;

use super::findings;
use crate::harness::{Scratch, wait_until};

#[test]
fn a_test_that_cannot_tell_anything_ends_with_3() {
    let scratch = Scratch::new();
    scratch.sh("echo text > plain; mkdir full; touch full/mine");
    for (arguments, cause) in [
        (
            "--check 'test -e f' -- touch f",
            "rejects the starting state",
        ),
        (
            "--check '! test -e f' -- touch f",
            "rejects the final state",
        ),
        ("--check ./absent -- touch f", "./absent: No such file"),
        ("--check ./plain -- touch f", "./plain: Permission denied"),
        ("--check true -- false", "false failed"),
        ("--check true -- true", "changed nothing"),
        (
            "--check true -- sh -c \"date > $PWD/outside\"",
            "outside the folder",
        ),
        (
            "--check true -- sh -c 'touch f; sleep 60 &'",
            "left sleep running",
        ),
        ("--check true --recording plain", "is not a recording"),
        ("--check true --keep full -- touch f", "full is not empty"),
    ] {
        scratch.fails(&format!("flashlab crash {arguments}"), 3, cause);
    }
}

#[test]
fn each_state_is_judged_once_and_untouched_by_the_checker_before() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p old/d; echo kept > old/d/kept; echo kept > old/other");
    let log = scratch.path("log");
    let checker = format!(
        "echo $(ls) >> {}
        [ \"$(cat d/kept other)\" = 'kept\nkept' ] && [ ! -e litter ]
        echo changed | dd of=other conv=notrunc; rm -r d; touch litter; chmod 0 .",
        log.display()
    );
    scratch.script("check", &checker);
    let report = scratch.crash("--from old --check ./check -- touch 1 2 3 4");
    assert!(
        findings(&report).is_empty() && report["exhaustive"] == true,
        "{report:#}"
    );
    let log = std::fs::read_to_string(log).unwrap();
    let distinct: BTreeSet<_> = log.lines().collect();
    // Any subset of four names under posix, and any prefix of them under ext4.
    assert_eq!(
        (log.lines().count(), distinct.len(), &report["states"]),
        (16, 16, &16.into())
    );
    assert_eq!(
        scratch.crash("--model ext4 --check true -- touch 1 2 3 4")["states"],
        5
    );
}

#[test]
fn a_partial_search_says_so_and_follows_its_seed() {
    let scratch = Scratch::new();
    scratch.sh("flashlab record r -- sh -c 'seq 9999 > a; seq 999 > b; mv b c'");
    let log = scratch.path("log");
    scratch.script(
        "check",
        &format!(
            "pwd; echo $(cksum *) >> {}; [ ! -e c ] || grep -q 999 c",
            log.display()
        ),
    );
    let run = |seed| {
        let report = scratch.crash(&format!(
            "--check ./check --max-states 40 --seed {seed} --recording r"
        ));
        (report, scratch.sh("sort log; rm log"))
    };
    let (report, judged) = run(1);
    assert_eq!(
        (&report["states"], &report["exhaustive"]),
        (&40.into(), &false.into())
    );
    assert_eq!(findings(&report)[0][0], "b");
    assert_ne!(run(2).1, judged);
    assert_eq!(run(1), (report, judged));
    let text = scratch.sh("flashlab crash --check true --max-states 5 --recording r");
    assert!(text.contains("The search was not complete"), "{text}");
}

#[test]
fn a_checker_that_hangs_is_a_finding() {
    let checker = "'[ -e a ] || [ ! -e b ] || sleep 600'";
    let report = Scratch::new().crash(&format!("--timeout 2s --check {checker} -- touch a b"));
    assert_eq!(findings(&report)[0][0], "a");
    assert!(
        report["findings"][0]["output"]
            .as_str()
            .unwrap()
            .contains("did not end within 2s")
    );
}

#[test]
fn the_kept_state_fails_the_checker_again() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p old/d; echo old > old/d/f; ln old/d/f old/hard; ln -s d/f old/soft");
    scratch.script("check", "! grep -q saved || grep -q new d/f");
    let command = "sh -c 'echo new | dd of=hard conv=notrunc status=none; echo saved'";
    scratch.crash(&format!(
        "--from old --check ./check --keep kept/ -- {command}"
    ));
    scratch.sh("diff -r --no-dereference old kept; [ kept/hard -ef kept/d/f ]");
    scratch.fails("cd kept; ../check < ../kept.stdin", 1, "");
}

#[test]
fn an_interrupt_leaves_no_mount_file_or_process() {
    let scratch = Scratch::new();
    let wait = format!(
        "echo $$ > {}; exec sleep 600",
        scratch.path("pid").display()
    );
    for arguments in [
        format!("--check true -- sh -c '{wait}'"),
        format!("--check '{wait}' -- touch f"),
    ] {
        scratch.sh("mkdir -p tmp; rm -f pid");
        let running = scratch.start(&format!("TMPDIR=$PWD/tmp exec flashlab crash {arguments}"));
        wait_until("the process", || {
            scratch
                .path("pid")
                .metadata()
                .is_ok_and(|found| found.len() > 0)
        });
        running.signal(Signal::SIGINT);
        assert_eq!(running.finish().status, Some(3));
        scratch.sh("rmdir tmp; [ ! -e /proc/$(cat pid) ]");
    }
}

/// Runs the page's commands, and compares their output with the text that follows each.
#[test]
fn the_walk_through_prints_what_its_page_says() {
    let (scratch, page) = (Scratch::new(), include_str!("../../../docs/crash.md"));
    let (mut printed, mut compared) = (String::new(), 0);
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => printed = scratch.start(commands).finish().stdout,
            ("text", expected) => {
                assert_eq!(printed, expected);
                compared += 1;
            }
            _ => {}
        }
    }
    assert_eq!(compared, 3);
}

/// Some machines keep /dev/fuse for root, so the test has its own, in a private namespace.
#[test]
fn a_user_without_root_can_test_a_command_in_its_own_root() {
    let scratch = Scratch::new();
    scratch.script("as-user", "cd home
        ./flashlab crash --check '! grep -q saved || test -s f' -- sh -c 'echo x > f; sync; echo saved'
        ./flashlab crash --check true --from root --chroot -- /bin/sh -c 'echo x > /f'");
    let said = scratch.sh("mkdir -p home/root/dev dev; cp \"$(which flashlab)\" home
        cp --parents /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') home/root; chown -R nobody home
        unshare --mount bash -ec 'mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229
            mount --bind dev/fuse /dev/fuse; setpriv --reuid nobody --regid nogroup --clear-groups ./as-user'");
    assert_eq!(said.matches("No findings").count(), 2, "{said}");
}
