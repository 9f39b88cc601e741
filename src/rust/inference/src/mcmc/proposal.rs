//! A map from standard normal noise to the hyperparameters, under which their posterior is close to that noise.

use lagom_linalg::dense::{dot, symmetric_eigen};
use lagom_model::special::{bisect, normal_cdf, normal_quantile};
use lagom_model::{list, Reader, Result, Value};

use crate::laplace::Approximation;

/// Each marginal is matched at these normal scores.
const SCORES: [f64; 5] = [-2.0, -1.0, 0.0, 1.0, 2.0];
/// The least cubic term. It makes the tails heavier than the exponential ones of log precisions.
const LEAST_TAIL: f64 = 0.015;
/// The score beyond which the tails widen further.
const FLARE_FROM: f64 = 1.75;

/// A Gaussian copula whose marginals are cubics, on each side of the median, of their normal scores.
pub(super) struct Proposal {
    /// For each hyperparameter, its quantiles at `SCORES`.
    quantiles: Vec<Vec<f64>>,
    correlation: Vec<Vec<f64>>,
    /// The symmetric square root of the correlation, and its inverse.
    root: Vec<Vec<f64>>,
    inverse_root: Vec<Vec<f64>>,
}

impl Proposal {
    fn new(quantiles: Vec<Vec<f64>>, correlation: Vec<Vec<f64>>) -> Self {
        let (d, (values, vectors)) = (quantiles.len(), symmetric_eigen(&correlation));
        let power = |p: f64| {
            let entry = |i: usize, j: usize| {
                values.iter().zip(&vectors).map(|(value, v)| value.max(1e-4).powf(p) * v[i] * v[j]).sum()
            };
            (0..d).map(|i| (0..d).map(|j| entry(i, j)).collect()).collect()
        };
        Self { root: power(0.5), inverse_root: power(-0.5), quantiles, correlation }
    }

    pub fn from_laplace(approximation: &Approximation) -> Self {
        let (covariance, d) = (approximation.theta_covariance(), approximation.mode.point.theta.len());
        let entry = |i: usize, j: usize| covariance[i * d + j] / (covariance[i * d + i] * covariance[j * d + j]).sqrt();
        let quantiles =
            approximation.integral.marginals.iter().map(|marginal| marginal.quantiles(&SCORES.map(normal_cdf)));
        Self::new(quantiles.collect(), (0..d).map(|i| (0..d).map(|j| entry(i, j)).collect()).collect())
    }

    /// Moves the share `trust` of the way to what `draws` show. They are laid end to end.
    pub fn learn(&self, draws: &[f64], trust: f64) -> Self {
        let d = self.quantiles.len();
        let n = draws.len() / d;
        let (mut quantiles, mut scores) = (self.quantiles.clone(), vec![vec![0.0; n]; d]);
        for j in 0..d {
            let mut order: Vec<usize> = (0..n).collect();
            order.sort_by(|&a, &b| draws[a * d + j].total_cmp(&draws[b * d + j]));
            for (quantile, score) in quantiles[j].iter_mut().zip(SCORES) {
                *quantile += trust * (draws[order[(normal_cdf(score) * n as f64) as usize] * d + j] - *quantile);
            }
            order
                .iter()
                .enumerate()
                .for_each(|(rank, &k)| scores[j][k] = normal_quantile((rank as f64 + 0.5) / n as f64));
        }
        let entry = |i: usize, j: usize| {
            (1.0 - trust) * self.correlation[i][j] + trust * dot(&scores[i], &scores[j]) / dot(&scores[i], &scores[i])
        };
        Self::new(quantiles, (0..d).map(|i| (0..d).map(|j| entry(i, j)).collect()).collect())
    }

    /// Hyperparameter `j` at a normal score, and its derivative.
    fn marginal(&self, j: usize, score: f64) -> (f64, f64) {
        let q = &self.quantiles[j];
        let (near, far) = if score < 0.0 { (q[2] - q[1], q[2] - q[0]) } else { (q[3] - q[2], q[4] - q[2]) };
        let near = near.max(1e-8);
        let tail = ((far - 2.0 * near) / (8.0 * near - far).max(near)).clamp(LEAST_TAIL, 0.4);
        let scale = near / (1.0 + tail);
        // A hyperparameter that the data pin down only loosely often has a plateau beyond its peak, such as a precision
        // whose term may be absent. A chain sticks on a plateau that is seldom proposed.
        let (flare, beyond) = (6.0 * near * near.min(1.0).powi(2), (score.abs() - FLARE_FROM).max(0.0));
        let value = q[2] + scale * score * (1.0 + tail * score * score) + (flare * beyond * beyond).copysign(score);
        (value, scale * (1.0 + 3.0 * tail * score * score) + 2.0 * flare * beyond)
    }

    /// The hyperparameters for `noise`, and minus the log density of the proposal there, up to a constant.
    pub fn apply(&self, noise: &[f64]) -> (Vec<f64>, f64) {
        let mapped: Vec<(f64, f64)> =
            self.root.iter().enumerate().map(|(j, row)| self.marginal(j, dot(row, noise))).collect();
        (
            mapped.iter().map(|pair| pair.0).collect(),
            mapped.iter().map(|pair| pair.1.ln()).sum::<f64>() + 0.5 * dot(noise, noise),
        )
    }

    pub fn invert(&self, theta: &[f64]) -> Vec<f64> {
        let scores: Vec<f64> =
            theta.iter().enumerate().map(|(j, theta)| bisect(-50.0, 50.0, |s| self.marginal(j, s).0 - theta)).collect();
        self.inverse_root.iter().map(|row| dot(row, &scores)).collect()
    }

    pub fn save(self) -> Value {
        list!("quantiles" => self.quantiles.concat(), "correlation" => self.correlation.concat())
    }

    pub fn load(state: &Reader) -> Result<Self> {
        let quantiles: Vec<Vec<f64>> =
            state.required("quantiles")?.chunks_exact(SCORES.len()).map(<[f64]>::to_vec).collect();
        let correlation =
            state.required("correlation")?.chunks_exact(quantiles.len().max(1)).map(<[f64]>::to_vec).collect();
        Ok(Self::new(quantiles, correlation))
    }
}
