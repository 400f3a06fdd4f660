//! How one trace is written: its format, separator, header and units.

use super::blkparse::{self, Blkparse};
use super::columns::Columns;
use super::fields::{SECTOR, Separator};
use super::header::Header;
use super::lines::Line;
use super::{Format, Record, TimeUnit, clock, fio};

enum Grammar {
    Columns(Columns),
    Fio { timed: bool },
    Blkparse(Box<Blkparse>),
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
    pub guesses: Vec<String>,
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
            // Their order is too common to tell the unit of the times.
            Format::Alibaba | Format::Fiu => self.named,
            _ => true,
        }
    }

    /// For each line, how much speaks against this dialect, or `None` if it cannot be read.
    pub fn doubts(&self, lines: &[Line]) -> Vec<Option<usize>> {
        let lines = lines.iter().filter(|line| !self.is_heading(line));
        let rows: Vec<_> = lines.map(|line| self.fields(line)).collect();
        // These two have a mark that no other format has, so one such line speaks for all.
        let marked = match &self.grammar {
            Grammar::Fio { .. } => rows.iter().any(|row| fio::header(row).is_some()),
            Grammar::Blkparse(_) => rows.iter().any(|row| blkparse::action(row).is_some()),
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

    /// Settles what takes more than one line to tell. `unit` overrules the trace's unit of time.
    pub fn learn(&mut self, lines: &[Line], unit: Option<TimeUnit>) {
        let lines = lines.iter().filter(|line| !self.is_heading(line));
        let mut rows: Vec<_> = lines.map(|line| self.fields(line)).collect();
        let stated = unit.or(self.header.and_then(|header| header.time_unit));
        self.unit = stated
            .filter(|&unit| unit != TimeUnit::None)
            .unwrap_or(self.unit);
        match &mut self.grammar {
            Grammar::Blkparse(events) => events.learn(&rows),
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
                let open = self.format == Format::Csv
                    && self.header.is_some_and(|header| header.size_unit.is_none());
                let sizes = column(columns.size)
                    .into_iter()
                    .filter_map(|size| size.parse::<u64>().ok());
                let partial = sizes.filter(|size| !size.is_multiple_of(SECTOR)).count();
                if open && columns.address_unit == SECTOR && 2 * partial > rows.len() {
                    columns.size_unit = SECTOR;
                    self.guesses.push(
                        "Most sizes are no multiple of 512, so they were read as sectors. \
                         If they are bytes, name their column size_bytes."
                            .into(),
                    );
                }
            }
        }
    }

    pub fn parse(&mut self, line: &Line) -> Result<Meaning, String> {
        if self.is_heading(line) {
            return Ok(Meaning::Nothing);
        }
        let fields = self.fields(line);
        let record = match &mut self.grammar {
            Grammar::Columns(columns) => Some(columns.parse(&fields, self.unit)?),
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
            Grammar::Blkparse(_) => true,
        };
        timed.then_some(self.unit)
    }

    /// The bytes in a unit of its addresses, and of its sizes.
    pub fn units(&self) -> [u64; 2] {
        match &self.grammar {
            Grammar::Columns(columns) => [columns.address_unit, columns.size_unit],
            Grammar::Fio { .. } => [1; 2],
            Grammar::Blkparse(_) => [SECTOR; 2],
        }
    }

    pub fn blkparse(&self) -> Option<&Blkparse> {
        match &self.grammar {
            Grammar::Blkparse(events) => Some(events),
            _ => None,
        }
    }

    pub fn heading_lines(&self) -> usize {
        self.headings.len()
    }
}
