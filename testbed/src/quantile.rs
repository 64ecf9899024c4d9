//! The one statistic that the testbed reports.

/// The value below which `fraction` of the samples lie; NaN when there are none.
pub fn quantile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((sorted.len().saturating_sub(1) as f64 * fraction).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}
