//! A finding's two sentences: what a cut can do, and what to change.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Remedy;
use crate::lab::crash::history::{Action, History, Step};
use crate::lab::crash::shrink::Cause;
use crate::text::printable;

/// How much of a line of output is quoted.
const QUOTED: usize = 60;

/// A path in the tree, where the root is `.`.
pub(super) fn path(path: &Path) -> String {
    Some(printable(path.as_os_str()))
        .filter(|path| !path.is_empty())
        .unwrap_or(".".into())
}

fn folder_of(step: &Step) -> String {
    match step
        .path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
    {
        Some(folder) => format!("the folder {}", path(folder)),
        None => "the top folder (.)".into(),
    }
}

/// A step as a noun.
fn noun(history: &History, index: usize) -> String {
    let (step, file) = (&history.steps[index], path(&history.steps[index].path));
    match step.action {
        Action::Create => format!("the creation of {file}"),
        Action::Link => format!("the link {file}"),
        Action::Remove => format!("the removal of {file}"),
        Action::Rename => format!(
            "the rename of {} to {file}",
            path(step.from.as_ref().unwrap_or(&step.path))
        ),
        Action::Overwrite | Action::Append => format!("the write to {file}"),
        Action::Store => format!("the store to the mapping of {file}"),
        Action::Truncate => format!("the truncation of {file}"),
        Action::Allocate => format!("the fallocate of {file}"),
        Action::SetAttributes => format!("the change to the attributes of {file}"),
        Action::Sync => format!("the sync of {file}"),
        Action::Print => {
            let start = history.steps[..index].last().map_or(0, |step| step.printed);
            let mut lines = history.output[start..step.printed]
                .trim_ascii()
                .split(|&byte| byte == b'\n');
            let line = printable(OsStr::from_bytes(lines.next().unwrap_or_default()));
            format!(
                "the message \"{}\"",
                line.chars().take(QUOTED).collect::<String>()
            )
        }
    }
}

fn replace_whole(step: &Step) -> String {
    let (file, folder) = (path(&step.path), folder_of(step));
    format!("write a new file, fsync it, rename it to {file}, and fsync {folder}")
}

fn unfinished(history: &History, first: usize, last: usize) -> (String, String) {
    let (opening, closing) = (&history.steps[first], &history.steps[last]);
    let (file, [before, after]) = (
        path(&opening.path),
        [first, last].map(|step| noun(history, step)),
    );
    let between = format!("a cut between {before} and {after}");
    match opening.action {
        Action::Print => (
            format!("{before} comes before {after}"),
            format!("print it only after {after} and its fsync"),
        ),
        _ if opening.file == closing.file && Remedy::of(closing.action) == Remedy::SyncFile => (
            format!("{file} is written in place: a cut after {before} leaves it empty or partial"),
            replace_whole(opening),
        ),
        Action::Remove | Action::Rename
            if opening.from.as_ref().unwrap_or(&opening.path) == &closing.path =>
        {
            (
                format!(
                    "{between} leaves {} missing or partial",
                    path(&closing.path)
                ),
                format!("leave the old file where it is: {}", replace_whole(closing)),
            )
        }
        _ => (
            format!("{between} leaves only the first"),
            format!(
                "if the order is wrong, make {after} first and fsync it; if both must happen at \
                 once, make them in a copy and rename that into place"
            ),
        ),
    }
}

fn torn(history: &History, index: usize) -> (String, String) {
    let (step, call) = (&history.steps[index], noun(history, index));
    match step.action {
        Action::Append => (
            format!("{call} can tear: the file may end in a part of it, or in zeros"),
            format!(
                "have the reader drop an unfinished end, or {}",
                replace_whole(step)
            ),
        ),
        _ => (
            format!("{call} can tear: some sectors may be new and others old"),
            replace_whole(step),
        ),
    }
}

/// What makes the sync for programs whose users cannot add one.
fn setting(step: &Step) -> &'static str {
    let name = step.path.as_os_str().as_bytes();
    let of_sqlite = name.ends_with(b"-journal") || name.ends_with(b"-wal");
    match (Remedy::of(step.action), &*step.program) {
        (_, _) if of_sqlite && step.action == Action::Remove => {
            " (in SQLite: PRAGMA synchronous=EXTRA)"
        }
        (_, _) if of_sqlite => " (in SQLite: PRAGMA synchronous=FULL)",
        (Remedy::SyncFile, "git") => " (in git: core.fsync=all)",
        _ => "",
    }
}

/// `losses` are of one file, each with the later step that outlives it.
fn lost(history: &History, losses: &[(usize, usize)]) -> (String, String) {
    let (mut causes, mut advice) = (Vec::new(), Vec::new());
    for same in losses.chunk_by(|a, b| noun(history, a.1) == noun(history, b.1)) {
        let (later, first) = (noun(history, same[0].1), &history.steps[same[0].0]);
        let calls: Vec<_> = same.iter().map(|&(step, _)| noun(history, step)).collect();
        let sync = |&(index, _): &(usize, usize)| {
            let step = &history.steps[index];
            match (Remedy::of(step.action), step.action) {
                (Remedy::SyncFolder, _) => format!("fsync {}", folder_of(step)),
                (_, Action::Store) => format!("msync {}", path(&step.path)),
                _ => format!("fsync {}", path(&step.path)),
            }
        };
        let syncs = same.iter().map(sync).collect::<Vec<_>>().join(" and ");
        let after = match Remedy::of(first.action) == Remedy::SyncFolder || later == calls[0] {
            true => format!(" after {}, and", calls[0]),
            false => String::new(),
        };
        let later = match later == calls[0] {
            true => later.replacen("the", "a later", 1),
            false => later,
        };
        causes.push(match history.steps[same[0].1].action {
            Action::Print => format!("{} can be lost after {later}", calls.join(" or ")),
            _ => format!("{later} can outlive {}", calls.join(" or ")),
        });
        advice.push(format!("{syncs}{after} before {later}{}", setting(first)));
    }
    (causes.join("; "), advice.join("; "))
}

/// The cause and the advice for the causes of one bug, of which there is at least one.
pub(super) fn explain(history: &History, causes: &[Cause]) -> (String, String) {
    let loss = |cause: &Cause| match *cause {
        Cause::Lost { step, later } => Some((step, later)),
        _ => None,
    };
    match causes[0] {
        Cause::Unfinished { first, last } => unfinished(history, first, last),
        Cause::Torn(step) => torn(history, step),
        Cause::Lost { .. } => lost(history, &causes.iter().filter_map(loss).collect::<Vec<_>>()),
    }
}
