//! The labels, and the updates that are conjugate given them.

use lagom_inference::chains::Stream;
use lagom_model::special::{ln_gamma, softplus};

use super::{Mixture, Point, Setting, State};
use crate::metropolis::slice;
use crate::random::{categorical, gamma, ln_beta_variate, ln_gamma_variate, uniform};

impl Mixture<'_> {
    pub(super) fn draw_labels(&self, State { point, weights, labels, .. }: &mut State, rng: &mut Stream) {
        weights.mix(&point.sticks());
        let mut chances = vec![0.0; self.classes];
        for (row, label) in labels.iter_mut().enumerate() {
            chances.iter_mut().zip(&weights.joint).for_each(|(chance, joint)| *chance = joint[row]);
            *label = categorical(rng, &chances);
        }
    }

    pub(super) fn draw_given_labels(&self, State { point, weights, labels, .. }: &mut State, rng: &mut Stream) {
        let mut totals = vec![(point.shape, point.rate); self.classes];
        for ((&class, y), expected) in labels.iter().zip(&self.rows.y).zip(&self.rows.size) {
            totals[class] = (totals[class].0 + y, totals[class].1 + expected);
        }
        point.levels = totals.into_iter().map(|(shape, rate)| ln_gamma_variate(rng, shape) - rate.ln()).collect();
        for (class, p) in point.sticks().into_iter().enumerate() {
            // A row passed this class because its kernel failed, or its stick, or both.
            let mut shapes = [1.0, point.alpha];
            for (&label, q) in labels.iter().zip(&weights.kernel[class]).filter(|(&label, _)| label >= class) {
                shapes[usize::from(label > class && uniform(rng) * (1.0 - p * q) >= p * (1.0 - q))] += 1.0;
            }
            let (stick, rest) = ln_beta_variate(rng, shapes[0], shapes[1]);
            point.logits[class] = stick - rest;
        }
        if let Setting::Free(low, high) = self.alpha {
            let rate: f64 = point.logits.iter().map(|&logit| softplus(logit)).sum();
            point.alpha = slice(rng, point.alpha, 0.3 * (high - low), |alpha| {
                if (low..high).contains(&alpha) {
                    point.logits.len() as f64 * alpha.ln() - rate * alpha
                } else {
                    f64::NAN
                }
            });
        }
        self.draw_base(point, rng);
    }

    /// The shape and rate of the risks' gamma prior. They are strongly correlated, so a free rate is integrated out of
    /// the shape's update.
    fn draw_base(&self, point: &mut Point, rng: &mut Stream) {
        let (count, logs) = (self.classes as f64, point.levels.iter().sum::<f64>());
        let risks: f64 = point.levels.iter().map(|level| level.exp()).sum();
        if let Setting::Free(first, second) = self.shape {
            let log_density = |log: f64| {
                let shape = log.exp();
                let of_rate = match self.rate {
                    Setting::Fixed(rate) => count * shape * rate.ln(),
                    Setting::Free(a, b) => ln_gamma(a + count * shape) - count * shape * (b + risks).ln(),
                };
                first * log - second * shape + shape * logs - count * ln_gamma(shape) + of_rate
            };
            point.shape = slice(rng, point.shape.ln(), 1.0, log_density).exp();
        }
        if let Setting::Free(a, b) = self.rate {
            point.rate = gamma(rng, a + count * point.shape, b + risks);
        }
    }
}
