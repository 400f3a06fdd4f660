//! Figures as people read them. None that is above zero prints as zero.

use crate::nand::ageing::YEAR;

/// A count with its thousands apart: `12,345`.
pub fn count(n: u64) -> String {
    match n {
        0..1000 => n.to_string(),
        _ => format!("{},{:03}", count(n / 1000), n % 1000),
    }
}

/// A count of things whose plural ends in `s` or `es`.
pub fn counted(n: u64, thing: &str) -> String {
    let ending = match n {
        1 => "",
        _ if thing.ends_with('h') => "es",
        _ => "s",
    };
    format!("{} {thing}{ending}", count(n))
}

/// A count in at most seven characters: `12,345` or `1.23M`.
pub fn short(n: u64) -> String {
    let power = n.max(1).ilog10() / 3;
    match ["M", "G", "T", "P", "E"].get((power as usize).wrapping_sub(2)) {
        Some(unit) => real(n as f64 / 1000f64.powi(power as i32)) + unit,
        None => count(n),
    }
}

/// About three digits.
pub fn real(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..0.01 => "<0.01".into(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ => count(value.round() as u64),
    }
}

pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.001 => "<0.001%".into(),
        value @ ..0.1 => format!("{value:.3}%"),
        value @ ..99.95 => format!("{value:.1}%"),
        value => format!("{value:.0}%"),
    }
}

pub fn years(years: f64) -> String {
    match years {
        0.0 => "0 years".into(),
        ..1.0 => duration(years * YEAR.as_secs_f64()),
        ..1e6 => format!("{} years", real(years)),
        _ => format!("{} years", short(years as u64)),
    }
}

pub fn duration(seconds: f64) -> String {
    let units = [("days", 86_400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0)];
    let fitting = units.into_iter().find(|&(_, size)| seconds >= size);
    let (unit, size) = fitting.unwrap_or(("ms", 1e-3));
    let figure = real(seconds / size);
    match (figure.trim_end_matches(".00").trim_end_matches(".0"), unit) {
        ("1", "days") => "1 day".into(),
        (figure, unit) => format!("{figure} {unit}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_short_and_small_ones_do_not_vanish() {
        let counts = [0, 999_999, 1_234_567, u64::MAX].map(short);
        assert_eq!(counts, ["0", "999,999", "1.23M", "18.4E"]);
        let shares = [0.0, 1e-9, 0.0002, 0.5, 1.2].map(percent);
        assert_eq!(shares, ["0%", "<0.001%", "0.020%", "50.0%", "120%"]);
        let times = [0.0025, 90.0, 86_400.0].map(duration);
        assert_eq!(times, ["2.50 ms", "1.50 min", "1 day"]);
        let lives = [0.2, 12.54, 2.5e6].map(years);
        assert_eq!(lives, ["73 days", "12.5 years", "2.50M years"]);
        assert_eq!(counted(1002, "switch"), "1,002 switches");
    }
}
