//! Format time, mount reads, memory, and the cost of operations as things grow.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal;

use crate::harness::{Running, Scratch, figure};
use crate::{Report, median, seconds};

const MIB: u64 = 1 << 20;

pub fn run(report: &mut Report) {
    report.table("Mapping | Measure | Found | Target");
    for ftl in ["page", "block"] {
        let mut judge = |measure: &str, found: String, target: &str, met| {
            let cells = format!("`{ftl}` | {measure} | {found}");
            // The targets are for the default settings.
            match ftl {
                "page" => report.judge(cells, target, met),
                _ => report.row(cells + " |"),
            }
        };
        let [small, large] = ["64M", "64G"].map(|size| format_time(size, ftl));
        judge(
            "sparse format: 64 MiB, 64 GiB",
            format!("{small:.0} ms, {large:.0} ms"),
            // The sizes differ 1,024-fold, and each block has an entry in memory.
            "≤ 5×",
            large <= 5.0 * small,
        );

        let ([clean, cut], memory) = large_chip(ftl);
        judge(
            "pages that a mount of 16 GiB reads: clean, after a kill",
            format!("{clean:.2}%, {cut:.2}%"),
            "< 1%",
            clean.max(cut) < 1.0,
        );
        judge(
            "memory, 16 GiB half full",
            format!("{memory:.0} MiB"),
            "< 112 MiB",
            memory < 112.0,
        );
        let memory = million_files(ftl);
        judge(
            "memory, 1 GiB with a million files",
            format!("{memory:.0} MiB"),
            "< 52 MiB",
            memory < 52.0,
        );

        let [few, many] = [10_000, 100_000].map(|entries| directory(ftl, entries));
        for (n, operation) in ["create", "lookup", "unlink"].into_iter().enumerate() {
            judge(
                &format!("{operation}: 10,000 entries, 100,000"),
                format!("{:.1} µs, {:.1} µs", few[n], many[n]),
                "≤ 2×",
                many[n] <= 2.0 * few[n],
            );
        }
        let [small, large] = [1, 10].map(|gib| full_chip(ftl, gib));
        for (n, operation) in ["random write", "random read", "synced append"]
            .into_iter()
            .enumerate()
        {
            judge(
                &format!("{operation}: 1 GiB, 10 GiB"),
                format!("{:.1} µs, {:.1} µs", small[n], large[n]),
                "≤ 2×",
                large[n] <= 2.0 * small[n],
            );
        }
    }
}

fn format_time(size: &str, ftl: &str) -> f64 {
    let time = |_| {
        let scratch = Scratch::new();
        1e3 * seconds(|| {
            drop(scratch.sh(&format!(
                "cflashfs format img --sparse --size {size} --ftl {ftl}"
            )))
        })
    };
    median((0..9).map(time).collect())
}

fn start(flags: &str) -> (Scratch, Running) {
    let scratch = Scratch::new();
    scratch.sh(&format!("cflashfs format img --sparse {flags}"));
    let daemon = scratch.start_daemon("");
    (scratch, daemon)
}

/// The daemon's resident memory without mapped files, in MiB.
fn memory(daemon: &Running) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

/// Microseconds for each of `count` operations: the median of five batches.
fn cost(count: u64, mut operation: impl FnMut(u64)) -> f64 {
    let each = count / 5;
    median(
        (0..5)
            .map(|batch| {
                1e6 * seconds(|| (batch * each..(batch + 1) * each).for_each(&mut operation))
                    / each as f64
            })
            .collect(),
    )
}

/// Fills a file, and then overwrites `writes` pieces of it at random.
fn fill(scratch: &Scratch, size: u64, writes: u64, piece: u64) -> File {
    let file = File::options()
        .create_new(true)
        .read(true)
        .write(true)
        .open(scratch.path("mnt/data"))
        .unwrap();
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), vec![0; MIB as usize]);
    rng.fill(&mut bytes);
    (0..size / MIB).for_each(|n| file.write_all_at(&bytes, n * MIB).unwrap());
    (0..writes).for_each(|_| {
        file.write_all_at(&bytes[..piece as usize], rng.u64(..size / piece) * piece)
            .unwrap()
    });
    file.sync_all().unwrap();
    nix::fcntl::posix_fadvise(
        &file,
        0,
        0,
        nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
    )
    .unwrap();
    file
}

/// The percent of its pages that a mount reads after an unmount and after a kill, and the memory.
fn large_chip(ftl: &str) -> ([f64; 2], f64) {
    let (scratch, daemon) = start(&format!("--size 16G --ftl {ftl}"));
    drop(fill(
        &scratch,
        8 << 30,
        if ftl == "page" { 500_000 } else { 5000 },
        4096,
    ));
    let used = memory(&daemon);
    daemon.signal(Signal::SIGKILL);
    daemon.finish();
    let mount_reads = || {
        scratch.sh("flashstat img --json > before.json; cflashfs mount img mnt");
        let reads = figure(&scratch.stats("img --since before.json"), "/flash/reads");
        scratch.sh("touch mnt/data; cflashfs umount mnt");
        100.0 * reads / f64::from(4 << 20)
    };
    let cut = mount_reads();
    ([mount_reads(), cut], used)
}

fn million_files(ftl: &str) -> f64 {
    let (scratch, daemon) = start(&format!("--ftl {ftl}"));
    let mut most = 0.0;
    for folder in (0..1000).map(|n| scratch.path(format!("mnt/{n}"))) {
        fs::create_dir(&folder).unwrap();
        (0..1000).for_each(|n| drop(File::create(folder.join(n.to_string())).unwrap()));
        most = memory(&daemon).max(most);
    }
    scratch.sh("cflashfs umount mnt");
    daemon.finish();
    let daemon = scratch.start_daemon("");
    assert_eq!(scratch.sh("find mnt -type f -size 0 | wc -l"), "1000000\n");
    memory(&daemon).max(most)
}

/// The cost of a create, an uncached lookup and an unlink in a directory of this size.
fn directory(ftl: &str, entries: u64) -> [f64; 3] {
    let scratch = Scratch::mounted(&format!("--ftl {ftl}"));
    let path = |n: u64| scratch.path(format!("mnt/entry-{n}"));
    (0..entries).for_each(|n| drop(File::create(path(n)).unwrap()));
    let create = cost(5000, |n| drop(File::create(path(entries + n)).unwrap()));
    scratch.sh("cflashfs umount mnt; cflashfs mount img mnt");
    let scattered = |n| path(n * 7919 % entries);
    [
        create,
        cost(5000, |n| assert!(scattered(n).exists())),
        cost(5000, |n| fs::remove_file(scattered(n)).unwrap()),
    ]
}

/// The cost of 4 KiB writes and reads, and of synced appends, once the chip is 75% full and has
/// had to reuse blocks.
fn full_chip(ftl: &str, gib: u64) -> [f64; 3] {
    let (scratch, _daemon) = start(&format!("--size {gib}G --ftl {ftl}"));
    let (size, mut rng, mut page) = (gib * 768 * MIB, fastrand::Rng::with_seed(2), [7; 4096]);
    let (file, log) = (
        fill(&scratch, size, gib * 6000, 64 << 10),
        File::create(scratch.path("mnt/log")).unwrap(),
    );
    let mut offset = || rng.u64(..size / 4096) * 4096;
    [
        cost(20_000, |_| file.write_all_at(&page, offset()).unwrap()),
        cost(20_000, |_| file.read_exact_at(&mut page, offset()).unwrap()),
        cost(20_000, |n| {
            log.write_all_at(&[1; 100], n * 100)
                .and(log.sync_all())
                .unwrap()
        }),
    ]
}
