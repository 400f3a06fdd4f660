//! Seeded calls by several users, on a mount and on the kernel's ext4, must give the same.

mod call;
mod side;

use fastrand::Rng;

use crate::harness::Scratch;
use crate::system::User;
use call::Call;
use side::Side;

const USERS: [User; 4] = [
    User {
        uid: 0,
        groups: &[0],
        umask: 0,
    },
    User {
        uid: 1001,
        groups: &[1001, 2000],
        umask: 0o002,
    },
    User {
        uid: 1002,
        groups: &[1002, 1001],
        umask: 0o022,
    },
    User {
        uid: 1003,
        groups: &[1003],
        umask: 0o007,
    },
];
const CALLS: usize = 2500;
/// The programs that skip what they take for holes. Each copies `$from` to `$to`.
const COPIERS: [&str; 3] = [
    "mkdir $to; tar -cS -C $from . | tar -x -C $to",
    "cp -RP --sparse=always $from $to",
    "rsync -qrS $from/ $to",
];

/// Copies both trees while their files are open. The first copier may make the kernel write back.
fn compare_copies(scratch: &Scratch, copier: &str) -> [String; 2] {
    ["mnt", "ext4"].map(|from| {
        let sums = "find . -type f -exec cksum {} + | sort";
        scratch.sh(&format!(
            "from={from} to=copy; rm -rf $to; {copier}; cd $to; {sums}"
        ))
    })
}

fn compare(seed: u64, options: &str) {
    let scratch = Scratch::new();
    let chip = ["slc-4k", "slc-2k", "mlc-8k"][seed as usize % 3];
    let mount = format!("cflashfs mount img mnt -o allow_other,suid,dev,{options}");
    scratch.sh(&format!("cflashfs format img --size 64M --chip {chip} --sparse; {mount}; truncate -s 64M ext4.img; mkfs.ext4 -q -b 4096 ext4.img"));
    let _ext4 = scratch.mount_other("-o loop,noatime ext4.img", "ext4");
    scratch.sh("rmdir ext4/lost+found; for top in mnt ext4; do mkdir $top/d $top/e; chgrp 2000 $top/e; chmod 777 $top $top/d; chmod 3777 $top/e; done");
    let mut sides = ["mnt", "ext4"].map(|dir| Side::new(scratch.path(dir)));
    let (mut rng, mut history, mut succeeded) = (Rng::with_seed(seed), Vec::new(), 0);
    let (mut copies, mut copiers) = (0, COPIERS.iter().cycle());
    for step in 0..CALLS {
        let (user, call) = (USERS[rng.usize(..USERS.len())], Call::random(&mut rng));
        let hollow = sides[1].fills_a_hollow_file(&call);
        let [own, ext4] = user.run(|| sides.each_mut().map(|side| side.make(&call)));
        history.push(format!("{step}: user {} {call:?} = {ext4:?}", user.uid));
        let context = || {
            format!(
                "seed {seed}, {options}\n{}",
                history[step.saturating_sub(40)..].join("\n")
            )
        };
        assert!(own == ext4, "the mount gave {own:?}; {}", context());
        succeeded += usize::from(own.is_ok());
        if hollow && own.is_ok() && copies <= step / 200 || step % 700 == 699 {
            let copier = copiers.next().unwrap();
            let [own, ext4] = compare_copies(&scratch, copier);
            assert_eq!(own, ext4, "{copier}; {}", context());
            copies += 1;
        }
        // Reading all the time would hide what the kernel has not cached.
        let content = rng.u8(..20) == 0;
        let [own, ext4] = sides.each_ref().map(|side| side.tree(content));
        let differing = own.iter().zip(&ext4).find(|(own, ext4)| own != ext4);
        assert!(
            own == ext4,
            "the mount and ext4 have {differing:#?}; {}",
            context()
        );
    }
    assert!(copies >= 2 * COPIERS.len(), "only {copies} copies");
    assert!(succeeded > CALLS / 3, "only {succeeded} calls succeeded");
    sides.iter_mut().for_each(Side::close_all);
    scratch.sh(&format!("cflashfs umount mnt; cflashfs check img; {mount}"));
    assert_eq!(
        sides[0].tree(true),
        sides[1].tree(true),
        "seed {seed}, {options}"
    );
}

fn seeds() -> std::ops::Range<u64> {
    let setting = |name, default| std::env::var(name).map_or(default, |n| n.parse().unwrap());
    let first = setting("CFLASHFS_FIRST", 0);
    first..first + setting("CFLASHFS_SEEDS", 3)
}

#[test]
fn random_calls_give_what_ext4_gives() {
    seeds().for_each(|seed| compare(seed, "defaults"));
}

#[test]
fn random_calls_give_what_ext4_gives_under_writeback() {
    seeds().for_each(|seed| compare(seed, "writeback"));
}
