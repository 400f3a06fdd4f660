//! A trace's lines, whatever its compression, encoding and line ends. It holds one at a time.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use crate::text;
use flate2::read::MultiGzDecoder;

/// Room for the longest path in a fio iolog.
const LINE_LIMIT: usize = 8192;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// A line that is neither blank nor a comment.
#[derive(Clone)]
pub struct Line {
    pub number: u64,
    pub text: String,
}

/// Also the fences around text that was pasted from Markdown.
fn is_comment(text: &str) -> bool {
    // A spreadsheet's error in the first column is a bad request.
    let errors = [
        "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!",
    ];
    text.starts_with("```") || text.starts_with('#') && !errors.iter().any(|e| text.starts_with(e))
}

pub struct Lines {
    input: BufReader<Box<dyn Read>>,
    number: u64,
    /// The last line ended in CR, so an LF that follows is part of its end.
    after_cr: bool,
    /// The last comment before any line.
    comment: Option<Line>,
    begun: bool,
}

impl Lines {
    pub fn new(mut input: impl Read + 'static) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(2).read_to_end(&mut head)?;
        let gzipped = head == GZIP_MAGIC;
        let whole = Cursor::new(head).chain(input);
        let text: Box<dyn Read> = match gzipped {
            true => text::decoded(MultiGzDecoder::new(whole))?,
            false => text::decoded(whole)?,
        };
        Ok(Self {
            input: BufReader::with_capacity(64 << 10, text),
            number: 0,
            after_cr: false,
            comment: None,
            begun: false,
        })
    }

    pub fn read(&mut self) -> io::Result<Option<Line>> {
        while let Some(bytes) = self.read_bytes()? {
            let text = String::from_utf8_lossy(&bytes);
            // Joined files have a byte-order mark in the middle, and DOS ends a file with ^Z.
            let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\x1a".contains(c));
            // A spreadsheet saves an empty row as separators.
            let blank = text.bytes().all(|byte| b",;|\t\" ".contains(&byte));
            if let Some(rest) = text.strip_prefix('#').filter(|_| !self.begun) {
                self.comment = Some(Line {
                    number: self.number,
                    text: rest.trim().to_owned(),
                });
            }
            if !blank && !is_comment(text) {
                self.begun = true;
                return Ok(Some(Line {
                    number: self.number,
                    text: text.to_owned(),
                }));
            }
        }
        Ok(None)
    }

    /// The comment before the first line, where some tools put their header.
    pub fn take_comment(&mut self) -> Option<Line> {
        self.comment.take()
    }

    fn read_bytes(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.number += 1;
        let refuse = |why| io::Error::other(format!("line {}: {why}", self.number));
        let mut line = Vec::new();
        loop {
            let buffer = self.input.fill_buf();
            let buffer = buffer.map_err(|error| refuse(format!("reading failed: {error}")))?;
            let Some(&first) = buffer.first() else {
                return Ok((!line.is_empty()).then_some(line));
            };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|b| matches!(b, b'\n' | b'\r' | 0));
            let (taken, ending) = (end.unwrap_or(buffer.len()), end.map(|at| buffer[at]));
            if ending == Some(0) {
                return Err(refuse(
                    "this is not text; unpack it first, or pass binary blktrace output through blkparse".into(),
                ));
            }
            if line.len() + taken > LINE_LIMIT {
                return Err(refuse(format!(
                    "it is longer than the limit of {LINE_LIMIT} bytes"
                )));
            }
            line.extend_from_slice(&buffer[..taken]);
            self.input.consume(taken + usize::from(ending.is_some()));
            if ending.is_some() {
                self.after_cr = ending == Some(b'\r');
                return Ok(Some(line));
            }
        }
    }
}
