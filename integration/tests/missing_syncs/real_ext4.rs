//! The models against the kernel's ext4, and against each other, on seeded workloads.
//!
//! `CFLASHFS_WORKLOADS=500` makes a long run of it.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use cflashfs::FileKind;
use cflashfs::lab::crash::{History, Model, Rule, search, tree_digest};
use cflashfs::lab::recording::{Call, Entry, FileId, NewNode, Tree};

use crate::harness::Scratch;

const WORKLOAD: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/integration/tests/missing_syncs/workload.py"
);
/// A workload with more states is passed over, as they could not all be listed in good time.
const MOST_STATES: usize = 2000;

/// Each tree that a model allows, with the number of calls that were done by then.
type Allowed = HashSet<(u128, usize)>;

fn workloads() -> usize {
    std::env::var("CFLASHFS_WORKLOADS").map_or(5, |count| count.parse().unwrap())
}

fn scene() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("umask 022; mkdir -p old/d; seq 1000 > old/a; seq 2000 > old/d/b");
    scratch
}

fn record(scratch: &Scratch, seed: usize, calls: usize) {
    scratch.sh(&format!(
        "flashlab record r --from old -- python3 -S {WORKLOAD} {seed} {calls}"
    ));
}

fn allowed(scratch: &Scratch, rules: Vec<Rule>) -> Option<Allowed> {
    let history = History::under(&scratch.path("r"), rules).unwrap();
    let found = search(&history, MOST_STATES, 1, || Ok(())).unwrap();
    let mut allowed = Allowed::new();
    for state in &found.states {
        // This also compares the quick digest with the plain one.
        let digest = tree_digest(&history.build(state).unwrap());
        assert_eq!(history.tree_digest(state).unwrap(), digest);
        allowed.insert((digest, history.printed(state).len()));
    }
    found.exhaustive.then_some(allowed)
}

fn load(tree: &mut Tree, id: FileId, dir: &Path) {
    for path in fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let (file, mode) = (tree.next_id(), path.metadata().unwrap().mode());
        let node = NewNode::new(FileKind::from_mode(mode).unwrap(), mode as u16 & 0o7777);
        let at = Some(Entry::new(id, path.file_name().unwrap()));
        tree.apply(&Call::Create { file, at, node }, UNIX_EPOCH)
            .unwrap();
        if path.is_dir() {
            load(tree, file, &path);
        } else if let bytes @ [_, ..] = &fs::read(&path).unwrap()[..] {
            let write = Call::Write {
                file,
                offset: 0,
                bytes: bytes.into(),
                mapped: false,
            };
            [Call::Open { file }, write]
                .iter()
                .for_each(|call| tree.apply(call, UNIX_EPOCH).unwrap());
        }
    }
}

#[test]
fn every_tree_that_the_kernels_ext4_recovers_is_a_state_of_the_ext4_model() {
    const CALLS: usize = 10;
    let (scratch, mut compared, mut distinct) = (scene(), 0, BTreeSet::new());
    scratch.sh("mkdir -p root; cp -a old root/tree; truncate -s 9M new.img
        mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 -d root new.img");
    let listed = (0..10 * workloads()).filter_map(|seed| {
        record(&scratch, seed, CALLS);
        Some((seed, allowed(&scratch, Model::Ext4.rules())?))
    });
    // A model that allows less must miss trees, or the comparison could not fail.
    let mut missed = [
        Rule::Reordering,
        Rule::SizeBeforeBytes,
        Rule::TornTruncation,
    ]
    .map(|rule| (rule, 0));
    for (seed, states) in listed.take(workloads()) {
        let stricter = missed.map(|(rule, _)| {
            let rules = Model::Ext4
                .rules()
                .into_iter()
                .filter(|other| *other != rule);
            allowed(&scratch, rules.collect()).unwrap()
        });
        scratch.sh("cp new.img img");
        let mount = scratch.mount_other("-o loop,noatime img", "live");
        scratch.sh(&format!(
            "img=$PWD/img; cd live/tree; python3 -S {WORKLOAD} {seed} {CALLS} $img"
        ));
        drop(mount);
        for call in 0..CALLS {
            let _mount = scratch.mount_other(&format!("-o loop img.{call}"), "copy");
            let mut tree = Tree::with_bytes().unwrap();
            load(&mut tree, FileId::ROOT, &scratch.path("copy/tree"));
            // The copy was taken after the call, so it must fit both sides of the call's dot.
            // Dots with no recorded call between them count as one.
            let dots = || states.iter().map(|&(_, dots)| dots);
            let before = dots().filter(|&dots| dots <= call).max().unwrap();
            let after = dots().filter(|&dots| dots > call).min().unwrap();
            let digest = tree_digest(&tree);
            let fits = |states: &Allowed| {
                [before, after]
                    .iter()
                    .all(|&dots| states.contains(&(digest, dots)))
            };
            for ((_, count), states) in missed.iter_mut().zip(&stricter) {
                *count += usize::from(!fits(states));
            }
            assert!(
                fits(&states),
                "seed {seed}, after call {call}:\n{}",
                scratch.sh("find copy/tree -ls")
            );
            compared += 1;
            distinct.insert(digest);
        }
        scratch.sh("rm img img.*");
    }
    println!("{compared} copies held {} distinct trees", distinct.len());
    println!("missed without a rule: {missed:?}");
    assert!(missed[0].1 > 0);
    assert!(compared == workloads() * CALLS && distinct.len() > 2 * workloads());
}

#[test]
fn every_state_of_ext4_is_one_of_posix() {
    let (scratch, mut compared, mut stricter) = (scene(), 0, 0);
    for seed in 0..2 * workloads() {
        record(&scratch, seed, 6);
        if let Some(posix) = allowed(&scratch, Model::Posix.rules()) {
            let ext4 = allowed(&scratch, Model::Ext4.rules()).unwrap();
            assert!(ext4.is_subset(&posix), "seed {seed}");
            compared += 1;
            stricter += usize::from(ext4.len() < posix.len());
        }
    }
    println!("ext4 had fewer states in {stricter} of {compared} workloads");
    assert!(compared >= workloads() && stricter > 0);
}
