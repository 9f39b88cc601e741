//! Updates of one parameter that need only its log density.

use lagom_inference::chains::{Stream, Sweep};

use crate::random::{exponential, normal, uniform};

/// The most widths that a slice steps out, and the most times that it shrinks.
const MOST_STEPS: usize = 200;

/// The Metropolis-Hastings decision. A ratio of NaN is a rejection.
#[inline]
pub fn accept(rng: &mut Stream, log_ratio: f64) -> bool {
    log_ratio >= 0.0 || log_ratio > -exponential(rng)
}

/// The scale of a random walk, tuned in warm-up towards a rate of acceptance.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub size: f64,
    target: f64,
}

impl Step {
    /// The best `target` is about 0.44 for one parameter, and 0.25 for many.
    pub fn new(size: f64, target: f64) -> Self {
        Self { size, target }
    }

    pub fn propose(&self, rng: &mut Stream) -> f64 {
        self.size * normal(rng)
    }

    /// Accepts or rejects, counts the move under `name`, and tunes the scale.
    pub fn decide(&mut self, sweep: &mut Sweep, name: &'static str, log_ratio: f64) -> bool {
        if let Some(iteration) = sweep.warming {
            let chance = if log_ratio.is_nan() { 0.0 } else { log_ratio.min(0.0).exp() };
            self.size *= ((chance - self.target) * 2.0 / (iteration as f64 + 3.0).powf(0.6)).exp();
        }
        let accepted = accept(sweep.rng, log_ratio);
        sweep.moves.count(name, accepted)
    }
}

/// One slice-sampling update of `x` (Neal 2003). Outside its support the log density must be minus infinity or NaN.
pub fn slice(rng: &mut Stream, x: f64, width: f64, mut log_density: impl FnMut(f64) -> f64) -> f64 {
    let level = log_density(x) - exponential(rng);
    let mut low = x - width * uniform(rng);
    let (mut high, leftwards) = (low + width, (uniform(rng) * MOST_STEPS as f64) as usize);
    for (end, step, most) in [(&mut low, -width, leftwards), (&mut high, width, MOST_STEPS - 1 - leftwards)] {
        for _ in 0..most {
            if log_density(*end) > level {
                *end += step;
            } else {
                break;
            }
        }
    }
    for _ in 0..MOST_STEPS {
        let candidate = low + (high - low) * uniform(rng);
        if log_density(candidate) > level {
            return candidate;
        }
        *(if candidate < x { &mut low } else { &mut high }) = candidate;
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slice_samples_a_gamma() {
        let (mut rng, mut x, mut sum) = (lagom_inference::chains::stream(&[1.0], 0), 1.0, 0.0);
        for _ in 0..40_000 {
            x = slice(&mut rng, x, 0.5, |x| 2.0 * x.ln() - x);
            sum += x;
        }
        assert!((sum / 40_000.0 - 3.0).abs() < 0.05);
    }
}
