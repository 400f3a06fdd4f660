//! What each program has cost the chip, and which program a calling thread belongs to.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::accounts::Accounts;
use super::place;
use super::report::{Ranking, Tally};

const MOST: usize = 512;
const THREADS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// A thread that calls again within this time cannot have started another program.
const EXEC_TIME: Duration = Duration::from_micros(100);
const KERNEL: &[u8] = b"(kernel)";
const UNKNOWN: &[u8] = b"(unknown)";

/// The default is no program's, and counts as "others".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct ProgramId(pub u16);

struct Thread {
    /// Its process's `comm`. Reading it again is far cheaper than opening it.
    comm: Option<File>,
    program: ProgramId,
    seen: Duration,
}

pub(super) struct Programs {
    accounts: Accounts<ProgramId, Box<[u8]>>,
    others: Tally,
    newest: ProgramId,
    threads: LruCache<u32, Thread, FxBuildHasher>,
}

impl Default for Programs {
    fn default() -> Self {
        Self {
            accounts: Accounts::default(),
            others: Tally::default(),
            newest: ProgramId::default(),
            threads: LruCache::with_hasher(THREADS, FxBuildHasher),
        }
    }
}

/// Threads have names of their own, such as "worker-3", which say less than their process's.
fn open_comm(thread: u32) -> Option<File> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let process = status.lines().find_map(|line| line.strip_prefix("Tgid:"))?;
    File::open(format!("/proc/{}/comm", process.trim())).ok()
}

fn read_name<'a>(comm: Option<&File>, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let len = comm?.read_at(buffer, 0).ok()?;
    let name = buffer[..len].strip_suffix(b"\n")?;
    // These work for a loop device, under names that keep changing.
    Some(if name.starts_with(b"kworker/") {
        KERNEL
    } else {
        name
    })
}

impl Programs {
    /// The program of a thread that is calling, at this age of the mount.
    pub fn identify(&mut self, thread: u32, now: Duration) -> ProgramId {
        if let Some(known) = self.threads.get_mut(&thread)
            && now.saturating_sub(std::mem::replace(&mut known.seen, now)) < EXEC_TIME
        {
            return known.program;
        }
        let known = self.threads.pop(&thread);
        let (mut comm, former) = known.map_or_else(Default::default, |it| (it.comm, it.program));
        let [mut first, mut second] = [[0; 72]; 2];
        // Where that fails, the number has passed to another process.
        let name = read_name(comm.as_ref(), &mut first).or_else(|| {
            comm = open_comm(thread);
            read_name(comm.as_ref(), &mut second)
        });
        let name = name.unwrap_or(UNKNOWN);
        let program = match self.accounts.rows.get(&former) {
            Some(row) if *row.about == *name => former,
            _ => self.named(name),
        };
        let seen = now;
        self.threads.put(
            thread,
            Thread {
                comm,
                program,
                seen,
            },
        );
        program
    }

    pub fn named(&mut self, name: &[u8]) -> ProgramId {
        let mut rows = self.accounts.rows.iter();
        if let Some((&program, _)) = rows.find(|(_, row)| *row.about == *name) {
            return program;
        }
        if self.accounts.rows.len() >= MOST {
            for (_, row) in self.accounts.shed(MOST / 2, |_| None) {
                self.others += row.tally;
            }
            self.threads.clear();
        }
        loop {
            self.newest.0 = self.newest.0.checked_add(1).unwrap_or(1);
            if !self.accounts.rows.contains_key(&self.newest) {
                self.accounts.open(self.newest).about = name.into();
                return self.newest;
            }
        }
    }

    pub fn name(&self, program: ProgramId) -> Option<String> {
        Some(place::text(&self.accounts.rows.get(&program)?.about))
    }

    pub fn charge(&mut self, program: ProgramId, tally: Tally) {
        let row = self.accounts.rows.get_mut(&program);
        *row.map_or(&mut self.others, |row| &mut row.tally) += tally;
    }

    pub fn ranking(&self) -> Ranking {
        let rows = self.accounts.rows.values();
        Ranking::new(
            rows.map(|row| (place::text(&row.about), row.tally)),
            self.others,
        )
    }
}
