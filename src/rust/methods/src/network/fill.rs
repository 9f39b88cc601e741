//! Fills the gaps in a table of sites by times from their Gaussian law given the other sites at the same time.
//!
//! The mean at a time may depend on earlier values, filled ones included, so the times are taken in order.

use lagom_inference::Monitor;
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{fail, list, Reader, Result, Value};

/// What depends only on which sites are missing.
struct Gaps {
    sites: Vec<usize>,
    factor: Cholesky,
    covariance: Matrix,
    /// For each row of `whitener`, the variance of its product with the errors of the filled values.
    hidden: Vec<f64>,
}

impl Gaps {
    fn new(sites: Vec<usize>, precision: &Matrix, whitener: Option<&Matrix>) -> Result<Self> {
        let factor = Matrix::symmetric(sites.len(), |a, b| precision[(sites[a], sites[b])]).cholesky()?;
        let hidden = whitener.map_or_else(Vec::new, |b| {
            let roots = factor.forward_rows(Matrix::from_fn(b.rows(), sites.len(), |i, a| b[(i, sites[a])]));
            (0..b.rows()).map(|i| (0..sites.len()).map(|a| roots[(i, a)].powi(2)).sum()).collect()
        });
        Ok(Self { covariance: factor.inverse(), sites, factor, hidden })
    }

    /// The conditional mean of the missing residuals, plus `noise` given their covariance.
    fn residuals(&self, precision: &Matrix, values: &[f64], mean: &[f64], noise: Option<&[f64]>) -> Vec<f64> {
        let seen: Vec<f64> = values.iter().zip(mean).map(|(y, m)| if y.is_nan() { 0.0 } else { m - y }).collect();
        let mut out: Vec<f64> =
            self.sites.iter().map(|&i| lagom_linalg::dense::dot(precision.column(i), &seen)).collect();
        self.factor.forward(&mut out);
        if let Some(noise) = noise {
            out.iter_mut().zip(&self.sites).for_each(|(out, &i)| *out += noise[i]);
        }
        self.factor.backward(&mut out);
        out
    }
}

/// `values` has NaN in its gaps. Its mean is `mean` plus `lags` times the earlier values, which before the first time
/// are `before`. Returns the filled `values`, that `mean`, each value's conditional `variance`, the `hidden` variances
/// of [`Gaps`], and the `total` of the conditional covariances over the times that are `counted`.
pub(super) fn fill(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let n = spec.count("size")?.unwrap_or(0);
    let (mut values, mut mean, precision) =
        (spec.matrix("values", n)?, spec.matrix("mean", n)?, spec.matrix("precision", n)?);
    let times = values.columns();
    if mean.columns() != times || precision.columns() != n {
        fail!(Internal, "The tables to fill differ in size.");
    }
    let (noise, counted) = (spec.sized("noise", n * times)?, spec.sized("counted", times)?);
    let (lags, before) = (spec.numbers("lags")?.unwrap_or(&[]), spec.sized("before", n)?);
    let whitener = spec.sized("whitener", n * n)?.map(|b| Matrix::new(n, n, b.to_vec()));
    let (mut variance, mut hidden, mut total) = (Matrix::zeros(n, times), Matrix::zeros(n, times), Matrix::zeros(n, n));
    let mut last: Option<Gaps> = None;
    for t in 0..times {
        monitor.check()?;
        for (h, &weight) in lags.iter().enumerate() {
            if let Some(earlier) = t.checked_sub(h + 1).map(|s| values.column(s)).or(before) {
                lagom_linalg::dense::axpy(mean.column_mut(t), weight, earlier);
            }
        }
        let sites: Vec<usize> = (0..n).filter(|&i| values[(i, t)].is_nan()).collect();
        if sites.is_empty() {
            continue;
        }
        let gaps = match last.take().filter(|gaps| gaps.sites == sites) {
            Some(same) => same,
            None => Gaps::new(sites, &precision, whitener.as_ref())?,
        };
        let found = gaps.residuals(&precision, values.column(t), mean.column(t), noise.map(|z| &z[n * t..n * (t + 1)]));
        for (a, &i) in gaps.sites.iter().enumerate() {
            (values[(i, t)], variance[(i, t)]) = (mean[(i, t)] + found[a], gaps.covariance[(a, a)]);
            if counted.is_some_and(|counted| counted[t] != 0.0) {
                gaps.sites.iter().enumerate().for_each(|(b, &j)| total[(j, i)] += gaps.covariance[(b, a)]);
            }
        }
        hidden.column_mut(t)[..gaps.hidden.len()].copy_from_slice(&gaps.hidden);
        last = Some(gaps);
    }
    Ok(list!("values" => values, "mean" => mean, "variance" => variance, "hidden" => hidden, "total" => total))
}
