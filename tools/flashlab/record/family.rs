//! The processes of one run: the command and all that descends from it, daemons included.
//!
//! While a run lasts, flashlab adopts orphans, so none gets out of sight by forking. Dropping a
//! family ends what is left of it.

use std::fs;
use std::path::Path;
use std::process::Child;
use std::time::{Duration, Instant};

use cflashfs::lab::recording::{Ending, Recorder, program_name};
use cflashfs::{Error, Result};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, getpid};

use crate::scratch::Interrupt;
use crate::scratch::processes::{GRACE, POLL};

/// How often all processes are looked through. It is also how long the end of a pipeline may
/// outlive the command without counting as left behind.
const CENSUS: Duration = Duration::from_millis(250);
/// How many of the programs that were left behind are named.
const NAMED: usize = 8;

/// Every process, with its parent.
fn processes() -> Vec<(Pid, Pid)> {
    let read = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // The name, in brackets, may hold anything.
        let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let parent = fields.split_whitespace().nth(1)?.parse().ok()?;
        Some((Pid::from_raw(pid), Pid::from_raw(parent)))
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(read).collect()
}

fn children(of: Pid, all: &[(Pid, Pid)]) -> impl Iterator<Item = Pid> {
    all.iter()
        .filter(move |(_, parent)| *parent == of)
        .map(|(child, _)| *child)
}

pub struct Family<'a> {
    recorder: &'a Recorder,
    /// The children that flashlab had before, such as a shell's `>(tee log)`.
    strangers: Vec<Pid>,
    /// The first process, until it has ended.
    leader: Option<Child>,
}

impl<'a> Family<'a> {
    /// Call it before the command starts.
    pub fn expect(recorder: &'a Recorder) -> Self {
        let _ = set_child_subreaper(true);
        Self {
            recorder,
            strangers: children(getpid(), &processes()).collect(),
            leader: None,
        }
    }

    /// The members that are left, after collecting the orphans that have ended.
    fn members(&self) -> Vec<Pid> {
        let all = processes();
        let leader = self
            .leader
            .as_ref()
            .map(|leader| Pid::from_raw(leader.id() as i32));
        let mut members: Vec<_> = children(getpid(), &all).collect();
        members.retain(|child| !self.strangers.contains(child));
        let mut next = 0;
        while let Some(&member) = members.get(next) {
            members.extend(children(member, &all));
            next += 1;
        }
        let collect =
            |pid| waitpid(pid, Some(WaitPidFlag::WNOHANG)).is_ok_and(|it| it.pid().is_some());
        members.retain(|&member| Some(member) == leader || !collect(member));
        members
    }

    /// Waits up to `time` for every member to end, and gives those that have not.
    fn drain(&mut self, time: Duration) -> Vec<Pid> {
        let start = Instant::now();
        loop {
            self.leader
                .take_if(|leader| !matches!(leader.try_wait(), Ok(None)));
            let members = self.members();
            if members.is_empty() || start.elapsed() >= time {
                return members;
            }
            if self.recorder.attend(POLL).is_err() {
                std::thread::sleep(POLL);
            }
        }
    }

    /// Waits for the command, or with a `duration` for all of the family, but no longer than that.
    /// Gives how the run ended, and the programs that it left running.
    pub fn wait(
        &mut self,
        leader: Child,
        duration: Option<Duration>,
        interrupt: &Interrupt,
    ) -> Result<(Ending, Vec<String>)> {
        let (start, mut counted, mut ending) = (Instant::now(), Instant::now(), None);
        self.leader = Some(leader);
        loop {
            if let Some(leader) = &mut self.leader
                && let Some(status) = leader
                    .try_wait()
                    .map_err(Error::host(Path::new("the command")))?
            {
                (self.leader, ending) = (None, Some(Ending::from(status)));
            }
            if let Some(ending) = ending.filter(|ending| duration.is_none() || ending.failed()) {
                let left = self.drain(CENSUS).into_iter().take(NAMED);
                return Ok((
                    ending,
                    left.map(|pid| program_name(pid.as_raw() as u32)).collect(),
                ));
            }
            if duration.is_some_and(|duration| start.elapsed() >= duration) {
                return Ok((Ending::Stopped, Vec::new()));
            }
            if counted.elapsed() >= CENSUS {
                if let (true, Some(ending)) = (self.members().is_empty(), ending) {
                    return Ok((ending, Vec::new()));
                }
                counted = Instant::now();
            }
            interrupt.check()?;
            self.recorder.attend(POLL)?;
        }
    }
}

impl Drop for Family<'_> {
    fn drop(&mut self) {
        let mut left = self.drain(Duration::ZERO);
        // A member may start another while it is being ended, so the last step is repeated.
        for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGKILL] {
            if !left.is_empty() {
                left.iter().for_each(|&member| _ = kill(member, signal));
                left = self.drain(GRACE);
            }
        }
        let _ = set_child_subreaper(false);
    }
}
