//! `pack` and `unpack` as build systems run them: as a plain user, under fakeroot.

use crate::harness::Scratch;

/// The command that runs a script as nobody, under fakeroot.
fn faked(scratch: &Scratch, script: &str) -> String {
    std::fs::write(scratch.path("script"), script).unwrap();
    scratch.sh("[ -d home ] || { install -d -o 65534 home; cp $(command -v cflashfs) home; }");
    "cd home; PATH=$PWD:$PATH setpriv --reuid 65534 --regid 65534 --clear-groups fakeroot bash -eu ../script".into()
}

const DESCRIBE: &str = "find . -mindepth 1 ! -name lost+found -print0 | sort -z | while read -rd '' f; do
        stat -c '%n %A %u %g %t:%T %Y' $f; [ -d $f ] || stat -c '%h %s' $f; getfattr -hdm - -e hex $f | sort
    done";

#[test]
fn under_fakeroot_pack_keeps_what_mkfs_ext4_keeps_and_unpack_gives_it_back() {
    let scratch = Scratch::new();
    let unpacked = scratch.sh(&faked(
        &scratch,
        &format!(
            "mkdir -p s/dev; cd s; seq 999 > ping; seq 9 > su; ln su hard; ln -s ping soft
             mknod dev/null c 1 3; mknod dev/big b 300 70000; mkfifo dev/pipe
             chown 7:8 su dev; chown -h 9 soft; chmod 4711 su; chmod 0 ping
             setcap cap_net_raw=p ping; setfattr -n trusted.a -v 1 dev; setfattr -n user.b -v 2 su
             setfattr -hn security.selinux -v label soft dev/null
             find . -exec touch -hd @1000 {{}} +; cd ..
             cflashfs pack s img --size 16M > /dev/null; mkfs.ext4 -q -d s ext4.img 16M > /dev/null
             cflashfs unpack img out > /dev/null; cd out; {DESCRIBE}"
        ),
    ));
    scratch.sh("cflashfs mount home/img mnt");
    let _ext4 = scratch.mount_other("-o loop,ro home/ext4.img", "ext4");
    let [own, ext4] = ["mnt", "ext4"].map(|dir| scratch.sh(&format!("cd {dir}; {DESCRIBE}")));
    assert_eq!(own, ext4);
    assert_eq!(unpacked, ext4);
    assert_eq!(scratch.sh("getcap mnt/ping"), "mnt/ping cap_net_raw=p\n");
}

#[test]
fn pack_refuses_by_name_what_a_mount_could_not_serve() {
    let scratch = Scratch::new();
    for (script, cause) in [
        (
            "setfattr -n other.a -v 1 s/f",
            "its attribute other.a is no ACL",
        ),
        (
            "setfattr -n system.posix_acl_access -v 1 s/f",
            "system.posix_acl_access is no valid ACL",
        ),
    ] {
        let script =
            format!("rm -rf s; mkdir s; touch s/f; {script}; cflashfs pack s img --size 16M");
        let outcome = scratch.fails(&faked(&scratch, &script), 1, cause);
        assert!(outcome.stderr.contains("s/f: a mount could not serve it"));
    }
    // Of the usual filesystems, only tmpfs takes such an ACL.
    let _tmpfs = scratch.mount_other("-t tmpfs none", "s");
    let pack = |named| {
        format!(
            "touch s/f; seq -f u:%g:r {named} | setfacl -M - s/f; cflashfs pack s img --size 16M"
        )
    };
    let served = scratch.sh(&format!(
        "{} > /dev/null; cflashfs mount img mnt; getfacl -c mnt/f | grep -c :",
        pack(507)
    ));
    assert_eq!(served, "511\n");
    scratch.sh("cflashfs umount mnt; rm img");
    scratch.fails(&pack(508), 1, "s/f: a mount could not serve it: its attribute system.posix_acl_access is an ACL of 512 entries");
    assert!(!scratch.path("img").exists());
}
