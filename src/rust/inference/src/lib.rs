//! The engines that fit a [`lagom_model::Model`], and the summaries that they share.
//!
//! [`run`] takes a task's name and its specification as plain data, and returns plain data. [`chains`] runs the samplers of
//! models that are not latent Gaussian.

mod benchmark;
pub mod chains;
mod engine;
mod laplace;
mod mcmc;
mod monitor;
mod posterior;
mod predict;
mod priors;

use lagom_model::{fail, Reader, Result, Value};

pub use monitor::Monitor;

/// Runs one task on the current thread pool. No result depends on the size of that pool.
pub fn run(task: &str, spec: &Value, monitor: &Monitor) -> Result<Value> {
    let spec = Reader::new(spec, "spec")?;
    match task {
        "catalogue" => lagom_model::latent::catalogue(spec.text("model")?.unwrap_or("")),
        "models" => lagom_model::catalogue(),
        "laplace" => engine::with(&spec, monitor, |engine| laplace::fit(engine, &spec)),
        "mcmc" => engine::with(&spec, monitor, |engine| mcmc::fit(engine, &spec)),
        "objective" => engine::with(&spec, monitor, |engine| laplace::objective(engine, &spec)),
        "sample" => engine::with(&spec, monitor, |engine| laplace::sample(engine, &spec)),
        "pql" => engine::with(&spec, monitor, |engine| laplace::quasi_likelihood(engine, &spec)),
        "peak" => engine::with(&spec, monitor, |engine| laplace::peak(engine, &spec)),
        "expand" => posterior::draws::expand(&spec),
        "log_likelihood" => posterior::draws::log_likelihood(&spec),
        "benchmark" => engine::with(&spec, monitor, |engine| benchmark::run(engine, &spec)),
        "summarise" => posterior::sampled::summarise(&spec),
        "marginals" => posterior::marginals(&spec),
        "priors" => priors::log_densities(&spec),
        "predict" => predict::run(&spec, monitor),
        _ => fail!(Internal, "There is no task \"{task}\"."),
    }
}
