//! Kernel covariances at displacements in the plane, for many sets of sites at once, as a bootstrap needs them.

use lagom_inference::Monitor;
use lagom_model::{Reader, Result, Value};
use rayon::prelude::*;

/// A column for each set, with the covariance at each of the `lags`; NaN where no pair is near one.
///
/// `sites` has a column for each site: its two coordinates and its value. The sets follow each other, up to their
/// `ends`. The kernel is a product of two Epanechnikov kernels with the half widths `bandwidth`.
pub(super) fn covariances(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (sites, lags, bandwidth) = (spec.matrix("sites", 3)?, spec.matrix("lags", 2)?, spec.matrix("bandwidth", 2)?);
    let (ends, width) = (spec.required("ends")?, bandwidth.column(0));
    let set = |k: usize| {
        monitor.check()?;
        let first = if k == 0 { 0 } else { ends[k - 1] as usize };
        let mut own: Vec<[f64; 3]> = (first..ends[k] as usize).map(|i| [0, 1, 2].map(|j| sites[(j, i)])).collect();
        let mean = own.iter().map(|site| site[2]).sum::<f64>() / own.len() as f64;
        own.iter_mut().for_each(|site| site[2] -= mean);
        own.sort_by(|a, b| a[0].total_cmp(&b[0]));
        Ok((0..lags.columns()).map(|lag| covariance(&own, lags.column(lag), width)).collect())
    };
    let sets: Vec<Vec<f64>> = (0..ends.len()).into_par_iter().map(set).collect::<Result<_>>()?;
    Ok(Value::Matrix(lags.columns(), sets.concat()))
}

/// `sites` are centred, and in order of their first coordinate.
fn covariance(sites: &[[f64; 3]], lag: &[f64], width: &[f64]) -> f64 {
    let (mut first, mut weights, mut products) = (0, 0.0, 0.0);
    for (i, from) in sites.iter().enumerate() {
        let (x, y) = (from[0] + lag[0], from[1] + lag[1]);
        first += sites[first..].partition_point(|to| to[0] <= x - width[0]);
        for (j, to) in sites.iter().enumerate().skip(first).take_while(|(_, to)| to[0] < x + width[0]) {
            if (to[1] - y).abs() < width[1] && i != j {
                let weight = (1.0 - ((to[0] - x) / width[0]).powi(2)) * (1.0 - ((to[1] - y) / width[1]).powi(2));
                weights += weight;
                products += weight * from[2] * to[2];
            }
        }
    }
    products / weights
}
