//! The inner loops of the models for monitoring networks: dimension expansion, filling gaps, and choosing new sites.

mod bfgs;
mod design;
mod expansion;
mod fill;

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "expand" => expansion::fit_all(spec, monitor),
        "fill" => fill::fill(spec, monitor),
        "design" => design::enumerate(spec, monitor),
        _ => fail!(Internal, "There is no task \"network/{task}\"."),
    }
}
