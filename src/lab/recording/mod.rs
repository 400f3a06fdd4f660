//! Recordings: what a command did to a tree of files, kept so that it can be played elsewhere.
//!
//! A recording is a stream of [`Event`]s in one file, which `docs/recordings.md` describes.
//! [`Writer`] and [`Reader`] hold only the names that exist at one moment, however long it is.
//! Both refuse an event that could not follow those before it. Files are known by number, and a
//! name is one component in a folder, so no event can lead outside the tree.

mod codec;
mod content;
mod event;
mod mount;
mod recorder;
mod stream;
mod summary;
mod tree;

pub use content::Content;
pub(crate) use content::{PAGE, digest, pieces};
pub use event::{
    AllocateMode, Attributes, Call, Ending, Entry, Event, FileId, MAX_BYTES, NewNode, RunEnd,
    SyncKind,
};
pub use mount::Mount;
pub use recorder::caller::program_name;
pub use recorder::{Reach, Recorder, Running};
pub use stream::{Reader, Writer};
pub use summary::{Run, Summary};
pub use tree::{Node, Tree};
