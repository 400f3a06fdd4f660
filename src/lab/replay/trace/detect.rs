//! Tells a trace's format by weighing the evidence of its first lines for every format.
//! It never picks one of two that fit about equally well.

use super::dialect::Dialect;
use super::fields::Separator;
use super::header::Header;
use super::lines::Line;
use super::{Format, fio};

/// More titles and header rows than this are not a trace's.
const HEADING_LIMIT: usize = 10;
/// The doubt from a line that cannot be read: as much as from the oddest one that can.
const UNREADABLE: usize = 4;

pub enum Verdict {
    Found(Box<Dialect>),
    /// Nothing, or just a header row.
    Empty,
    Either(Format, Format),
    Unknown,
}

struct Evidence {
    dialect: Dialect,
    /// The lines that it can read.
    read: usize,
    doubts: usize,
}

impl Evidence {
    fn weigh(dialect: Dialect, body: &[Line]) -> Self {
        let doubts = dialect.doubts(body);
        Self {
            read: doubts.iter().flatten().count(),
            doubts: doubts.iter().map(|doubt| doubt.unwrap_or(UNREADABLE)).sum(),
            dialect,
        }
    }
}

/// A bad request has numbers in it, so it is not passed over as a title.
fn is_heading(line: &Line) -> bool {
    let separators = |c: char| c.is_whitespace() || ",;|\"".contains(c);
    let words = line.text.split(separators).filter(|word| !word.is_empty());
    let (numbers, others): (Vec<_>, Vec<_>) =
        words.partition(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    let titled = !line.text.starts_with(|c: char| c.is_ascii_digit());
    let iolog = Separator::ALL.map(|s| fio::header(&s.split(&line.text)));
    titled && numbers.len() < 3.min(others.len()) && iolog.iter().all(Option::is_none)
}

fn header(line: &Line) -> Option<Header> {
    Separator::ALL
        .iter()
        .find_map(|s| Header::read(&s.split(&line.text)))
}

/// With a `format`, the verdict is a dialect of it wherever possible, so that reading can say
/// what is wrong. `comment` stood before the lines, and may be their header.
pub fn detect(lines: &[Line], comment: Option<Line>, format: Option<Format>) -> Verdict {
    // A row of a table with many words looks like a title, so a header ends the headings.
    let titles = lines
        .iter()
        .take(HEADING_LIMIT)
        .take_while(|line| is_heading(line))
        .count();
    let last = lines[..titles]
        .iter()
        .rposition(|line| header(line).is_some());
    let rows_follow = |&at: &usize| {
        let tables = Separator::ALL.map(|s| Dialect::new(Format::Csv, s, &lines[..=at]));
        let next = &lines[at + 1..lines.len().min(at + 2)];
        tables
            .iter()
            .flatten()
            .any(|table| table.doubts(next).iter().any(Option::is_some))
    };
    let (headings, body) = lines.split_at(last.filter(rows_follow).map_or(titles, |at| at + 1));
    if body.is_empty() && headings.last().is_none_or(|line| header(line).is_some()) {
        return Verdict::Empty;
    }
    match (judge(headings, body, format), comment, last) {
        (Verdict::Unknown, Some(comment), _) if headings.is_empty() => {
            judge(&[comment], body, format)
        }
        // What follows the header is then a bad row, which reading will name.
        (Verdict::Unknown, _, Some(at)) => judge(&lines[..=at], &lines[at + 1..], format),
        (verdict, ..) => verdict,
    }
}

fn judge(headings: &[Line], body: &[Line], format: Option<Format>) -> Verdict {
    let Some(first) = body.first() else {
        return Verdict::Unknown;
    };
    let header = headings.last().and_then(header);
    let formats = Format::ALL
        .into_iter()
        .filter(|&f| format.is_none_or(|only| only == f));
    let (mut all, mut misfits): (Vec<_>, Vec<_>) = formats
        .flat_map(|format| Separator::ALL.map(|s| Dialect::new(format, s, headings)))
        .flatten()
        .filter(|dialect| format.is_some() || !header.is_some_and(|h| dialect.contradicts(&h)))
        .map(|dialect| Evidence::weigh(dialect, body))
        .partition(|evidence| evidence.read > 0);
    settle_table(&mut all);
    all.sort_by_key(|evidence| evidence.doubts);
    if let Some(least) = all.first().map(|best| best.doubts) {
        all.retain(|evidence| evidence.doubts <= 2 * least);
        let most = all.iter().map(|evidence| evidence.read).max();
        let mut best = all
            .into_iter()
            .filter(|e| Some(e.read) == most)
            .map(|e| e.dialect);
        if let Some(chosen) = best.next() {
            return match best.find(|other| other.format != chosen.format) {
                Some(other) => Verdict::Either(chosen.format, other.format),
                None => Verdict::Found(chosen.into()),
            };
        }
    }
    let resembled = misfits.iter().position(|e| e.dialect.resembles(first));
    let likeliest = (0..misfits.len()).max_by_key(|&n| misfits[n].dialect.fields(first).len());
    let claimed = format.is_some() || header.is_some();
    match resembled.or(likeliest.filter(|_| claimed)) {
        Some(chosen) => Verdict::Found(misfits.swap_remove(chosen).dialect.into()),
        None => Verdict::Unknown,
    }
}

/// Nearly any trace with a header is also a table. That reading counts only where no known
/// format does as well.
fn settle_table(all: &mut Vec<Evidence>) {
    let is_table = |evidence: &Evidence| evidence.dialect.format == Format::Csv;
    let Some(read) = all.iter().filter(|e| is_table(e)).map(|e| e.read).max() else {
        return;
    };
    let known = |e: &Evidence| e.read > read || e.read == read && e.dialect.outranks_table();
    let known = all.iter().any(known);
    all.retain(|evidence| is_table(evidence) != known);
}
