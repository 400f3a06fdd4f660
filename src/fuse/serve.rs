//! Runs a mount: starts it, commits on a timer, and flushes when it is unmounted or told to stop.

use std::ffi::{c_int, c_ulong};
use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::{RecvTimeoutError, unbounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::attach::attach;
use super::calls::Calls;
use super::options::MountOptions;
use super::service::{Event, Service};
use super::table::{self, Mount};
use crate::fs::Filesystem;
use crate::{Error, Result};

/// The signals that end a daemon's mount.
pub const STOP_SIGNALS: &[c_int] = &[SIGINT, SIGTERM, SIGHUP];

/// Opens `image` and serves it on `dir`, which is made if need be, until it is unmounted or one
/// of `signals` comes. After a signal, the process must end. `ready` is called once the mount
/// is usable.
pub fn mount(
    image: &Path,
    dir: &Path,
    options: &MountOptions,
    signals: &[c_int],
    ready: impl FnOnce(),
) -> Result<()> {
    become_io_flusher();
    let (real, mut options) = (table::real_path(image)?, options.clone());
    table::clear_mount_point(dir, &real)?;
    let fs = options.open(image)?;
    fs.warnings()
        .iter()
        .for_each(|damage| log::warn!("{damage}"));
    if let Some(why) = fs.cache().ftl().wear_out() {
        log::warn!("{why}");
        options.read_only = true;
    }
    fs::create_dir_all(dir).map_err(Error::host(dir))?;
    serve(fs, &real, &table::real_path(dir)?, &options, signals, ready)
}

/// Tells the kernel that this thread, and those that it starts, write other programs' memory out.
/// Reclaim must then not make them wait for such writes, as those of a loop device on the mount.
fn become_io_flusher() {
    const PR_SET_IO_FLUSHER: c_int = 57;
    let [on, unused]: [c_ulong; 2] = [1, 0];
    // SAFETY: this request takes no pointer.
    if unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) } != 0 {
        // It takes CAP_SYS_RESOURCE, and Linux 5.6.
        log::debug!("not an I/O flusher: {}", std::io::Error::last_os_error());
    }
}

/// `image` and `dir` are real paths. No thread outlives the mount, so the image is free after it.
fn serve(
    fs: Filesystem,
    image: &Path,
    dir: &Path,
    options: &MountOptions,
    signals: &[c_int],
    ready: impl FnOnce(),
) -> Result<()> {
    let (announce, events) = unbounded();
    let service = Arc::new(Service::new(fs, image, options, announce));
    let mut signals = Signals::new(signals).map_err(Error::host(dir))?;

    let mut blame_server = service.serve_blame();
    let session = attach(Calls(service.clone()), image, dir, options)?;
    service.volume.listeners.connect(&session);
    service.writers.connect(session.notifier());
    // Dropping it would unmount whatever is on the folder by then.
    std::mem::forget(session.spawn().map_err(Error::host(dir))?);
    let own = table::mount_on(dir)?;
    let (on_signal, flusher, listener) = (service.clone(), service.clone(), signals.handle());
    std::thread::spawn(move || {
        signals
            .forever()
            .for_each(|_| on_signal.announce(Event::Signal))
    });
    let flusher = std::thread::spawn(move || flusher.volume.flush_backlogs());
    let own_service = service.clone();
    let prefiller = std::thread::spawn(move || {
        let Service {
            prefill,
            volume,
            writers,
            ..
        } = &*own_service;
        prefill.serve(volume, writers)
    });
    ready();

    let signalled = loop {
        let next = service.timer().map_or_else(
            || events.recv().map_err(RecvTimeoutError::from),
            |wait| events.recv_timeout(wait),
        );
        blame_server = blame_server.or_else(|| service.serve_blame());
        match next {
            Ok(Event::Remounted) => {}
            Ok(Event::Signal) => break true,
            Ok(Event::Unmounted) | Err(RecvTimeoutError::Disconnected) => break false,
            // Whatever failed has been logged, and the next fsync reports it.
            Err(RecvTimeoutError::Timeout) => drop(service.tick()),
        }
    };
    service.volume.read().chip().announce_closing();
    drop(blame_server);
    let left = own.filter(|_| signalled).map_or(Ok(()), |own| leave(&own));
    listener.close();
    service.volume.stop_flusher();
    service.prefill.stop();
    // If one has panicked, that has been reported.
    let _ = [flusher.join(), prefiller.join()];
    service.volume.finish().and(left)
}

/// Unmounts even if files are open, after taking what the kernel has cached for them.
fn leave(own: &Mount) -> Result<()> {
    if !table::mounts()?
        .iter()
        .any(|found| (&found.dir, &found.device) == (&own.dir, &own.device))
    {
        return Ok(());
    }
    if let Err(error) = File::open(&own.dir).and_then(|root| Ok(nix::unistd::syncfs(&root)?)) {
        log::warn!("the kernel could not write its cache back: {error}");
    }
    own.detach(true)
}
