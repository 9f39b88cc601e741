//! The models that have a sampler or an optimiser of their own, and the geometry that goes with them.
//!
//! Each is one module, and one row of [`run`]. A sampler implements [`lagom_inference::chains::Sampler`].

mod autologistic;
mod clusters;
mod correlation;
mod factors;
mod geostatistics;
mod gradients;
mod mcem;
mod mesh;
pub mod metropolis;
mod network;
mod points;
pub mod random;
mod stations;
mod stick_factors;
mod surface;
mod survival;
mod varying;

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};

/// Runs the task `module/task` of this crate, or any other in [`lagom_inference::run`].
pub fn run(task: &str, spec: &Value, monitor: &Monitor) -> Result<Value> {
    let Some((module, task)) = task.split_once('/') else {
        return lagom_inference::run(task, spec, monitor);
    };
    let spec = Reader::new(spec, "spec")?;
    match module {
        "autologistic" => autologistic::run(task, &spec, monitor),
        "clusters" => clusters::run(task, &spec, monitor),
        "correlation" => correlation::run(task, &spec, monitor),
        "factors" => factors::run(task, &spec, monitor),
        "geostatistics" => geostatistics::run(task, &spec, monitor),
        "mcem" => mcem::run(task, &spec, monitor),
        "mesh" => mesh::run(task, &spec, monitor),
        "network" => network::run(task, &spec, monitor),
        "surface" => surface::run(task, &spec, monitor),
        "stations" => stations::run(task, &spec, monitor),
        "stick_factors" => stick_factors::run(task, &spec, monitor),
        "points" => points::run(task, &spec, monitor),
        "gradients" => gradients::run(task, &spec, monitor),
        "varying" => varying::run(task, &spec, monitor),
        "survival" => survival::run(task, &spec, monitor),
        _ => fail!(Internal, "There is no task \"{module}/{task}\"."),
    }
}
