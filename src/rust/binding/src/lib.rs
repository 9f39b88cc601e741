//! R values in, R values out.
//!
//! Failures go back as values for R to raise: extendr would hand their text to R as a format string.

mod convert;
mod functions;
mod worker;

use extendr_api::prelude::*;
use lagom_model::{Error, Value};

/// Runs an engine task. Returns `list(value = )` or `list(kind = , message = )`.
///
/// Progress is printed once the task has run for `quiet` seconds. A positive `timeout` ends it after that many.
/// The attribute `handler` of `spec` calls the functions in it; see [`functions::Functions`].
#[extendr]
fn engine_call(task: &str, spec: Robj, threads: i32, quiet: f64, timeout: f64) -> Robj {
    let (sender, receiver) = std::sync::mpsc::channel();
    let mut functions = functions::Functions::new(spec.get_attrib("handler").unwrap_or_default(), sender);
    let outcome = convert::from_r(&spec, "spec", 0, &mut functions)
        .and_then(|spec| worker::run(task, spec, (&functions, receiver), threads.max(1) as usize, quiet, timeout))
        .and_then(|value| functions.quit().map(|()| value));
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
