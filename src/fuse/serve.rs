//! A mount's life: it starts, commits on a timer, and flushes when it is unmounted or told to stop.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::{RecvTimeoutError, unbounded};
use fuser::{Config, InitFlags, MountOption, Session, SessionACL};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::MountOptions;
use super::calls::Calls;
use super::crew::THREADS;
use super::table::{self, Mount, SUBTYPE};
use super::volume::Volume;
use crate::fs::Filesystem;
use crate::{Error, Result};

pub(super) enum Stop {
    Unmounted,
    Signal,
}

/// Serves `fs` on `dir` to the end, and is the last thing that a process does. `image` and
/// `dir` are real paths. `ready` is called once the mount is usable.
pub fn serve(
    fs: Filesystem,
    image: &Path,
    dir: &Path,
    options: &MountOptions,
    ready: impl FnOnce(),
) -> Result<()> {
    let (stop, stopped) = unbounded();
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).map_err(Error::host(dir))?;
    let on_signal = stop.clone();
    std::thread::spawn(move || {
        signals
            .forever()
            .try_for_each(|_| on_signal.send(Stop::Signal))
    });

    let volume = Arc::new(Volume::new(fs));
    let flusher = volume.clone();
    std::thread::spawn(move || flusher.flush_backlogs());
    let mut config = Config::default();
    config.mount_options = options.for_kernel();
    config.mount_options.extend([
        MountOption::FSName(table::source_name(image)),
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
    ]);
    config.acl = if options.allow_other {
        SessionACL::All
    } else {
        SessionACL::Owner
    };
    config.n_threads = Some(THREADS);
    let calls = Calls {
        volume: volume.clone(),
        options: options.clone(),
        stop,
        agreed: InitFlags::empty(),
    };
    let session = Session::new(calls, dir, &config)
        .inspect(|session| volume.crew.connect(session))
        .and_then(Session::spawn)
        .map_err(|error| {
            let (dir, error) = (dir.display(), error.to_string());
            Error::Invalid(format!(
                "cannot mount on {dir}: {}; mounting needs /dev/fuse, and without root fusermount3",
                error.trim()
            ))
        })?;
    // Dropping it would unmount whatever is on the folder by then.
    std::mem::forget(session);
    let own = table::mount_on(dir)?;
    ready();

    let why = loop {
        let next = options.commit.map_or_else(
            || stopped.recv().map_err(RecvTimeoutError::from),
            |wait| stopped.recv_timeout(wait),
        );
        match next {
            Ok(why) => break why,
            Err(RecvTimeoutError::Disconnected) => break Stop::Unmounted,
            // Whatever failed has been logged, and the next fsync reports it.
            Err(RecvTimeoutError::Timeout) => drop(volume.tick()),
        }
    };
    volume.read().chip().announce_closing();
    let left = match (why, own) {
        (Stop::Signal, Some(own)) => leave(&own),
        _ => Ok(()),
    };
    volume.finish().and(left)
}

/// Unmounts even if files are open, after taking what the kernel has cached for them.
fn leave(own: &Mount) -> Result<()> {
    if !table::mounts()?.contains(own) {
        return Ok(());
    }
    if let Err(error) = File::open(&own.dir).and_then(|root| Ok(nix::unistd::syncfs(&root)?)) {
        log::warn!("the kernel could not write its cache back: {error}");
    }
    own.detach(true)
}
