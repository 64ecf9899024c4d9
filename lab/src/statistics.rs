/// Student's t for a two-sided 95% interval, by degrees of freedom from 1.
const T_95: [f64; 20] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228, 2.201, 2.179, 2.160,
    2.145, 2.131, 2.120, 2.110, 2.101, 2.093, 2.086,
];

pub fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

/// Half the width of the mean's 95% confidence interval; `None` for a single sample.
pub fn confidence(samples: &[f64]) -> Option<f64> {
    let freedom = samples.len().checked_sub(1)?;
    let mean = mean(samples);
    // Beyond the table this is within 0.2% of the true value.
    let t = T_95.get(freedom.checked_sub(1)?).copied().unwrap_or(1.96 + 2.5 / freedom as f64);
    let variance =
        samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / freedom as f64;
    Some(t * (variance / samples.len() as f64).sqrt())
}

pub fn summary(samples: &[f64]) -> String {
    let interval = confidence(samples).map(|half| format!(" ± {half:.2}")).unwrap_or_default();
    format!("{:.2}{interval}", mean(samples))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_needs_two_samples() {
        assert_eq!(summary(&[1.0, 2.0, 3.0, 4.0, 5.0]), "3.00 ± 1.96");
        assert_eq!(summary(&[1.0]), "1.00");
    }
}
