//! `flashlab crash`: finds the syncs that a command misses, with the user's checker.

mod checker;

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cflashfs::lab::crash::{self, Finding, History, Model, Report};
use cflashfs::text::printable;
use cflashfs::{Error, Result, program};
use serde_json::json;

use crate::record::{Echo, Source, some_time};
use crate::scratch::Interrupt;
use checker::Program;

const EXAMPLES: &str = "\
The checker runs in each state's folder, and gets what the command had printed by then on its
standard input. It may change the folder. A status other than 0 is a finding.
The exit status is 0 without findings, 1 with some, and 3 if the command could not be tested.

Examples:
  flashlab crash --from old-state --check ./is-sound.sh -- ./save-settings
  flashlab crash --model ext4 --check ./is-sound.sh --keep broken --recording save.rec";

const COULD_NOT_TEST: i32 = 3;
/// How many of the checker's last lines the text shows.
const LINES: usize = 4;

/// Try the states that a power cut could leave of a command's files, and name its missing syncs
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The program that says whether a state is sound, or a line for the shell
    #[arg(long, value_name = "PROGRAM")]
    check: OsString,
    /// What the filesystem promises
    #[arg(long, value_enum, ignore_case = true, default_value_t = Model::Posix)]
    model: Model,
    /// Judge at most this many states. The first and the last are always judged
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    max_states: u32,
    /// Decides which states are judged, where there are more
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// End a checker after this long, and count that as a finding
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = some_time)]
    timeout: Duration,
    /// Save the state of the first finding in this new folder, and its input as DIR.stdin
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
}

fn input_beside(dir: &Path) -> Result<PathBuf> {
    let dir: PathBuf = std::path::absolute(dir)
        .map_err(Error::host(dir))?
        .components()
        .collect();
    Ok(dir.with_added_extension("stdin"))
}

/// Refuses, before any work, to mix a state with other files.
fn check_free(dir: &Path) -> Result<()> {
    let taken = match fs::read_dir(dir) {
        Ok(mut entries) => entries.next().is_some(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => false,
        Err(error) => return Err(Error::host(dir)(error)),
    };
    match taken {
        true => Err(Error::Invalid(format!(
            "{} is not empty; remove it, or give --keep another folder",
            printable(dir.as_os_str())
        ))),
        false => Ok(()),
    }
}

fn keep(history: &History, finding: &Finding, dir: &Path) -> Result<String> {
    fs::create_dir_all(dir).map_err(Error::host(dir))?;
    crash::export(&history.build(&finding.state)?, dir)?;
    let input = input_beside(dir)?;
    fs::write(&input, history.printed(&finding.state)).map_err(Error::host(&input))?;
    let [dir, input] = [dir, &input].map(|path| printable(path.as_os_str()));
    Ok(format!(
        "the state of finding 1 is in {dir}, and the checker's input in {input}"
    ))
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn text(report: &Report, args: &Args, notes: &[String]) -> String {
    let mut text = String::new();
    for (finding, number) in report.findings.iter().zip(1..) {
        let Finding {
            path,
            program,
            cause,
            advice,
            ..
        } = finding;
        let states = counted(finding.states, "state");
        text += &format!("{number}. {path}, changed by {program}: {states}\n");
        text += &format!("   Cause    {cause}\n   Advice   {advice}\n");
        let lines: Vec<_> = finding.output.trim().lines().collect();
        for (line, place) in lines[lines.len().saturating_sub(LINES)..].iter().zip(0..) {
            let label = if place == 0 { "Checker" } else { "" };
            text += &format!("   {label:7}  {}\n", line.replace(char::is_control, " "));
        }
        text += "\n";
    }
    let findings = match report.findings.len() {
        0 => "No findings".into(),
        count => counted(count, "finding"),
    };
    let extent = match report.exhaustive {
        true => "The search was complete.".into(),
        false => format!(
            "The search was not complete: raise --max-states, or try another --seed than {}.",
            args.seed
        ),
    };
    let states = counted(report.states, "state");
    text += &format!(
        "{findings} in {states} under the {} model. {extent}\n",
        args.model
    );
    notes
        .iter()
        .fold(text, |text, note| format!("{text}Note: {note}\n"))
}

/// Tests and reports, and gives the number of findings.
fn test(args: &Args) -> Result<usize> {
    args.keep.as_deref().map_or(Ok(()), check_free)?;
    let interrupt = Interrupt::catch()?;
    let checker = Program::new(&args.check, args.timeout, &interrupt)?;
    let runs = args.source.repeat().unwrap_or(1);
    let recorded = args.source.obtain(runs, Echo::Nowhere, &interrupt)?;
    let summary = &recorded.summary;
    // Either would let a test pass that has seen too little.
    if summary.wrote_nothing().or(summary.left_running()).is_some() {
        return Err(Error::Invalid(summary.doubts().join("; ")));
    }
    let history = History::read(&recorded.path, args.model)?;
    let report = crash::test(&history, &checker, args.max_states as usize, args.seed)?;

    let mut notes = [summary.doubts(), summary.warnings.clone()].concat();
    if let Some((dir, finding)) = args.keep.as_ref().zip(report.findings.first()) {
        let kept = keep(&history, finding, dir);
        notes.push(kept.unwrap_or_else(|error| format!("the state could not be kept: {error}")));
    }
    let printed = program::print(match args.json {
        true => {
            let json = json!({
                "model": args.model,
                "seed": args.seed,
                "states": report.states,
                "exhaustive": report.exhaustive,
                "findings": report.findings,
                "notes": notes,
            });
            format!("{json:#}\n")
        }
        false => text(&report, args, &notes),
    });
    match printed {
        // A closed pipe must not change the status.
        Err(Error::Host { source, .. }) if source.kind() == io::ErrorKind::BrokenPipe => {}
        other => other?,
    }
    Ok(report.findings.len())
}

pub fn run(args: &Args) -> Result<()> {
    match test(args) {
        Ok(0) => Ok(()),
        Ok(count) => Err(Error::Invalid(format!(
            "a power cut can break the files: {}",
            counted(count, "finding")
        ))),
        Err(error) => {
            let cause = error.to_string().replace(char::is_control, " ");
            let _ = writeln!(io::stderr(), "flashlab: {cause}");
            std::process::exit(COULD_NOT_TEST)
        }
    }
}
