//! Cards: their profiles, and the years that follow from what was sent and what is assumed.

use serde_json::Value;

use crate::harness::{Scratch, figure};

const SYNCED_LOG: &str = "dd if=/dev/zero of=log bs=50 count=100 oflag=dsync status=none";

fn ask(flags: &str) -> String {
    format!("flashlab life --fs ext4 --stands-for 1h {flags} -- {SYNCED_LOG}")
}

#[track_caller]
fn report(scratch: &Scratch, flags: &str) -> Value {
    serde_json::from_str(&scratch.sh(&ask(&format!("--json {flags}")))).unwrap()
}

#[test]
fn a_given_amplification_gives_the_years_of_the_usual_formula() {
    let report = report(&Scratch::new(), "--amplification 5");
    let hours = 8.0 * 2f64.powi(30) * 3000.0 / (5.0 * figure(&report, "/stacks/0/device_bytes"));
    assert!((figure(&report, "/years") * 365.25 * 24.0 / hours - 1.0).abs() < 0.001);
}

#[test]
fn a_budget_is_held_against_the_worse_controller() {
    let scratch = Scratch::new();
    // With blocks this small, the run does not fit the simple controller's log blocks.
    scratch.sh("flashlab cards sd-32g | sed s/6M/192K/ > small.toml");
    let both = report(&scratch, "--card small.toml");
    let [worse, better] = ["/years", "/stacks/0/years_high"].map(|key| figure(&both, key));
    // Each flush programs at least a page of 16 KiB, and ext4 sends less than 12 KiB between two.
    let least = figure(&both, "/stacks/0/controllers/1/amplification");
    assert!(least > 1.3 && better > 1.05 * worse, "{both:#}");
    let budget = format!("--card small.toml --min-years {}", (worse + better) / 2.0);
    scratch.fails(
        &ask(&format!("{budget} --html page")),
        1,
        "the top file is log",
    );
    assert!(scratch.sh("cat page").contains("Over budget"));
    scratch.sh(&ask(&format!("{budget} --controller ideal")));
}

#[test]
fn a_printed_profile_can_be_changed_and_a_wrong_one_is_refused_by_name() {
    let scratch = Scratch::new();
    let edit = |change| {
        scratch.sh(&format!(
            "flashlab cards SD-32G | sed '{change}' > mine.toml"
        ))
    };
    edit(r"1s/^/\xef\xbb\xbf/; s/$/\r/; s/endurance = 1000/Endurance = 2000/");
    let [mine, usual] = ["mine.toml", "sd-32g"].map(|card| {
        let report = report(&scratch, &format!("--card {card} --amplification 1"));
        figure(&report, "/years") * figure(&report, "/stacks/0/device_bytes")
    });
    assert!((mine / usual - 2.0).abs() < 0.001);
    for (change, cause) in [
        ("s/\"32G\"/\"1G\"/", "flash_size must exceed"),
        ("s/= 16384/= 0/", "multiple of page_size"),
        ("s/\"6M\"/0/", "multiple of page_size"),
        ("s/\"fast\"/\"quick\"/", "\"quick\" is none of"),
        ("/^capacity/d", "capacity"),
    ] {
        edit(change);
        scratch.fails(&ask("--card mine.toml"), 1, cause);
    }
}
