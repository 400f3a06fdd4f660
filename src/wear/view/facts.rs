//! A snapshot in words. The terminal and the page both show these, so they cannot disagree.

use crate::units::format_size;
use crate::wear::stats::{Period, SlotPattern, Snapshot, ratio};

use super::words::{count, counted, duration, percent, real, short, years};

/// How many bad blocks are named.
const NAMED_BAD: usize = 6;

/// A topic, and the short statements about it.
pub struct Fact {
    pub topic: &'static str,
    pub items: Vec<String>,
}

/// The chip, its code and its capacity.
pub fn identity(s: &Snapshot) -> Vec<String> {
    let mut items = vec![format!(
        "{} {}",
        format_size(s.chip.size_bytes),
        s.chip.name
    )];
    match (&s.code_spec, &s.ftl, s.capacity_bytes) {
        (Some(code), Some(ftl), Some(capacity)) => items.extend([
            format!("code {code}"),
            format!("{ftl} mapping"),
            format!("{} usable", format_size(capacity)),
        ]),
        (Some(code), ..) => items.push(format!("code {code}, from another program")),
        _ => items.push("no readable filesystem".into()),
    }
    if s.rewrites() {
        items.push("datasheet's program limit lifted".into());
    }
    items
}

/// Where the counts start.
pub fn period(s: &Snapshot) -> &'static str {
    match s.since {
        true => "since the snapshot",
        false => "since format",
    }
}

/// Programs by their cause. Only the block mapping merges.
pub fn causes(s: &Snapshot) -> Vec<(&'static str, u64)> {
    let merges = s.causes.merge > 0 || s.ftl.as_deref() == Some("block");
    let causes = [
        Some(("file data", s.causes.data)),
        Some(("metadata", s.causes.metadata)),
        Some(("commit records", s.causes.commit)),
        merges.then_some(("merges", s.causes.merge)),
        Some(("garbage collection", s.causes.garbage_collection)),
        Some(("wear levelling", s.causes.wear_levelling)),
    ];
    causes.into_iter().flatten().collect()
}

/// From the most telling topic down.
pub fn all(s: &Snapshot) -> Vec<Fact> {
    let topics = [
        ("Life", life(s)),
        ("Writes", writes(s)),
        ("Erases", erases(s)),
        ("Blocks", blocks(s)),
        ("Code", code(s)),
        ("C-lash", cache(s)),
        ("Device", device(s)),
    ];
    let told = topics.into_iter().filter(|(_, items)| !items.is_empty());
    told.map(|(topic, items)| Fact { topic, items }).collect()
}

fn erases(s: &Snapshot) -> Vec<String> {
    vec![
        format!("{} in all", count(s.flash.erases)),
        format!("min {}", count(s.wear.min.into())),
        format!("mean {}", real(s.wear.mean)),
        format!("max {}", count(s.wear.max.into())),
        format!("deviation {}", real(s.wear.stddev)),
    ]
}

fn blocks(s: &Snapshot) -> Vec<String> {
    let worst = s.wear.worst_blocks.iter().take(3);
    let worst: Vec<_> = worst
        .map(|&index| format!("#{index} ({})", short(s.blocks[index].erases.into())))
        .collect();
    let bad = (0..s.blocks.len()).filter(|&index| s.blocks[index].bad);
    let bad: Vec<_> = bad.take(NAMED_BAD).map(|n| format!("#{n}")).collect();
    let bad = match s.wear.bad_blocks {
        0 => "none bad".into(),
        n @ ..=NAMED_BAD => format!("{n} bad: {}", bad.join(" ")),
        n => format!("{} bad: {} …", count(n as u64), bad.join(" ")),
    };
    let worst = (!worst.is_empty()).then(|| format!("worst {}", worst.join(" ")));
    let lost = s.errors.uncorrectable;
    let lost = (lost > 0).then(|| counted(lost, "uncorrectable read"));
    [worst, Some(bad), lost].into_iter().flatten().collect()
}

fn writes(s: &Snapshot) -> Vec<String> {
    let written = format!("{} to files", format_size(s.host.bytes_written));
    let factors = s.write_amplification.zip(s.erase_amplification);
    let amplification = factors.map(|factors| {
        let [programmed, erased] = [factors.0, factors.1].map(real);
        format!("amplification {programmed}× in programs, {erased}× in erases")
    });
    let packing = Some(&s.compression).filter(|packing| packing.is_on());
    let compression = packing.and_then(|packing| {
        let (ratio, name) = (real(packing.ratio?), packing.name.as_ref()?);
        Some(format!("compression {ratio}× by {name}"))
    });
    [Some(written), compression, amplification]
        .into_iter()
        .flatten()
        .collect()
}

fn cache(s: &Snapshot) -> Vec<String> {
    let rate = |hits: u64, misses: u64| {
        ratio(hits as f64, hits as f64 + misses as f64).map_or("-".into(), percent)
    };
    vec![
        format!(
            "write hits {}",
            rate(s.cache.write_hits, s.cache.write_misses)
        ),
        format!("read hits {}", rate(s.cache.read_hits, s.cache.read_misses)),
        counted(s.cache.switches, "switch"),
        counted(s.cache.flushes, "flush"),
    ]
}

fn code(s: &Snapshot) -> Vec<String> {
    let mut items = Vec::new();
    if s.codes.len() > 1 {
        let codes = s.codes.iter().filter(|it| it.blocks > 0);
        items.extend(
            codes.map(|it| format!("{} in {}", it.code, counted(it.blocks as u64, "block"))),
        );
    }
    if s.rewrites() {
        items.push(counted(s.flash.reprograms, "reprogram"));
        let writes = s.slot_writes_per_erase.map(real);
        items.extend(writes.map(|writes| format!("a slot takes {writes} writes an erase")));
        items.push(format!("{} of charge used", percent(s.cells.charge_used)));
    }
    items.extend(s.cells.pattern.iter().flat_map(pattern));
    if s.cells.sampled && !items.is_empty() {
        let [read, used] = [s.cells.pages_read, s.cells.pages_used].map(short);
        items.push(format!("sampled {read} of {used} pages"));
    }
    items
}

fn pattern(found: &SlotPattern) -> Vec<String> {
    let ones = found.ones.map(|lower| match found.upper_ones {
        Some(upper) => format!(
            "{} ones ({} in upper pages)",
            percent(lower),
            percent(upper)
        ),
        None => format!("{} ones", percent(lower)),
    });
    let stripe = format!("longest stripe {}", count(found.longest_stripe));
    let current = format!("current {} of the worst", percent(found.program_current));
    let levels = found.levels.as_ref().map(|shares| {
        // More than four levels would not fit a line, so they are summed in quarters.
        let quarters = shares.chunks(shares.len().div_ceil(4));
        let quarters: Vec<_> = quarters.map(|part| percent(part.iter().sum())).collect();
        match shares.len() {
            4 => format!("levels {}", quarters.join(" ")),
            all => format!("{all} levels, by quarters {}", quarters.join(" ")),
        }
    });
    [ones, Some(stripe), Some(current), levels]
        .into_iter()
        .flatten()
        .collect()
}

/// Where the years come from, as the end of a sentence.
pub fn rate(s: &Snapshot) -> Option<String> {
    let rate = s.life.rate?;
    let time = duration(rate.seconds);
    Some(match rate.period {
        Period::Mount => format!("at the rate of this mount's {time}"),
        Period::Snapshot => format!("at the rate of the last {time}"),
    })
}

fn life(s: &Snapshot) -> Vec<String> {
    if s.life.worn_out {
        let why = "too few blocks are good, so it mounts read-only";
        return vec!["the chip is worn out".into(), why.into()];
    }
    let time = rate(s).map(|rate| match s.life.years_left {
        Some(left) => format!("{} left {rate}", years(left)),
        None => "no wear yet to tell the years by".into(),
    });
    let (used, cycles) = (percent(s.life.used), count(s.chip.endurance.into()));
    let used = format!("{used} of {cycles} cycles used");
    // Bytes mislead, as more of them can cost less wear. They are for want of a time.
    let bytes = s.life.bytes_left.filter(|_| time.is_none());
    let bytes = bytes.map(|bytes| match s.life.settled {
        true => format!("{} more can be written at this rate", format_size(bytes)),
        false => format!("{} to go (an early estimate)", format_size(bytes)),
    });
    [time, Some(used), bytes].into_iter().flatten().collect()
}

fn device(s: &Snapshot) -> Vec<String> {
    vec![
        format!(
            "{} of simulated time",
            duration(s.flash.busy_ns as f64 / 1e9)
        ),
        counted(s.flash.reads, "read"),
        format!("{} corrected", counted(s.errors.corrected, "error")),
    ]
}
