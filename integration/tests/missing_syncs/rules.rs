//! Each rule of a model earns its place: without it, a bug is missed or invented.

use cflashfs::Result;
use cflashfs::lab::crash::{self, Checker, History, Model, Rule, Verdict};
use cflashfs::lab::recording::{Entry, FileId, Node, Tree};

use crate::harness::Scratch;

/// A state of the folder, which began with `f` holding `ooo` and `big` holding 8 KiB of `o`.
struct Seen {
    tree: Tree,
    saved: bool,
}

impl Seen {
    fn node(&self, name: &str) -> Option<&Node> {
        self.tree
            .node(self.tree.lookup(&Entry::new(FileId::ROOT, name))?)
    }

    fn has(&self, name: &str) -> bool {
        self.node(name).is_some()
    }

    fn bytes(&self, name: &str) -> Vec<u8> {
        let mut bytes = vec![0; 8192];
        let len = self
            .node(name)
            .map(|node| node.content.read(0, &mut bytes).unwrap());
        bytes[..len.unwrap_or(0)].to_vec()
    }

    fn is_new(&self, name: &str, offset: usize) -> bool {
        self.bytes(name).get(offset) == Some(&b'n')
    }
}

struct IsSound(fn(&Seen) -> bool);

impl Checker for IsSound {
    fn check(&self, tree: Tree, printed: &[u8]) -> Result<Verdict> {
        let saved = !printed.is_empty();
        Ok(match self.0(&Seen { tree, saved }) {
            true => Verdict::Sound,
            false => Verdict::Broken(String::new()),
        })
    }
}

#[derive(PartialEq)]
enum Program {
    Correct,
    Buggy,
}

/// A program whose verdict hangs on `rule`. `put FILE OFFSET` writes one `n`.
fn scene(rule: Rule) -> (Program, &'static str, fn(&Seen) -> bool) {
    use Program::*;
    match rule {
        Rule::FileSync => (Correct, "put f 0; sync f; echo", |s| {
            !s.saved || s.is_new("f", 0)
        }),
        Rule::FolderSync => (Correct, "rm f; sync .; echo", |s| !s.saved || !s.has("f")),
        Rule::SyncAll => (Correct, "put f 0; sync; echo", |s| {
            !s.saved || s.is_new("f", 0)
        }),
        Rule::AtomicRename => (Correct, "mv f g", |s| s.has("f") != s.has("g")),
        Rule::NameOrder => (Correct, "mv f g; : > f", |s| {
            s.bytes("f") == b"ooo" || s.has("g")
        }),
        Rule::Reordering => (Buggy, "put f 0; put big 0", |s| {
            s.is_new("f", 0) || !s.is_new("big", 0)
        }),
        Rule::TornWrites => (
            Buggy,
            "printf nn | dd of=big bs=2 seek=511 oflag=seek_bytes conv=notrunc",
            |s| s.is_new("big", 511) == s.is_new("big", 512),
        ),
        Rule::SizeBeforeBytes => (Buggy, "put f 3", |s| !s.bytes("f").contains(&0)),
        Rule::TornTruncation => (Buggy, "truncate -s 1 f", |s| !s.bytes("f").contains(&0)),
        Rule::RangeSync => (Buggy, "put big 0; put big 4096 oflag=dsync; echo", |s| {
            !s.saved || s.is_new("big", 0)
        }),
        Rule::DataSync => (Buggy, "chmod 700 f; sync -d f; echo", |s| {
            !s.saved || s.node("f").unwrap().perm == 0o700
        }),
        Rule::JournalOrder => (Correct, ": > a; : > b", |s| s.has("a") || !s.has("b")),
        Rule::JournalCommit => (Correct, ": > g; sync g; echo", |s| !s.saved || s.has("g")),
        Rule::SectorOrder => (Correct, "put f 0; put f 1", |s| {
            s.is_new("f", 0) || !s.is_new("f", 1)
        }),
        Rule::FreshBlocks => (Correct, "printf n > big", |s| {
            !s.is_new("big", 0) || s.bytes("big").len() == 1
        }),
    }
}

#[test]
fn dropping_any_rule_misses_a_bug_or_invents_one() {
    let scratch = Scratch::new();
    scratch.sh("mkdir old; printf ooo > old/f; printf 'o%.0s' {1..8192} > old/big");
    for rule in Model::Ext4.rules() {
        let (program, script, is_sound) = scene(rule);
        let put = "put() { printf n | dd of=$1 bs=1 seek=$2 conv=notrunc $3; }";
        scratch.script("program", &format!("{put}\n{script}"));
        scratch.sh("flashlab record r --from old -- ./program");
        let finds = |rules| {
            let history = History::under(&scratch.path("r"), rules).unwrap();
            let report = crash::test(&history, &IsSound(is_sound), 1000, 1).unwrap();
            assert!(report.exhaustive);
            !report.findings.is_empty()
        };
        let buggy = program == Program::Buggy;
        assert_eq!(finds(Model::Ext4.rules()), buggy, "with {rule:?}");
        let first_with_it = [Model::Posix, Model::Ext4]
            .map(Model::rules)
            .into_iter()
            .find(|rules| rules.contains(&rule));
        let mut rules = first_with_it.unwrap();
        assert_eq!(finds(rules.clone()), buggy, "with {rule:?}");
        rules.retain(|other| *other != rule);
        assert_eq!(finds(rules), !buggy, "without {rule:?}");
    }
}
