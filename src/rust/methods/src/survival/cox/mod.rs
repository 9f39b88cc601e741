//! The Cox model with normal log frailties that are correlated within independent clusters.
//!
//! Each task evaluates one method's score and information at given parameters, and the caller takes the steps. The
//! frailties' parameters are the logs of their standard deviation and their range.

mod full;
mod monte_carlo;
mod pairwise;
mod penalised;

use std::ops::Range;

use lagom_linalg::dense::axpy;
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::{column, cumulative, indices, totals};
pub(super) use monte_carlo::monte_carlo;
pub(super) use pairwise::{bootstrap, pair_moments, pairwise};
pub(super) use penalised::penalised;

struct Cox<'a> {
    event: &'a [f64],
    x: Matrix,
    offset: &'a [f64],
    /// The number of distinct event times. A row is at risk at those from `first` to just before `last`.
    times: usize,
    first: Vec<usize>,
    last: Vec<usize>,
    /// Each row's frailty. They are numbered cluster by cluster.
    site: Vec<usize>,
    sites: usize,
    clusters: Vec<Cluster>,
    /// The correlation is `exp(-(distance / range)^power)`.
    power: i32,
}

struct Cluster {
    sites: Range<usize>,
    distances: Matrix,
}

impl<'a> Cox<'a> {
    fn read(spec: &Reader<'a>) -> Result<Self> {
        let (event, times) = (spec.required("event")?, spec.count("times")?.unwrap_or(0));
        let sizes = spec.numbers("sizes")?.unwrap_or(&[]);
        let mut distances = spec.sized("distances", sizes.iter().map(|b| (b * b) as usize).sum())?.unwrap_or(&[]);
        let (mut clusters, mut sites) = (Vec::new(), 0);
        for size in sizes.iter().map(|&size| size as usize) {
            let own;
            (own, distances) = distances.split_at(size * size);
            clusters.push(Cluster { sites: sites..sites + size, distances: Matrix::new(size, size, own.to_vec()) });
            sites += size;
        }
        Ok(Self {
            event,
            x: spec.matrix("x", event.len())?,
            offset: column(spec, "offset", event.len())?,
            times,
            first: indices(spec, "first", times + 1)?,
            last: indices(spec, "last", times + 1)?,
            site: indices(spec, "site", sites)?,
            sites,
            clusters,
            power: spec.count("power")?.unwrap_or(1) as i32,
        })
    }

    fn linear(&self, beta: &[f64]) -> Vec<f64> {
        let mut linear = self.x.apply(beta);
        axpy(&mut linear, 1.0, self.offset);
        linear
    }

    /// For each event time, the sum over the rows at risk.
    fn risk_sums(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.times + 1];
        for (k, value) in values.iter().enumerate() {
            sums[self.last[k]] += value;
            sums[self.first[k]] -= value;
        }
        (1..self.times).rev().for_each(|k| sums[k] += sums[k + 1]);
        sums.split_off(1)
    }

    /// For each row, the sum over the event times at which it is at risk.
    fn spell_sums(&self, values: &[f64]) -> Vec<f64> {
        let before = cumulative(values.iter().copied());
        self.first.iter().zip(&self.last).map(|(&first, &last)| before[last] - before[first]).collect()
    }

    /// For each event time, the sum over the rows that end there.
    fn exit_sums(&self, values: &[f64]) -> Vec<f64> {
        totals(&self.last, self.times + 1, values.iter().copied()).split_off(1)
    }

    fn site_sums(&self, values: &[f64]) -> Vec<f64> {
        totals(&self.site, self.sites, values.iter().copied())
    }

    fn on_rows(&self, values: &[f64]) -> Vec<f64> {
        self.site.iter().map(|&site| values[site]).collect()
    }
}

/// The correlation at a distance in ranges, and its first two derivatives by the log range.
fn correlation(power: i32, distance: f64) -> [f64; 3] {
    let (decay, power) = (distance.powi(power), f64::from(power));
    let rho = (-decay).exp();
    [rho, power * decay * rho, power * power * decay * rho * (decay - 1.0)]
}

impl Cluster {
    /// The covariance, or with `order` one its derivative by the log range.
    fn covariance(&self, power: i32, theta: [f64; 2], order: usize) -> Matrix {
        // Gaussian correlations are singular to rounding without a nugget.
        let nugget = if order > 0 {
            0.0
        } else if power > 1 {
            1e-6
        } else {
            1e-9
        };
        let (variance, range) = ((2.0 * theta[0]).exp(), theta[1].exp());
        Matrix::symmetric(self.sites.len(), |i, j| {
            variance * (correlation(power, self.distances[(i, j)] / range)[order] + if i == j { nugget } else { 0.0 })
        })
    }
}

fn read_theta(spec: &Reader) -> Result<[f64; 2]> {
    column(spec, "theta", 2).map(|theta| [theta[0], theta[1]])
}
