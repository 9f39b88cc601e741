//! Summaries and densities of quantities that were sampled.

use lagom_model::special::normal_quantile;
use lagom_model::{fail, list, Link, Reader, Result, Value};
use rayon::prelude::*;

use super::empirical::{kernel_marginal, kernel_weights, kernels, quantiles, sorted_quantile, KERNELS};
use super::{link_named, table, Skewed};
use crate::chains::convergence::assess;

/// A density estimate looks at no more draws than this.
const DENSITY_DRAWS: usize = 2000;

/// The mean, standard deviation and skewness.
type Moments = [f64; 3];

pub(crate) fn moments_of(draws: &[f64]) -> Moments {
    let mean = draws.iter().sum::<f64>() / draws.len() as f64;
    let sums = [1, 2, 3].map(|power| draws.iter().map(|x| (x - mean).powi(power)).sum());
    moments_from(&sums, mean, draws.len() as f64)
}

pub(crate) fn moments_from(sums: &[f64], centre: f64, n: f64) -> Moments {
    let [a, b, c] = [sums[0] / n, sums[1] / n, sums[2] / n];
    let variance = (b - a * a).max(0.0);
    [centre + a, (variance * n / (n - 1.0)).sqrt(), (c - a * (3.0 * b - 2.0 * a * a)) / variance.powf(1.5)]
}

pub(crate) struct Marginal {
    /// The mean, the standard deviation, the quantiles and the mode.
    pub row: Vec<f64>,
    pub kernels: Vec<(f64, f64)>,
}

impl Marginal {
    pub fn new([mean, sd, skewness]: Moments, draws: Option<Vec<f64>>, probabilities: &[f64]) -> Self {
        let (points, kernels) = if let Some(mut draws) = draws {
            let mut some: Vec<f64> = draws.iter().copied().step_by(draws.len().div_ceil(DENSITY_DRAWS)).collect();
            some.sort_unstable_by(f64::total_cmp);
            (quantiles(&mut draws, probabilities), kernels(|p| sorted_quantile(&some, p), mean, sd))
        } else {
            let shape = Skewed::new(skewness.clamp(-3.0, 3.0));
            let quantile = |p: f64| mean + sd * shape.from_normal(normal_quantile(p));
            (probabilities.iter().map(|&p| quantile(p)).collect(), kernels(quantile, mean, sd))
        };
        let mode = kernel_marginal(&kernels).mode(Link::Identity);
        Self { row: [mean, sd].into_iter().chain(points).chain([mode]).collect(), kernels }
    }
}

/// In the shape of [`super::Mixture::report`].
pub(crate) fn report(marginals: &[Marginal], width: usize) -> Value {
    let gather = |of: fn(&(f64, f64)) -> f64| {
        Value::Matrix(
            marginals.len(),
            (0..KERNELS).flat_map(|k| marginals.iter().map(move |m| of(&m.kernels[k]))).collect(),
        )
    };
    list!(
        "summary" => table(&marginals.iter().map(|marginal| marginal.row.clone()).collect::<Vec<_>>(), width),
        "mean" => gather(|kernel| kernel.0),
        "sd" => gather(|kernel| kernel.1),
        "skewness" => vec![0.0; marginals.len()],
    )
}

/// Summarises `draws`, which has one row for each of `rows` quantities. Densities are estimated on the scale of `link`.
/// Given the `lengths` of the chains, it judges their convergence too.
pub(crate) fn summarise(spec: &Reader) -> Result<Value> {
    let (draws, probabilities) = (spec.required("draws")?, spec.numbers("quantiles")?.unwrap_or(&[]));
    let (rows, lengths) = (spec.count("rows")?.unwrap_or(1).max(1), spec.numbers("lengths")?.unwrap_or(&[]));
    let link = link_named(spec.text("link")?.unwrap_or("identity"))?;
    if draws.len() < 2 * rows || draws.iter().any(|x| !x.is_finite()) {
        fail!(Numerical, "The sampler gave too few draws, or some that are not finite. Tighten the priors.");
    }
    let shortest = lengths.iter().copied().reduce(f64::min).unwrap_or(0.0) as usize;
    let one = |row: usize| {
        let own: Vec<f64> = draws[row..].iter().step_by(rows).copied().collect();
        let starts = lengths.iter().scan(0, |at, &length| Some(std::mem::replace(at, *at + length as usize)));
        let chains: Vec<Vec<f64>> = starts.filter_map(|at| own.get(at..at + shortest).map(<[f64]>::to_vec)).collect();
        let mut natural: Vec<f64> = own.iter().map(|&x| link.inverse(x)).collect();
        let ([mean, sd, _], mut marginal) = (moments_of(&natural), Marginal::new(moments_of(&own), Some(own), &[]));
        let mode = if sd > 0.0 { kernel_marginal(&marginal.kernels).mode(link) } else { marginal.row[0] };
        let points = quantiles(&mut natural, probabilities);
        marginal.row = [mean, sd].into_iter().chain(points).chain([link.inverse(mode)]).collect();
        (marginal, if chains.is_empty() { vec![f64::NAN; 3] } else { assess(&chains).to_vec() })
    };
    let (marginals, convergence): (Vec<_>, Vec<_>) = (0..rows).into_par_iter().map(one).unzip();
    Ok(list!(
        "marginals" => report(&marginals, 3 + probabilities.len()),
        "weights" => kernel_weights(),
        "convergence" => table(&convergence, 3),
    ))
}
