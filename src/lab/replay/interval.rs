//! The mean of a figure over seeds, and its 95% confidence interval by Student's t.

/// The 97.5th percentile of t, for 1 to 9 degrees of freedom.
const SMALL_SAMPLES: [f64; 9] = [
    12.7062, 4.3027, 3.1824, 2.7764, 2.5706, 2.4469, 2.3646, 2.3060, 2.2622,
];
/// The same of the normal distribution.
const NORMAL: f64 = 1.959_964;

/// Beyond the table, Fisher's expansion is right to three decimals.
fn student_t(freedom: usize) -> f64 {
    let (z, n) = (NORMAL, freedom as f64);
    let expansion = z
        + (z.powi(3) + z) / (4.0 * n)
        + (5.0 * z.powi(5) + 16.0 * z.powi(3) + 3.0 * z) / (96.0 * n.powi(2))
        + (3.0 * z.powi(7) + 19.0 * z.powi(5) + 17.0 * z.powi(3) - 15.0 * z) / (384.0 * n.powi(3));
    SMALL_SAMPLES.get(freedom - 1).copied().unwrap_or(expansion)
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Half the width of the interval around the mean. One value has none.
pub fn half_width(values: &[f64]) -> Option<f64> {
    let freedom = values.len().checked_sub(1).filter(|&n| n > 0)?;
    let mean = mean(values);
    let variance = values
        .iter()
        .map(|value| (value - mean).powi(2))
        .sum::<f64>()
        / freedom as f64;
    Some(student_t(freedom) * (variance / values.len() as f64).sqrt())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_follow_the_printed_tables_of_t() {
        for (freedom, printed) in [(4, 2.776), (10, 2.228), (30, 2.042), (120, 1.980)] {
            assert!((student_t(freedom) - printed).abs() < 0.001, "{freedom}");
        }
        // The deviation is √2.5, so the mean's is √0.5.
        assert!((half_width(&[1.0, 2.0, 3.0, 4.0, 5.0]).unwrap() - 1.963).abs() < 0.001);
        assert_eq!(half_width(&[1.0]), None);
    }
}
