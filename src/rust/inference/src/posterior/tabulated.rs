//! The marginal of a hyperparameter, as a density on a fine, even grid.

use lagom_model::special::Spline;
use lagom_model::{list, Model, Transform, Value};

use super::empirical::{kernel_marginal, kernels};
use super::sampled::moments_of;
use super::{sorted_quantile, table, Skewed};

/// Every `THINNING`th of the `POINTS` goes to R.
const POINTS: usize = 297;
const THINNING: usize = 4;

pub(crate) struct Tabulated {
    x: Vec<f64>,
    /// The probability of the cell around each point.
    mass: Vec<f64>,
    /// The sorted draws behind the density, if any; summaries then come from them.
    draws: Vec<f64>,
}

impl Tabulated {
    fn new(low: f64, high: f64, density: impl Fn(f64) -> f64) -> Self {
        let x: Vec<f64> = (0..POINTS).map(|k| low + (high - low) * k as f64 / (POINTS - 1) as f64).collect();
        let heights: Vec<f64> = x.iter().map(|&x| density(x)).collect();
        let total: f64 = heights.iter().sum();
        Self { x, mass: heights.iter().map(|height| height / total).collect(), draws: Vec::new() }
    }

    pub fn from_moments(mean: f64, sd: f64, skewness: f64) -> Self {
        let shape = Skewed::new(skewness);
        Self::new(mean + sd * shape.from_normal(-4.75), mean + sd * shape.from_normal(4.75), |x| {
            shape.density((x - mean) / sd)
        })
    }

    pub fn from_draws(draws: &[f64]) -> Self {
        let mut draws = draws.to_vec();
        draws.sort_unstable_by(f64::total_cmp);
        let [mean, sd, _] = moments_of(&draws);
        let sd = sd.max(1e-8);
        let marginal = kernel_marginal(&kernels(|p| sorted_quantile(&draws, p), mean, sd));
        let smooth = Self::new(draws[0] - 0.5 * sd, draws[draws.len() - 1] + 0.5 * sd, |x| marginal.density(x));
        Self { draws, ..smooth }
    }

    pub fn quantiles(&self, probabilities: &[f64]) -> Vec<f64> {
        self.summary(Transform::Identity, probabilities)[2..2 + probabilities.len()].to_vec()
    }

    /// Interpolates three or more `(x, log density)` points in increasing order.
    pub fn from_log_density(points: impl Iterator<Item = (f64, f64)>) -> Self {
        let (x, y): (Vec<f64>, Vec<f64>) = points.unzip();
        let (low, high, top) = (x[0], x[x.len() - 1], y.iter().copied().fold(f64::NEG_INFINITY, f64::max));
        // A cliff would make the spline ring, so falls beyond ten units are compressed.
        let eased = |y: &f64| (y - top).max(-10.0) - 4.0 * ((top - y - 10.0).max(0.0) / 4.0).ln_1p();
        let spline = Spline::new(x, y.iter().map(eased).collect());
        Self::new(low, high, |x| spline.at(x).0.exp())
    }

    /// The largest difference between the two distributions in the probability below the other's deciles.
    pub fn distance_from(&self, other: &Self) -> f64 {
        let deciles: Vec<f64> = (1..10).map(|k| f64::from(k) / 10.0).collect();
        let below = |x: f64| self.mass[..self.x.partition_point(|&own| own < x)].iter().sum::<f64>();
        let points = &other.quantiles(&deciles);
        deciles.iter().zip(points).map(|(p, &x)| (below(x) - p).abs()).fold(0.0, f64::max)
    }

    /// The mean, standard deviation, quantiles and mode of the transformed variable.
    fn summary(&self, transform: Transform, probabilities: &[f64]) -> Vec<f64> {
        let (mapped, step): (Vec<_>, _) = (self.x.iter().map(|&x| transform.apply(x)).collect(), self.x[1] - self.x[0]);
        let mean: f64 = mapped.iter().zip(&self.mass).map(|((x, _), mass)| x * mass).sum();
        let variance: f64 = mapped.iter().zip(&self.mass).map(|((x, _), mass)| (x - mean).powi(2) * mass).sum();
        let quantile = |&p: &f64| {
            let (mut k, mut left) = (0, p);
            while k + 1 < POINTS && left > self.mass[k] {
                (left, k) = (left - self.mass[k], k + 1);
            }
            self.x[k] + step * ((left / self.mass[k]).min(1.0) - 0.5)
        };
        let height = |k: usize| self.mass[k] / mapped[k].1;
        let peak = (1..POINTS - 1).max_by(|&a, &b| height(a).total_cmp(&height(b))).unwrap_or(1);
        let (left, middle, right) = (height(peak - 1), height(peak), height(peak + 1));
        let mode = self.x[peak]
            + step * (0.5 * (right - left) / (2.0 * middle - left - right).max(f64::MIN_POSITIVE)).clamp(-1.0, 1.0);
        if !self.draws.is_empty() {
            let draws: Vec<f64> = self.draws.iter().map(|&x| transform.apply(x).0).collect();
            let [mean, sd, _] = moments_of(&draws);
            let points = probabilities.iter().map(|&p| sorted_quantile(&draws, p));
            return [mean, sd].into_iter().chain(points).chain([transform.apply(mode).0]).collect();
        }
        let points = probabilities.iter().map(quantile).chain([mode]);
        [mean, variance.sqrt()].into_iter().chain(points.map(|x| transform.apply(x).0)).collect()
    }

    fn density(&self, transform: Transform) -> Vec<f64> {
        let kept = || self.x.iter().zip(&self.mass).step_by(THINNING).map(|(&x, mass)| (transform.apply(x), mass));
        let step = self.x[1] - self.x[0];
        kept().map(|((x, _), _)| x).chain(kept().map(|((_, slope), mass)| mass / (step * slope))).collect()
    }
}

/// The labels, summaries and densities of the free hyperparameters, on the user's and the internal scale.
pub(crate) fn hyper_report(model: &Model, marginals: &[Tabulated], probabilities: &[f64]) -> Value {
    let on_scale = |internal: bool| {
        let pairs = || {
            marginals
                .iter()
                .zip(model.free_hypers().map(|hyper| if internal { Transform::Identity } else { hyper.transform }))
        };
        let summaries: Vec<_> =
            pairs().map(|(marginal, transform)| marginal.summary(transform, probabilities)).collect();
        list!(
            "labels" => model.free_hypers().map(|hyper| if internal { &hyper.internal_label } else { &hyper.label }).cloned().collect::<Vec<_>>(),
            "summary" => table(&summaries, 3 + probabilities.len()),
            "marginals" => Value::Densities(POINTS.div_ceil(THINNING), pairs().flat_map(|(marginal, transform)| marginal.density(transform)).collect()),
        )
    };
    let transform = |hyper: &lagom_model::Hyper| match hyper.transform {
        Transform::Identity => list!("kind" => "identity"),
        Transform::Exp => list!("kind" => "exp"),
        Transform::Interval { lower, upper } => list!("kind" => "interval", "lower" => lower, "upper" => upper),
        Transform::ScaledExp { rate } => list!("kind" => "scaled.exp", "rate" => rate),
        Transform::Logistic { lower, shift } => list!("kind" => "logistic", "lower" => lower, "shift" => shift),
    };
    list!("natural" => on_scale(false), "internal" => on_scale(true), "transforms" => model.free_hypers().map(transform).collect::<Vec<_>>())
}
