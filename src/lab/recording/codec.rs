//! An event as bytes, in version 1. `docs/recordings.md` has the same table in words.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::event::{
    AllocateMode, Attributes, Call, Ending, Entry, FileId, NewNode, RunEnd, SyncKind,
};
use crate::FileKind;
use crate::bytes::{Reader, put_varint};

/// A value with one form in a recording. `take` gives `None` for bytes that are no such value.
pub(super) trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(input: &mut Reader<'_>) -> Option<Self>;
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                put_varint(out, (*self).into());
            }

            fn take(input: &mut Reader<'_>) -> Option<Self> {
                input.varint().ok()?.try_into().ok()
            }
        }
    )*};
}

numbers!(u8, u16, u32, u64);

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

impl Field for Vec<u8> {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        let len = u32::take(input)?;
        Some(input.take(len as usize).ok()?.to_vec())
    }
}

impl Field for OsString {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_encoded_bytes(), out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        Field::take(input).map(Self::from_vec)
    }
}

impl Field for PathBuf {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_os_str().as_encoded_bytes(), out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        OsString::take(input).map(Self::from)
    }
}

impl Field for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        // Such text goes to a terminal as it is.
        let text = Self::from_utf8(Field::take(input)?).ok();
        text.filter(|text| !text.contains(char::is_control))
    }
}

impl Field for bool {
    fn put(&self, out: &mut Vec<u8>) {
        u8::from(*self).put(out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        u8::take(input)?.try_into().ok()
    }
}

impl Field for FileId {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        u64::take(input).map(Self)
    }
}

impl Field for FileKind {
    fn put(&self, out: &mut Vec<u8>) {
        (*self as u8).put(out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        let kind = u8::take(input).filter(|&kind| kind < 16)?;
        Self::from_mode(u32::from(kind) << 12)
    }
}

impl Field for SystemTime {
    fn put(&self, out: &mut Vec<u8>) {
        let since = self.duration_since(UNIX_EPOCH);
        since.is_err().put(out);
        let distance = since.unwrap_or_else(|before| before.duration());
        distance.as_secs().put(out);
        distance.subsec_nanos().put(out);
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        let (before, seconds) = (bool::take(input)?, u64::take(input)?);
        let nanos = u32::take(input).filter(|&nanos| nanos < 1_000_000_000)?;
        match before {
            true => UNIX_EPOCH.checked_sub(Duration::new(seconds, nanos)),
            false => UNIX_EPOCH.checked_add(Duration::new(seconds, nanos)),
        }
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut Reader<'_>) -> Option<Self> {
        match bool::take(input)? {
            true => T::take(input).map(Some),
            false => Some(None),
        }
    }
}

macro_rules! lists {
    ($($item:ty),*) => {$(
        impl Field for Vec<$item> {
            fn put(&self, out: &mut Vec<u8>) {
                put_varint(out, self.len() as u64);
                self.iter().for_each(|item| item.put(out));
            }

            fn take(input: &mut Reader<'_>) -> Option<Self> {
                (0..u64::take(input)?).map(|_| Field::take(input)).collect()
            }
        }
    )*};
}

lists!(String, OsString, PathBuf);

/// A struct is its fields in this order.
macro_rules! structs {
    ($($type:ty { $($field:ident),* })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut Reader<'_>) -> Option<Self> {
                Some(Self { $($field: Field::take(input)?),* })
            }
        }
    )*};
}

structs! {
    Range<u64> { start, end }
    Entry { dir, name }
    NewNode { kind, perm, uid, gid, rdev, target }
    Attributes { perm, uid, gid, atime, mtime }
    RunEnd { ending, left_running, wrote_outside }
}

/// An enum is its variant's tag, and then that variant's fields in this order.
macro_rules! enums {
    ($($type:ty {
        $($tag:literal => $variant:ident $({ $($field:ident),* })? $(($only:ident))?,)*
    })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $({ $($field),* })? $(($only))? => {
                        out.push($tag);
                        $($($field.put(out);)*)?
                        $($only.put(out);)?
                    }
                )*}
            }

            fn take(input: &mut Reader<'_>) -> Option<Self> {
                match u8::take(input)? {
                    $($tag => {
                        $($(let $field = Field::take(input)?;)*)?
                        $(let $only = Field::take(input)?;)?
                        Some(Self::$variant $({ $($field),* })? $(($only))?)
                    })*
                    _ => None,
                }
            }
        }
    )*};
}

enums! {
    Call {
        1 => Create { file, at, node },
        2 => Link { file, at },
        3 => Remove { file, at },
        4 => Rename { file, from, to, exchange },
        5 => Open { file },
        6 => Close { file },
        7 => Write { file, offset, bytes, mapped },
        8 => Truncate { file, size },
        9 => Allocate { file, range, mode, keep_size },
        10 => SetAttr { file, set },
        11 => SetXattr { file, name, value },
        12 => Sync { file, kind },
        13 => SyncAll,
        14 => Output(bytes),
        15 => RunStart(time),
        16 => RunEnd(end),
        17 => Warning(text),
    }
    AllocateMode {
        0 => Reserve,
        1 => PunchHole,
        2 => ZeroRange,
    }
    SyncKind {
        0 => Fsync,
        1 => Fdatasync,
        2 => OSync(range),
        3 => ODsync(range),
        4 => Msync(range),
    }
    Ending {
        0 => Exited(status),
        1 => Signalled(signal),
        2 => Stopped,
    }
}
