//! Times the engine's linear algebra on a model's own precision, for the benchmarks.

use std::time::Instant;

use lagom_linalg::{dense, Factor};
use lagom_model::{list, Reader, Result, Value};

use crate::engine::Engine;

/// The least time of `repeats` runs each. With `matrix`, also the precision's entries, to hand to another solver.
pub(crate) fn run(engine: &Engine, spec: &Reader) -> Result<Value> {
    let (model, repeats) = (&engine.model, spec.count("repeats")?.unwrap_or(3));
    let time = |work: &mut dyn FnMut()| {
        let once = |_| {
            let started = Instant::now();
            work();
            started.elapsed().as_secs_f64()
        };
        (0..repeats).map(once).fold(f64::INFINITY, f64::min)
    };
    let (values, mut factor) = (model.probe(), Factor::new(&engine.system));
    factor.update(&values)?;
    let (mut covariance, size) = (vec![0.0; values.len()], spec.count("dense")?.unwrap_or(0));
    let mut product = dense::product_workload(size, rayon::current_num_threads());
    let side = |of: fn(&(u32, u32)) -> u32| {
        model.pattern.entries.iter().map(|entry| f64::from(of(entry) + 1)).collect::<Vec<_>>()
    };
    Ok(list!(
        "factor" => time(&mut || _ = factor.update(&values)),
        "inverse" => time(&mut || factor.selected_inverse(&mut covariance)),
        "solve" => time(&mut || factor.solve(&mut vec![1.0; model.size()])),
        "product" => time(&mut product),
        "system" => engine.describe(),
        "matrix" => spec.flag("matrix")?.map(|_| list!("i" => side(|e| e.0.max(e.1)), "j" => side(|e| e.0.min(e.1)), "x" => values.clone())),
    ))
}
