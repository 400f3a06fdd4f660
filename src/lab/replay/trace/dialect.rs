//! How one trace is written: its format, separator, header and units.

use super::blkparse::{self, Blkparse};
use super::columns::Columns;
use super::fields::{SECTOR, Separator};
use super::ftrace::{Event, Ftrace};
use super::header::Header;
use super::lines::Line;
use super::units::{self, Unstated};
use super::{Format, Hints, Record, TimeUnit, clock, fio};

enum Grammar {
    Columns(Columns),
    Fio { timed: bool },
    Blkparse(Box<Blkparse>),
    Ftrace(Box<Ftrace>),
}

/// What a line means.
pub enum Meaning {
    Record(Record),
    /// Another run begins, with a clock of its own. fio appends to an iolog that exists.
    Restart,
    Nothing,
}

pub struct Dialect {
    pub format: Format,
    separator: Separator,
    grammar: Grammar,
    unit: TimeUnit,
    header: Option<Header>,
    /// The header is in the format's own words.
    named: bool,
    /// Titles and header rows. They may come again where files were joined.
    headings: Vec<Line>,
    /// What had to be guessed, and how to overrule it.
    guesses: Vec<String>,
    /// The rows that were skipped for a blank operation.
    pub skipped: u64,
}

impl Dialect {
    /// `None` for a table without a header.
    pub fn new(format: Format, separator: Separator, headings: &[Line]) -> Option<Self> {
        let names = headings
            .last()
            .map(|line| separator.split(&line.text))
            .unwrap_or_default();
        let (header, own) = (Header::read(&names), Columns::of(format));
        let named = own.and_then(|own| own.named_by(&names));
        let grammar = match format {
            Format::Fio => Grammar::Fio { timed: false },
            Format::Blkparse => Grammar::Blkparse(Box::default()),
            Format::Ftrace => Grammar::Ftrace(Box::default()),
            Format::Csv => Grammar::Columns(Columns::from_header(&header?)),
            _ => Grammar::Columns(named.or(own)?),
        };
        Some(Self {
            format,
            separator,
            grammar,
            unit: format.time_unit(),
            header,
            named: named.is_some(),
            headings: headings.to_vec(),
            guesses: Vec::new(),
            skipped: 0,
        })
    }

    pub fn fields<'a>(&self, line: &'a Line) -> Vec<&'a str> {
        self.separator.split(&line.text)
    }

    fn columns(&self) -> Option<&Columns> {
        match &self.grammar {
            Grammar::Columns(columns) => Some(columns),
            _ => None,
        }
    }

    pub fn contradicts(&self, header: &Header) -> bool {
        self.columns().is_some_and(|own| own.contradict(header))
    }

    pub fn resembles(&self, line: &Line) -> bool {
        self.columns()
            .is_some_and(|own| own.resembles(&self.fields(line)))
    }

    /// Whether this is the better reading of a file that also reads as a plain table.
    pub fn outranks_table(&self) -> bool {
        match self.format {
            // Its flags would take a SCSI command's code for a write.
            Format::Csv | Format::Disksim => false,
            // Their order is too common to tell their units.
            Format::Alibaba | Format::Fiu | Format::Systor | Format::Phone => self.named,
            _ => true,
        }
    }

    /// For each line, how much speaks against this dialect, or `None` if it cannot be read.
    pub fn doubts(&self, lines: &[Line]) -> Vec<Option<usize>> {
        let lines = lines.iter().filter(|line| !self.is_heading(line));
        let rows: Vec<_> = lines.map(|line| self.fields(line)).collect();
        // These have a mark that no other format has, so one such line speaks for all.
        let marked = match &self.grammar {
            Grammar::Fio { .. } => rows.iter().any(|row| fio::header(row).is_some()),
            Grammar::Blkparse(_) => rows.iter().any(|row| blkparse::action(row).is_some()),
            Grammar::Ftrace(_) => rows.iter().any(|row| Event::find(row).is_some()),
            Grammar::Columns(columns) => {
                // Five numbers are DiskSim's between blanks, and Tencent's between commas.
                let foreign = match self.separator {
                    Separator::Mark('\t') => false,
                    Separator::Blanks => self.format == Format::Tencent,
                    Separator::Mark(_) => self.format == Format::Disksim,
                };
                let doubt = |row: &Vec<&str>| Some(columns.oddities(row)? + usize::from(foreign));
                return rows.iter().map(doubt).collect();
            }
        };
        vec![marked.then_some(0); rows.len()]
    }

    fn is_heading(&self, line: &Line) -> bool {
        self.headings.iter().any(|known| known.text == line.text)
    }

    /// Settles what takes more than one line to tell. `hints` overrule the trace's units.
    pub fn learn(&mut self, lines: &[Line], hints: Hints) {
        let lines = lines.iter().filter(|line| !self.is_heading(line));
        let mut rows: Vec<_> = lines.map(|line| self.fields(line)).collect();
        let stated = hints
            .time_unit
            .or(self.header.and_then(|header| header.time_unit));
        self.unit = stated
            .filter(|&unit| unit != TimeUnit::None)
            .unwrap_or(self.unit);
        match &mut self.grammar {
            Grammar::Blkparse(events) => events.learn(&rows),
            Grammar::Ftrace(_) => {}
            // Without its header, the first line tells the version.
            Grammar::Fio { timed } => {
                *timed = rows
                    .first()
                    .is_some_and(|row| fio::parse(row, Some(self.unit)).is_ok());
            }
            Grammar::Columns(columns) => {
                rows.retain(|row| columns.parse(row, self.unit).is_ok());
                let column = |at: usize| rows.iter().map(|row| row[at]).collect::<Vec<_>>();
                let guess = match columns.time.filter(|_| stated.is_none()) {
                    Some(at) if self.format == Format::Disksim => clock::disksim_unit(&column(at)),
                    Some(at) if self.format == Format::Csv => clock::table_unit(&column(at)),
                    // No trace is dated in the year 30,000.
                    Some(at) if self.format == Format::Tencent => {
                        clock::table_unit(&column(at)).filter(|guess| guess.0 != TimeUnit::S)
                    }
                    _ => None,
                };
                if let Some((unit, note)) = guess {
                    self.unit = unit;
                    self.guesses.push(note);
                }
                let open = match (self.format, self.header) {
                    (Format::Csv, Some(header)) => header.unstated,
                    // Without its header, this may be any tool's list of requests.
                    (Format::Phone, _) if !self.named && hints.format.is_none() => Unstated {
                        address: true,
                        size: true,
                    },
                    _ => Unstated::default(),
                };
                self.guesses
                    .extend(units::settle(columns, open, hints, &rows));
            }
        }
    }

    pub fn parse(&mut self, line: &Line) -> Result<Meaning, String> {
        if self.is_heading(line) {
            return Ok(Meaning::Nothing);
        }
        let fields = self.fields(line);
        let record = match &mut self.grammar {
            Grammar::Columns(columns) => {
                let record = columns.parse(&fields, self.unit)?;
                self.skipped += u64::from(record.is_none());
                record
            }
            Grammar::Ftrace(events) => events.parse(&fields, self.unit)?,
            Grammar::Blkparse(events) => events.parse(&fields, self.unit)?,
            Grammar::Fio { timed } => match fio::header(&fields) {
                Some(version) => {
                    *timed = version?;
                    return Ok(Meaning::Restart);
                }
                None => fio::parse(&fields, timed.then_some(self.unit))?,
            },
        };
        Ok(record.map_or(Meaning::Nothing, Meaning::Record))
    }

    /// The unit of the trace's times, if it has any.
    pub fn time_unit(&self) -> Option<TimeUnit> {
        let timed = match &self.grammar {
            Grammar::Columns(columns) => columns.time.is_some(),
            Grammar::Fio { timed } => *timed,
            Grammar::Blkparse(_) | Grammar::Ftrace(_) => true,
        };
        timed.then_some(self.unit)
    }

    /// The bytes in a unit of its addresses, and of its sizes.
    pub fn units(&self) -> [u64; 2] {
        match &self.grammar {
            Grammar::Columns(columns) => [columns.address_unit, columns.size_unit],
            Grammar::Fio { .. } => [1; 2],
            Grammar::Blkparse(_) | Grammar::Ftrace(_) => [SECTOR; 2],
        }
    }

    /// Whether flags can set the units of its addresses and sizes.
    pub fn has_columns(&self) -> bool {
        self.columns().is_some()
    }

    /// The action of blkparse that stands for a request.
    pub fn blkparse_action(&self) -> Option<&'static str> {
        match &self.grammar {
            Grammar::Blkparse(events) => Some(events.counted),
            _ => None,
        }
    }

    /// The events so far that repeated a request.
    pub fn repeats(&self) -> u64 {
        match &self.grammar {
            Grammar::Blkparse(events) => events.repeats.count,
            Grammar::Ftrace(events) => events.repeats.count,
            _ => 0,
        }
    }

    /// What was guessed or left out so far.
    pub fn notes(&self) -> Vec<String> {
        let own = match &self.grammar {
            Grammar::Blkparse(events) => events.note(),
            Grammar::Ftrace(events) => events.note(),
            _ => (self.skipped > 0).then(|| {
                format!(
                    "Rows that name no operation, and were skipped: {}.",
                    self.skipped
                )
            }),
        };
        self.guesses.iter().cloned().chain(own).collect()
    }

    pub fn heading_lines(&self) -> usize {
        self.headings.len()
    }
}
