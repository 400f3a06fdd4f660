//! The way from a daemon to flashstat: an abstract Unix socket, named after the image file.
//!
//! Whoever connects gets one [`Report`] as JSON, and sends nothing. The kernel says who is at the
//! other end, so names go only to the mount's owner and root. Unlike a call on the mount itself,
//! this also works for root on a user's mount, and leaves no file behind.

use std::fs::{self, Metadata};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, Shutdown, SockFlag, SockType, UnixAddr, sockopt};
use nix::unistd::geteuid;

use super::Report;

/// How long either end waits for the other.
const PATIENCE: Duration = Duration::from_secs(5);
/// Far more than the longest report, in which every byte of every name is escaped.
const LONGEST_REPORT: u64 = 16 << 20;

fn name(image: &Metadata) -> String {
    format!("cflashfs/{:x}/{:x}", image.dev(), image.ino())
}

fn peer(stream: &UnixStream) -> io::Result<u32> {
    Ok(socket::getsockopt(stream, sockopt::PeerCredentials)?.uid())
}

fn is_owner_or_root(user: u32) -> bool {
    user == 0 || user == geteuid().as_raw()
}

fn listen(image: &Path) -> io::Result<UnixListener> {
    let address = SocketAddr::from_abstract_name(name(&fs::metadata(image)?))?;
    // The previous daemon may have let go of the image, and not yet of its socket.
    for _ in 0..100 {
        match UnixListener::bind_addr(&address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                thread::sleep(Duration::from_millis(5));
            }
            other => return other,
        }
    }
    Err(io::ErrorKind::AddrInUse.into())
}

fn answer(stream: UnixStream, report: impl Fn(bool) -> Report) -> io::Result<()> {
    let trusted = is_owner_or_root(peer(&stream)?);
    // A report without names fits the socket's buffer, so no stranger can keep the owner waiting.
    stream.set_nonblocking(!trusted)?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut out = BufWriter::new(stream);
    serde_json::to_writer(&mut out, &report(trusted))?;
    out.flush()
}

/// A thread that answers until this is dropped.
pub struct Server(Option<(Arc<UnixListener>, JoinHandle<()>)>);

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((listener, thread)) = self.0.take()
            && socket::shutdown(listener.as_raw_fd(), Shutdown::Both).is_ok()
        {
            let _ = thread.join();
        }
    }
}

/// Answers for `image`. `report` is told whether it may give names.
pub fn serve(image: &Path, report: impl Fn(bool) -> Report + Send + 'static) -> Server {
    let listener = match listen(image) {
        Ok(listener) => Arc::new(listener),
        Err(error) => {
            log::warn!("flashstat will show no years and no blame: {error}");
            return Server(None);
        }
    };
    let own = listener.clone();
    let thread = thread::spawn(move || {
        for stream in own.incoming() {
            match stream {
                // A reader that leaves early has only itself to answer to.
                Ok(stream) => drop(answer(stream, &report)),
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return,
                Err(_) => thread::sleep(PATIENCE / 50),
            }
        }
    });
    Server(Some((listener, thread)))
}

/// Connects without waiting for a daemon whose queue is full.
fn connect(image: &Metadata) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let socket = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    let address = UnixAddr::new_abstract(name(image).as_bytes())?;
    socket::connect(socket.as_raw_fd(), &address)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// The report of the daemon that has `image` mounted for writing, if there is one.
pub fn ask(image: &Path) -> Option<Report> {
    let file = fs::metadata(image).ok()?;
    let stream = connect(&file).ok()?;
    // Anybody can take a name, so believe only those who could change the image anyway.
    let daemon = peer(&stream).ok()?;
    if !is_owner_or_root(daemon) && daemon != file.uid() && file.mode() & 0o022 == 0 {
        return None;
    }
    let report = serde_json::from_reader(BufReader::new(stream.take(LONGEST_REPORT)));
    // A daemon that is ending just hangs up.
    if let Err(error) = &report
        && error.io_error_kind() == Some(io::ErrorKind::WouldBlock)
    {
        log::warn!("the mount's daemon does not answer, so years and blame are missing");
    }
    report.ok()
}
