//! Results as titled tables and plots. One report prints as aligned text or JSON, and saves as
//! CSV and SVG files. No form of it holds NaN or infinity.

mod axis;
pub mod plot;

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use crate::program::{self, csv_field};
use crate::{Error, Result};
use serde::Serialize;
use serde_json::{Map, Value, json};

use plot::Plot;

/// One value in a table. Text, integers, booleans and options of them convert with `into`.
#[derive(Clone, Debug, PartialEq)]
pub struct Cell {
    shown: String,
    value: Value,
}

impl Cell {
    /// A number that text shows with `decimals` places. NaN and infinity become missing values.
    pub fn real(value: f64, decimals: usize) -> Self {
        match value.is_finite() {
            true => Self::new(format!("{value:.decimals$}"), value),
            false => Self::missing(),
        }
    }

    fn missing() -> Self {
        Self::new("-", Value::Null)
    }

    fn new(shown: impl ToString, value: impl Into<Value>) -> Self {
        Self {
            shown: shown.to_string(),
            value: value.into(),
        }
    }

    fn csv(&self) -> String {
        match &self.value {
            Value::Null => String::new(),
            Value::String(text) => csv_field(text).into_owned(),
            value => value.to_string(),
        }
    }
}

macro_rules! cell_from {
    ($($source:ty),*) => {$(
        impl From<$source> for Cell {
            fn from(value: $source) -> Self {
                Self::new(value.to_string(), value)
            }
        }
    )*};
}
cell_from!(&str, String, u8, u16, u32, u64, usize, i32, i64);

impl From<bool> for Cell {
    fn from(value: bool) -> Self {
        Self::new(if value { "yes" } else { "no" }, value)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or_else(Self::missing, Into::into)
    }
}

/// Rows under named columns. `Display` gives aligned text.
#[derive(Clone, Debug)]
pub struct Table {
    name: String,
    title: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
    notes: Vec<String>,
}

impl Table {
    /// `name` is the stem of the CSV file. A column's JSON key is its heading in snake case.
    pub fn new(name: &str, title: &str, columns: &[impl AsRef<str>]) -> Self {
        Self {
            name: name.to_owned(),
            title: title.to_owned(),
            columns: columns.iter().map(|c| c.as_ref().to_owned()).collect(),
            rows: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// A table of rows whose cells each come with their column's heading.
    pub fn of(
        name: &str,
        title: &str,
        rows: impl IntoIterator<Item = Vec<(&'static str, Cell)>>,
    ) -> Self {
        let mut rows = rows.into_iter().peekable();
        let headings: Vec<_> = rows
            .peek()
            .into_iter()
            .flatten()
            .map(|cell| cell.0)
            .collect();
        let mut table = Self::new(name, title, &headings);
        rows.for_each(|row| table.row(row.into_iter().map(|cell| cell.1)));
        table
    }

    /// Adds a row, which must have a cell for each column.
    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) {
        let cells: Vec<_> = cells.into_iter().collect();
        assert_eq!(cells.len(), self.columns.len(), "a row of {}", self.name);
        self.rows.push(cells);
    }

    /// Adds a line below the table: the method, or how to read a column.
    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    /// The rows as a JSON list of objects.
    pub fn json_rows(&self) -> Value {
        let object = |row: &Vec<Cell>| -> Map<_, _> {
            let keys = self.columns.iter().map(|heading| json_key(heading));
            keys.zip(row.iter().map(|c| c.value.clone())).collect()
        };
        self.rows.iter().map(object).collect()
    }

    pub fn csv(&self) -> String {
        let headings: Vec<_> = self.columns.iter().map(|c| csv_field(c)).collect();
        let line = |row: &Vec<Cell>| row.iter().map(Cell::csv).collect::<Vec<_>>().join(",") + "\n";
        headings.join(",") + "\n" + &self.rows.iter().map(line).collect::<String>()
    }
}

fn json_key(heading: &str) -> String {
    let plain = heading.replace('µ', "u").replace('%', " percent ");
    let words = plain.split(|c: char| !c.is_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    words.join("_").to_lowercase()
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![String::new(); self.rows.len() + 1];
        for (index, heading) in self.columns.iter().enumerate() {
            let cells = || self.rows.iter().map(|row| &row[index]);
            let texts = || std::iter::once(heading).chain(cells().map(|cell| &cell.shown));
            let width = texts().map(|text| text.chars().count()).max().unwrap_or(0);
            let numeric = cells().any(|cell| cell.value.is_number());
            for (line, text) in lines.iter_mut().zip(texts()) {
                *line += &match numeric {
                    true => format!("  {text:>width$}"),
                    false => format!("  {text:<width$}"),
                };
            }
        }
        writeln!(f, "{}", self.title)?;
        for line in lines {
            writeln!(f, "{}", line.trim_end())?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))
    }
}

/// All that an experiment found.
#[derive(Clone, Debug)]
pub struct Report {
    pub title: String,
    pub tables: Vec<Table>,
    pub plots: Vec<Plot>,
}

impl Report {
    /// Prints the tables to standard output.
    pub fn print(&self, json: bool) -> Result<()> {
        match json {
            true => program::print(format_args!("{:#}\n", self.json())),
            false => program::print(self),
        }
    }

    /// Writes `NAME.csv` for each table and `NAME.svg` for each plot into a folder, which it makes.
    pub fn save(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder).map_err(Error::host(folder))?;
        let write = |file: String, content: String| {
            let path = folder.join(file);
            fs::write(&path, content).map_err(Error::host(&path))
        };
        for table in &self.tables {
            write(format!("{}.csv", table.name), table.csv())?;
        }
        for plot in &self.plots {
            write(format!("{}.svg", plot.name()), plot.svg()?)?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let table = |t: &Table| json!({"name": t.name, "title": t.title, "rows": t.json_rows(), "notes": t.notes});
        json!({"title": self.title, "tables": self.tables.iter().map(table).collect::<Value>()})
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        self.tables.iter().try_for_each(|t| write!(f, "\n{t}"))
    }
}

/// The flags that choose the form of a result with one table.
#[derive(clap::Args)]
pub struct Output {
    /// Print JSON in place of text
    #[arg(long)]
    pub json: bool,
    /// Print CSV in place of text
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
    /// Also write the table as CSV, and plots as SVG, into this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

impl Output {
    /// A folder that cannot be made should fail before the experiments, not after them.
    pub fn prepare(&self) -> Result<()> {
        let make = |folder: &PathBuf| fs::create_dir_all(folder).map_err(Error::host(folder));
        self.out.as_ref().map_or(Ok(()), make)
    }

    /// Prints `findings` as text or JSON, or else the table of `report`, which `--out` saves.
    pub fn emit(&self, findings: &(impl fmt::Display + Serialize), report: &Report) -> Result<()> {
        // Neither a closed pipe nor a full disk may lose the other copy of the results.
        let saved = self.out.as_ref().map_or(Ok(()), |out| report.save(out));
        let printed = if self.json {
            let json = serde_json::to_string_pretty(findings);
            program::print(json.map_err(|error| Error::Invalid(error.to_string()))? + "\n")
        } else if self.csv {
            report
                .tables
                .iter()
                .try_for_each(|table| program::print(table.csv()))
        } else {
            program::print(findings)
        };
        saved.and(printed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Table {
        let mut table = Table::new("gain", "Gain", &["code", "Time (µs)", "paper"]);
        table.row(["a,b".into(), Cell::real(1.125, 1), Some(12).into()]);
        table.row(["=c".into(), Cell::real(f64::NAN, 1), None::<u32>.into()]);
        table
    }

    #[test]
    fn text_aligns_words_left_and_numbers_right() {
        let lines = [
            "Gain",
            "  code  Time (µs)  paper",
            "  a,b         1.1     12",
            "  =c            -      -",
        ];
        assert_eq!(table().to_string().lines().collect::<Vec<_>>(), lines);
    }

    #[test]
    fn json_and_csv_keep_every_digit_and_hold_no_nan() {
        let rows = json!([
            {"code": "a,b", "time_us": 1.125, "paper": 12},
            {"code": "=c", "time_us": null, "paper": null},
        ]);
        assert_eq!(table().json_rows(), rows);
        let csv = "code,Time (µs),paper\n\"a,b\",1.125,12\n\"'=c\",,\n";
        assert_eq!(table().csv(), csv);
    }
}
