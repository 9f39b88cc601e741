//! Sample variograms, Gaussian likelihoods and kriging, for [`covariance`] models with known parameters.
//!
//! Sites arrive as `places`, a matrix with a column for each. On the Earth they are points of the sphere, in kilometres.

mod covariance;
mod displacements;
mod kriging;
mod nearest;
mod pairs;

use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::{fail, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "lags" => pairs::sum_by_lag(spec, monitor),
        "pairs" => pairs::list(spec, monitor),
        "displacements" => displacements::covariances(spec, monitor),
        "semivariance" => covariance::semivariance(spec),
        "nearest" => nearest::list(spec),
        "likelihood" => kriging::likelihood(spec, monitor),
        "krige" => kriging::krige(spec, monitor),
        _ => fail!(Internal, "There is no task \"{task}\"."),
    }
}

fn read_places(spec: &Reader) -> Result<Matrix> {
    spec.matrix("places", spec.count("dimensions")?.unwrap_or(2))
}

#[inline]
fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}
