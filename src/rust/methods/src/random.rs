//! Random variates. Parameters outside their range give NaN, never a panic.

use lagom_inference::chains::Stream;
use lagom_linalg::Cholesky;
use lagom_model::special::softplus;
use rand::Rng;
use rand_distr::{Exp1, Gamma, Open01, StandardNormal};

/// On the open unit interval.
#[inline]
pub fn uniform(rng: &mut Stream) -> f64 {
    rng.sample(Open01)
}

#[inline]
pub fn normal(rng: &mut Stream) -> f64 {
    rng.sample(StandardNormal)
}

/// With rate one.
#[inline]
pub fn exponential(rng: &mut Stream) -> f64 {
    rng.sample(Exp1)
}

/// Never zero, however small the shape.
#[inline]
pub fn gamma(rng: &mut Stream, shape: f64, rate: f64) -> f64 {
    Gamma::new(shape, 1.0).map_or(f64::NAN, |law| (rng.sample(law) / rate).max(f64::MIN_POSITIVE))
}

/// The log of a gamma variate with rate one, which stays accurate where the variate would underflow.
pub fn ln_gamma_variate(rng: &mut Stream, shape: f64) -> f64 {
    gamma(rng, shape + 1.0, 1.0).ln() - exponential(rng) / shape
}

/// The logs of a beta variate and of its complement.
pub fn ln_beta_variate(rng: &mut Stream, a: f64, b: f64) -> (f64, f64) {
    let odds = ln_gamma_variate(rng, a) - ln_gamma_variate(rng, b);
    (-softplus(-odds), -softplus(odds))
}

/// A standard normal that exceeds `lower`, exact in the far tail (Robert 1995).
pub fn normal_above(rng: &mut Stream, lower: f64) -> f64 {
    if lower.is_nan() || lower > 1e150 {
        return lower;
    }
    let rate = 0.5 * (lower + lower.hypot(2.0));
    loop {
        let z = if lower < 0.0 { normal(rng) } else { lower + exponential(rng) / rate };
        if z >= lower && (lower < 0.0 || 2.0 * exponential(rng) >= (z - rate).powi(2)) {
            return z;
        }
    }
}

/// A position with probability proportional to its weight.
pub fn categorical(rng: &mut Stream, weights: &[f64]) -> usize {
    let mut left = uniform(rng) * weights.iter().sum::<f64>();
    let passed = |&weight: &f64| {
        left -= weight;
        left <= 0.0
    };
    weights.iter().position(passed).or_else(|| weights.iter().rposition(|&weight| weight > 0.0)).unwrap_or(0)
}

/// Like [`categorical`], from log weights, which it turns into weights.
pub fn categorical_from_logs(rng: &mut Stream, logs: &mut [f64]) -> usize {
    let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    logs.iter_mut().for_each(|value| *value = (*value - top).exp());
    categorical(rng, logs)
}

/// A draw from `N(P^-1 b, P^-1)`, given the factor of `P`.
pub fn canonical_normal(rng: &mut Stream, precision: &Cholesky, mut b: Vec<f64>) -> Vec<f64> {
    precision.forward(&mut b);
    b.iter_mut().for_each(|value| *value += normal(rng));
    precision.backward(&mut b);
    b
}

#[cfg(test)]
mod tests {
    use lagom_inference::chains::stream;
    use lagom_model::special::{digamma, ln_normal_cdf};

    use super::*;

    fn mean(mut draw: impl FnMut(&mut Stream) -> f64) -> f64 {
        let mut rng = stream(&[1.0], 0);
        (0..40_000).map(|_| draw(&mut rng)).sum::<f64>() / 40_000.0
    }

    #[test]
    fn means_match_closed_forms() {
        for lower in [-1.0, 0.3, 12.0] {
            let exact = (-0.5 * lower * lower - ln_normal_cdf(-lower)).exp() / std::f64::consts::TAU.sqrt();
            assert!((mean(|rng| normal_above(rng, lower)) - exact).abs() < 0.012);
        }
        assert!((mean(|rng| gamma(rng, 3.0, 2.0)) - 1.5).abs() < 0.015);
        assert!((mean(|rng| ln_gamma_variate(rng, 0.001)) / digamma(0.001) - 1.0).abs() < 0.02);
        assert!((mean(|rng| ln_beta_variate(rng, 2.0, 6.0).1.exp()) - 0.75).abs() < 0.003);
        assert!((mean(|rng| categorical(rng, &[1.0, 0.0, 3.0, 0.0]) as f64) - 1.5).abs() < 0.015);
    }
}
