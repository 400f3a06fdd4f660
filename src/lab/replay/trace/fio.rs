//! fio's iolog, versions 2 and 3.

use super::fields::{self, is_one_of, wrong};
use super::{Action, Record, TimeUnit};

const FILE_ACTIONS: [&str; 3] = ["add", "open", "close"];

/// Whether the lines after this header start with a time. `None` if it is no header.
pub fn header(fields: &[&str]) -> Option<Result<bool, String>> {
    let &[fio, word, version, iolog] = fields else {
        return None;
    };
    let words = [(fio, "fio"), (word, "version"), (iolog, "iolog")];
    let matches = words.iter().all(|(a, b)| a.eq_ignore_ascii_case(b));
    matches.then(|| match version {
        "2" => Ok(false),
        "3" => Ok(true),
        _ => Err(wrong("iolog version", version, "2 or 3")),
    })
}

/// `unit` is that of the line's time, if it has one. Lines are read from their end, because fio
/// does not quote a file name with spaces.
pub fn parse(fields: &[&str], unit: Option<TimeUnit>) -> Result<Option<Record>, String> {
    let (time, fields) = match unit.zip(fields.split_first()) {
        Some((unit, (time, rest))) => (Some(fields::nanos(time, unit)?), rest),
        None => (None, fields),
    };
    let (file, action, offset, length) = match fields {
        [_, .., action] if is_one_of(action, &FILE_ACTIONS) => return Ok(None),
        [file @ .., action, offset, length] if !file.is_empty() => (file, action, offset, length),
        _ => return Err("it must have a file, an action, an offset and a length".into()),
    };
    let action = match action.to_ascii_lowercase().as_str() {
        "read" => Action::Read,
        "write" => Action::Write,
        "trim" => Action::Trim,
        "sync" | "datasync" => Action::Flush,
        // It starts the writing of dirty pages, and makes nothing durable.
        "sync_file_range" => return Ok(None),
        // Version 2 is replayed one request after the other, so a pause changes nothing.
        "wait" => return Ok(None),
        _ => {
            let known = "read, write, trim, sync, datasync, sync_file_range or wait";
            return Err(wrong("action", action, known));
        }
    };
    Ok(Some(Record {
        time,
        device: fields::device(file),
        action,
        offset: fields::whole_number("offset", offset)?,
        bytes: fields::whole_number("length", length)?,
        ..Record::default()
    }))
}
