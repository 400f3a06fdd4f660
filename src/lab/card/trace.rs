//! The requests that a filesystem sent to its disk, in a scratch file.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::ops::Range;
use std::path::Path;

use crate::lab::replay::Action;

const ACTIONS: [Action; 3] = [Action::Write, Action::Trim, Action::Flush];
/// An action, and the start and end of its bytes.
const RECORD: usize = 1 + 8 + 8;

pub type Request = (Action, Range<u64>);

/// Linux splits a request on its way through a loop device. This joins the parts again.
pub struct TraceWriter<W> {
    output: W,
    last: Option<Request>,
}

impl<W: Write> TraceWriter<W> {
    pub fn new(output: W) -> Self {
        Self { output, last: None }
    }

    pub fn add(&mut self, action: Action, bytes: Range<u64>) -> io::Result<()> {
        match &mut self.last {
            Some((last, before)) if *last == action && before.end == bytes.start => {
                before.end = bytes.end
            }
            _ => {
                self.put_last()?;
                self.last = Some((action, bytes));
            }
        }
        Ok(())
    }

    fn put_last(&mut self) -> io::Result<()> {
        let Some((action, bytes)) = self.last.take() else {
            return Ok(());
        };
        let code = ACTIONS.iter().position(|&known| known == action);
        let parts = [
            &[code.unwrap_or(ACTIONS.len()) as u8][..],
            &bytes.start.to_le_bytes(),
            &bytes.end.to_le_bytes(),
        ];
        self.output.write_all(&parts.concat())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.put_last()?;
        self.output.flush()
    }
}

pub struct TraceReader(BufReader<File>);

impl TraceReader {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(BufReader::new(File::open(path)?)))
    }

    /// Gives `None` at the end, and then starts again.
    pub fn next(&mut self) -> io::Result<Option<Request>> {
        let mut record = [0; RECORD];
        match self.0.read_exact(&mut record) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.0.rewind().map(|()| None)
            }
            read => {
                read?;
                let action = *ACTIONS
                    .get(usize::from(record[0]))
                    .ok_or(io::ErrorKind::InvalidData)?;
                let number =
                    |at: usize| u64::from_le_bytes(std::array::from_fn(|n| record[at + n]));
                Ok(Some((action, number(1)..number(9))))
            }
        }
    }
}
