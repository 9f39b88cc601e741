//! A space-time Matern covariance whose range and smoothness change over time (Qadir and Sun 2022).
//!
//! Between two times the covariance is `amplitude * Matern(rate * distance | smoothness)`. R gives those three numbers
//! for every pair of times, with their derivatives in the parameters, so any model of that form can be fitted.

mod covariance;
mod likelihood;
mod sandwich;

use lagom_inference::Monitor;
use lagom_linalg::dense::dot;
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use covariance::Covariance;

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let covariance = Covariance::read(spec)?;
    match task {
        "matrix" => Ok(covariance.matrix(&(0..covariance.rows()).collect::<Vec<_>>()).into()),
        "likelihood" => likelihood::evaluate(&covariance, spec, monitor),
        "sandwich" => sandwich::evaluate(&covariance, spec, monitor),
        "krige" => krige(&covariance, spec, monitor),
        _ => fail!(Internal, "There is no task \"varying/{task}\"."),
    }
}

/// Simple kriging of the field, without its nugget. The rows with a response `y` come first, and the targets follow.
fn krige(covariance: &Covariance, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let mut white = spec.required("y")?.to_vec();
    let all: Vec<usize> = (0..covariance.rows()).collect();
    let (known, targets) = all.split_at(white.len().min(all.len()));
    let factor = covariance.factor(known)?;
    factor.forward(&mut white);
    let batch = |targets: &[usize]| {
        monitor.check()?;
        let weights = factor.forward_rows(covariance.across(targets, known)).transposed();
        let moments = |(k, &i): (usize, &usize)| {
            let own = weights.column(k);
            (dot(own, &white), (covariance.field(i, i) - dot(own, own)).max(0.0))
        };
        Ok(targets.iter().enumerate().map(moments).collect())
    };
    let batches: Vec<Vec<(f64, f64)>> = targets.par_chunks(256).map(batch).collect::<Result<_>>()?;
    let (mean, variance): (Vec<f64>, Vec<f64>) = batches.into_iter().flatten().unzip();
    Ok(list!("mean" => mean, "variance" => variance))
}
