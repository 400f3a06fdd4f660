//! `cflashfs chips`.

use cflashfs::nand::Profile;
use cflashfs::units::format_size;
use cflashfs::{Error, Result, program};
use serde_json::{Value, json};

const EXAMPLES: &str = "\
Examples:
  cflashfs chips
  cflashfs chips w25n01gv > my-chip.toml";

/// List the built-in chips, or print one's profile with the sources of its values
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The chip whose profile to print, as TOML
    name: Option<String>,
    /// Print a list of profiles as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let profiles: Vec<Profile> = match &args.name {
        Some(name) if !args.json => return program::print(Profile::built_in_text(name)?),
        Some(name) => vec![Profile::parse(Profile::built_in_text(name)?).map_err(Error::Invalid)?],
        None => Profile::built_in().collect(),
    };
    match args.json {
        true => program::print(format_args!(
            "{:#}\n",
            profiles.iter().map(to_json).collect::<Value>()
        )),
        false => program::print(table(&profiles)),
    }
}

/// Every profile has every key, with null for what it does not state.
fn to_json(profile: &Profile) -> Value {
    let mut value = json!(profile);
    value["blocks"] = json!(profile.blocks);
    value["size_bytes"] = json!(profile.own_size());
    value["pair_distance"] = json!(profile.pair_distance);
    value["ecc_bits"] = json!(profile.ecc_bits);
    value["ecc_step"] = json!(profile.ecc().map(|ecc| ecc.step));
    value["ecc"] = json!(profile.ecc);
    value["free_spare"] = json!(profile.free_spare);
    value["bad_mark"] = json!(profile.bad_mark);
    value["error_rate_new"] = json!(profile.error_rate_new);
    value["error_rate_worn"] = json!(profile.error_rate_worn);
    value["disturb_reads"] = json!(profile.disturb_reads);
    value
}

fn table(profiles: &[Profile]) -> String {
    let header = [
        "name",
        "cell",
        "size",
        "page + spare",
        "pages",
        "programs",
        "ECC",
        "cycles",
    ];
    let row = |profile: &Profile| {
        let ecc = profile
            .ecc()
            .map(|ecc| format!("{}/{}", ecc.bits, ecc.step));
        [
            profile.name.clone(),
            profile.cell.to_string(),
            profile.own_size().map_or("any".into(), format_size),
            format!("{} + {}", profile.page_size, profile.spare_size),
            profile.pages_per_block.to_string(),
            profile.program_limit.to_string(),
            ecc.unwrap_or("-".into()),
            profile.endurance.to_string(),
        ]
    };
    let mut rows = vec![header.map(String::from)];
    rows.extend(profiles.iter().map(row));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).fold(0, usize::max);
    let mut text = String::new();
    for row in &rows {
        text += &format!("{:1$}", row[0], width(0));
        for (column, field) in row.iter().enumerate().skip(1) {
            text += &format!("  {field:>0$}", width(column));
        }
        text.push('\n');
    }
    text + "\nPages are those of a block, and programs those of a page between erases.\n\
            ECC is what the part needs, in bits for each so many bytes.\n"
}
