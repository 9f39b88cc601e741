//! The models that have a sampler or an optimiser of their own, and the geometry that goes with them.
//!
//! Each is one module, and one row of [`run`]. A sampler implements [`lagom_inference::chains::Sampler`].

mod correlation;
pub mod metropolis;
pub mod random;

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};

/// Runs the task `module/task` of this crate, or any other in [`lagom_inference::run`].
pub fn run(task: &str, spec: &Value, monitor: &Monitor) -> Result<Value> {
    let Some((module, task)) = task.split_once('/') else {
        return lagom_inference::run(task, spec, monitor);
    };
    let spec = Reader::new(spec, "spec")?;
    match module {
        "correlation" => correlation::run(task, &spec, monitor),
        _ => fail!(Internal, "There is no task \"{module}/{task}\"."),
    }
}
