//! Observations given their predictors: replicates, predictive distributions, scores and the parts of residuals.
//!
//! The specification's `model` holds only the rows' family, and `theta` has a column of that family's free
//! hyperparameters for each part of the predictors.

use lagom_model::quadrature::gauss_hermite;
use lagom_model::special::{log_sum_exp, normal_quantile};
use lagom_model::{Conditional, Model, Reader, Result, Value};
use rand::Rng;
use rayon::prelude::*;

use super::Predictors;
use crate::chains::stream;
use crate::posterior::{table, Skewed, RUN};
use crate::Monitor;

/// The replicates of each row behind its predictive quantiles and ranked probability score.
const REPLICATES: usize = 4000;

struct Responses<'a> {
    model: &'a Model,
    predictors: Predictors<'a>,
    likelihoods: Vec<Conditional<'a>>,
}

impl<'a> Responses<'a> {
    fn read(model: &'a Model, spec: &Reader<'a>) -> Result<Self> {
        let (predictors, d) = (Predictors::read(spec, model.offset.len())?, model.free.len());
        let thetas = spec.sized("theta", d * predictors.weights.len())?.unwrap_or(&[]);
        let given = |k: usize| model.observations.given(&model.expand(&thetas[k * d..][..d]));
        Ok(Self { model, likelihoods: (0..predictors.weights.len()).map(given).collect(), predictors })
    }

    fn by_row(&self, width: usize, compute: impl Fn(usize) -> Result<Vec<f64>> + Sync + Send) -> Result<Value> {
        let rows: Result<Vec<_>> =
            (0..self.model.offset.len()).into_par_iter().with_min_len(RUN).map(compute).collect();
        Ok(table(&rows?, width))
    }

    /// The predictive mean and standard deviation, by quadrature.
    fn moments(&self, row: usize) -> [f64; 2] {
        let shape = Skewed::new(self.predictors.skewness[row]);
        let (mut origin, mut first, mut second) = (None, 0.0, 0.0);
        for (k, (likelihood, weight)) in self.likelihoods.iter().zip(self.predictors.weights).enumerate() {
            let (centre, sd) = self.predictors.part(row, k);
            for &(z, share) in rule(sd) {
                let (mean, variance) = likelihood.moments(row, centre + sd * shape.from_normal(z));
                let gap = mean - *origin.get_or_insert(mean);
                first += weight * share * gap;
                second += weight * share * (variance + gap * gap);
            }
        }
        [origin.unwrap_or(f64::NAN) + first, (second - first * first).max(0.0).sqrt()]
    }

    /// The posterior means of the standardised residual, and of the probability of a replicate no larger than `y`.
    fn checks(&self, row: usize, y: f64) -> Vec<f64> {
        let (shape, mut sums) = (Skewed::new(self.predictors.skewness[row]), vec![0.0; 2]);
        for (k, (likelihood, weight)) in self.likelihoods.iter().zip(self.predictors.weights).enumerate() {
            let (centre, sd) = self.predictors.part(row, k);
            for &(z, share) in rule(sd) {
                let eta = centre + sd * shape.from_normal(z);
                let (mean, variance) = likelihood.moments(row, eta);
                sums[0] += weight * share * if y == mean { 0.0 } else { (y - mean) / variance.sqrt() };
                sums[1] += weight * share * likelihood.cdf(row, eta);
            }
        }
        sums
    }

    /// Sorted replicates. `strata` spread the predictor evenly over the parts and within them.
    fn replicates(&self, row: usize, strata: &[(usize, f64)]) -> Vec<f64> {
        let (shape, mut rng) = (Skewed::new(self.predictors.skewness[row]), stream(&[], 0));
        let replicate = |&(k, z): &(usize, f64)| {
            let (mean, sd) = self.predictors.part(row, k);
            self.likelihoods[k].draw(row, mean + sd * shape.from_normal(z), &mut rng)
        };
        let mut replicates: Vec<f64> = strata.iter().map(replicate).collect();
        replicates.sort_unstable_by(f64::total_cmp);
        replicates
    }

    /// The log predictive density of the row's response.
    fn log_density(&self, row: usize) -> f64 {
        let of_part = |(k, (likelihood, weight)): (usize, (&Conditional, &f64))| {
            let (mean, sd) = self.predictors.part(row, k);
            weight.ln() + likelihood.constant(row) + log_mean_kernel(likelihood, row, mean, sd)
        };
        log_sum_exp(&self.likelihoods.iter().zip(self.predictors.weights).enumerate().map(of_part).collect::<Vec<_>>())
    }
}

fn rule(sd: f64) -> &'static [(f64, f64)] {
    if sd > 0.0 {
        gauss_hermite(15)
    } else {
        &[(0.0, 1.0)]
    }
}

/// The likelihood can be much narrower than the predictor's distribution, so the points are placed for their product.
fn log_mean_kernel(likelihood: &Conditional, row: usize, mean: f64, sd: f64) -> f64 {
    if sd <= 0.0 {
        return likelihood.kernel(row, mean);
    }
    let height = |u: f64| likelihood.kernel(row, mean + sd * u) - 0.5 * u * u;
    let (mut mode, mut curvature) = (0.0, 1.0);
    for _ in 0..100 {
        let [_, first, second, ..] = likelihood.slopes(row, mean + sd * mode);
        curvature = 1.0 + (-second).max(0.0) * sd * sd;
        let full = (sd * first - mode) / curvature;
        let mut halvings = std::iter::successors(Some(full), |step| Some(0.5 * step)).take(60);
        let step = halvings.find(|step| height(mode + step) >= height(mode)).unwrap_or(0.0);
        mode += step;
        if step * step * curvature < 1e-8 {
            break;
        }
    }
    let width = curvature.sqrt().recip();
    let term = |&(z, weight): &(f64, f64)| weight.ln() + height(mode + width * z) + 0.5 * z * z;
    width.ln() + log_sum_exp(&rule(sd).iter().map(term).collect::<Vec<_>>())
}

/// The part and the standard normal score of each replicate, on a golden-ratio lattice.
fn strata(weights: &[f64]) -> Vec<(usize, f64)> {
    let (mut k, mut below) = (0, 0.0);
    let stratum = |i: usize| {
        let middle = i as f64 + 0.5;
        while k + 1 < weights.len() && below + weights[k] < middle / REPLICATES as f64 {
            (k, below) = (k + 1, below + weights[k]);
        }
        (k, normal_quantile((middle * 0.618_033_988_749_895).fract()))
    };
    (0..REPLICATES).map(stratum).collect()
}

/// For each row, the predictive mean and standard deviation. With `quantiles`, those follow, and then the log density,
/// the ranked probability score and the distribution function at `y`, or NaN without a response.
pub(super) fn predictive(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (responses, y) = (Responses::read(&model, spec)?, spec.sized("y", model.offset.len())?);
    let Some(probabilities) = spec.numbers("quantiles")? else {
        return responses.by_row(2, |row| monitor.check().map(|()| responses.moments(row).to_vec()));
    };
    let (strata, count) = (strata(responses.predictors.weights), REPLICATES as f64);
    responses.by_row(5 + probabilities.len(), |row| {
        monitor.check()?;
        let sorted = responses.replicates(row, &strata);
        let quantiles = probabilities.iter().map(|p| sorted[((p * count) as usize).min(REPLICATES - 1)]);
        let scores = y.filter(|_| model.observations.weight(row) > 0.0).map_or([f64::NAN; 3], |y| {
            let share = |(i, x): (usize, &f64)| (x - y[row]).abs() - x * (2.0 * i as f64 + 1.0 - count) / (count - 1.0);
            let ranked = sorted.iter().enumerate().map(share).sum::<f64>() / count;
            [responses.log_density(row), ranked, sorted.partition_point(|&x| x <= y[row]) as f64 / count]
        });
        Ok(responses.moments(row).into_iter().chain(quantiles).chain(scores).collect())
    })
}

/// For each row, [`Responses::checks`], or NaN without a response.
pub(super) fn checks(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (responses, y) = (Responses::read(&model, spec)?, spec.sized("y", model.offset.len())?);
    responses.by_row(2, |row| {
        monitor.check()?;
        Ok(y.filter(|_| model.observations.weight(row) > 0.0)
            .map_or(vec![f64::NAN; 2], |y| responses.checks(row, y[row])))
    })
}

/// One response for each row and each draw of the predictors.
pub(super) fn simulate(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (responses, seed, rows) = (Responses::read(&model, spec)?, spec.required("seed")?, model.offset.len());
    let mut out = responses.predictors.means.to_vec();
    out.par_chunks_mut(rows.max(1)).zip(&responses.likelihoods).enumerate().try_for_each(
        |(k, (out, likelihood))| {
            let mut rng = stream(seed, k);
            out.iter_mut().enumerate().for_each(|(row, eta)| *eta = likelihood.draw(row, *eta, &mut rng));
            monitor.check()
        },
    )?;
    Ok(Value::Matrix(rows, out))
}

/// At one predictor for each row: the response's mean and variance, the row's log likelihood and deviance, and a
/// distribution function that is randomised within the jump at a count. NaN without a response.
pub(super) fn plug_in(spec: &Reader) -> Result<Value> {
    let model = Model::new(&spec.list("model")?)?;
    let (responses, seed) = (Responses::read(&model, spec)?, spec.required("seed")?);
    let likelihood = &responses.likelihoods[0];
    responses.by_row(5, |row| {
        let (weight, eta) = (model.observations.weight(row), responses.predictors.part(row, 0).0);
        if weight <= 0.0 {
            return Ok(vec![f64::NAN; 5]);
        }
        let ((mean, variance), kernel) = (likelihood.moments(row, eta), likelihood.kernel(row, eta));
        let (log_likelihood, mut rng) = (likelihood.constant(row) + kernel, stream(seed, row));
        let jump = if model.observations.likelihood(row).is_atom(row) { (log_likelihood / weight).exp() } else { 0.0 };
        let below = likelihood.cdf(row, eta) - jump * rng.random::<f64>();
        Ok(vec![mean, variance, log_likelihood, 2.0 * (likelihood.saturated_kernel(row) - kernel).max(0.0), below])
    })
}
