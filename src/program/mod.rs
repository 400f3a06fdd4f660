//! What the package's programs share: the command line, failures, output and progress bars.
//!
//! A program exits with 0, with 1 and one line on standard error, or with 2 for its usage.
//! One that writes through [`print()`] ends quietly when its pipe closes. SIGPIPE stays ignored,
//! because it would end a program before it has flushed or unmounted.

#[cfg(feature = "manuals")]
mod manuals;

use std::borrow::Cow;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;
use std::str::FromStr;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, Command, Parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{Error, Result};

const STDOUT: &str = "standard output";

/// Parses the command line as `C` and runs the program. `--man` and `--completions` come free.
pub fn main<C: Parser>(run: impl FnOnce(C) -> Result<()>) -> ExitCode {
    main_with(std::env::args_os().collect(), run)
}

/// Like [`main`], with `args` as the command line. The first is the program's name.
pub fn main_with<C: Parser>(args: Vec<OsString>, run: impl FnOnce(C) -> Result<()>) -> ExitCode {
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("warn,fuser=error"));
    let mut command = C::command();
    #[cfg(feature = "manuals")]
    {
        command = manuals::with_document_options(command);
        if let Some(document) = manuals::requested_document(&command, &args) {
            return report(&command, document.map_err(stdout_error).and_then(print));
        }
    }
    let matches = command.try_get_matches_from_mut(args);
    let matches = matches.map_err(|usage| point_to_owner(usage, &command));
    let parsed = matches.and_then(|matches| C::from_arg_matches(&matches));
    match parsed {
        Ok(parsed) => report(&command, run(parsed)),
        Err(usage) => explain(&usage),
    }
}

/// Prints a usage error, or the help or the version that was asked for.
pub fn explain(usage: &clap::Error) -> ExitCode {
    // A closed pipe does not change the status.
    let _ = usage.print();
    ExitCode::from(usage.exit_code() as u8)
}

fn report(command: &Command, outcome: Result<()>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Host { path, source })
            if path == Path::new(STDOUT) && source.kind() == io::ErrorKind::BrokenPipe =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let cause = error.to_string().replace(char::is_control, " ");
            // With standard error closed too, only the status can tell.
            let _ = writeln!(io::stderr(), "{}: {cause}", command.get_name());
            ExitCode::FAILURE
        }
    }
}

/// For a flag of another subcommand, clap would advise to pass it as a value.
fn point_to_owner(mut usage: clap::Error, command: &Command) -> clap::Error {
    let (ErrorKind::UnknownArgument, Some(ContextValue::String(flag))) =
        (usage.kind(), usage.get(ContextKind::InvalidArg))
    else {
        return usage;
    };
    let long = flag.strip_prefix("--");
    let has = |arg: &Arg| long.is_some() && arg.get_long() == long;
    let owners = command.get_subcommands();
    let owners = owners.filter(|owner| owner.get_arguments().any(has));
    let owners: Vec<_> = owners
        .map(|owner| format!("`{} {}`", command.get_name(), owner.get_name()))
        .collect();
    if !owners.is_empty() {
        let tip = format!("'{flag}' is a flag of {}", owners.join(" and "));
        usage.insert(
            ContextKind::Suggested,
            ContextValue::StyledStrs(vec![tip.into()]),
        );
    }
    usage
}

/// A parser for clap that keeps a flag's text, and makes it a usage error if that is no `T`.
pub fn checked<T: FromStr>(text: &str) -> Result<String, T::Err> {
    text.parse::<T>().map(|_| text.to_owned())
}

/// Writes `text` to standard output, with no newline added. Use it in place of `print!`, which
/// panics on a closed pipe, and pass its error up to [`main`].
pub fn print(text: impl Display) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    write!(out, "{text}")
        .and_then(|()| out.flush())
        .map_err(stdout_error)
}

/// For `map_err` on a write to standard output, so that [`main`] knows a closed pipe.
pub fn stdout_error(source: io::Error) -> Error {
    Error::host(Path::new(STDOUT))(source)
}

/// `text` as one CSV field, which a spreadsheet will not take for a formula.
pub fn csv_field(text: &str) -> Cow<'_, str> {
    let formula = text.trim_start().starts_with(['=', '+', '-', '@'])
        && !text.parse().is_ok_and(f64::is_finite);
    let guard = if formula { "'" } else { "" };
    if formula || text.contains([',', ';', '"', '\t', '\n', '\r']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\"")).into()
    } else {
        text.into()
    }
}

/// A bar of `steps` on standard error. It shows only on a terminal, and clears when dropped.
pub fn progress_bar(label: &str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} [{wide_bar}] {percent:>3}% {elapsed}")
        .expect("the template is valid")
        .progress_chars("=> ");
    ProgressBar::new(steps)
        .with_style(style)
        .with_message(label.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn csv_fields_stay_text() {
        for (text, field) in [
            ("plain", "plain"),
            ("-1.5", "-1.5"),
            ("a,\"b\"", "\"a,\"\"b\"\"\""),
            ("two\nlines", "\"two\nlines\""),
            ("=1+1", "\"'=1+1\""),
            ("-A1", "\"'-A1\""),
            (" @SUM(A1)", "\"' @SUM(A1)\""),
        ] {
            assert_eq!(csv_field(text), field);
        }
    }
}
