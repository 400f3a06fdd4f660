//! An axis that fits its data, with round ticks whose labels all have one style.

/// How values are spread along an axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    Linear,
    /// Points at zero or below are left out.
    Log,
}

impl Scale {
    /// Not finite for a value that the scale cannot show.
    pub(super) fn position(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.log10(),
        }
    }
}

const MOST_TICKS: usize = 8;

pub struct Axis {
    scale: Scale,
    /// The positions of its ends.
    low: f64,
    high: f64,
    /// Each tick's value and label.
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    /// The scale must be able to show all `values`.
    pub fn fitting(scale: Scale, values: &[f64]) -> Self {
        let positions = || values.iter().map(|&value| scale.position(value));
        let mut low = positions().reduce(f64::min).unwrap_or(0.0);
        let mut high = positions().reduce(f64::max).unwrap_or(1.0);
        let from_zero = scale == Scale::Linear && (0.0..=high / 5.0).contains(&low);
        let margin = match high - low > high.abs() * 1e-9 {
            true => (high - low) * 0.04,
            false if high == 0.0 => 1.0,
            false => high.abs() * 0.1,
        };
        (low, high) = (if from_zero { 0.0 } else { low - margin }, high + margin);
        let whole = values.iter().all(|value| value.fract() == 0.0);
        let ticks = match scale {
            Scale::Linear => even_ticks(low, high, whole),
            Scale::Log => log_ticks(10f64.powf(low), 10f64.powf(high), whole),
        };
        Self {
            scale,
            low,
            high,
            ticks,
        }
    }

    /// Puts the ticks at a sweep's own steps, such as powers of two, if their labels have room.
    pub fn tick_at(&mut self, values: &[f64]) {
        let mut steps = values.to_vec();
        steps.sort_by(f64::total_cmp);
        steps.dedup();
        let ticks = labelled(steps, None);
        let apart = |pair: &[(f64, String)]| {
            let room = 0.011 * (pair[0].1.len() + pair[1].1.len() + 2) as f64;
            self.share(pair[1].0) - self.share(pair[0].0) >= room
        };
        if ticks.len() > 1 && ticks.windows(2).all(apart) {
            self.ticks = ticks;
        }
    }

    /// How far along the axis a value lies, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        (self.scale.position(value) - self.low) / (self.high - self.low)
    }
}

fn even_ticks(low: f64, high: f64, whole: bool) -> Vec<(f64, String)> {
    let least = ((high - low) / MOST_TICKS as f64).max(if whole { 1.0 } else { 0.0 });
    let decade = 10f64.powf(least.log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * decade);
    let step = steps
        .into_iter()
        .find(|&step| step >= least)
        .unwrap_or(10.0 * decade);
    let counts = (low / step).ceil() as i64..=(high / step).floor() as i64;
    let decimals = (-step.log10() - 1e-9).ceil().max(0.0) as usize;
    labelled(counts.map(|n| n as f64 * step).collect(), Some(decimals))
}

fn log_ticks(low: f64, high: f64, whole: bool) -> Vec<(f64, String)> {
    let decades = low.log10().floor() as i32..=high.log10().floor() as i32;
    let within = |factors: &[f64]| -> Vec<f64> {
        let all = decades
            .clone()
            .flat_map(|n| factors.iter().map(move |f| f * 10f64.powi(n)));
        all.filter(|value| (low..=high).contains(value)).collect()
    };
    match (within(&[1.0]), within(&[1.0, 2.0, 5.0])) {
        (_, fine) if fine.len() < 3 => even_ticks(low, high, whole),
        (_, fine) if fine.len() <= MOST_TICKS => labelled(fine, None),
        (tens, _) => {
            let stride = tens.len().div_ceil(MOST_TICKS).max(1);
            labelled(tens.into_iter().step_by(stride).collect(), None)
        }
    }
}

/// Labels in plain digits, or all with exponents if any would be too long.
fn labelled(values: Vec<f64>, decimals: Option<usize>) -> Vec<(f64, String)> {
    let plain = values
        .iter()
        .all(|v| *v == 0.0 || (0.999e-5..1e10).contains(&v.abs()));
    let label = |value: f64| {
        // Rounding drops the noise of floating point.
        let rounded: f64 = format!("{value:.9e}").parse().unwrap_or(value);
        match decimals {
            _ if !plain && value != 0.0 => format!("{rounded:e}"),
            Some(decimals) if plain => grouped(&format!("{value:.decimals$}")),
            _ => grouped(&rounded.to_string()),
        }
    };
    values
        .into_iter()
        .map(|value| (value, label(value)))
        .collect()
}

/// Puts commas between a number's thousands.
pub fn grouped(number: &str) -> String {
    let mut text = number.to_owned();
    let mut at = number.find('.').unwrap_or(number.len());
    while at > 3 + usize::from(number.starts_with('-')) {
        at -= 3;
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, values: &[f64]) -> String {
        let ticks = Axis::fitting(scale, values).ticks;
        ticks
            .into_iter()
            .map(|tick| tick.1)
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn the_labels_of_an_axis_have_one_style() {
        assert_eq!(labels(Scale::Linear, &[0.1, 2.0]), "0.0 0.5 1.0 1.5 2.0");
        assert_eq!(labels(Scale::Linear, &[0.0, 2.0]), "0 1 2");
        assert_eq!(
            labels(Scale::Log, &[900.0, 2e6]),
            "1,000 10,000 100,000 1,000,000"
        );
        assert_eq!(labels(Scale::Log, &[1e-7, 1e-4]), "1e-7 1e-6 1e-5 1e-4");
        assert_eq!(labels(Scale::Log, &[18.0, 120.0]), "20 50 100");
    }

    #[test]
    fn the_data_fills_its_axis() {
        for values in [[110.0, 130.0], [0.5, 1200.0], [1e9, 2e9]] {
            for scale in [Scale::Linear, Scale::Log] {
                let axis = Axis::fitting(scale, &values);
                let [low, high] = values.map(|value| axis.share(value));
                assert!((0.0..0.05).contains(&low) && (0.95..1.0).contains(&high));
                assert!(axis.ticks.len() >= 3, "{values:?} {scale:?}");
            }
        }
        for value in [0.0, 7.0] {
            assert!(
                Axis::fitting(Scale::Linear, &[value])
                    .share(value)
                    .is_finite()
            );
        }
    }
}
