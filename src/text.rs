//! Text files as people save them: with or without a byte-order mark, in UTF-8, UTF-16 or
//! Windows-1252.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use crate::{Error, Result};

/// What Windows-1252 has from 0x80 to 0x9F. The rest is as in Unicode.
const WINDOWS_EXTRAS: &str = "€\u{fffd}‚ƒ„…†‡ˆ‰Š‹Œ\u{fffd}Ž\u{fffd}\u{fffd}‘’“”•–—˜™š›œ\u{fffd}žŸ";

/// Streams `input` as UTF-8 without a byte-order mark. Bytes in other encodings pass unchanged.
pub fn decoded<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut head = Vec::new();
    input.by_ref().take(3).read_to_end(&mut head)?;
    let (mark, unit): (usize, Option<Unit>) = match head[..] {
        [0xEF, 0xBB, 0xBF] => (3, None),
        [0xFF, 0xFE, ..] => (2, Some(u16::from_le_bytes)),
        [0xFE, 0xFF, ..] => (2, Some(u16::from_be_bytes)),
        // Our formats start with ASCII, so a NUL beside it means UTF-16 without its mark.
        [1..0x80, 0, ..] => (0, Some(u16::from_le_bytes)),
        [0, 1..0x80, ..] => (0, Some(u16::from_be_bytes)),
        _ => (0, None),
    };
    let input = Cursor::new(head.split_off(mark)).chain(input);
    Ok(match unit {
        None => Box::new(input),
        Some(unit) => Box::new(Utf16 {
            input,
            unit,
            rest: Vec::new(),
            text: Cursor::default(),
        }),
    })
}

/// Reads a code unit of UTF-16 in one byte order.
type Unit = fn([u8; 2]) -> u16;

/// UTF-16 as UTF-8. A crate for encodings would bring the tables of all others to a board.
struct Utf16<R> {
    input: R,
    unit: Unit,
    /// The start of a character.
    rest: Vec<u8>,
    text: Cursor<String>,
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut ended = false;
        while !ended && self.text.position() == self.text.get_ref().len() as u64 {
            let mut next = self.input.by_ref().take(out.len().max(1) as u64);
            ended = next.read_to_end(&mut self.rest)? == 0;
            let pairs = self.rest.as_chunks().0.iter();
            let mut units: Vec<u16> = pairs.copied().map(self.unit).collect();
            let leads_pair = |unit: &mut u16| (0xD800..0xDC00).contains(unit);
            units.pop_if(leads_pair);
            self.rest.drain(..2 * units.len());
            let mut text = String::from_utf16_lossy(&units);
            if ended && !std::mem::take(&mut self.rest).is_empty() {
                text.push(char::REPLACEMENT_CHARACTER);
            }
            self.text = Cursor::new(text);
        }
        self.text.read(out)
    }
}

/// Western text has its accented letters between others. In other code pages whole words lie
/// beyond ASCII, and nothing says which page it is, so those bytes become U+FFFD.
fn decode_line(line: &[u8]) -> Cow<'_, str> {
    let western = line.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
        && line.split(u8::is_ascii).all(|run| run.len() < 3);
    let letter = |&byte: &u8| {
        let extra = byte.checked_sub(0x80);
        (extra.and_then(|n| WINDOWS_EXTRAS.chars().nth(n.into()))).unwrap_or(byte.into())
    };
    match western {
        true => line.iter().map(letter).collect(),
        false => String::from_utf8_lossy(line),
    }
}

/// Reads a whole text file, and refuses one of more than `limit` bytes.
pub fn read_file(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(decoded)
        .and_then(|text| text.take(limit + 1).read_to_end(&mut bytes))
        .map_err(Error::host(path))?;
    if bytes.len() as u64 > limit {
        let limit = crate::units::format_size(limit);
        return Err(Error::Invalid(format!(
            "{} is larger than the limit of {limit}",
            path.display()
        )));
    }
    let text: String = bytes
        .split_inclusive(|&byte| byte == b'\n')
        .map(decode_line)
        .collect();
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A name as text that is safe on a terminal: control characters, backslashes and bytes that
/// are not UTF-8 are escaped.
pub fn printable(name: &OsStr) -> String {
    let mut text = String::new();
    for chunk in name.as_encoded_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' {
                text.extend(c.escape_default())
            } else {
                text.push(c)
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf_16_reads_the_same_in_pieces_of_any_size_and_a_cut_character_is_marked() {
        let text = "a é € 😀😀 z😀";
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            for mark in ["", "\u{feff}"] {
                let marked = format!("{mark}{text}");
                let saved: Vec<u8> = marked.encode_utf16().flat_map(order).collect();
                for (piece, cut) in (1..9).zip((0..4).cycle()) {
                    let input = decoded(&saved[..saved.len() - cut]).unwrap();
                    let bytes = io::BufReader::with_capacity(piece, input).bytes();
                    let found = String::from_utf8(bytes.map(Result::unwrap).collect()).unwrap();
                    let end = if cut == 0 { "z😀" } else { "z\u{fffd}" };
                    assert_eq!(found, text.replace("z😀", end));
                }
            }
        }
    }

    #[test]
    fn western_bytes_are_those_of_windows() {
        assert_eq!(decode_line(b"5 \x80, caf\xe9 \x9f"), "5 €, café Ÿ");
    }
}
