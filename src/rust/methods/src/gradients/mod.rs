//! Differentiable Gaussian processes on areas or at points, and their rates of change (Quick 2013).
//!
//! R shifts the response and scales the design so that the fixed effects have independent standard normal priors.

mod areal;
mod censoring;
mod collapsed;
mod curves;
mod eigen;
mod kernel;
mod lines;
mod panel;
mod points;
mod priors;
mod series;
mod surface;

use lagom_inference::chains::sample;
use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "areal" => sample(&areal::Areal::read(spec)?, spec, monitor),
        "lines" => sample(&lines::Lines::read(spec)?, spec, monitor),
        "curves" => curves::interpolate(spec, monitor),
        "outliers" => curves::outlier_scores(spec, monitor),
        "density" => points::log_densities(spec, monitor),
        "points" => sample(&points::Chain::read(spec)?, spec, monitor),
        "complete" => surface::complete(spec, monitor),
        "surface" => surface::predict(spec, monitor),
        _ => fail!(Internal, "There is no task \"gradients/{task}\"."),
    }
}
