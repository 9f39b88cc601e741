//! Each row's share of DIC and WAIC, and its leave-one-out CPO and PIT, by quadrature over its predictor.

use lagom_model::likelihood::Form;
use lagom_model::quadrature::gauss_hermite;
use lagom_model::special::{log_sum_exp, normal_density};
use lagom_model::{list, Conditional, Reader, Result, Value};
use rayon::prelude::*;

use super::marginal::{points_for, Component};
use super::{table, Mixture, Moments, Skewed, RUN};
use crate::engine::Engine;

#[derive(Clone, Copy, Default)]
pub(crate) struct Criteria {
    /// DIC or WAIC.
    pub deviance: bool,
    pub cpo: bool,
}

impl Criteria {
    pub fn new(control: &Reader) -> Result<Self> {
        Ok(Self { deviance: control.flag("deviance")?.unwrap_or(false), cpo: control.flag("cpo")?.unwrap_or(false) })
    }

    /// `thetas` and `cavities` go with the parts of the mixture, the mode first. Rows without data are NaN.
    pub fn compute(
        &self,
        engine: &Engine,
        predictors: &Mixture,
        thetas: &[Vec<f64>],
        cavities: &[&Moments],
    ) -> Result<Value> {
        let observations = &engine.model.observations;
        let likelihoods: Vec<Conditional> = thetas.iter().map(|theta| observations.given(theta)).collect();
        let shared = engine.model.free.first().is_none_or(|&j| j >= observations.hyper_count());
        let by_row = |width: usize, compute: &(dyn Fn(&Row) -> Vec<f64> + Sync)| {
            let one = |row: usize| {
                engine.monitor.check()?;
                let observed = observations.weight(row) > 0.0;
                Ok(if observed {
                    let form = observations.likelihood(row).form();
                    compute(&Row { row, predictors, likelihoods: &likelihoods, shared, form })
                } else {
                    vec![f64::NAN; width]
                })
            };
            let rows: Result<Vec<_>> =
                (0..predictors.skewness.len()).into_par_iter().with_min_len(RUN).map(one).collect();
            rows.map(|rows| table(&rows, width))
        };
        Ok(list!(
            "deviance" => self.deviance.then(|| by_row(6, &|row| row.deviance())).transpose()?,
            "cpo" => self.cpo.then(|| by_row(3, &|row| row.leave_out(cavities))).transpose()?,
        ))
    }
}

struct Row<'a> {
    row: usize,
    predictors: &'a Mixture<'a>,
    likelihoods: &'a [Conditional<'a>],
    /// Whether the likelihood is the same at every integration point.
    shared: bool,
    form: Form,
}

impl Row<'_> {
    /// The mean and variance of the log likelihood and the log of its mean likelihood; the log likelihood at the
    /// mean predictor and the modal hyperparameters; and the saturated log likelihood, on average and at that mode.
    fn deviance(&self) -> Vec<f64> {
        let (row, at_mode) = (self.row, &self.likelihoods[0]);
        let mean: f64 = self.predictors.components(row).map(|part| part.weight * part.mean).sum();
        // The modal hyperparameters may put the overall mean outside the support. Their own mean then stands in.
        let own = self.predictors.parts[0].mean[row];
        let outside = self.form.bounded && at_mode.kernel(row, mean) < at_mode.kernel(row, own) - 5.0;
        let mean = if outside { own } else { mean };
        let saturated = |likelihood: &Conditional| likelihood.constant(row) + likelihood.saturated_kernel(row);
        let (plug_in, best) = (at_mode.constant(row) + at_mode.kernel(row, mean), saturated(at_mode));
        let (shape, sd) = (Skewed::new(self.predictors.skewness[row]), self.predictors.parts[0].sd[row]);
        // The likelihood itself is a bell, as narrow as the predictor when the row stands alone.
        let leverage = -at_mode.slopes(row, mean)[2] * sd * sd;
        let rule = gauss_hermite(points_for(sd).max(if leverage < 0.3 { 5 } else { 11 }));
        let nodes: Vec<(f64, f64)> = rule.iter().map(|&(z, weight)| (shape.from_normal(z), weight)).collect();
        let (mut first, mut second, mut mean_likelihood, mut mean_best) = (0.0, 0.0, 0.0, 0.0);
        for (part, likelihood) in self.predictors.components(row).zip(self.likelihoods) {
            let constant = likelihood.constant(row) - plug_in;
            let within = self.form.bounded.then(|| self.within_support(likelihood, part.mean, part.sd));
            for &(u, weight) in within.as_ref().unwrap_or(&nodes) {
                let (gap, weight) = (constant + likelihood.kernel(row, part.mean + part.sd * u), weight * part.weight);
                first += weight * gap;
                second += weight * gap * gap;
                mean_likelihood += weight * gap.min(700.0).exp();
            }
            mean_best += part.weight * if self.shared { best } else { saturated(likelihood) };
        }
        vec![plug_in + first, second - first * first, plug_in + mean_likelihood.ln(), plug_in, mean_best, best]
    }

    /// A normal marginal reaches past the bound of the support, where the log likelihood has no mean. These nodes have
    /// the row's true likelihood in the place of its parabola, and so give no weight there.
    fn within_support(&self, likelihood: &Conditional, mean: f64, sd: f64) -> Vec<(f64, f64)> {
        let [centre, _, second, ..] = likelihood.slopes(self.row, mean);
        let (slope, leverage) = (likelihood.mean_slope(self.row, mean, sd * sd) * sd, (-second * sd * sd).min(1.0));
        let tilt = |&(z, weight): &(f64, f64)| {
            (z, weight * (likelihood.kernel(self.row, mean + sd * z) - centre - z * (slope - 0.5 * leverage * z)).exp())
        };
        let nodes: Vec<(f64, f64)> = gauss_hermite(15).iter().map(tilt).collect();
        let total: f64 = nodes.iter().map(|node| node.1).sum();
        nodes.into_iter().map(|(z, weight)| (z, weight / total)).collect()
    }

    /// CPO, PIT, and whether the row holds so nearly all the information on its predictor that they are unreliable.
    fn leave_out(&self, cavities: &[&Moments]) -> Vec<f64> {
        let row = self.row;
        let (mut log_weights, mut left_out, mut leverage, mut astray) = (Vec::new(), Vec::new(), 0.0, 0.0);
        for ((part, likelihood), cavity) in self.predictors.components(row).zip(self.likelihoods).zip(cavities) {
            let (mean, sd) = (cavity.mean[row], cavity.sd[row]);
            // The integrand, cavity times likelihood, is nearly the posterior, so the points are placed for that.
            let ratio = if sd > 0.0 { part.sd / sd } else { 1.0 };
            let term = |&(z, weight): &(f64, f64)| {
                let eta = part.mean + part.sd * z;
                let u = if sd > 0.0 { (eta - mean) / sd } else { z };
                weight.ln() + likelihood.kernel(row, eta) + 0.5 * (z * z - u * u)
            };
            let rule = gauss_hermite(if self.form.located && !self.form.concave { 25 } else { points_for(part.sd) });
            let terms: Vec<f64> = rule.iter().map(term).collect();
            if !self.form.concave {
                // A second peak, or a heavy tail, puts the integrand where the points are not.
                let whole = log_sum_exp(&terms);
                let spread: f64 = rule.iter().zip(&terms).map(|((z, _), term)| z * z * (term - whole).exp()).sum();
                astray += part.weight * f64::from(spread > 2.0);
            }
            log_weights.push(part.weight.ln() - (likelihood.constant(row) + ratio.ln() + log_sum_exp(&terms)));
            left_out.push(Component { weight: 0.0, mean, sd });
            leverage += part.weight * (1.0 - ratio * ratio);
        }
        let total = log_sum_exp(&log_weights);
        left_out.iter_mut().zip(log_weights).for_each(|(part, log_weight)| part.weight = (log_weight - total).exp());
        if self.shared && leverage < 0.5 {
            let mean: f64 = left_out.iter().map(|part| part.weight * part.mean).sum();
            let variance: f64 =
                left_out.iter().map(|part| part.weight * (part.sd.powi(2) + (part.mean - mean).powi(2))).sum();
            left_out = vec![Component { weight: 1.0, mean, sd: variance.sqrt() }];
        }
        // With high leverage the distribution function is nearly a step across the cavity, and needs an even grid.
        let even: Vec<(f64, f64)>;
        let rule = match leverage {
            ..0.3 => gauss_hermite(7),
            ..0.75 => gauss_hermite(21),
            _ => {
                even = (-100..=100).map(|k| f64::from(k) * 0.05).map(|z| (z, 0.05 * normal_density(z))).collect();
                &even
            }
        };
        let pit = |(part, likelihood): (&Component, &Conditional)| {
            part.weight
                * rule.iter().map(|&(z, weight)| weight * likelihood.cdf(row, part.mean + part.sd * z)).sum::<f64>()
        };
        let pit = left_out.iter().zip(self.likelihoods).map(pit).sum::<f64>().min(1.0);
        // Near a bound the likelihood is a wall, and the CPO rests on the far tail of a cavity that is not normal.
        let at_bound = self.form.bounded && leverage > 0.3 && pit.min(1.0 - pit) < 0.025;
        vec![(-total).exp(), pit, f64::from(leverage > 0.999 || astray > 0.25 || at_bound)]
    }
}
