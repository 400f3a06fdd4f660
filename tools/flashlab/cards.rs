//! `flashlab cards`.

use cflashfs::lab::card::Card;
use cflashfs::units::format_size;
use cflashfs::{Result, program};
use serde_json::json;

const EXAMPLES: &str = "\
Examples:
  flashlab cards
  flashlab cards sd-32g > my-card.toml";

/// List the built-in SD cards and eMMC, or print one's profile
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The card whose profile to print, as TOML
    name: Option<String>,
    /// Print a list of profiles as JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

fn line([name, cell, size, page, block, cycles, controllers]: [String; 7]) -> String {
    format!("{name:8}  {cell:4}  {size:>8}  {page:>6}  {block:>5}  {cycles:>6}  {controllers}\n")
}

fn row(card: &Card) -> String {
    line([
        card.name.clone(),
        card.cell.to_string(),
        format_size(card.capacity),
        format_size(card.page_size),
        format_size(card.block_size),
        card.endurance.to_string(),
        format!("{}, {}", card.good_controller, card.simple_controller),
    ])
}

pub fn run(args: &Args) -> Result<()> {
    let cards: Vec<_> = match &args.name {
        Some(name) if !args.json => return program::print(Card::built_in_text(name)?),
        Some(name) => vec![Card::load(name)?],
        None => Card::built_in().collect(),
    };
    if args.json {
        return program::print(format_args!("{:#}\n", json!(cards)));
    }
    let controllers = "good and simple controller";
    let headings = [
        "name",
        "cell",
        "capacity",
        "page",
        "block",
        "cycles",
        controllers,
    ];
    program::print(format_args!(
        "{}{}\nMakers publish few of these values. All are assumptions, typical of the class.\n",
        line(headings.map(String::from)),
        cards.iter().map(row).collect::<String>()
    ))
}
