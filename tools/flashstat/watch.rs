//! Redraws a view every second, and leaves the terminal as it found it.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use cflashfs::{Error, Result, program};
use crossbeam_channel::{RecvTimeoutError, bounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::terminal::Screen;

const INTERVAL: Duration = Duration::from_secs(1);

/// Runs until a signal. The last frame stays on a terminal, and a pipe gets one after another.
pub fn run(draw: impl Fn(Screen) -> Result<String>) -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGQUIT])
        .map_err(Error::host(Path::new("the signal handler")))?;
    let (stop, stopped) = bounded(1);
    std::thread::spawn(move || stop.send(signals.forever().next()));
    let in_place = io::stdout().is_terminal();
    // No mode outlasts a frame, so not even SIGKILL or Ctrl-Z leaves one behind.
    if in_place {
        // Scroll what is on the screen into the history, and do not draw over it.
        program::print("\n".repeat(Screen::of_stdout().rows))?;
    }
    loop {
        let frame = draw(Screen::of_stdout())?;
        program::print(match in_place {
            // Clearing each line just before it is drawn does not flicker.
            true => format!("\x1b[H\x1b[K{}\x1b[J", frame.replace('\n', "\n\x1b[K")),
            false => frame + "\n",
        })?;
        if stopped.recv_timeout(INTERVAL) != Err(RecvTimeoutError::Timeout) {
            return Ok(());
        }
    }
}
