//! Where a kernel filesystem is played: on this host if it can, and else in a guest.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::loop_disk::LoopDisk;
use super::target::Kernel;
use super::ubi::Volume;
use super::{Failure, Hardware, Medium, Periods};
use crate::lab::guest::{Guest, Script, Share};
use crate::lab::play::{Fs, Played, Progress, Schedule, player};
use crate::{Error, Result};

/// Set to anything, it makes the host play nothing itself.
const ALWAYS_GUEST: &str = "FLASHLAB_GUEST";
/// The files in the scratch folder through which a guest gets its jobs and answers.
const JOBS: &str = "jobs.json";
const RESULTS: &str = "results.json";
const PROGRESS: &str = "progress.json";
const REPORT_EVERY: Duration = Duration::from_millis(500);
/// Up to so many bytes of writes, a guest keeps its disks in its memory, which is much faster.
const GUEST_MEMORY_DISK: u64 = 128 << 20;

/// One kernel filesystem to play on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub fs: Fs,
    pub hardware: Hardware,
    /// The share of the device that is in use at the start.
    pub fill: f64,
    pub periods: Periods,
}

impl Job {
    /// The file in which playing leaves the requests that a card was sent.
    pub fn trace(fs: Fs, scratch: &Path) -> PathBuf {
        scratch.join(format!("{fs}.trace"))
    }

    fn play_here(
        &self,
        schedule: &Schedule,
        scratch: &Path,
        progress: Progress<'_>,
    ) -> Result<Played, Failure> {
        progress(&format!("making {}", self.fs), 0.0)?;
        let (root, medium): (_, Box<dyn Medium>) = match &self.hardware {
            Hardware::Card(size) => {
                let (root, disk) = LoopDisk::mount(self.fs, *size, &Self::trace(self.fs, scratch))?;
                (root, Box::new(disk))
            }
            Hardware::Chip(nand) => {
                let (root, volume) = Volume::mount(nand, self.fill, schedule.starting_bytes)?;
                (root, Box::new(volume))
            }
        };
        let mut kernel = Kernel::new(self.fs, root, medium, self.periods);
        let mut played = player::play(self.fs, &mut kernel, schedule, progress)?;
        if let Hardware::Card(size) = self.hardware {
            // Cold data is not written to a card: its controller is simulated as full anyway.
            let (reading, starting) = (&mut played.reading, schedule.starting_bytes);
            let cold = ((self.fill * size as f64) as u64).saturating_sub(starting);
            reading.free_bytes = reading.free_bytes.saturating_sub(cold);
            reading.fill = (cold + starting) as f64 / size as f64;
        }
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").ok();
        played.kernel = release.map(|release| release.trim().into());
        Ok(played)
    }
}

fn save(path: &Path, value: &impl Serialize) -> Result<()> {
    let text = serde_json::to_vec(value).map_err(std::io::Error::from);
    text.and_then(|text| fs::write(path, text))
        .map_err(Error::host(path))
}

fn load<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    let value = fs::read(path).and_then(|text| Ok(serde_json::from_slice(&text)?));
    value.map_err(Error::host(path))
}

/// The guest's side: plays the jobs that the host has left in `scratch`.
pub fn play_job(scratch: &Path, recording: &Path) -> Result<()> {
    let (mut schedule, jobs): (Schedule, Vec<Job>) = load(&scratch.join(JOBS))?;
    (schedule.recording, schedule.starts) = (recording.into(), scratch.join(Schedule::STARTS));
    let mut reported = Instant::now();
    let mut progress = |label: &str, done: f64| match reported.elapsed() < REPORT_EVERY {
        true => Ok(()),
        false => {
            reported = Instant::now();
            save(&scratch.join(PROGRESS), &(label, done))
        }
    };
    let play = |job: &Job| {
        job.play_here(&schedule, scratch, &mut progress)
            .map_err(|failure| match failure {
                Failure::Unavailable(why) => {
                    format!("the virtual machine cannot play on {}: {why}", job.fs)
                }
                Failure::Error(error) => error.to_string(),
            })
    };
    let results: Result<Vec<Played>, String> = jobs.iter().map(play).collect();
    save(&scratch.join(RESULTS), &results)
}

fn play_in_guest(
    guest: &Guest,
    jobs: &[Job],
    schedule: &Schedule,
    scratch: &Path,
    progress: Progress<'_>,
) -> Result<Vec<Played>> {
    let own = std::env::current_exe().map_err(Error::host(Path::new("flashlab")))?;
    // Links give the guest names that are plain text, whatever the user's are.
    let [program, recording] = [
        ("program", "/opt", &own),
        ("recording", "/input", &schedule.recording),
    ]
    .map(|(link, folder, file)| {
        let link = scratch.join(link);
        let _ = fs::remove_file(&link);
        let target = Path::new(folder).join(file.file_name().unwrap_or_default());
        std::os::unix::fs::symlink(target, &link).map_err(Error::host(&link))?;
        Result::<_>::Ok(Share {
            host: file.with_file_name(""),
            guest: folder,
            writable: false,
        })
    });
    let scratch_share = Share {
        host: scratch.into(),
        guest: "/share",
        writable: true,
    };
    save(&scratch.join(JOBS), &(schedule, jobs))?;
    let (log, report) = (scratch.join("guest.log"), scratch.join(PROGRESS));
    let _ = fs::remove_file(&report);
    let modules = jobs.iter().map(|job| format!("modprobe {}\n", job.fs));
    let disks = if schedule.bytes_written <= GUEST_MEMORY_DISK {
        "/tmp"
    } else {
        "/share"
    };
    let script = Script {
        text: format!(
            "modprobe loop; modprobe fuse\n{}TMPDIR={disks} /share/program play-job /share /share/recording",
            modules.collect::<String>()
        ),
        words: Vec::new(),
        shares: vec![program?, recording?, scratch_share],
        output: File::create(&log).map_err(Error::host(&log))?.into(),
    };
    let mut state = (String::from("starting a virtual machine"), 0.0);
    let status = guest.run(script, &mut || {
        state = load(&report).unwrap_or(state.clone());
        progress(&state.0, state.1)
    })?;
    if status != 0 {
        let log = fs::read_to_string(&log).unwrap_or_default();
        let cause = log.lines().last().unwrap_or("no message");
        return Err(Error::Invalid(format!(
            "playing in the virtual machine failed: {cause}"
        )));
    }
    load::<Result<_, String>>(&scratch.join(RESULTS))?.map_err(Error::Invalid)
}

/// Plays on each job's filesystem. The results come in no particular order.
///
/// It runs this program again, as `serve-disk TRACE` and as `play-job SCRATCH RECORDING`, which
/// must lead to [`serve_disk`](super::serve_disk) and [`play_job`].
pub fn play_kernel(
    jobs: &[Job],
    schedule: &Schedule,
    scratch: &Path,
    progress: Progress<'_>,
) -> Result<Vec<Played>> {
    let (mut results, mut left, mut first_reason) = (Vec::new(), Vec::new(), None);
    for job in jobs {
        let played = match std::env::var_os(ALWAYS_GUEST) {
            Some(_) => Err(Failure::Unavailable(format!("{ALWAYS_GUEST} is set"))),
            None => job.play_here(schedule, scratch, progress),
        };
        match played {
            Ok(played) => results.push(played),
            Err(Failure::Error(error)) => return Err(error),
            Err(Failure::Unavailable(why)) => {
                first_reason
                    .get_or_insert(format!("this host cannot play on {}, as {why}", job.fs));
                left.push(job.clone());
            }
        }
    }
    if let Some(reason) = first_reason {
        let guest = Guest::find().map_err(|error| Error::Invalid(format!("{reason}; {error}")))?;
        let played = play_in_guest(&guest, &left, schedule, scratch, progress)?;
        results.extend(played.into_iter().map(|played| Played {
            in_guest: true,
            ..played
        }));
    }
    Ok(results)
}
