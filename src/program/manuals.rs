//! `--man` and `--completions`: each program prints its own manual page and completion scripts.

use std::ffi::OsString;
use std::io::{self, Write};

use clap::{Arg, ArgAction, Command, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;

pub fn with_document_options(command: Command) -> Command {
    let man = Arg::new("man")
        .long("man")
        .action(ArgAction::SetTrue)
        .help("Print the manual page");
    let completions = Arg::new("completions")
        .long("completions")
        .value_name("SHELL")
        .value_parser(value_parser!(Shell))
        .ignore_case(true)
        .help("Print a completion script for this shell");
    command.args([man, completions].map(|option| option.exclusive(true)))
}

/// The manual page or completion script that `args` ask for, if any.
pub fn requested_document(command: &Command, args: &[OsString]) -> Option<io::Result<String>> {
    let lenient = command.clone().subcommand_required(false);
    let matches = lenient.try_get_matches_from(args).ok()?;
    let mut command = command.clone();
    let mut document = Vec::new();
    let written = if let Some(&shell) = matches.get_one::<Shell>("completions") {
        let name = command.get_name().to_owned();
        clap_complete::generate(shell, &mut command, name, &mut document);
        Ok(())
    } else if matches.get_flag("man") {
        write_manual(command, &mut document)
    } else {
        return None;
    };
    Some(written.map(|()| String::from_utf8_lossy(&document).into_owned()))
}

/// Writes one manual page, with a section for each subcommand and its options.
fn write_manual(command: Command, page: &mut Vec<u8>) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    write_manual_sections(&command, false, page)?;
    for subcommand in command.get_subcommands().filter(|sub| !sub.is_hide_set()) {
        let title = format!("{} {}", command.get_name(), subcommand.get_name());
        writeln!(page, ".SH \"{}\"", title.to_uppercase())?;
        write_manual_sections(subcommand, true, page)?;
    }
    Ok(())
}

fn write_manual_sections(command: &Command, nested: bool, page: &mut Vec<u8>) -> io::Result<()> {
    let man = Man::new(command.clone());
    let mut sections = Vec::new();
    man.render_synopsis_section(&mut sections)?;
    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    for line in String::from_utf8_lossy(&sections).lines() {
        match line.strip_prefix(".SH") {
            Some(title) if nested => writeln!(page, ".SS{title}")?,
            _ => writeln!(page, "{line}")?,
        }
    }
    // Examples are laid out by hand, so they must not be filled.
    if let Some(examples) = command.get_after_long_help().or(command.get_after_help()) {
        writeln!(page, ".PP\n.nf")?;
        for line in examples.to_string().lines() {
            let escaped = line.replace('\\', "\\e").replace('-', "\\-");
            writeln!(page, "\\&{escaped}")?;
        }
        writeln!(page, ".fi")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn document(args: &[&str]) -> Option<String> {
        let size = Arg::new("size").long("size").help("How large");
        let command = Command::new("tool")
            .subcommand_required(true)
            .subcommand(Command::new("make").arg(size));
        let args: Vec<_> = args.iter().map(OsString::from).collect();
        requested_document(&with_document_options(command), &args).map(|text| text.unwrap())
    }

    #[test]
    fn the_manual_and_completions_have_the_options_of_subcommands() {
        let manual = document(&["tool", "--man"]).unwrap();
        assert!(manual.contains("TOOL MAKE") && manual.contains("How large"));
        let script = document(&["tool", "--completions", "bash"]).unwrap();
        assert!(script.contains("--size"));
        assert_eq!(document(&["tool", "make"]), None);
    }
}
