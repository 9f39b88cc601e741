//! R values in, R values out.
//!
//! Failures go back as values for R to raise: extendr would hand their text to R as a format string.

mod convert;
mod worker;

use extendr_api::prelude::*;
use lagom_model::{Error, Value};

/// Runs an engine task. Returns `list(value = )` or `list(kind = , message = )`.
///
/// Progress is printed once the task has run for `quiet` seconds. A positive `timeout` ends it after that many.
#[extendr]
fn engine_call(task: &str, spec: Robj, threads: i32, quiet: f64, timeout: f64) -> Robj {
    let outcome = convert::from_r(&spec, "spec", 0)
        .and_then(|spec| worker::run(task, spec, threads.max(1) as usize, quiet, timeout));
    convert::to_r(match outcome {
        Ok(value) => lagom_model::list!("value" => value),
        Err(Error { kind, message }) => {
            lagom_model::list!("kind" => format!("{kind:?}").to_lowercase().as_str(), "message" => Value::Text(vec![message]))
        }
    })
}

/// The cores that this process may use, which in a container can be fewer than the machine has.
#[extendr]
fn core_count() -> i32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32)
}

extendr_module! {
    mod lagom;
    fn engine_call;
    fn core_count;
}
