//! The law of the censored responses given the observed ones: a normal vector, cut off above at the limits.

use lagom_inference::chains::Stream;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::special::{ln_normal_cdf, normal_quantile, LN_2PI};
use lagom_model::Result;

use super::kernel::{Data, Kernel};
use crate::random::{exponential, normal, normal_above};

pub(super) struct Conditioned<'a> {
    factor: Cholesky,
    /// Of the observed responses.
    pub log_likelihood: f64,
    limits: &'a [f64],
    mean: Vec<f64>,
    /// The Cholesky factor of the censored responses' covariance.
    root: Matrix,
    precision: Option<Matrix>,
    /// The whitened design, transposed, and the root of the fixed effects' covariance.
    regression: Option<(Matrix, Cholesky)>,
}

impl<'a> Conditioned<'a> {
    pub fn new(data: &Data<'a>, kernel: &Kernel) -> Result<Self> {
        let (factor, seen, mut white) = (data.factor(kernel)?, data.observed, data.y.to_vec());
        factor.forward(&mut white);
        let (lower, limits) = (factor.lower(), &data.y[seen..]);
        let mut mean = vec![0.0; limits.len()];
        (0..seen).for_each(|j| axpy(&mut mean, white[j], &lower.column(j)[seen..]));
        let log_likelihood = -(0..seen).map(|j| lower[(j, j)].ln() + 0.5 * (white[j] * white[j] + LN_2PI)).sum::<f64>();
        let root = Matrix::from_fn(limits.len(), limits.len(), |i, j| lower[(seen + i, seen + j)]);
        Ok(Self { factor, log_likelihood, limits, mean, root, precision: None, regression: None })
    }

    /// The log probability that all lie below their limits, taking them in turn and keeping only the first two moments
    /// of the rest (Mendell and Elston 1974).
    pub fn log_probability(&self) -> f64 {
        let (mut mean, mut covariance, mut sum) = (self.mean.clone(), self.root.times_transposed(&self.root), 0.0);
        for (k, limit) in self.limits.iter().enumerate() {
            let (column, sd) = (covariance.column(k).to_vec(), covariance[(k, k)].sqrt());
            let z = (limit - mean[k]) / sd;
            let log_chance = ln_normal_cdf(z);
            let hazard = (-0.5 * (z * z + LN_2PI) - log_chance).exp();
            sum += log_chance;
            axpy(&mut mean[k..], -hazard / sd, &column[k..]);
            for j in k + 1..column.len() {
                axpy(&mut covariance.column_mut(j)[j..], -hazard * (hazard + z) * column[j] / (sd * sd), &column[j..]);
            }
        }
        sum
    }

    /// Builds the responses in turn. `choose` gets each one's number, mean, sd and log chance of being below its limit,
    /// and returns its standard score. The result is the sum of those logs, and the responses.
    fn in_turn(&self, mut choose: impl FnMut(usize, f64, f64, f64) -> f64) -> (f64, Vec<f64>) {
        let (mut values, mut sum) = (self.mean.clone(), 0.0);
        for (k, limit) in self.limits.iter().enumerate() {
            let sd = self.root[(k, k)];
            let log_chance = ln_normal_cdf((limit - values[k]) / sd);
            sum += log_chance;
            let score = choose(k, values[k], sd, log_chance);
            axpy(&mut values[k..], score, &self.root.column(k)[k..]);
        }
        (if values.iter().all(|x| x.is_finite()) { sum } else { f64::NAN }, values)
    }

    /// The log of each response's rank within its own truncated law, given those before it. The posterior density of
    /// the hyperparameters and these ranks has, in place of the responses' density, the weight that comes first.
    pub fn ranks(&self, hidden: &[f64]) -> (f64, Vec<f64>) {
        let mut ranks = Vec::new();
        let (weight, _) = self.in_turn(|k, mean, sd, log_chance| {
            ranks.push((ln_normal_cdf((hidden[k] - mean) / sd) - log_chance).min(0.0));
            (hidden[k] - mean) / sd
        });
        (weight, ranks)
    }

    /// The inverse of [`Conditioned::ranks`], with the same weight.
    pub fn at_ranks(&self, ranks: &[f64]) -> (f64, Vec<f64>) {
        self.in_turn(|k, _, _, log_chance| normal_quantile((ranks[k] + log_chance).exp().clamp(0.0, 1.0)))
    }

    /// Values below the limits, for a chain to start from.
    pub fn start(&self, rng: &mut Stream) -> Vec<f64> {
        self.in_turn(|k, mean, sd, _| -normal_above(rng, (mean - self.limits[k]) / sd)).1
    }

    /// Gibbs sweeps over the censored responses.
    pub fn refresh(&mut self, hidden: &mut Vec<f64>, sweeps: usize, rng: &mut Stream) -> Result<()> {
        let precision = match &mut self.precision {
            Some(precision) => precision,
            empty => empty.insert(self.root.times_transposed(&self.root).cholesky()?.inverse()),
        };
        let mut gaps: Vec<f64> = hidden.iter().zip(&self.mean).map(|(y, mean)| y - mean).collect();
        for k in (0..sweeps).flat_map(|_| 0..self.limits.len()) {
            let (centre, sd) =
                (gaps[k] - dot(precision.column(k), &gaps) / precision[(k, k)], precision[(k, k)].powf(-0.5));
            gaps[k] = centre - sd * normal_above(rng, (self.mean[k] + centre - self.limits[k]) / sd);
        }
        *hidden = gaps.iter().zip(&self.mean).map(|(gap, mean)| gap + mean).collect();
        self.leap(hidden, rng);
        Ok(())
    }

    /// Offers a whole new vector with fresh ranks, which crosses in one step what Gibbs sweeps cross slowly.
    fn leap(&self, hidden: &mut Vec<f64>, rng: &mut Stream) {
        let ranks: Vec<f64> = hidden.iter().map(|_| -exponential(rng)).collect();
        let (weight, values) = self.at_ranks(&ranks);
        if crate::metropolis::accept(rng, weight - self.ranks(hidden).0) {
            *hidden = values;
        }
    }

    /// A draw of the fixed effects given all the responses.
    pub fn effects(&mut self, data: &Data, hidden: &[f64], rng: &mut Stream) -> Result<Vec<f64>> {
        let (design, spread) = match &mut self.regression {
            Some(regression) => regression,
            empty => {
                let design = self.factor.forward_rows(data.x.transposed());
                let mut covariance = Matrix::identity(design.rows());
                covariance.add_scaled(-1.0, &design.times_transposed(&design));
                empty.insert((design, covariance.cholesky()?))
            }
        };
        let mut white = data.completed(hidden);
        self.factor.forward(&mut white);
        let mut effects = spread.lower().apply(&(0..design.rows()).map(|_| normal(rng)).collect::<Vec<_>>());
        axpy(&mut effects, 1.0, &design.apply(&white));
        Ok(effects)
    }
}
