//! Power cuts at every program and erase, and crashes of the host.
//!
//! A workload runs once while the chip records its operations. Replaying them gives the chip
//! as it was before any one of them, without running the workload again for each cut.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;

use super::model::{Tree, tree_of};
use super::rig::{Rig, assert_sound, copy_of, programs, setting, total, unmount};
use super::workload::Workload;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::Mapping;
use crate::nand::{Cause, Chip, Counter, Event, Span};
use crate::{Error, Result};

const HOST_PAGE: usize = 4096;

/// The tree after one operation.
struct Moment {
    tree: Tree,
    /// The events before the operation began.
    begun: usize,
    /// The events after which it had been acknowledged as durable.
    synced: Option<usize>,
}

struct Recording {
    rig: Rig,
    start: Chip,
    events: Vec<Event>,
    moments: Vec<Moment>,
}

/// The counters of all that a recording must contain.
fn coverage(rig: &Rig, chip: &Chip) -> Vec<u64> {
    let moves = programs(
        chip,
        if rig.mapping == Mapping::Page {
            Cause::Collection
        } else {
            Cause::Merge
        },
    );
    let mut counts = vec![
        moves,
        chip.count(Counter::SlotCycles),
        chip.count(Counter::CacheFlushes),
    ];
    counts.extend(
        chip.spec()
            .limit_lifted
            .then(|| total(chip, |block| block.reprograms)),
    );
    counts
}

impl Recording {
    /// Records one mount after another, each of `least` events or more, until one on an aged
    /// chip has everything in it.
    fn new(rig: &Rig, seed: u64, least: usize) -> Self {
        let (mut chip, mut work) = (unmount(rig.format()), Workload::new(seed));
        for _ in 0..2000 {
            let before = coverage(rig, &chip);
            let recording;
            (recording, chip) = Self::of_one_mount(rig, chip, &mut work, least);
            let covered = coverage(rig, &chip)
                .iter()
                .zip(&before)
                .all(|(now, before)| now > before && *before >= 5);
            if covered {
                return recording;
            }
        }
        panic!("{} stays at {:?}", rig.name(), coverage(rig, &chip));
    }

    fn of_one_mount(rig: &Rig, mut chip: Chip, work: &mut Workload, least: usize) -> (Self, Chip) {
        let start = copy_of(&mut chip);
        *chip.events.get_mut() = Some(Vec::new());
        let mut fs = rig.open(chip).unwrap();
        work.forget_pins();
        let recorded = |fs: &Filesystem| fs.chip().events.lock().as_ref().map_or(0, Vec::len);
        let mut moments = vec![Moment {
            tree: work.model.tree(),
            begun: 0,
            synced: Some(0),
        }];
        while recorded(&fs) < least {
            let begun = recorded(&fs);
            work.step(&mut fs).unwrap();
            let synced =
                (work.rng.u8(..5) == 0).then(|| fs.sync().map(|()| recorded(&fs)).unwrap());
            moments.push(Moment {
                tree: work.model.tree(),
                begun,
                synced,
            });
        }
        let mut chip = unmount(fs);
        let events = chip.events.get_mut().take().unwrap();
        (
            Self {
                rig: rig.clone(),
                start,
                events,
                moments,
            },
            chip,
        )
    }

    /// Mounts a chip on which the first `done` events were complete, and holds it to the promise.
    fn verify(&self, chip: Chip, done: usize, rng: &mut Rng) -> (Chip, bool) {
        let context = format!("{} after {done} events", self.rig.name());
        let oldest = self
            .moments
            .iter()
            .rposition(|moment| moment.synced.is_some_and(|synced| synced <= done))
            .unwrap();
        let allowed: Vec<&Tree> = self.moments[oldest..]
            .iter()
            .take_while(|moment| moment.begun <= done)
            .map(|moment| &moment.tree)
            .collect();
        let (mut fs, tree) = self.mount(chip, &context);
        assert!(allowed.contains(&&tree), "{context}: {tree:#?}");

        // Recovery itself programs nothing; the first commit after it starts a new journal.
        fs.cache_mut()
            .ftl_mut()
            .chip_mut()
            .cut_power_at(rng.u64(1..16), rng.u64(..));
        let synced = write_on(&mut fs, "second").is_ok();
        let mut chip = fs.into_chip();
        let cut_again = chip.check_power().is_err();
        assert_eq!(synced, !cut_again, "{context}");
        chip.restore_power();
        let (mut fs, mut again) = self.mount(chip, &context);
        let written = again.remove(std::path::Path::new("/second"));
        assert_eq!(again, tree, "{context}, and a second cut");
        assert!(
            written.is_some() || !synced || fs.usage().available < 4096,
            "{context}"
        );

        write_on(&mut fs, "third").expect(&context);
        if rng.u8(..4) == 0 {
            let (last, reopened) = (
                tree_of(&fs).expect(&context),
                self.mount(fs.into_chip(), &context),
            );
            assert_eq!(reopened.1, last, "{context}, and more writes");
            fs = reopened.0;
        }
        (fs.into_chip(), cut_again)
    }

    fn mount(&self, chip: Chip, context: &str) -> (Filesystem, Tree) {
        let fs = self.rig.open(chip).expect(context);
        assert_sound(&fs, context);
        let tree = tree_of(&fs).expect(context);
        (fs, tree)
    }

    /// Cuts at each operation in turn. Gives the number of first cuts, and of second ones.
    fn cut_everywhere(&mut self, seed: u64) -> (u64, u64) {
        let (mut chip, mut torn, mut rng) = (
            copy_of(&mut self.start),
            copy_of(&mut self.start),
            Rng::with_seed(seed),
        );
        let mut cuts = (0, 0);
        for (done, event) in self
            .events
            .iter()
            .enumerate()
            .filter(|(_, event)| !matches!(event, Event::Flush))
        {
            torn.image().copy_from_slice(chip.image());
            torn.cut_power_at(1, rng.u64(..));
            replay(&mut torn, event).unwrap_err();
            torn.restore_power();
            let cut_again;
            (torn, cut_again) = self.verify(torn, done, &mut rng);
            cuts = (cuts.0 + 1, cuts.1 + u64::from(cut_again));
            replay(&mut chip, event).unwrap();
        }
        cuts
    }

    /// Crashes the host before each flush and at random. Each page that was not flushed is on
    /// the disk as it was at any moment since the flush.
    fn crash_host(&mut self, seed: u64, flush_counts: impl Fn(usize) -> bool) -> u64 {
        let (mut chip, mut crashed, mut rng) = (
            copy_of(&mut self.start),
            copy_of(&mut self.start),
            Rng::with_seed(seed),
        );
        let (mut disk, mut crashes) = (chip.image().to_vec(), 0);
        let write_back = |disk: &mut [u8], memory: &[u8], share: f32, rng: &mut Rng| {
            let pages = disk.chunks_mut(HOST_PAGE).zip(memory.chunks(HOST_PAGE));
            pages
                .filter(|_| rng.f32() < share)
                .for_each(|(disk, memory)| disk.copy_from_slice(memory));
        };
        for (done, event) in self.events.iter().enumerate() {
            let flush = matches!(event, Event::Flush) && flush_counts(done);
            for _ in 0..if flush {
                2
            } else {
                usize::from(rng.u8(..16) == 0)
            } {
                crashed.image().copy_from_slice(&disk);
                write_back(crashed.image(), chip.image(), rng.f32(), &mut rng);
                (crashed, _) = self.verify(crashed, done, &mut rng);
                crashes += 1;
            }
            replay(&mut chip, event).unwrap();
            write_back(
                &mut disk,
                chip.image(),
                if flush { 1.0 } else { 0.03 },
                &mut rng,
            );
        }
        crashes
    }
}

fn replay(chip: &mut Chip, event: &Event) -> Result<()> {
    match event {
        Event::Program(at, spans) => {
            let spans: Vec<Span<'_>> = spans
                .iter()
                .map(|(offset, cells)| Span {
                    offset: *offset,
                    cells,
                })
                .collect();
            chip.program_spans(*at, &spans, Cause::Data)
        }
        Event::Erase(block) => chip.erase(*block),
        Event::Flush => Ok(()),
    }
}

fn write_on(fs: &mut Filesystem, name: &str) -> Result<()> {
    let file = fs.create(InodeId::ROOT, name, NewFile::new(FileKind::File, 0o600));
    match file.and_then(|file| fs.write(file.inode, 0, &name.as_bytes().repeat(400))) {
        Ok(()) | Err(Error::Posix(libc::ENOSPC)) => fs.sync(),
        Err(error) => Err(error),
    }
}

/// Runs `job` on every core with the numbers from 0 up, until it says that it has had enough.
fn on_all_cores(job: impl Fn(u64) -> bool + Sync) {
    let next = AtomicU64::new(0);
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| while job(next.fetch_add(1, Relaxed)) {});
        }
    });
}

#[test]
fn a_cut_at_every_operation_loses_nothing() {
    let (wanted, first, second) = (
        setting("CFLASHFS_CUTS", 10_000),
        AtomicU64::new(0),
        AtomicU64::new(0),
    );
    let rigs = Rig::all(&["wpfa", "mfc", "lilifcwa"]);
    on_all_cores(|number| {
        if number >= rigs.len() as u64 && first.load(Relaxed) >= wanted {
            return false;
        }
        // A cut under a rewrite code takes ten times as long to verify, so once every rig has
        // had a turn, those get one in seven.
        let plain_only = number >= rigs.len() as u64 && !number.is_multiple_of(7);
        let rig = &rigs[number as usize % if plain_only { 4 } else { rigs.len() }];
        let least = if rig.code == "wpfa" {
            (wanted as usize / 6).min(6000)
        } else {
            600
        };
        let cuts = Recording::new(rig, number, least).cut_everywhere(number);
        println!(
            "{}, seed {number}: {} cuts, and {} more during recovery",
            rig.name(),
            cuts.0,
            cuts.1
        );
        first.fetch_add(cuts.0, Relaxed);
        second.fetch_add(cuts.1, Relaxed);
        true
    });
    let (first, second) = (first.into_inner(), second.into_inner());
    println!("in all: {first} cuts, and {second} more during recovery");
    assert!(second > first / 5, "the second cut hardly ever came");
}

#[test]
fn a_host_crash_that_drops_any_unflushed_pages_loses_nothing() {
    let rigs = Rig::all(&["wpfa", "mfc", "lilifcwa"]);
    on_all_cores(|number| {
        let (rig, wanted) = (
            &rigs[number as usize % rigs.len()],
            number < setting("CFLASHFS_SEEDS", 1) * rigs.len() as u64,
        );
        assert!(
            !wanted || Recording::new(rig, 100 + number, 800).crash_host(number, |_| true) > 30
        );
        wanted
    });
}

/// The test above can fail: it does once a commit's record may overtake its slots.
#[test]
#[should_panic(expected = "wpfa page Slc after")]
fn a_broken_commit_order_is_caught() {
    let mut recording = Recording::new(&Rig::all(&["wpfa"])[0], 1, 1000);
    let acknowledged: Vec<usize> = recording
        .moments
        .iter()
        .filter_map(|moment| moment.synced)
        .collect();
    recording.crash_host(1, |done| acknowledged.contains(&(done + 1)));
}
