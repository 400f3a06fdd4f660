//! A code from another crate: the walk-through of `docs/own-code.md`, and mounts from a library.

use std::fs;

use cflashfs::{Filesystem, lab};

use crate::harness::Scratch;

const PAGE: &str = include_str!("../../docs/own-code.md");

/// The page's blocks in this language.
fn blocks(language: &str) -> impl Iterator<Item = &'static str> {
    let blocks = PAGE.split("```").skip(1).step_by(2);
    blocks.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn the_walk_through_gives_what_it_shows() {
    let (scratch, root) = (Scratch::new(), env!("CARGO_MANIFEST_DIR"));
    let example = include_str!("../../tools/examples/code.rs");
    assert!(blocks("rust").all(|block| example.contains(block)));
    // Cargo has built the example with these tests, unless they were picked by name.
    let cargo = format!(
        "cargo() {{ (cd '{root}'; '{}' build --quiet --locked --example \"$3\"); \
         \"$(dirname \"$(type -P cflashfs)\")/examples/$3\" \"${{@:4}}\"; }}",
        env!("CARGO")
    );
    let commands: String = blocks("sh").collect();
    let outcome = scratch.start(&format!("{cargo}\n{commands}")).finish();
    let printed = outcome.stdout + &outcome.stderr;
    // The last command is refused.
    assert_eq!(outcome.status, Some(1), "{printed}");
    for shown in blocks("text").flat_map(str::lines) {
        let shown = shown.trim_end_matches('…');
        assert!(printed.contains(shown), "{shown}\nis not in\n{printed}");
    }
    let plot = fs::read_to_string(scratch.path("xor/replay-erases.svg")).unwrap();
    assert!(plot.contains("xor:depth=3"));

    let report = scratch.stats("xor/xor.img");
    assert_eq!(
        [&report["code"], &report["code_spec"]],
        ["xor", "xor:depth=3"]
    );
    assert!(
        scratch
            .sh("flashstat xor/xor.img")
            .contains("code xor:depth=3")
    );

    // The header counts the pages that were read.
    let cells = "tail -c +4097 xor/xor.img | cksum";
    let before = scratch.sh(cells);
    for command in ["mount xor/xor.img mnt", "unpack xor/xor.img out"] {
        scratch.fails(&format!("cflashfs {command}"), 1, "xor:depth=3");
    }
    assert_eq!(scratch.sh(cells), before);
}

#[test]
fn a_mount_from_the_library_frees_its_folder_and_image_however_it_ends() {
    let scratch = Scratch::new();
    scratch.sh("cflashfs format img --size 64M --chip tlc-8k --code womv");
    let (image, dir) = (scratch.path("img"), scratch.path("mnt"));
    let write = |name: &str| {
        let mount = lab::mount(&image, &dir, "commit=0").unwrap();
        fs::write(dir.join(name), name.repeat(9999)).unwrap();
        mount
    };
    write("unmounted").unmount().unwrap();
    drop(write("dropped"));
    let mount = write("outside");
    scratch.sh("cflashfs umount mnt");
    mount.unmount().unwrap();
    let (mount, open) = (write("busy"), fs::File::open(dir.join("busy")).unwrap());
    assert!(mount.unmount().unwrap_err().to_string().contains("busy"));
    drop(open);

    let refusal = |dir, options| lab::mount(&image, dir, options).unwrap_err().to_string();
    assert!(refusal(&dir, "comit=1").contains("comit"));
    assert!(refusal(&image, "").contains("not a folder"));
    let fs = Filesystem::open(&image).unwrap();
    for name in ["unmounted", "dropped", "outside", "busy"] {
        assert_eq!(fs.resolve(name).unwrap().size, 9999 * name.len() as u64);
    }
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
}
