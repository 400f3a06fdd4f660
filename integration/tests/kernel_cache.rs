//! The kernel's cache of a file and the daemon's bytes agree, and the cache serves what it can.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, UNIX_EPOCH};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::harness::{Scratch, figure, wait_until};
use crate::system::Mapping;

fn open(scratch: &Scratch, flags: i32) -> File {
    let mut options = File::options();
    options
        .read(flags & libc::O_WRONLY == 0)
        .write(true)
        .create(true)
        .custom_flags(flags);
    options.open(scratch.path("mnt/file")).unwrap()
}

#[test]
fn cp_finds_the_bytes_that_only_the_kernel_has() {
    for options in ["defaults", "writeback"] {
        let scratch = Scratch::new();
        scratch.sh(&format!(
            "cflashfs format img --size 16M; cflashfs mount img mnt -o {options}"
        ));
        let file = open(&scratch, 0);
        file.set_len(4 << 20)
            .and(file.write_all_at(b"start", 0))
            .and(file.sync_all())
            .unwrap();
        let mapping = Mapping::new(&file, 4 << 20).unwrap();
        mapping.store(1 << 20, b"stored");
        file.write_all_at(b"written", 2 << 20).unwrap();
        scratch.sh("cp mnt/file copy");
        let copy = fs::read(scratch.path("copy")).unwrap();
        assert_eq!(
            [&copy[1 << 20..][..6], &copy[2 << 20..][..7]],
            [&b"stored"[..], b"written"],
            "{options}"
        );
    }
}

#[test]
fn tar_finds_the_bytes_of_an_open_file_that_had_no_blocks() {
    for options in ["defaults", "writeback", "blkdev"] {
        for (made_before, mapped) in [(false, true), (true, true), (false, false), (true, false)] {
            let case = format!("{options}, made before: {made_before}, mapped: {mapped}");
            let scratch = Scratch::new();
            scratch.sh(&format!(
                "cflashfs format img --size 16M --sparse; cflashfs mount img mnt -o {options}"
            ));
            if made_before {
                // The kernel caches this answer.
                scratch.sh("truncate -s 200000 mnt/file; touch -d @1 mnt/file; stat mnt/file");
            }
            let (file, bytes) = (open(&scratch, 0), vec![7; 200_000]);
            if !made_before && mapped {
                file.set_len(200_000).unwrap();
            }
            let mapping = Mapping::new(&file, bytes.len()).unwrap();
            match mapped {
                true => mapping.store(0, &bytes),
                false => file.write_all_at(&bytes, 0).unwrap(),
            }
            scratch.sh("tar -cSf all.tar -C mnt file; tar -xf all.tar");
            assert!(fs::read(scratch.path("file")).unwrap() == bytes, "{case}");
            file.sync_all().unwrap();
            assert!(file.metadata().unwrap().mtime() > 1, "{case}");
            drop((mapping, file));
            scratch.sh(": > mnt/empty; truncate -s 1M mnt/hole; : <> mnt/hole");
            wait_until("the true counts of blocks", || {
                scratch.sh("stat -c %b mnt/file mnt/empty mnt/hole") == "392\n0\n0\n"
            });
        }
    }
}

#[test]
fn stores_that_msync_refuses_are_read_no_more() {
    let scratch = Scratch::mounted("--size 16M --chip slc-2k --capacity 3x");
    let (file, mut bytes) = (open(&scratch, 0), vec![0; 1 << 20]);
    file.set_len(32 << 20).unwrap();
    let (mapping, mut rng) = (
        Mapping::new(&file, 32 << 20).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    let refused = (0..32).find_map(|mib| {
        rng.fill(&mut bytes);
        mapping.store(mib << 20, &bytes);
        mapping.sync().err().map(|error| (mib << 20, error.kind()))
    });
    let (at, error) = refused.unwrap();
    assert_eq!(error, std::io::ErrorKind::StorageFull);
    // O_DIRECT reads pass the kernel's cache by, and so give what the daemon has.
    let mut stored = crate::system::aligned(&bytes);
    open(&scratch, libc::O_DIRECT)
        .read_exact_at(&mut stored, at as u64)
        .unwrap();
    assert!(stored[..] != bytes[..]);
    wait_until("the refused bytes to go", || {
        mapping.load(at, 1 << 20) == stored[..]
    });
    drop((mapping, file));
    scratch.remount();
    assert!(fs::read(scratch.path("mnt/file")).unwrap()[at..][..1 << 20] == stored[..]);
}

#[test]
fn cp_of_a_sparse_file_of_1_tib_reads_only_its_data() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("truncate -s 1T mnt/file; echo middle | dd of=mnt/file bs=1G seek=500 conv=notrunc status=none");
    scratch.remount();
    let copied = scratch.sh("cp mnt/file mnt/copy; stat -c %s mnt/copy; dd if=mnt/copy bs=7 count=1 skip=500G iflag=skip_bytes status=none");
    assert_eq!(copied, "1099511627776\nmiddle\n");
    assert!(figure(&scratch.stats("mnt"), "/host/bytes_read") < 1e6);
}

/// Two threads read `mnt/file` through the cache for as long as `writer` runs.
fn beside_readers<T>(scratch: &Scratch, writer: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    fs::read(scratch.path("mnt/file")).unwrap();
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(writer));
        done.store(true, Ordering::Relaxed);
        outcome.unwrap()
    })
}

#[test]
fn a_read_after_asynchronous_direct_writes_gives_the_new_bytes() {
    let scratch = Scratch::mounted("--size 64M");
    let file = open(&scratch, libc::O_DIRECT);
    file.set_len(640 << 10).unwrap();
    beside_readers(&scratch, || {
        for round in 1..=255 {
            let bytes = crate::system::aligned(&vec![round; 640 << 10]);
            crate::system::write_asynchronously(&file, &bytes, 64 << 10);
            assert!(
                fs::read(scratch.path("mnt/file")).unwrap() == bytes[..],
                "round {round}"
            );
        }
    });
}

#[test]
fn a_read_after_a_write_through_any_descriptor_gives_the_new_bytes() {
    let scratch = Scratch::mounted("--size 64M");
    let files = [libc::O_WRONLY, 0].map(|flags| open(&scratch, flags));
    beside_readers(&scratch, || {
        for round in 1..=255 {
            let bytes = vec![round; 300_000 + 1000 * usize::from(round)];
            files[usize::from(round % 4 == 0)]
                .write_all_at(&bytes, 0)
                .unwrap();
            assert!(
                fs::read(scratch.path("mnt/file")).unwrap() == bytes,
                "round {round}"
            );
        }
    });
}

#[test]
fn the_bytes_of_a_refused_write_are_never_read() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("truncate -s 4M mnt/file; head -c 100000 /dev/urandom > mnt/start");
    scratch.fails("cat /dev/urandom > mnt/rest", 1, "No space left");
    let file = open(&scratch, 0);
    // Whole pages, a part of one, parts of two, and a write that is cut short.
    for (round, (offset, len)) in [(0, 65536), (100, 50), (4000, 200), (5, 900_000)]
        .into_iter()
        .enumerate()
    {
        let offset = (1 << 20) + offset;
        if len > 100_000 {
            scratch.sh("rm mnt/start");
        }
        for cached in [false, true] {
            let mut expected = fs::read(scratch.path("mnt/file")).unwrap();
            if !cached {
                scratch.sh("dd if=mnt/file iflag=nocache count=0 status=none");
            }
            let done = file.write_at(&vec![7; len], offset as u64).unwrap_or(0);
            assert!(done < len, "round {round}");
            expected[offset..][..done].fill(7);
            let found = fs::read(scratch.path("mnt/file")).unwrap();
            assert!(found == expected, "round {round}, cached: {cached}");
        }
    }
}

#[test]
fn a_second_read_comes_from_the_kernels_cache() {
    let scratch = Scratch::mounted("--size 16M");
    scratch.sh("head -c 1M /dev/urandom > mnt/file");
    scratch.remount();
    let served = || figure(&scratch.stats("mnt"), "/host/bytes_read");
    let first = fs::read(scratch.path("mnt/file")).unwrap();
    let (before, mut second) = (served(), vec![0; 1 << 20]);
    open(&scratch, 0).read_exact_at(&mut second, 0).unwrap();
    assert!(first == second && first == fs::read(scratch.path("mnt/file")).unwrap());
    assert_eq!([before, served()], [f64::from(1 << 20); 2]);
}

#[test]
fn a_time_that_is_set_after_a_store_through_a_mapping_stays() {
    for options in ["defaults", "writeback"] {
        let scratch = Scratch::new();
        scratch.sh(&format!(
            "cflashfs format img --size 16M; cflashfs mount img mnt -o {options}"
        ));
        let file = open(&scratch, 0);
        file.set_len(8192).unwrap();
        let mapping = Mapping::new(&file, 8192).unwrap();
        mapping.store(0, b"stored");
        file.set_modified(UNIX_EPOCH).unwrap();
        drop((mapping, file));
        scratch.remount();
        assert_eq!(
            scratch.sh("stat -c %Y mnt/file; head -c 6 mnt/file"),
            "0\nstored",
            "{options}"
        );
    }
}

/// `mnt/file` as 8 MiB of text on the chip, with nothing in the kernel's cache, and its bytes.
fn cold_text() -> (Scratch, Vec<u8>) {
    let scratch = Scratch::mounted("--size 32M");
    scratch.sh("seq -f '%015.0f' 524288 | tee text > mnt/file");
    scratch.remount();
    let text = fs::read(scratch.path("text")).unwrap();
    (scratch, text)
}

fn open_for_random_reads(scratch: &Scratch) -> File {
    let file = File::open(scratch.path("mnt/file")).unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
    file
}

#[test]
fn random_reads_of_compressed_pages_bring_their_neighbours_into_the_kernels_cache() {
    for scattered in [false, true] {
        let (scratch, text) = cold_text();
        let (mut rng, mut page) = (fastrand::Rng::with_seed(1), [0; 4096]);
        let mut places: Vec<_> = (0..text.len()).step_by(page.len()).collect();
        if scattered {
            // Pages that are written together share a run, wherever they lie in the file.
            rng.shuffle(&mut places);
            let file = open(&scratch, 0);
            for &at in &places {
                file.write_all_at(&text[at..][..4096], at as u64).unwrap();
            }
            drop(file);
            scratch.remount();
        }
        let file = open_for_random_reads(&scratch);
        rng.shuffle(&mut places);
        for at in places {
            file.read_exact_at(&mut page, at as u64).unwrap();
            assert!(page == text[at..][..4096], "at {at}");
        }
        let served = figure(&scratch.stats("mnt"), "/host/bytes_read");
        assert!(served < 0.75 * text.len() as f64, "{scattered}: {served}");
    }
}

#[test]
fn those_neighbours_never_undo_a_store_or_a_truncation() {
    let (scratch, mut text) = cold_text();
    let (reader, done) = (open_for_random_reads(&scratch), AtomicBool::new(false));
    let (path, len) = (scratch.path("mnt/file"), text.len() as u64);
    let read_the_end = || {
        let (mut rng, start) = (fastrand::Rng::with_seed(1), Instant::now());
        // It must also end if the other thread panics.
        while !done.load(Ordering::Relaxed) && start.elapsed().as_secs() < 60 {
            posix_fadvise(&reader, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            for _ in 0..8 {
                let at = len - 4096 * rng.u64(1..128);
                reader.read_at(&mut [0; 4096], at).unwrap();
            }
        }
    };
    let mut wrong = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(read_the_end);
        let mut rng = fastrand::Rng::with_seed(2);
        for round in 0..300 {
            let (at, mut found) = (text.len() - rng.usize(1..200_000), [0]);
            if round % 4 == 0 {
                text.truncate(text.len() - 2000);
                nix::unistd::truncate(&path, text.len() as i64).unwrap();
            } else {
                text[at] = b'x';
                Mapping::new(&open(&scratch, 0), text.len())
                    .unwrap()
                    .store(at, b"x");
            }
            let read = reader.read_at(&mut found, at as u64).unwrap();
            let size = path.metadata().unwrap().len();
            let right = size == text.len() as u64 && text.get(at) == found[..read].first();
            wrong.extend((!right).then_some(round));
        }
        done.store(true, Ordering::Relaxed);
    });
    assert_eq!(wrong, [0; 0]);
    drop(reader);
    scratch.remount();
    assert!(fs::read(path).unwrap() == text);
}
