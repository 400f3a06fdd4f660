//! Where a request that changes something is carried out.
//!
//! One thread takes the requests, and it never waits for a program. What the journal must do
//! before a call can wait for one, so those calls are carried out on other threads.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use fuser::{INodeNo, ReplyCreate, ReplyEmpty, ReplyEntry, Request};
use nix::errno::Errno;

use super::handles::Handles;
use super::shown::{Change, Shared, Shown};
use super::threads::Threads;
use crate::Attr;
use crate::fuse::convert;
use crate::lab::recording::recorder::Stores;
use crate::lab::recording::{Call, FileId, NewNode};

pub(super) struct Calls {
    pub shared: Arc<Shared>,
    pub handles: Arc<Handles>,
    threads: Threads,
}

/// Replies with the error, or else with what `$send` makes of the value.
macro_rules! send {
    ($reply:ident, $result:expr) => {
        send!($reply, $result, |()| $reply.ok())
    };
    ($reply:ident, $result:expr, |$value:pat_param| $send:expr) => {{
        #[allow(unused_mut)]
        let mut attempt = || -> Result<_, Errno> { $result };
        match attempt() {
            Ok($value) => $send,
            Err(errno) => $reply.error(fuser::Errno::from_i32(errno as i32)),
        }
    }};
}

pub(super) use send;

impl Calls {
    pub fn new(shared: Arc<Shared>) -> Self {
        let (handles, threads) = (Arc::default(), Threads::new());
        Self {
            shared,
            handles,
            threads,
        }
    }

    /// Runs `job` where it may wait, if there is a journal to wait for.
    pub fn aside(&self, job: impl FnOnce(&Shared, &Handles) + Send + 'static) {
        if self.shared.journal.is_none() {
            return job(&self.shared, &self.handles);
        }
        let (shared, handles) = (self.shared.clone(), self.handles.clone());
        self.threads.run(move || job(&shared, &handles));
    }

    /// Carries out a program's request, after the stores that it has made through mappings.
    pub fn change(
        &self,
        request: &Request,
        work: impl FnOnce(&mut Change<'_>, &Handles) + Send + 'static,
    ) {
        let thread = request.pid();
        self.aside(move |shared, handles| work(&mut shared.enter(thread, Stores::First), handles));
    }

    pub fn make(
        &self,
        request: &Request,
        (dir, name): (INodeNo, &OsStr),
        node: NewNode,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.change(request, move |change, _| {
            let file = change.create(dir, Some(&name), &node);
            send!(reply, change.shown.hand_out(file?), |attr| {
                convert::send_entry(reply, &attr)
            })
        });
    }

    pub fn make_open(
        &self,
        request: &Request,
        (dir, name): (INodeNo, Option<OsString>),
        node: NewNode,
        flags: i32,
        reply: ReplyCreate,
    ) {
        self.change(request, move |change, handles| {
            let file = change.create(dir, name.as_deref(), &node);
            let handle = file.and_then(|file| handles.open(change, file, flags));
            // The kernel takes a nameless file's one link away itself.
            send!(
                reply,
                Ok((handle?, change.shown.hand_out(file?)?)),
                |(handle, attr)| {
                    convert::send_created(reply, &Attr { links: 1, ..attr }, handle)
                }
            )
        });
    }

    pub fn remove(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.change(request, move |change, _| {
            let named = change.shown.named(dir, &name);
            let removed = named.and_then(|(file, at)| change.call(Call::Remove { file, at }));
            send!(reply, removed)
        });
    }

    /// Carries out a request that is one call on one node.
    pub fn call_on(
        &self,
        request: &Request,
        inode: INodeNo,
        reply: ReplyEmpty,
        call: impl FnOnce(FileId, &Shown) -> Result<Call, Errno> + Send + 'static,
    ) {
        self.change(request, move |change, _| {
            let call = change
                .shown
                .id(inode)
                .and_then(|file| call(file, &change.shown));
            let done = call.and_then(|call| change.call(call));
            send!(reply, done)
        });
    }
}
