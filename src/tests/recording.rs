//! Power cuts at every program and erase, and crashes of the host.
//!
//! A workload runs once while the chip records its operations. Replaying them gives the chip
//! as it was before any one of them, without running the workload again for each cut.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;

use super::model::{Tree, tree_of};
use super::rig::{Rig, assert_sound, at_most, copy_of, programs, total, unmount};
use super::workload::Workload;
use crate::fs::{FileKind, Filesystem, InodeId, NewFile};
use crate::ftl::Mapping;
use crate::nand::{Cause, Chip, ChipError, Counter, Device, Event, NativeLevels, Span};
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

pub struct Recording {
    rig: Rig,
    start: Chip,
    pub events: Vec<Event>,
    moments: Vec<Moment>,
}

/// A mount that is being recorded.
pub struct Take<'a> {
    rig: &'a Rig,
    pub fs: Filesystem,
    pub work: &'a mut Workload,
    moments: Vec<Moment>,
    /// It keeps no moments, which take most of the time.
    rehearsal: bool,
}

impl Take<'_> {
    pub fn recorded(&self) -> usize {
        let events = self.fs.chip().emulator().unwrap().events.lock();
        events.as_ref().map_or(0, Vec::len)
    }

    /// Runs one operation, which a cut must not split.
    pub fn act(&mut self, operation: impl FnOnce(&mut Workload, &mut Filesystem) -> Result<()>) {
        let begun = self.recorded();
        operation(self.work, &mut self.fs).unwrap();
        if self.rehearsal {
            return;
        }
        let (tree, synced) = (self.work.model.tree(), None);
        self.moments.push(Moment {
            tree,
            begun,
            synced,
        });
    }

    fn acknowledge(&mut self) {
        let recorded = self.recorded();
        self.moments
            .last_mut()
            .unwrap()
            .synced
            .get_or_insert(recorded);
    }

    pub fn sync(&mut self) {
        self.fs.sync().unwrap();
        self.acknowledge();
    }

    /// Random operations and syncs, until the chip has had `events` more.
    pub fn run(&mut self, events: usize) {
        let end = self.recorded() + events;
        let mut more = at_most(1_000_000);
        while more() && self.recorded() < end {
            self.act(Workload::step);
            if self.work.rng.u8(..5) == 0 {
                self.sync();
            }
        }
    }

    pub fn remount(mut self) -> Self {
        self.fs = self.rig.remount(self.fs);
        self.work.forget_pins();
        self.acknowledge();
        self
    }
}

/// The counters of all that a recording must contain.
pub fn coverage(rig: &Rig, chip: &dyn Device) -> Vec<u64> {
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
    counts.extend((chip.spec().limit_lifted).then(|| total(chip, |block| block.reprograms)));
    counts
}

/// A chip that is so many percent full of data that stays. Its workload keeps to a few files,
/// since each cut reads them all several times.
pub fn filled(rig: &Rig, percent: u64, seed: u64) -> (Chip, Workload) {
    let (mut fs, mut work) = (rig.format(), Workload::new(seed));
    let bytes = fs.usage().available * percent / 100;
    work.add_cold(&mut fs, bytes);
    work.most_files = 24;
    (unmount(fs), work)
}

impl Recording {
    /// A mount of `least` events or more, on an aged chip, that has everything in it.
    pub fn new(rig: &Rig, seed: u64, least: usize) -> Self {
        let (chip, mut work) = filled(rig, 30 + seed % 5 * 10, seed);
        Self::covering(rig, chip, &mut work, least, |chip| coverage(rig, chip))
    }

    /// A mount of random operations in which each of `counts` rises, and not for the first time.
    pub fn covering(
        rig: &Rig,
        chip: Chip,
        work: &mut Workload,
        least: usize,
        counts: impl Fn(&dyn Device) -> Vec<u64>,
    ) -> Self {
        Self::until(rig, chip, work, |mut take| {
            let before = counts(take.fs.chip());
            take.run(least);
            let mut pairs = counts(take.fs.chip()).into_iter().zip(before);
            (pairs.all(|(now, before)| now > before && before >= 5), take)
        })
    }

    /// Records one mount after another, until `script` says that it has what it wants. The
    /// model of `work` must be what is on the chip.
    pub fn until(
        rig: &Rig,
        mut chip: Chip,
        work: &mut Workload,
        script: impl for<'a> Fn(Take<'a>) -> (bool, Take<'a>),
    ) -> Self {
        let mount = |mut chip: Chip, work: &mut Workload, rehearsal: bool| {
            *chip.events.get_mut() = Some(Vec::new());
            work.forget_pins();
            let (tree, begun, synced) = (work.model.tree(), 0, Some(0));
            let (wanted, Take { fs, moments, .. }) = script(Take {
                rig,
                fs: rig.open(chip).unwrap(),
                work,
                moments: vec![Moment {
                    tree,
                    begun,
                    synced,
                }],
                rehearsal,
            });
            (wanted, unmount(fs), moments)
        };
        for _ in 0..2000 {
            let (mut start, mut again) = (copy_of(&mut chip), work.clone());
            let wanted;
            (wanted, chip, _) = mount(chip, work, true);
            if wanted {
                let (wanted, mut chip, moments) = mount(copy_of(&mut start), &mut again, false);
                assert!(wanted, "{} does not repeat itself", rig.name());
                let (rig, events) = (rig.clone(), chip.events.get_mut().take().unwrap());
                return Self {
                    rig,
                    start,
                    events,
                    moments,
                };
            }
            // More files fill the chip, and bring on what is rare.
            work.most_files = work.most_files.saturating_add(1);
        }
        panic!("{} never does what the test is for", rig.name());
    }

    /// Whether the event is the flush that an acknowledgement waited for.
    pub fn acknowledges(&self, event: usize) -> bool {
        self.moments
            .iter()
            .any(|moment| moment.synced == Some(event + 1))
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
        assert_sound(&fs, &context);
        assert!(allowed.contains(&&tree), "{context}: {tree:#?}");

        // Recovery itself programs nothing; the first commit after it starts a new journal.
        fs.cache_mut()
            .ftl_mut()
            .chip_mut()
            .cut_power_at(rng.u64(1..16), rng.u64(..));
        let second = write_on(&mut fs, "second");
        let synced = second.is_ok();
        let mut chip = fs.into_chip();
        let cut_again = chip.check_power().is_err();
        assert_eq!(synced, !cut_again, "{context}: {second:?}");
        chip.restore_power();
        let (mut fs, mut again) = self.mount(chip, &context);
        let written = again.remove(Path::new("/second"));
        if written.is_some() {
            again.insert("/".into(), tree[Path::new("/")].clone());
        }
        // Until a mount has written, weak cells may show either side of an unacknowledged commit.
        let flipped =
            self.rig.profile.has_controller() && written.is_none() && allowed.contains(&&again);
        if !flipped {
            assert_eq!(again, tree, "{context}, and a second cut");
        }
        assert!(
            written.is_some() || !synced || fs.usage().available < 4096,
            "{context}"
        );

        write_on(&mut fs, "third").expect(&context);
        if rng.u8(..4) == 0 {
            let last = tree_of(&fs).expect(&context);
            let chip = if rng.bool() {
                unmount(fs)
            } else {
                fs.into_chip()
            };
            let reopened = self.mount(chip, &context);
            assert_eq!(reopened.1, last, "{context}, and more writes");
            fs = reopened.0;
            assert_sound(&fs, &context);
        }
        (fs.into_chip(), cut_again)
    }

    fn mount(&self, chip: Chip, context: &str) -> (Filesystem, Tree) {
        let fs = self.rig.open(chip).expect(context);
        let tree = tree_of(&fs).expect(context);
        (fs, tree)
    }

    /// Cuts at each operation in turn. Gives the number of first cuts, and of second ones.
    pub fn cut_everywhere(&mut self, seed: u64) -> (u64, u64) {
        self.cut_where(seed, |_| true)
    }

    /// Cuts at the operations whose numbers are `chosen`.
    pub fn cut_where(&mut self, seed: u64, chosen: impl Fn(usize) -> bool) -> (u64, u64) {
        let (mut chip, mut torn, mut rng) = (
            copy_of(&mut self.start),
            copy_of(&mut self.start),
            Rng::with_seed(seed),
        );
        let mut cuts = (0, 0);
        for (done, event) in self.events.iter().enumerate() {
            if chosen(done) && !matches!(event, Event::Flush | Event::Fail(_) | Event::Mark(_)) {
                torn.image().copy_from_slice(chip.image());
                torn.cut_power_at(1, rng.u64(..));
                replay(&mut torn, event).unwrap_err();
                torn.restore_power();
                let cut_again;
                (torn, cut_again) = self.verify(torn, done, &mut rng);
                cuts = (cuts.0 + 1, cuts.1 + u64::from(cut_again));
            }
            replay(&mut chip, event).unwrap();
        }
        cuts
    }

    /// Crashes the host before each flush and at random. Each page that was not flushed is on
    /// the disk as it was at any moment since the flush.
    pub fn crash_host(&mut self, seed: u64, flush_counts: impl Fn(usize) -> bool) -> u64 {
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

fn spans(parts: &[(usize, Vec<u8>)]) -> Vec<Span<'_>> {
    let parts = parts.iter().map(|(offset, cells)| (*offset, cells));
    parts
        .map(|(offset, cells)| Span { offset, cells })
        .collect()
}

fn replay(chip: &mut Chip, event: &Event) -> Result<()> {
    let result = match event {
        Event::Program(at, parts) => chip.charge(*at, &spans(parts), Cause::Data),
        Event::Raise(block, row, parts) => chip.raise(*block, *row, &spans(parts), Cause::Data),
        Event::Erase(block) => chip.erase(*block),
        Event::Flush => Ok(()),
        Event::Fail(block) => chip.fail_block(*block),
        Event::Mark(block) => chip.mark_bad(*block),
    };
    match result {
        Err(Error::Chip(ChipError::Failed(_))) => Ok(()),
        other => other,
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
pub fn on_all_cores(job: impl Fn(u64) -> bool + Sync) {
    let next = AtomicU64::new(0);
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| while job(next.fetch_add(1, Relaxed)) {});
        }
    });
}
