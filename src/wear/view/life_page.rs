//! The web page of `flashlab life`: the filesystems side by side, and then each one's blame.

use std::fs;
use std::path::Path;

use super::html::{self, CULPRITS, escape};
use super::rows;
use super::words::percent;
use crate::wear::blame::Blamed;
use crate::wear::stats::Snapshot;
use crate::{Error, Result};

/// The files that a filesystem's own card shows.
const TOP_FILES: usize = 3;

/// One filesystem's figures, as text.
pub struct Column<'a> {
    pub fs: String,
    pub device: &'a str,
    /// In the worst case.
    pub life: String,
    /// The years in the worst and in the best case.
    pub years: Option<(f64, f64)>,
    pub within_budget: bool,
    /// Labels and figures.
    pub measured: Vec<(String, String)>,
    pub assumed: Vec<(String, String)>,
    pub blamed: &'a Blamed,
    pub advice: Option<&'a str>,
    /// For cflashfs, whose chip can be looked into.
    pub snapshot: Option<&'a Snapshot>,
}

/// A page's content.
pub struct LifePage<'a> {
    pub command: &'a str,
    pub subtitle: &'a [String],
    /// Why the budget was missed.
    pub verdict: Option<&'a str>,
    pub columns: &'a [Column<'a>],
    pub notes: &'a [String],
}

fn figures(title: &str, figures: &[(String, String)]) -> String {
    let row = |(label, figure): &(String, String)| {
        format!("<tr><th>{}<td>{}", escape(label), escape(figure))
    };
    let rows: String = figures.iter().map(row).collect();
    format!("<div><h3>{title}</h3><table class=figures>{rows}</table></div>\n")
}

fn card(column: &Column<'_>) -> String {
    let files = column.blamed.files.0.iter().take(TOP_FILES);
    let files: Vec<_> = files
        .map(|row| (rows::name(row), percent(row.share)))
        .collect();
    let class = if column.within_budget {
        ""
    } else {
        " class=missed"
    };
    format!(
        "<section class=card><div><h2>{} on {}</h2><b{class}>{}</b></div>\n{}{}{}</section>\n",
        column.fs,
        escape(column.device),
        escape(&column.life),
        figures("Measured", &column.measured),
        figures("Assumed", &column.assumed),
        figures("Most wear", &files),
    )
}

/// Lives differ by factors, so the scale is logarithmic. The pale part reaches the best case.
fn chart(columns: &[Column<'_>]) -> String {
    let lives = columns
        .iter()
        .filter_map(|column| Some((column, column.years.filter(|it| it.0 > 0.0)?)));
    let lives: Vec<_> = lives.collect();
    if lives.len() < 2 {
        return String::new();
    }
    let powers = || {
        lives
            .iter()
            .flat_map(|(_, (worst, best))| [worst.log10(), best.log10()])
    };
    let low = (powers().fold(f64::MAX, f64::min) - 0.1).floor();
    let decades = (powers().fold(f64::MIN, f64::max).ceil() - low).max(1.0);
    let width = |years: f64| 100.0 * (years.log10() - low) / decades;
    let row = |(column, (worst, best)): &(&Column<'_>, (f64, f64))| {
        format!(
            "<tr><th>{}<td class=bar><div style=\"--decades:{decades}\"><i class=best style=\"width:{:.1}%\"></i>\
             <i style=\"width:{:.1}%\"></i></div><td>{}\n",
            column.fs,
            width(*best),
            width(*worst),
            escape(&column.life)
        )
    };
    let pale = lives.iter().any(|(_, (worst, best))| best > worst);
    format!(
        "<section class=card><h2>Life</h2><table class=\"chart lives\">{}</table>\
         <p>Each step of the scale is ten times the one before.{}</section>\n",
        lives.iter().map(row).collect::<String>(),
        if pale {
            " A pale bar is the life of a card with a good controller."
        } else {
            ""
        }
    )
}

fn details(column: &Column<'_>) -> String {
    let Blamed {
        files,
        folders,
        programs,
        ..
    } = column.blamed;
    let advice = column
        .advice
        .map(|it| format!("<p class=advice>{}</p>", escape(it)));
    format!(
        "<div class=part><h2>{}</h2>{}</div>\n{}\n{}",
        column.fs,
        advice.unwrap_or_default(),
        html::blame([files, folders, programs].map(Some), CULPRITS),
        column.snapshot.map(html::chip_sections).unwrap_or_default(),
    )
}

impl LifePage<'_> {
    pub fn save(&self, file: &Path) -> Result<()> {
        html::check_target(file)?;
        let verdict = self.verdict.map(|it| {
            format!(
                "<p class=\"card missed\">Over budget: {}.</p>\n",
                escape(it)
            )
        });
        let notes = self.notes.iter().map(|it| format!("<p>{}\n", escape(it)));
        let body = format!(
            "{}<div class=stacks>{}</div>\n{}<section class=\"card findings\">{}</section>\n{}\
             <footer>flashlab {}</footer>",
            verdict.unwrap_or_default(),
            self.columns.iter().map(card).collect::<String>(),
            chart(self.columns),
            notes.collect::<String>(),
            self.columns.iter().map(details).collect::<String>(),
            env!("CARGO_PKG_VERSION"),
        );
        let page = html::document(self.command, "flashlab life", self.subtitle, &body);
        fs::write(file, page).map_err(Error::host(file))
    }
}
